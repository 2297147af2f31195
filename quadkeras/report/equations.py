"""The equations in HTML, which unlike MathML breaks a long line between terms."""

import re

import numpy as np

from quadkeras.report import markup
from quadkeras.report.markup import folded, paragraph
from quadkeras.report.subject import Subject
from quadkeras.systems.equations import typeset_terms
from quadkeras.systems.naming import monomial_names, term_factors
from quadkeras.utils.typing import Array

# Up to the first count of terms, all are shown. Up to the second, all are in a fold.
_SHOWN_TERMS, _FOLDED_TERMS = 120, 1500
_LEADING_TERMS, _LEADING_EQUATIONS = 5, 8


def section(subject: Subject) -> str:
    table, errors = subject.system.coefficients, subject.solution.standard_errors
    count, n = int(np.count_nonzero(table)), len(table)
    intro = paragraph(
        _variables(subject),
        "A prime is the derivative in time.",
        "The ± gives a standard error." * (errors is not None),
        "Coefficients are rounded here, and the proof needs all their digits."
        * (subject.proof.kind != "none"),
    )
    if count <= _SHOWN_TERMS or errors is not None:
        return intro + _block(_lines(subject, table, errors))

    lines = _lines(subject, _leading(subject), None)
    first, rest = lines[:_LEADING_EQUATIONS], lines[_LEADING_EQUATIONS:]
    summary = paragraph(
        f"The model has {count:,} terms, too many to read. These are the {_LEADING_TERMS} of each "
        "equation that are largest at states of a typical size. They are a sketch: the proof and "
        "the forecasts need all the terms, which <code>solution.equations()</code> prints"
        + (", with x for z." if subject.basis.reduces and not subject.system.names else ".")
    )
    if count <= _FOLDED_TERMS:
        fold = folded(f"All {count:,} terms", _block(_lines(subject, table, None)))
    else:
        fold = folded(f"Equations {len(first) + 1} to {n}", _block(rest)) if rest else ""
    return intro + summary + _block(first) + fold


def _variables(subject: Subject) -> str:
    basis, n = subject.basis, subject.system.n
    if basis.reduces:
        first, last = (_symbol(subject.variables[k]) for k in (0, n - 1))
        which = f"The variables {first} to {last} are" if n > 1 else f"The variable {first} is"
        return (
            f"{which} the {basis.n_states:,} states{', lifted and' * bool(basis._features)} "
            "projected on a POD basis."
        )
    if basis._features:
        return "Each formula in brackets is a variable of its own, which starts at that value."
    return "The variables are in the data's own units."


def _leading(subject: Subject) -> Array:
    """The coefficients, with all but the largest terms of each equation set to zero."""
    model, table, z = subject.solution.model, subject.system.coefficients, subject.samples
    if z is None:  # a scaled state has a norm of about 1
        z = np.hypot(model.scale / np.sqrt(len(table)), model.offset)[None]
    sizes = np.sqrt(np.mean(z**2, axis=0))
    sizes = np.append(sizes, model.layout.drive_scales)
    typical = [sizes[list(term)].prod() for term in term_factors(model.layout)]
    order = np.argsort(-abs(table) * typical, axis=1, kind="stable")
    kept = table.copy()
    np.put_along_axis(kept, order[:, _LEADING_TERMS:], 0.0, axis=1)
    return kept


def _lines(subject: Subject, table: Array, errors: Array | None) -> list[str]:
    factors = [_symbol(name) for name in subject.variables]
    monomials = monomial_names(factors, "{}<sup>2</sup>", " ", subject.solution.model.layout)
    errors = np.zeros_like(table) if errors is None else errors
    rows = typeset_terms(table, errors, monomials, 4, markup.quantity)
    omitted = np.count_nonzero(subject.system.coefficients, axis=1) - np.count_nonzero(
        table, axis=1
    )
    lines = []
    for x, row, more in zip(factors, rows, omitted, strict=False):
        terms = [f'<span class="term">{term}</span>' for term in row or ["0"]]
        terms += [f'<span class="term more">+ {more:,} more</span>'] * bool(more)
        lines.append(f'<p><span class="term">{x}′ =</span> {" ".join(terms)}</p>')
    return lines


def _block(lines: list[str]) -> str:
    return f'<div class="equations">{"".join(lines)}</div>'


def _symbol(name: str) -> str:
    if match := re.fullmatch(r"([A-Za-z])([0-9]*)", name):
        return f"<var>{match[1]}</var>" + f"<sub>{match[2]}</sub>" * bool(match[2])
    return markup.name(name) if name.isidentifier() else f"({markup.name(name)})"
