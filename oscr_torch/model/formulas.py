"""R-style formulas, made safe to read from a file.

formulaic runs the terms of a formula as Python. Saved fits hold formulas, so each term is first checked to be
arithmetic on columns and a few known functions.
"""

import ast
import re
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from oscr_torch.errors import OscrError

FUNCTIONS = (
    "poly",
    "bs",
    "cr",
    "cc",
    "scale",
    "center",
    "log",
    "log10",
    "exp",
    "sqrt",
    "sin",
    "cos",
    "I",
    "C",
    "factor",
)
_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.Call, ast.keyword, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _columns_in(expression: str) -> set[str]:
    quoted = re.findall(r"`([^`]*)`", expression)
    tree = ast.parse(re.sub(r"`[^`]*`", "_quoted_", expression).strip(), mode="eval")
    called = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            if not isinstance(node.func, ast.Name) or node.func.id not in FUNCTIONS:
                raise SyntaxError(f"the only functions are {', '.join(FUNCTIONS)}")
            called.add(node.func)
        elif isinstance(node, ast.BitXor):
            raise SyntaxError("inside a function, write a power as ** and not ^")
        elif not isinstance(node, _SYNTAX) or (isinstance(node, ast.keyword) and (node.arg or "_").startswith("_")):
            raise SyntaxError("a term may hold only columns, numbers, arithmetic and functions")
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called}
    return names - {"_quoted_"} | set(quoted)


@cache
def parse(parameter: str, text: str) -> tuple[SimpleFormula, tuple[str, ...]]:
    """The formula and the columns that it names."""
    try:
        formula = Formula(re.sub(r"\bfactor\(", "C(", text))
        if not isinstance(formula, SimpleFormula):
            raise SyntaxError("write only the right-hand side, without ~ or |")
        names: set[str] = set()
        for factor in (factor for term in formula for factor in term.factors):
            if factor.eval_method.value == "python":
                names |= _columns_in(factor.expr)
            elif factor.eval_method.value == "lookup":
                names.add(factor.expr)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise OscrError(
            f"formula.{parameter}={text} cannot be read: {reason}. Examples: 1, month+sex, poly(time,2)."
        ) from None
    return formula, tuple(sorted(names))


@dataclass(frozen=True)
class Terms:
    """A formula that has met its data, and so knows its levels, knots and scales."""

    key: str
    spec: Any

    @classmethod
    def learn(cls, parameter: str, text: str, data: pd.DataFrame) -> "Terms":
        key = f"formula.{parameter}={text}"
        return cls(key, _evaluate(key, parse(parameter, text)[0], data).model_spec)

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    def matrix(self, data: pd.DataFrame) -> np.ndarray:
        return np.asarray(_evaluate(self.key, self.spec, data), dtype=float)


def _evaluate(key: str, formula: Any, data: pd.DataFrame) -> Any:
    context = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos}
    try:
        with warnings.catch_warnings():
            # formulaic only warns of an unseen level, and NumPy of log(0).
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            warnings.filterwarnings("error", module="formulaic")
            matrix = formula.get_model_matrix(data, context=context, na_action="raise", output="numpy")
        if not np.isfinite(np.asarray(matrix, dtype=float)).all():
            raise ValueError("a term is not finite")
    except (FormulaicError, ValueError, TypeError, Warning) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise OscrError(
            f"{key} cannot be computed: {reason}. Check each term's values; occasion, month and year are categories, "
            "and time is a number."
        ) from None
    return matrix
