"""The equations in HTML, which unlike MathML breaks a long line between terms."""

import numpy as np
from markupsafe import Markup

from quadkeras.report import markup
from quadkeras.report.subject import Subject
from quadkeras.systems.equations import typeset_terms
from quadkeras.utils.typing import Array

_DIGITS = 4


def lines(subject: Subject, most: int | None = None) -> list[tuple[Markup, list[Markup], int]]:
    """Typeset the equations.

    Args:
        subject: the model.
        most: how many of each equation's largest terms to show. None shows all.

    Returns:
        For each equation: its variable, its terms, and how many terms were left out.
    """
    coefficients = subject.system.coefficients
    shown = coefficients if most is None else _largest_terms(subject, most)
    errors = subject.solution._shown_errors
    if errors is None:
        errors = np.zeros_like(shown)
    symbols = [markup.symbol(name) for name in subject.variables]
    monomials = subject.layout.library.names(symbols, "{}<sup>{}</sup>")
    rows = typeset_terms(shown, errors, monomials, _DIGITS, lambda text: str(markup.quantity(text)))
    left_out = np.count_nonzero(coefficients, axis=1) - np.count_nonzero(shown, axis=1)
    return [
        (symbols[k], [Markup(term) for term in terms], left_out[k]) for k, terms in enumerate(rows)
    ]


def _largest_terms(subject: Subject, most: int) -> Array:
    """Return the coefficients, with 0 for all but the `most` terms that add most to each rate."""
    model = subject.solution.model
    coefficients = subject.system.coefficients
    z = subject.samples
    if z is None:  # A scaled state has a norm of about 1.
        z = np.hypot(model.scale / np.sqrt(len(coefficients)), model.offset)[None]
    state_sizes = np.sqrt(np.mean(z**2, axis=0))
    variable_sizes = np.append(state_sizes, model.layout.drive_scales)
    term_sizes = [variable_sizes[list(term)].prod() for term in model.layout.library.terms]
    largest_first = np.argsort(-abs(coefficients) * term_sizes, axis=1, kind="stable")
    kept = coefficients.copy()
    np.put_along_axis(kept, largest_first[:, most:], 0.0, axis=1)
    return kept
