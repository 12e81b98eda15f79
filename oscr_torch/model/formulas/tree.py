"""An expression as a tree, and the name that it has among the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# R's order, from the loosest. Python's ~, % and // are read too.
BINARY = {
    **{"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "//": 6},
    **{"%in%": 7, "%%": 7, "%/%": 7, ":": 8, "**": 10},
}
UNARY = {"!": 3, "-": 9, "+": 9, "~": 9}
_TIGHTEST = 11
WORDS = {"TRUE": True, "FALSE": False, "NULL": None, "True": True, "False": False, "None": None}


class FormulaError(ValueError):
    """What is wrong and what to do, in words that follow the name of the formula."""


@dataclass(frozen=True)
class Constant:
    value: bool | int | float | str | None


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Operation:
    symbol: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Call:
    function: str
    """`[` for a list in square brackets."""
    arguments: tuple["Node", ...]
    named: tuple[tuple[str, "Node"], ...] = ()


Node = Constant | Column | Operation | Call


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Operation | Call):
        for argument in node.arguments:
            yield from walk(argument)
    if isinstance(node, Call):
        for _, argument in node.named:
            yield from walk(argument)


def depth(node: Node) -> int:
    if not isinstance(node, Operation | Call):
        return 0
    named = [argument for _, argument in node.named] if isinstance(node, Call) else []
    return 1 + max(map(depth, [*node.arguments, *named]), default=0)


def columns_of(node: Node) -> set[str]:
    return {part.name for part in walk(node) if isinstance(part, Column)}


def _binding(node: Node) -> int:
    if not isinstance(node, Operation):
        return _TIGHTEST
    return (UNARY if len(node.arguments) == 1 else BINARY)[node.symbol]


def _operand(node: Node, least: int, within: str) -> str:
    is_condition = within in ("&", "|") and isinstance(node, Operation) and node.symbol in COMPARISONS
    return f"({spelt(node)})" if _binding(node) < least or is_condition else spelt(node)


def _spelt_operation(node: Operation) -> str:
    symbol, binding = node.symbol, _binding(node)
    if len(node.arguments) == 1:
        return symbol + _operand(node.arguments[0], binding, symbol)
    groups_from_left = symbol != "**" and symbol not in COMPARISONS
    left = _operand(node.arguments[0], binding if groups_from_left else binding + 1, symbol)
    right = _operand(node.arguments[1], binding if symbol == "**" else binding + 1, symbol)
    return f"{left}:{right}" if symbol == ":" else f"{left} {symbol} {right}"


def spelt(node: Node) -> str:
    """One spelling for each expression, which reads back as the same. Scripts rely on it: it names coefficients."""
    if isinstance(node, Constant):
        return repr(node.value)
    if isinstance(node, Column):
        return node.name if node.name.isidentifier() and node.name not in WORDS else f"`{node.name}`"
    if isinstance(node, Operation):
        return _spelt_operation(node)
    inside = ", ".join([*map(spelt, node.arguments), *(f"{name}={spelt(value)}" for name, value in node.named)])
    return f"[{inside}]" if node.function == "[" else f"{node.function}({inside})"


def label(node: Node) -> str:
    return node.name if isinstance(node, Column) else spelt(node)
