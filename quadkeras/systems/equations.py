"""A system's equations as a person writes them: as text, LaTeX or SymPy."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from quadkeras.systems.expressions.printing import Style, as_sympy, written_sum
from quadkeras.systems.latex import latex_symbol
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import all_names, symbols
from quadkeras.systems.readout import Readout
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
    outputs: Sequence[Any] = (),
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
        outputs: further equations, from `format_outputs`.

    Returns:
        A string, or for SymPy a list of equations.
    """
    precision = whole("precision", precision)
    n = len(coefficients)
    errors = np.zeros_like(coefficients) if errors is None else errors
    layout = layout or Layout(n)
    variables = all_names(names, layout, drive_names)
    if form == "sympy":
        return [*_sympy(coefficients, variables, layout), *outputs]
    if form == "text":
        factors = symbols(variables, n)
        rows = _signed_terms(
            coefficients, errors, _text_names(layout, factors, precision), precision
        )
        lines = [_wrapped(f"{x}' =", row) for x, row in zip(factors[:n], rows, strict=True)]
        return "\n".join([*lines, *outputs])
    if form != "latex":
        raise ValueError(f"Unknown form {form!r}. Choose 'text', 'latex' or 'sympy'.")
    factors = [latex_symbol(name) for name in variables]
    monomials = layout.library.names(factors, LATEX)
    rows = typeset_terms(coefficients, errors, monomials, precision, _latex_number)
    lines = [rf"\dot{{{x}}} &= {' '.join(row) or 0}" for x, row in zip(factors, rows, strict=False)]
    return "\\begin{aligned}\n" + " \\\\\n".join([*lines, *outputs]) + "\n\\end{aligned}"


def _text_names(layout: Layout, factors: list[str], precision: int) -> list[str]:
    return layout.library.names(factors, Style(lambda value: _number(value, precision)))


def format_outputs(
    readout: Readout,
    names: Sequence[str],
    layout: Layout,
    variables: Sequence[str],
    precision: int,
    form: str,
) -> list[Any]:
    """Write an equation for each measurement that is not just a state.

    Args:
        readout: their formulas.
        names: of the measurements.
        layout: the system's.
        variables: the names of its states, inputs and parameters.
        precision: as for `format_equations`, as is the `form`.
        form: see `precision`. For LaTeX, each is a row of an `aligned` block.
    """
    pairs = [pair for pair in zip(names, readout.outputs, strict=True) if pair[0] not in variables]
    if form == "sympy":
        sympy = require("sympy", "sympy", "Equations in SymPy")
        time = sympy.Symbol("t")
        factors = _sympy_factors(sympy, variables, layout)
        return [
            sympy.Eq(sympy.Function(name)(time), as_sympy([output], factors, sympy)[0])
            for name, output in pairs
        ]
    if form == "latex":
        factors = [latex_symbol(name) for name in variables]
        return [f"{latex_symbol(y)} &= {written_sum(h, factors, LATEX)}" for y, h in pairs]
    style = Style(lambda value: _number(value, precision))
    factors = symbols(variables, 0)
    return [f"{symbols([y], 0)[0]} = {written_sum(h, factors, style)}" for y, h in pairs]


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


def _latex_exponent(value: float) -> str:
    text = _latex_number(plain_number(value))
    return text if len(text) == 1 else f"{{{text}}}"


def plain_number(value: float) -> str:
    """Write a number inside a function."""
    return _number(value, 4)


TEXT = Style(plain_number)
LATEX = Style(_latex_exponent, times=r" \, ", function=r"\operatorname{{{}}}")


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


def with_error(value: float, error: float) -> str:
    """Write a constant and its standard error, which may be infinite."""
    if error == np.inf:
        return f"{_number(value, 4)}, which the data leave open"
    if not value:
        return f"0 ± {_number(error, 2)}"
    return "-" * (value < 0) + _with_error(abs(value), error, 4).strip("()")


def _with_error(size: float, error: float, precision: int) -> str:
    """Write a coefficient's size. With a standard error, it has as many digits as that needs."""
    if not error:
        return _number(size, precision)
    return f"({_number(size, significant_digits(size, error))} ± {_number(error, 2)})"


def significant_digits(size: float, error: float) -> int:
    """Return how many digits of a number reach down to the second of its standard error."""
    digits = np.floor(np.log10(size)) - np.floor(np.log10(error)) + 2
    return int(np.clip(digits, 1, 15))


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
    factors = _sympy_factors(sympy, names, layout)
    monomials = as_sympy(layout.library.formulas, factors, sympy)
    return [
        sympy.Eq(x.diff(time), sum(float(row[k]) * monomials[k] for k in np.flatnonzero(row)))
        for x, row in zip(factors[: layout.n], coefficients, strict=True)
    ]


def _sympy_factors(sympy: Any, names: Sequence[str], layout: Layout) -> list[Any]:
    """Return the variables in SymPy. States and inputs are functions of the time."""
    time = sympy.Symbol("t")
    moving = layout.n + len(layout.inputs)
    factors = [sympy.Function(name)(time) for name in names[:moving]]
    if layout.timed:
        factors[-1] = time
    return factors + [sympy.Symbol(name) for name in names[moving:]]
