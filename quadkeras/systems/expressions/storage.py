"""Formulas in a saved file: JSON text that holds trees. Reading one checks every node.

A number stands for itself. Any other node is a list: `["variable", place]`, `["varied"]` inside a
derivative, or an operation's name followed by its arguments.
"""

import json
import math
from collections.abc import Iterable
from typing import Any

from quadkeras.systems.expressions import tree
from quadkeras.systems.expressions.tree import ARITY, VARIED, WIDTHS, Expression

MOST_CHARACTERS = 2_000_000
MOST_DEPTH = 200


def as_json(formulas: Iterable[Expression]) -> str:
    """Write formulas that have no unknown constants."""

    def visit(node: Expression, *arguments: Any) -> Any:
        if node.is_number:
            return node.value
        if node.operation == "variable":
            return ["variable", node.value]
        return ["varied"] if node is VARIED else [node.operation, *arguments]

    return json.dumps(tree.folded(formulas, visit), separators=(",", ":"))


def from_json(text: Any, variables: int) -> tuple[Expression, ...]:
    """Read formulas in so many `variables`.

    Raises:
        ValueError: if the text is anything but what `as_json` writes.
    """
    if not isinstance(text, str) or len(text) > MOST_CHARACTERS:
        raise _damaged(f"they are no text of up to {MOST_CHARACTERS:,} characters")
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        raise _damaged("they are not JSON") from None
    if not isinstance(saved, list):
        raise _damaged("they are not a list")
    return tuple(_node(each, variables, 0, in_derivative=False) for each in saved)


def _node(saved: Any, variables: int, depth: int, in_derivative: bool) -> Expression:
    if depth > MOST_DEPTH:
        raise _damaged(f"one is nested more than {MOST_DEPTH} deep")
    match saved:
        case float() if math.isfinite(saved):
            return tree.number(saved)
        case ["variable", int(place)] if 0 <= place < variables:
            return tree.variable(place)
        case ["varied"] if in_derivative:
            return VARIED
        case ["derivative", function, float(value)] if not in_derivative and math.isfinite(value):
            inside = _node(function, variables, depth + 1, in_derivative=True)
            return Expression("derivative", (inside, tree.number(value)))
        case [str(operation), *parts] if _is_operation(operation, parts):
            arguments = [_node(part, variables, depth + 1, in_derivative) for part in parts]
            return Expression(operation, tuple(arguments))
    raise _damaged(f"one holds {repr(saved)[:40]}, which is no known operation on its variables")


def _is_operation(operation: str, parts: list[Any]) -> bool:
    if operation == "derivative" or ARITY.get(operation) != len(parts):
        return False
    last = parts[-1]
    if operation == "whole_power":
        return last in range(2, tree.MOST_WHOLE_POWER + 1)
    return operation not in WIDTHS or (isinstance(last, float) and last > 0)


def _damaged(cause: str) -> ValueError:
    return ValueError(f"The saved formulas are damaged: {cause}. Save or copy the file again.")
