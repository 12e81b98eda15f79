"""A formula that has met its data: the columns of its model matrix, there and on new data."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from oscr_torch._support.errors import OscrError
from oscr_torch.model.formulas.algebra import Formula, assumed_margins, parse
from oscr_torch.model.formulas.evaluation import Scope
from oscr_torch.model.formulas.factors import factor, with_levels
from oscr_torch.model.formulas.sizes import count_columns, require_few_crossed
from oscr_torch.model.formulas.tree import FormulaError, FunctionCall, Node, Operation, columns_of, label, walk
from oscr_torch.model.formulas.values import Basis, State, TextVector, Value, is_category, is_logical, numbers, vector
from oscr_torch.model.predictors import require_few_coefficients
from oscr_torch.study.limits import require_memory

_BYTES_PER_ENTRY = 5 * 8
"""Of the model matrix, with the copies that making a predictor takes."""
_BY_VALUE = ("C", "as.factor", "as.character", "relevel", "interaction", "==", "!=", "%in%")


def _for_formulaic(value: Value) -> object:
    if isinstance(value, Basis):
        return FactorValues(
            value.columns, kind="numerical", spans_intercept=value.holds_constant, drop_field=min(value.columns)
        )
    if isinstance(value, TextVector):
        return pd.Series(pd.Categorical.from_codes(value.codes, value.levels))
    return pd.Series(pd.Categorical(value, [False, True]) if is_logical(value) else numbers(value))


def _coded(formula: Formula, values: dict[Node, Value], rows: int) -> tuple[dict[str, str], np.ndarray]:
    """The name of each column, with that of its term; and the columns.

    formulaic chooses the contrasts. It is given values to look up, and nothing to run.
    """
    if formula.intercept and not formula.terms:  # most formulas are just this, and formulaic is slow to say so
        return {"Intercept": "1"}, np.ones((rows, 1))

    def looked_up(term: tuple[Node, ...]) -> Term:
        return Term(Factor(label(variable), eval_method="lookup") for variable in term)

    categories = {node for node, value in values.items() if is_category(value)}
    as_sets = list(map(frozenset, formula.terms))
    wanted = [Term([Factor("1", eval_method="literal")])] if formula.intercept else []
    spanned = list(wanted)  # with the margins that R assumes, so that formulaic chooses R's contrasts
    for place, term in enumerate(formula.terms):
        wanted.append(looked_up(term))
        spanned += [*map(looked_up, assumed_margins(term, as_sets[:place], categories)), wanted[-1]]
    matrix = formulaic.SimpleFormula(list(dict.fromkeys(spanned)), _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(rows)),
        context={label(node): _for_formulaic(value) for node, value in values.items()},
        na_action="ignore",
        output="numpy",
    )
    kept = {index: str(term) for term in wanted for index in matrix.model_spec.term_indices[term]}
    names = [matrix.model_spec.column_names[index] for index in kept]
    for condition in (label(node) for node, value in values.items() if is_logical(value)):
        names = [name.replace(f"{condition}[T.True]", condition) for name in names]
    return dict(zip(names, kept.values(), strict=True)), np.asarray(matrix, dtype=float)[:, list(kept)]


@dataclass(frozen=True)
class FormulaTerms:
    """A formula with the levels, knots and scales that it took from the data of the fit."""

    key: str
    """As the user gave it, for messages."""
    formula: Formula
    centred: bool
    """See `Scope.centred`."""
    ordinary: dict[str, str] = field(default_factory=dict)
    """The name of each column that is no random effect, with that of its term."""
    random: dict[str, list[str]] = field(default_factory=dict)
    """What is inside each random(), with the names of its columns: one for every level."""
    learnt: dict[Node, State] = field(default_factory=dict)
    levels: dict[Node, list[str]] = field(default_factory=dict)

    @classmethod
    def learn(cls, parameter: str, text: str, data: pd.DataFrame) -> "FormulaTerms":
        formula = parse(parameter, text)
        terms = cls(f"formula.{parameter}={text}", formula, formula.intercept)
        with terms._computing():
            if not formula.intercept and any(map(is_category, terms._values(data).values())):
                terms = cls(terms.key, formula, centred=True)
            random = {
                label(node): [f"random({label(node)})[{level}]" for level in terms._pooled(node, data).levels]
                for node in formula.random
            }
            values = terms._values(data)
            count = count_columns(formula, values) + sum(map(len, random.values()))
            require_few_coefficients(parameter, count)
            require_few_crossed(formula, values)
            require_memory(_BYTES_PER_ENTRY * count * len(data), terms.key, "Simplify it, or use fewer cells.")
            return replace(terms, ordinary=_coded(formula, values, len(data))[0], random=random)

    @property
    def names(self) -> list[str]:
        """Of all columns, with the random effects last."""
        return [*self.ordinary, *(name for names in self.random.values() for name in names)]

    @property
    def only_pooled(self) -> list[str]:
        """The columns that are in random() and in no other term."""
        return sorted(self.pooled_columns.difference(*map(columns_of, self.formula.variables)))

    @property
    def pooled_columns(self) -> set[str]:
        return {name for node in self.formula.random for name in columns_of(node)}

    @property
    def by_value(self) -> set[str]:
        """The columns that mean something only at the values that they had, as x does in factor(x)."""
        columns = self.pooled_columns
        for node in self.formula.expressions:
            for part in walk(node):
                match part:
                    case FunctionCall(name) | Operation(name) if name in _BY_VALUE:
                        columns |= columns_of(part)
        return columns

    def evaluate(self, data: pd.DataFrame, needed: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The model matrix and the offset. The `needed` rows must be finite."""
        with self._computing():
            matrix = _coded(self.formula, self._values(data), len(data))[1]
            for node in self.formula.random:
                levels = self._pooled(node, data)
                matrix = np.column_stack([matrix, levels.codes[:, None] == np.arange(len(levels.levels))])
            offset = sum((numbers(self._value(node, data)) for node in self.formula.offsets), np.zeros(len(data)))
            wrong = ~np.isfinite(np.column_stack([matrix, offset])) & np.reshape(needed, (-1, 1))
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                where = ", ".join(f"{name} is {value}" for name, value in data.iloc[row].items())
                raise FormulaError(
                    f"{[*self.names, 'the offset'][column]} is not finite where {where}. Look for the log of 0, a "
                    "division by 0, or more degrees of freedom than there are values"
                )
        return matrix, offset

    def _value(self, node: Node, data: pd.DataFrame) -> Value:
        return Scope(data, self.learnt, self.centred).value(node)

    def _values(self, data: pd.DataFrame) -> dict[Node, Value]:
        return {node: self._variable(node, data) for node in self.formula.variables}

    def _variable(self, node: Node, data: pd.DataFrame) -> Value:
        value = self._value(node, data)
        is_constant = columns_of(node).isdisjoint(data)
        if is_constant or not (isinstance(value, Basis) or len(vector(value)) == len(data)):
            raise FormulaError(f"{label(node)} has no value for each row. Use a column, such as time for a trend")
        if isinstance(value, TextVector):
            return with_levels(value, self.levels.setdefault(node, value.levels))
        return value

    def _pooled(self, node: Node, data: pd.DataFrame) -> TextVector:
        return factor(self.learnt.setdefault(FunctionCall("random", (node,)), {}), self._variable(node, data))

    @contextmanager
    def _computing(self) -> Iterator[None]:
        """Turn any failure into a message that names the formula."""
        try:
            with np.errstate(all="ignore"):  # ifelse(x>0, log(x), 0) is sound, so only results are checked
                yield
        except OscrError:
            raise
        except FormulaError as error:
            raise OscrError(f"{self.key} cannot be computed: {error}.") from None
        except (FormulaicError, ValueError, TypeError, IndexError, OverflowError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise OscrError(f"{self.key} cannot be computed: {reason}. Check each function's arguments.") from None
