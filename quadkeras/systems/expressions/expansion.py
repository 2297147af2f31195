"""A formula as a sum of terms: each a product of what moves, times a coefficient that does not."""

from functools import reduce

from quadkeras.systems.expressions.tree import ONE, ZERO, Expression, add, folded, multiply, product

# The coefficient of each term. A term is the tuple of its factors, in a fixed order.
Summands = dict[tuple[Expression, ...], Expression]
# A product is not multiplied out if that would give more terms, or more factors in one, than this.
_MOST_TERMS = 200
_MOST_FACTORS = 32


def expanded(formula: Expression) -> dict[Expression, Expression]:
    """Multiply out a formula, and return the coefficient of each term. Equal terms are one."""
    (summands,) = folded([formula], _expanded_node)
    return {product(term): factor for term, factor in summands.items() if factor is not ZERO}


def _expanded_node(node: Expression, *arguments: Summands) -> Summands:
    if not node.places:
        return {(): node}
    whole: Summands = {(node,): ONE}
    if node.operation == "add":
        merged = dict(arguments[0])
        for term, coefficient in arguments[1].items():
            merged[term] = add(merged.get(term, ZERO), coefficient)
        return merged
    if node.operation == "multiply":
        return _times(*arguments) or whole
    if node.operation == "whole_power":
        return reduce(_times, [arguments[0]] * int(node.arguments[1].value)) or whole
    return whole


def _times(a: Summands, b: Summands) -> Summands:
    """Return the product of two sums, or nothing if that is too large."""
    longest = max(map(len, a), default=0) + max(map(len, b), default=0)
    if len(a) * len(b) > _MOST_TERMS or longest > _MOST_FACTORS:
        return {}
    result: Summands = {}
    for term_a, coefficient_a in a.items():
        for term_b, coefficient_b in b.items():
            term = tuple(sorted(term_a + term_b, key=_order))
            result[term] = add(result.get(term, ZERO), multiply(coefficient_a, coefficient_b))
    return result


def _order(factor: Expression) -> tuple[int, str]:
    """Put the variables first, and then the functions."""
    return (factor.value, "") if factor.operation == "variable" else (2**31, repr(factor))


def factors_of(node: Expression) -> list[Expression]:
    """Return the factors of a product. Any other formula is its own only factor."""
    if node.operation != "multiply":
        return [node]
    return [factor for argument in node.arguments for factor in factors_of(argument)]


def monomial_of(term: Expression) -> tuple[int, ...] | None:
    """Return the places of a term's factors if all of them are variables, and otherwise None."""
    factors = [] if term is ONE else factors_of(term)
    if any(factor.operation != "variable" for factor in factors):
        return None
    return tuple(sorted(factor.value for factor in factors))
