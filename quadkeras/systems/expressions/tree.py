"""A formula as a tree, and the ways to build and rewrite one.

The leaves are numbers, variables and named constants. A variable is a place in `(x, u, p)`.

Every function has a finite value everywhere, so that a guard's proof holds wherever a state goes.
Those with a jump, a pole or a limited domain therefore carry a small *width* as their last
argument. `primitives.py` says what each does within its width.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any
from weakref import WeakValueDictionary

# The number of arguments of each operation that a model may hold, with any width.
ARITY = {
    "add": 2,
    "multiply": 2,
    "whole_power": 2,
    "power": 3,
    "inverse": 2,
    "sin": 1,
    "cos": 1,
    "tan": 2,
    "tanh": 1,
    "exp": 1,
    "log": 2,
    "abs": 1,
    "sign": 2,
    "min": 2,
    "max": 2,
    "derivative": 2,
}
# Each width, for an argument of size 1. A narrower one would make a model stiffer, and a wider one
# would show: under dry friction, a body that should stick creeps at up to the width of `sign`.
WIDTHS = {"sign": 1e-4, "power": 1e-6, "inverse": 1e-9, "log": 1e-9, "tan": 1e-9}
# Whole exponents up to this are products, so their base may be negative.
MOST_WHOLE_POWER = 32

_MADE: "WeakValueDictionary[Any, Expression]" = WeakValueDictionary()


class Expression:
    """A node of a formula. Equal formulas are the same object, so they compare and hash at once.

    Attributes:
        operation: `"number"`, `"variable"` or `"constant"` for a leaf, and otherwise its name.
        arguments: the nodes below it.
        value: a leaf's number, place or name.
        places: the variables that it depends on.
        constants: the names of the constants that it depends on.
    """

    operation: str
    arguments: tuple["Expression", ...]
    value: Any
    places: frozenset[int]
    constants: frozenset[str]

    def __new__(
        cls, operation: str, arguments: tuple["Expression", ...] = (), value: Any = None
    ) -> "Expression":
        key = (operation, arguments, value)
        node = _MADE.get(key)
        if node is not None:
            return node
        node = super().__new__(cls)
        node.operation = operation
        node.arguments = arguments
        node.value = value
        own_places = [value] if operation == "variable" else []
        own_constants = [value] if operation == "constant" else []
        node.places = frozenset(own_places).union(*(each.places for each in arguments))
        node.constants = frozenset(own_constants).union(*(each.constants for each in arguments))
        return _MADE.setdefault(key, node)

    @property
    def is_number(self) -> bool:
        """Whether it is a leaf that holds a number."""
        return self.operation == "number"

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.operation, self.arguments, self.value)

    def __repr__(self) -> str:
        inside = ", ".join(map(repr, self.arguments)) or repr(self.value)
        return f"{self.operation}({inside})"


def number(value: float | str) -> Expression:
    """Return the leaf of a number."""
    return Expression("number", value=float(value) + 0.0)  # Adding 0 turns -0.0 into 0.0.


def variable(place: int) -> Expression:
    """Return the leaf of a state, an input or a parameter."""
    return Expression("variable", value=int(place))


def constant(name: str) -> Expression:
    """Return the leaf of a constant whose value is not known yet."""
    return Expression("constant", value=name)


ZERO = number(0)
ONE = number(1)
# `derivative(f, value)` is that of `f` by this constant, where the constant has that value.
VARIED = constant("∂")


def add(a: Expression, b: Expression) -> Expression:
    """Return `a + b`."""
    if a.is_number and b.is_number:
        return number(a.value + b.value)
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    return Expression("add", (a, b))


def multiply(a: Expression, b: Expression) -> Expression:
    """Return `a b`, with any number first."""
    if b.is_number and not a.is_number:
        return multiply(b, a)
    if not a.is_number:
        return Expression("multiply", (a, b))
    if b.is_number:
        return number(a.value * b.value)
    if a is ZERO or a is ONE:
        return ZERO if a is ZERO else b
    if b.operation == "multiply" and b.arguments[0].is_number:
        return multiply(multiply(a, b.arguments[0]), b.arguments[1])
    return Expression("multiply", (a, b))


def negative(a: Expression) -> Expression:
    """Return `−a`."""
    return multiply(number(-1), a)


def subtract(a: Expression, b: Expression) -> Expression:
    """Return `a − b`."""
    return add(a, negative(b))


def total(summands: Iterable[Expression]) -> Expression:
    """Return a sum. It is added up in halves, so that a long one makes no deep tree."""
    parts = list(summands)
    if len(parts) <= 2:
        return reduce(add, parts, ZERO)
    middle = len(parts) // 2
    return add(total(parts[:middle]), total(parts[middle:]))


def product(factors: Iterable[Expression]) -> Expression:
    """Return a product."""
    return reduce(multiply, factors, ONE)


def call(operation: str, *arguments: Expression) -> Expression:
    """Return a function of `arguments`, with its default width if it needs one."""
    if operation in WIDTHS:
        # What does not move needs no width, and a constant may be of any size.
        width = WIDTHS[operation] if arguments[0].places else 1e-300
        arguments = (*arguments, number(width))
    return Expression(operation, arguments)


def power(base: Expression, exponent: Expression) -> Expression:
    """Return `base ^ exponent`."""
    if not (exponent.is_number and _is_small_and_whole(exponent.value)):
        return call("power", base, exponent)
    if exponent.value < 0:
        return power(call("inverse", base), negative(exponent))
    if exponent.value <= 1:
        return base if exponent.value else ONE
    return Expression("whole_power", (base, exponent))


def _is_small_and_whole(value: float) -> bool:
    return abs(value) <= MOST_WHOLE_POWER and value == math.floor(value)


def rebuilt(node: Expression, arguments: tuple[Expression, ...]) -> Expression:
    """Return the operation of `node` on other `arguments`."""
    if arguments == node.arguments:
        return node
    if node.operation == "add":
        return add(*arguments)
    if node.operation == "multiply":
        return multiply(*arguments)
    return Expression(node.operation, arguments)


def nodes(roots: Iterable[Expression]) -> Iterator[Expression]:
    """Yield every distinct node of some trees, each after those below it."""
    seen = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [(argument, False) for argument in reversed(node.arguments)]


def folded(roots: Iterable[Expression], visit: Callable[..., Any]) -> list[Any]:
    """Compute `visit(node, *results of its arguments)` from the leaves up, for each root."""
    roots = list(roots)
    results: dict[Expression, Any] = {}
    for node in nodes(roots):
        results[node] = visit(node, *(results[argument] for argument in node.arguments))
    return [results[root] for root in roots]


def substituted(
    roots: Iterable[Expression], replacements: Mapping[Expression, Expression]
) -> tuple[Expression, ...]:
    """Return the trees with some of their nodes replaced."""

    def visit(node: Expression, *arguments: Expression) -> Expression:
        return replacements[node] if node in replacements else rebuilt(node, arguments)

    return tuple(folded(roots, visit))


def in_units(roots: Iterable[Expression], units: Iterable[float]) -> tuple[Expression, ...]:
    """Return the same functions of variables that are counted in `units`."""
    scaled = {variable(k): multiply(number(unit), variable(k)) for k, unit in enumerate(units)}
    return substituted(roots, scaled)
