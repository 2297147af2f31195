"""The few operations that a back end must have, every function in terms of them, and derivatives.

With `w` a function's width and `m = max(|a|, w)`:

    sign(a)      a / m                          a ramp within the width
    1 / a        a / m²                         likewise, in place of the pole
    tan(a)       sin(a) / cos(a)                with that division
    log(a)       log(max(a, w))
    a^b          max(a, 0) max(a, w)^(b − 1)    linear below the width, and 0 below 0
    exp(a)       exp(min(a, 80))                which float32 still holds
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from quadkeras.systems.expressions.tree import (
    ONE,
    VARIED,
    ZERO,
    Expression,
    add,
    folded,
    multiply,
    negative,
    number,
    substituted,
    subtract,
)

LARGEST_EXPONENT = 80.0
# A back end's function for each primitive.
Operations = dict[str, Callable[..., Any]]

ON_ARRAYS: Operations = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "e^": np.exp,
    "ln": np.log,
    "abs": np.abs,
    "step": lambda a: np.heaviside(a, 0.0),
}
# For one point these are ten times as quick. They raise errors where NumPy gives NaN.
ON_FLOATS: Operations = {
    "add": operator.add,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "pow": math.pow,
    "min": min,
    "max": max,
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "e^": math.exp,
    "ln": math.log,
    "abs": abs,
    "step": lambda a: float(a > 0),
}


def primitive(operation: str, *arguments: Expression) -> Expression:
    """Return a primitive of `arguments`, which is a number if they all are."""
    if operation == "add":
        return add(*arguments)
    if operation == "multiply":
        return multiply(*arguments)
    if not all(argument.is_number for argument in arguments):
        return Expression(operation, arguments)
    with np.errstate(all="ignore"):
        return number(ON_ARRAYS[operation](*(argument.value for argument in arguments)))


@lru_cache(maxsize=4096)
def lowered(root: Expression) -> Expression:
    """Return a formula in primitives alone. One that is already stays as it is."""
    return folded([root], _lowered_node)[0]


def _lowered_node(node: Expression, *arguments: Expression) -> Expression:
    match node.operation, arguments:
        case _, ():
            return node
        case "sign", (a, width):
            return primitive("divide", a, _size(a, width))
        case "inverse", (a, width):
            return _inverse(a, width)
        case "tan", (a, width):
            return multiply(primitive("sin", a), _inverse(primitive("cos", a), width))
        case "log", (a, width):
            return primitive("ln", primitive("max", a, width))
        case "exp", (a,):
            return primitive("e^", primitive("min", a, number(LARGEST_EXPONENT)))
        case "power", (a, exponent, width):
            slope = primitive("pow", primitive("max", a, width), subtract(exponent, ONE))
            return multiply(primitive("max", a, ZERO), slope)
        case "whole_power", (a, exponent):
            return _whole_power(a, int(exponent.value))
        case "derivative", (function, value):
            (at_value,) = substituted(derivatives([function], VARIED), {VARIED: value})
            return lowered(at_value)
    return primitive(node.operation, *arguments)


def _size(a: Expression, width: Expression) -> Expression:
    return primitive("max", primitive("abs", a), width)


def _inverse(a: Expression, width: Expression) -> Expression:
    size = _size(a, width)
    return primitive("divide", primitive("divide", a, size), size)  # Its square could underflow.


def _whole_power(a: Expression, exponent: int) -> Expression:
    if exponent == 1:
        return a
    half = _whole_power(a, exponent // 2)
    square = multiply(half, half)
    return multiply(square, a) if exponent % 2 else square


def derivatives(roots: Iterable[Expression], leaf: Expression) -> list[Expression]:
    """Return each formula's derivative by a variable or a constant, in primitives."""

    def depends(root: Expression) -> bool:
        return leaf.value in (root.places if leaf.operation == "variable" else root.constants)

    def visit(node: Expression, *slopes: Expression) -> Expression:
        if node is leaf:
            return ONE
        if all(slope is ZERO for slope in slopes):
            return ZERO
        return _chain_rule(node, *slopes)

    return folded([lowered(root) if depends(root) else ZERO for root in roots], visit)


def _chain_rule(node: Expression, da: Expression, db: Expression = ZERO) -> Expression:
    """Return the derivative of a primitive `node`, from those of its arguments `a` and `b`."""
    a = node.arguments[0]
    b = node.arguments[-1]
    match node.operation:
        case "add":
            return add(da, db)
        case "multiply":
            return add(multiply(da, b), multiply(a, db))
        case "divide":
            return primitive("divide", subtract(da, multiply(node, db)), b)
        case "pow":
            by_base = multiply(b, primitive("divide", da, a))
            by_exponent = multiply(primitive("ln", a), db)
            return multiply(node, add(by_base, by_exponent))
        case "min" | "max":
            # At a tie it is that of `a`, so that `max(h, 0)` lets a state leave 0.
            excess = subtract(b, a) if node.operation == "max" else subtract(a, b)
            takes_b = primitive("step", excess)
            return add(multiply(subtract(ONE, takes_b), da), multiply(takes_b, db))
        case "sin":
            return multiply(primitive("cos", a), da)
        case "cos":
            return negative(multiply(primitive("sin", a), da))
        case "tanh":
            return multiply(subtract(ONE, multiply(node, node)), da)
        case "e^":
            return multiply(node, da)
        case "ln":
            return primitive("divide", da, a)
        case "abs":
            is_negative = primitive("step", negative(a))
            return multiply(add(ONE, multiply(number(-2), is_negative)), da)
    return ZERO  # That of a step.
