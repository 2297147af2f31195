"""The doubts about a fitted form, in words."""

from collections.abc import Iterable

from quadkeras.algorithms.forms.search import FormSearch
from quadkeras.algorithms.sparse.terms import Proven
from quadkeras.api.findings import other_terms
from quadkeras.api.noise import NO_GUARANTEE
from quadkeras.api.problem import Problem
from quadkeras.api.sparse import NOT_TO_BE_TRUSTED, TERMS_IN_DOUBT, costly_class_warnings
from quadkeras.fitting.forms.attempt import Attempt
from quadkeras.fitting.forms.form import FreeTerm
from quadkeras.fitting.forms.identifiability import Identified
from quadkeras.fitting.likelihood.residuals import Finding
from quadkeras.systems.equations import TEXT
from quadkeras.systems.expressions.printing import written_sum
from quadkeras.systems.naming import symbols

NOT_FINAL = "Its terms and constants are not final, and no stability class has been imposed."
DISTURBED = (
    "Disturbances act on the system, and under those the wider libraries are searched less "
    "surely: other terms may fit as well. Compare a list of the terms that you expect."
)
# Errors below this share of the motion may be the integrator's, or those of sampled inputs.
_NEGLIGIBLE = 2e-3
# The most terms that a warning lists.
_MOST_LISTED = 6


def of_pattern(problem: Problem, attempt: Attempt, findings: list[Finding] | None) -> str | None:
    """Warn if the errors are no noise. `findings` are the failed tests, if any were made."""
    is_patterned = attempt.memory > 1
    if findings is not None:
        is_patterned = any(finding.blames_form for finding in findings)
    if not is_patterned or attempt.misfit < _NEGLIGIBLE:
        return None
    evidence = "the errors follow a pattern, which noise does not"
    if problem.equations is None:
        return (
            f"These terms do not explain the data: {evidence}. {NOT_TO_BE_TRUSTED} "
            f"{other_terms(problem)}"
        )
    return (
        f"The equations do not explain the data in full: {evidence}. The constants are the best "
        "for these equations, and may be further from the true ones than their errors say. "
        f"{other_terms(problem)}"
    )


def of_form(
    problem: Problem, search: FormSearch, attempt: Attempt, found: Identified, proven: Proven
) -> list[str]:
    """Return the warnings about a form's constants, its terms and its class."""
    names = attempt.form.names
    warnings = [_of_group([names[place] for place in group]) for group in found.groups]
    warnings += [
        f"The constant {unknown.name} is at its bound, {attempt.values[unknown.name]:.6g}, so the "
        "data would take it further. Widen its bounds in guess=, or check the equations."
        for unknown in attempt.form.constants
        if attempt.values[unknown.name] in (unknown.low, unknown.high)
    ]
    if search.rival is not None:
        warnings.append(of_rival(search, attempt.form.terms, search.rival))
    warnings += costly_class_warnings(proven)
    if problem.stability == "auto" and proven.stability == "none":
        warnings.append(NO_GUARANTEE)
    return warnings


def _of_group(names: list[str]) -> str:
    *others, last = names
    if not others:
        return (
            f"The data say nothing of the constant {last}: other values fit as well. Put in its "
            "value, or add runs in which it matters."
        )
    return (
        f"The data cannot tell the constants {', '.join(others)} and {last} apart: other values of "
        "them fit as well. Put in the value of one, or measure more."
    )


def of_rival(search: FormSearch, own: Iterable[FreeTerm], rival: Iterable[FreeTerm]) -> str:
    """Warn that the `rival` terms fit as well as the model's `own`."""
    variables = symbols(search.plan.equations.variables.names, 0)

    def without(terms: Iterable[FreeTerm], others: Iterable[FreeTerm]) -> str:
        shared = {(term.equation, term.template) for term in others}
        texts = [
            f"{variables[term.equation]}': {written_sum(term.at({}), variables, TEXT)}"
            for term in terms
            if (term.equation, term.template) not in shared
        ]
        return ", ".join(texts[:_MOST_LISTED])

    instead = without(rival, own)
    return (
        f"{TERMS_IN_DOUBT}: another model fits as well without "
        f"{without(own, rival)}{f', and with {instead}' if instead else ''}. Add runs from other "
        "starts, or require the terms that you know."
    )
