"""A system's equations as a person writes them."""

from collections.abc import Sequence
from numbers import Integral

from quadkeras.systems import terms
from quadkeras.typing import Array

_WIDTH = 88


def format_equations(coefficients: Array, names: Sequence[str] | None, precision: int) -> str:
    """One equation a state, with `precision` significant digits. Only exact zeros are left out."""
    if not isinstance(precision, Integral) or precision < 1:
        raise ValueError(f"precision is {precision!r}. Give a number of digits, at least 1.")
    n = len(coefficients)
    # Brackets keep a name like "wind speed" or "a-b" from reading as a formula.
    symbols = [
        name if name.isidentifier() else f"({name})"
        for name in names or [f"x{i + 1}" for i in range(n)]
    ]
    products = [
        f"{symbols[i]}^2" if i == j else f"{symbols[i]} {symbols[j]}"
        for i, j in zip(*terms.pairs(n), strict=True)
    ]
    monomials = ["", *symbols, *products]
    return "\n".join(
        _equation(symbol, row, monomials, precision)
        for symbol, row in zip(symbols, coefficients, strict=True)
    )


def _equation(symbol: str, row: Array, monomials: list[str], precision: int) -> str:
    head = f"{symbol}' ="
    lines: list[str] = []
    for value, monomial in zip(row, monomials, strict=True):
        if value == 0:
            continue
        number = _number(abs(value), precision)
        term = monomial if number == "1" and monomial else f"{number} {monomial}".rstrip()
        if not lines:
            lines.append(f"{head} {'-' if value < 0 else ''}{term}")
            continue
        piece = f" {'-' if value < 0 else '+'} {term}"
        if len(lines[-1]) + len(piece) > _WIDTH:
            lines.append(" " * len(head))
        lines[-1] += piece
    return "\n".join(lines) or f"{head} 0"


def _number(value: float, precision: int) -> str:
    text = f"{value:.{precision}g}"
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return text
    return f"{float(text):.0f}" if 0 < int(exponent) < 6 else f"{mantissa}e{int(exponent)}"
