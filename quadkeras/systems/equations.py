"""A system's equations as a person writes them: as text, LaTeX or SymPy."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quadkeras.systems.latex import latex_symbol
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import all_names, symbols
from quadkeras.utils.arguments import whole
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

_WIDTH = 88
# Stands for a term while its number is marked up, so that nothing in a name is taken for a number.
_PLACEHOLDER = "\0"


def format_equations(
    coefficients: Array,
    names: Sequence[str] | None,
    precision: int,
    form: str = "text",
    errors: Array | None = None,
    layout: Layout | None = None,
    drive_names: Sequence[str] | None = None,
) -> Any:
    """Write one equation a state. Only terms that are exactly zero are left out.

    Args:
        coefficients: `(n, layout.size)`.
        names: of the states.
        precision: the significant digits of a coefficient that has no standard error.
        form: `"text"`, `"latex"` or `"sympy"`.
        errors: the coefficients' standard errors, if they are to be shown.
        layout: the terms; by default the quadratic ones.
        drive_names: of the inputs, and then of the parameters.

    Returns:
        A string, or for SymPy a list of equations.
    """
    precision = whole("precision", precision)
    n = len(coefficients)
    errors = np.zeros_like(coefficients) if errors is None else errors
    layout = layout or Layout(n)
    variables = all_names(names, layout, drive_names)
    if form == "sympy":
        return _sympy(coefficients, variables, layout)
    if form == "text":
        factors = symbols(variables, n)
        rows = _signed_terms(coefficients, errors, layout.library.names(factors), precision)
        return "\n".join(_wrapped(f"{x}' =", row) for x, row in zip(factors[:n], rows, strict=True))
    if form != "latex":
        raise ValueError(f"Unknown form {form!r}. Choose 'text', 'latex' or 'sympy'.")
    factors = [latex_symbol(name) for name in variables]
    monomials = layout.library.names(factors, times=r" \, ")
    rows = typeset_terms(coefficients, errors, monomials, precision, _latex_number)
    lines = [rf"\dot{{{x}}} &= {' '.join(row) or 0}" for x, row in zip(factors, rows, strict=False)]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def typeset_terms(
    table: Array, errors: Array, monomials: list[str], precision: int, markup: Callable[[str], str]
) -> list[list[str]]:
    """Return each equation's nonzero terms, with `markup` applied to the signs and numbers."""
    placeholders = [_PLACEHOLDER if name else "" for name in monomials]
    rows = _signed_terms(table, errors, placeholders, precision)
    return [
        [
            markup(term).replace(_PLACEHOLDER, monomials[k])
            for term, k in zip(row, np.flatnonzero(values), strict=True)
        ]
        for row, values in zip(rows, table, strict=True)
    ]


def _latex_number(text: str) -> str:
    return re.sub(r"e(-?\d+)", r" \\cdot 10^{\1}", text).replace("±", r"\pm")


def _signed_terms(
    table: Array, errors: Array, monomials: list[str], precision: int
) -> list[list[str]]:
    """Return each equation's nonzero terms, each with its sign."""
    rows = []
    for values, spreads in zip(table, errors, strict=True):
        row: list[str] = []
        for k in np.flatnonzero(values):
            number = _with_error(abs(values[k]), spreads[k], precision)
            if number == "1" and monomials[k]:
                term = monomials[k]
            else:
                term = f"{number} {monomials[k]}".rstrip()
            plus, minus = ("+ ", "- ") if row else ("", "-")
            row.append((minus if values[k] < 0 else plus) + term)
        rows.append(row)
    return rows


def _with_error(size: float, error: float, precision: int) -> str:
    """Write a coefficient's size. With a standard error, it has as many digits as that needs."""
    if not error:
        return _number(size, precision)
    digits = np.floor(np.log10(size)) - np.floor(np.log10(error)) + 2
    return f"({_number(size, int(np.clip(digits, 1, 15)))} ± {_number(error, 2)})"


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
    monomials = [math.prod(factors[i] for i in term) for term in layout.library.terms]
    return [
        sympy.Eq(x.diff(time), sum(float(row[k]) * monomials[k] for k in np.flatnonzero(row)))
        for x, row in zip(factors[: layout.n], coefficients, strict=True)
    ]
