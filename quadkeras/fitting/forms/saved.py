"""A fitted form's free terms and values, as a model's metadata keep them for an update."""

from typing import Any, NamedTuple

from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.form import FreeTerm, Unknown
from quadkeras.systems.expressions import storage, tree
from quadkeras.systems.expressions.tree import VARIED


class SavedForm(NamedTuple):
    """What a form has beyond the user's equations.

    Attributes:
        terms: its free terms.
        values: of all its unknowns, in their order.
        length: the samples in a window of its fit.
    """

    terms: list[FreeTerm]
    values: list[float]
    length: int


def saved_form_entry(attempt: Attempt) -> dict[str, Any]:
    """Return an attempt as JSON. Numbers that may be infinite are written as text."""
    form = attempt.form
    # A saved formula has no unknowns, so a further variable stands for the constant inside a term.
    inside = {VARIED: tree.variable(form.variables)}
    templates = tree.substituted([term.template for term in form.terms], inside)
    return {
        "variables": form.variables,
        "templates": storage.as_json(templates),
        "equations": [int(term.equation) for term in form.terms],
        "spreads": [str(term.spread) for term in form.terms],
        "inner": [term.inner and list(map(str, term.inner)) for term in form.terms],
        "values": attempt.vector.tolist(),
        "length": int(attempt.length),
    }


def saved_form_of(entry: dict[str, Any]) -> SavedForm:
    """Read what `saved_form_entry` has written."""
    variables = entry["variables"]
    written = storage.from_json(entry["templates"], variables + 1)
    templates = tree.substituted(written, {tree.variable(variables): VARIED})
    inner = [each and Unknown(each[0], *map(float, each[1:])) for each in entry["inner"]]
    spreads = map(float, entry["spreads"])
    terms = list(map(FreeTerm, entry["equations"], templates, inner, spreads))
    return SavedForm(terms, entry["values"], entry["length"])
