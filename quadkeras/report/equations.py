"""The equations in HTML, which unlike MathML breaks a long line between terms."""

import numpy as np
from markupsafe import Markup

from quadkeras.report import markup
from quadkeras.report.subject import Subject
from quadkeras.systems.equations import significant_digits, typeset_terms
from quadkeras.systems.expressions.printing import Style, written_sum
from quadkeras.utils.typing import Array

_DIGITS = 4
_STYLE = Style(lambda value: str(markup.number(value)), "{}<sup>{}</sup>", minus="−")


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
    monomials = subject.layout.library.names(list(map(str, symbols)), _STYLE)
    rows = typeset_terms(shown, errors, monomials, _DIGITS, lambda text: str(markup.quantity(text)))
    left_out = np.count_nonzero(coefficients, axis=1) - np.count_nonzero(shown, axis=1)
    return [
        (symbols[k], [Markup(term) for term in terms], left_out[k]) for k, terms in enumerate(rows)
    ]


def outputs(subject: Subject) -> list[tuple[Markup, Markup]]:
    """Typeset each measurement that is not just a state, and its formula."""
    readout = subject.predictor.readout
    if readout is None:
        return []
    symbols = [str(markup.symbol(name)) for name in subject.variables]
    return [
        (markup.symbol(subject.state(k)), Markup(written_sum(output, symbols, _STYLE)))
        for k, output in enumerate(readout.outputs)
        if subject.state(k) not in subject.variables
    ]


def constants(subject: Subject) -> list[tuple[Markup, Markup, Markup]]:
    """Typeset the name, the value and the standard error of each constant."""
    rows = []
    for name, (value, error) in subject.solution.constants.items():
        digits = significant_digits(abs(value), error) if value and 0 < error < np.inf else _DIGITS
        of_error = markup.number(error, 2) if error < np.inf else Markup("left open by the data")
        rows.append((markup.symbol(name), markup.number(value, digits), of_error))
    return rows


def _largest_terms(subject: Subject, most: int) -> Array:
    """Return the coefficients, with 0 for all but the `most` terms that add most to each rate."""
    model = subject.solution.model
    coefficients = subject.system.coefficients
    z = subject.samples
    if z is None:  # A scaled state has a norm of about 1.
        z = np.hypot(model.scale / np.sqrt(len(coefficients)), model.offset)[None]
    state_sizes = np.sqrt(np.mean(z**2, axis=0))
    term_sizes = abs(model.layout.features(state_sizes, model.layout.drive_scales))
    largest_first = np.argsort(-abs(coefficients) * term_sizes, axis=1, kind="stable")
    kept = coefficients.copy()
    np.put_along_axis(kept, largest_first[:, most:], 0.0, axis=1)
    return kept
