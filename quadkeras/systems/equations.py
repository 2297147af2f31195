"""A system's equations as a person writes them: as text, LaTeX or SymPy."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quadkeras.systems.latex import latex_symbol
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import all_names, monomial_names, symbols, term_factors
from quadkeras.utils.arguments import whole
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

_WIDTH = 88


def format_equations(
    coefficients: Array,
    names: Sequence[str] | None,
    precision: int,
    form: str = "text",
    errors: Array | None = None,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> Any:
    """One equation a state, with `precision` significant digits. Only exact zeros are left out."""
    precision, n = whole("precision", precision), len(coefficients)
    errors = np.zeros_like(coefficients) if errors is None else errors
    layout = layout or Layout(n)
    plain = all_names(names, layout, drive_names)
    if form == "sympy":
        return _sympy(coefficients, plain, layout)
    if form == "text":
        factors = symbols(plain, n)
        rows = _terms(coefficients, errors, monomial_names(factors, layout=layout), precision)
        return "\n".join(_wrapped(f"{x}' =", row) for x, row in zip(factors[:n], rows, strict=True))
    if form != "latex":
        raise ValueError(f"Unknown form {form!r}. Choose 'text', 'latex' or 'sympy'.")
    factors = [latex_symbol(name) for name in plain]
    monomials = monomial_names(factors, "{}^2", r" \, ", layout)
    rows = typeset_terms(coefficients, errors, monomials, precision, _latex_number)
    lines = [rf"\dot{{{x}}} &= {' '.join(row) or 0}" for x, row in zip(factors, rows, strict=False)]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def typeset_terms(
    table: Array, errors: Array, monomials: list[str], precision: int, markup: Callable[[str], str]
) -> list[list[str]]:
    """For each equation its nonzero terms, with `markup` applied to the signs and numbers."""
    # The monomials go in last, so that nothing in a name is taken for a number.
    rows = _terms(table, errors, ["\0" * (k > 0) for k in range(len(monomials))], precision)
    return [
        [
            markup(term).replace("\0", monomials[k])
            for term, k in zip(row, np.flatnonzero(values), strict=True)
        ]
        for row, values in zip(rows, table, strict=True)
    ]


def _latex_number(text: str) -> str:
    return re.sub(r"e(-?\d+)", r" \\cdot 10^{\1}", text).replace("±", r"\pm")


def _terms(table: Array, errors: Array, monomials: list[str], precision: int) -> list[list[str]]:
    """For each equation its nonzero terms, each with its sign."""
    rows: list[list[str]] = []
    for values, spreads in zip(table, errors, strict=True):
        rows.append([])
        for k in np.flatnonzero(values):
            number = _number(abs(values[k]), precision)
            if spreads[k]:
                # Show as many digits as the error needs.
                digits = np.floor(np.log10(abs(values[k]))) - np.floor(np.log10(spreads[k])) + 2
                number = _number(abs(values[k]), int(np.clip(digits, 1, 15)))
                number = f"({number} ± {_number(spreads[k], 2)})"
            term = monomials[k] if number == "1" and k else f"{number} {monomials[k]}".rstrip()
            signs = ("+ ", "- ") if rows[-1] else ("", "-")
            rows[-1].append(signs[int(values[k] < 0)] + term)
    return rows


def _wrapped(head: str, row: list[str]) -> str:
    lines = [f"{head} {row[0] if row else 0}"]
    for term in row[1:]:
        if len(lines[-1]) + len(term) >= _WIDTH:
            lines.append(" " * len(head))
        lines[-1] += f" {term}"
    return "\n".join(lines)


def _number(value: float, precision: int) -> str:
    text = f"{value:.{precision}g}"
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return text
    return f"{float(text):.0f}" if 0 < int(exponent) < 6 else f"{mantissa}e{int(exponent)}"


def _sympy(coefficients: Array, names: Sequence[str], layout: Layout) -> list[Any]:
    sympy = require("sympy", "sympy", "Equations in SymPy")
    time = sympy.Symbol("t")
    moving = layout.n + len(layout.inputs)
    factors = [sympy.Function(name)(time) for name in names[:moving]]
    factors += [sympy.Symbol(name) for name in names[moving:]]
    monomials = [math.prod(factors[i] for i in term) for term in term_factors(layout)]
    return [
        sympy.Eq(x.diff(time), sum(float(row[k]) * monomials[k] for k in np.flatnonzero(row)))
        for x, row in zip(factors[: layout.n], coefficients, strict=True)
    ]
