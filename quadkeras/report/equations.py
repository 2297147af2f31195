"""The equations in HTML, which unlike MathML breaks a long line between terms."""

import numpy as np
from markupsafe import Markup

from quadkeras.report import markup
from quadkeras.report.subject import Subject
from quadkeras.systems.equations import typeset_terms
from quadkeras.utils.typing import Array


def lines(subject: Subject, most: int | None = None) -> list[tuple[Markup, list[Markup], int]]:
    """For each equation its variable, its terms or the `most` largest, and how many are left."""
    whole, errors = subject.system.coefficients, subject.solution.standard_errors
    table = whole if most is None else _leading(subject, most)
    factors = [markup.symbol(name) for name in subject.variables]
    monomials = subject.layout.library.names(factors, "{}<sup>{}</sup>")
    errors = np.zeros_like(table) if errors is None else errors
    rows = typeset_terms(table, errors, monomials, 4, lambda term: str(markup.quantity(term)))
    left = np.count_nonzero(whole, axis=1) - np.count_nonzero(table, axis=1)
    return list(zip(factors, [list(map(Markup, row)) for row in rows], left, strict=False))


def _leading(subject: Subject, most: int) -> Array:
    """The coefficients, with all but the largest terms of each equation set to zero."""
    model, table, z = subject.solution.model, subject.system.coefficients, subject.samples
    if z is None:  # a scaled state has a norm of about 1
        z = np.hypot(model.scale / np.sqrt(len(table)), model.offset)[None]
    sizes = np.append(np.sqrt(np.mean(z**2, axis=0)), model.layout.drive_scales)
    typical = [sizes[list(term)].prod() for term in model.layout.library.terms]
    order = np.argsort(-abs(table) * typical, axis=1, kind="stable")
    kept = table.copy()
    np.put_along_axis(kept, order[:, most:], 0.0, axis=1)
    return kept
