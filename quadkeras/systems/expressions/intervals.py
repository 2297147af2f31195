"""Bounds on a formula over a box, by interval arithmetic. Every end is rounded outward."""

import math
from collections.abc import Sequence

import numpy as np

from quadkeras.systems.expressions.primitives import LARGEST_EXPONENT
from quadkeras.systems.expressions.tree import Expression, folded

Interval = tuple[float, float]
ANYTHING: Interval = (-math.inf, math.inf)
# Covers the rounding of one operation, where a library's function may err by a few last places.
_SLACK = 1e-14
_TINY = 1e-300


def enclosures(formulas: Sequence[Expression], box: Sequence[Interval]) -> list[Interval]:
    """Return, for each formula, an interval that holds its values over a `box` of the variables.

    An end is infinite if no bound is found, as for `x / (1 + |x|)` over all `x`.
    """

    def visit(node: Expression, *arguments: Interval) -> Interval:
        if node.operation == "variable":
            return box[node.value]
        if node.is_number:
            return node.value, node.value
        return _enclosure(node.operation, *arguments)

    with np.errstate(all="ignore"):
        return folded(formulas, visit)


def _enclosure(operation: str, *arguments: Interval) -> Interval:
    match operation, arguments:
        case (("sin" | "cos" | "sign"), _):
            return -1.0, 1.0
        case "tanh", (a,):
            low, high = _hull(*np.tanh(a))
            return max(low, -1.0), min(high, 1.0)
        case "add", (a, b):
            return _hull(a[0] + b[0], a[1] + b[1])
        case "multiply", (a, b):
            return _product(a, b)
        case "min", (a, b):
            return min(a[0], b[0]), min(a[1], b[1])
        case "max", (a, b):
            return max(a[0], b[0]), max(a[1], b[1])
        case "abs", (a,):
            return _size(a)
        case "whole_power", (a, (exponent, _)):
            return _hull(*np.power(a if exponent % 2 else _size(a), exponent))
        case "exp", (a,) if a[1] < LARGEST_EXPONENT:  # The cap is no bound worth having.
            return _hull(*np.exp(a))
        case "exp", _:
            return 0.0, math.inf
        case "log", (a, (width, _)):
            return _hull(*np.log(np.maximum(a, width)))
        case "inverse", (a, (width, _)) if _size(a)[0] >= width:
            return _hull(*np.reciprocal(a))
        case "power", (a, exponent, (width, _)) if exponent[0] == exponent[1] > 0:
            # It rises with its base, and within the width it is at most its value there.
            low = np.power(a[0], exponent[0]) if a[0] >= width else 0.0
            return _hull(low, np.power(max(a[1], width), exponent[0]))
    return ANYTHING


def _size(a: Interval) -> Interval:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1])


def _product(a: Interval, b: Interval) -> Interval:
    # An infinite end is never reached, so 0 times it is 0.
    return _hull(*(x * y if x and y else 0.0 for x in a for y in b))


def _hull(*values: float) -> Interval:
    """Return an interval that holds `values`, even if each was rounded."""
    if any(map(math.isnan, values)):
        return ANYTHING
    low = min(float(min(values)), 1e308)  # An overflow must not make an end cross the other.
    high = max(float(max(values)), -1e308)
    return low - _SLACK * abs(low) - _TINY, high + _SLACK * abs(high) + _TINY
