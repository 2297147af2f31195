"""Where functions jump or are undefined: widths that suit the data, and visits to such places."""

from collections.abc import Mapping, Sequence

import numpy as np

from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.program import evaluated
from quadkeras.systems.expressions.tree import WIDTHS, Expression
from quadkeras.utils.typing import Array

# A pole, a logarithm or a root is exact down to this share of the least argument in the data.
_SHARE_OF_LEAST = 1e-3


def with_widths(
    formulas: Sequence[Expression],
    points: Array,
    constants: Mapping[str, float],
    softness: float = 1.0,
) -> tuple[Expression, ...]:
    """Give each function the width that suits its arguments at some `points`.

    Args:
        formulas: in the units of the `points`.
        points: `(samples, variables)`.
        constants: the present values of those in the formulas.
        softness: widens the ramp of `sign` by this factor.
    """
    singular = _singular_nodes(formulas)
    if not singular:
        return tuple(formulas)
    sizes = abs(evaluated([_critical(node) for node in singular], points, constants))
    widths = {}
    for node, column in zip(singular, sizes.T, strict=True):
        finite = column[np.isfinite(column)]
        if not finite.any():
            continue
        width = WIDTHS[node.operation] * finite.mean()
        if node.operation == "sign":
            width *= softness
        else:
            width = max(width, _SHARE_OF_LEAST * finite.min())
        # A power of ten seldom changes during a fit, so what was compiled stays in use.
        widths[node] = tree.number(f"1e{np.log10(width):.0f}")

    def visit(node: Expression, *arguments: Expression) -> Expression:
        if node in widths:
            arguments = (*arguments[:-1], widths[node])
        return tree.rebuilt(node, arguments)

    return tuple(tree.folded(formulas, visit))


def undefined_at(formulas: Sequence[Expression], points: Array) -> tuple[Expression, int] | None:
    """Find a function that has no true value somewhere along a path, `(samples, variables)`.

    Returns:
        That function and the first such sample, or None if there is none.
    """
    # A derivative has the domain of its function, which the model holds too.
    singular = [node for node in _singular_nodes(formulas) if not node.constants]
    arguments = evaluated([_critical(node) for node in singular], points)
    for node, argument in zip(singular, arguments.T, strict=True):
        width = node.arguments[-1].value
        match node.operation:
            case "power":
                is_undefined = argument < -width
            case "log":
                is_undefined = argument < width
            case "inverse" | "tan":
                is_undefined = abs(argument) < width
            case _:
                continue
        if is_undefined.any():
            return node, int(is_undefined.argmax())
    return None


def has_jumps(formulas: Sequence[Expression]) -> bool:
    """Say whether any of the formulas has a `sign` of something that moves."""
    return any(node.operation == "sign" for node in _singular_nodes(formulas))


def _singular_nodes(formulas: Sequence[Expression]) -> list[Expression]:
    return [
        node
        for node in tree.nodes(formulas)
        if node.operation in WIDTHS and node.arguments[0].places
    ]


def _critical(node: Expression) -> Expression:
    """Return what a function's width applies to."""
    argument = node.arguments[0]
    return tree.call("cos", argument) if node.operation == "tan" else argument
