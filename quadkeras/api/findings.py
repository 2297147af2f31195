"""The wording of what the tests of a fit have found: which one failed, and what to try."""

import numpy as np

from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.fitting import diagnosis
from quadkeras.fitting.likelihood.residuals import Finding
from quadkeras.systems.naming import all_names

_OPENING = "The residuals are not noise: "
_LIFT = 'Try terms="auto", a lifting such as basis=Lift(power=2), or hidden="auto".'
_MORE_HIDDEN = "Try more hidden states or another seed."
_FURTHER_TERM = "A term in that may be missing."
_FURTHER_STATE = "A state may be missing, such as a lag. Give it a name and a line in equations=."
_INPUTS = "List anything that drives the system in inputs=."
_RAW = "Fit the raw samples, if these were smoothed or resampled."
_HOLD = (
    "The inputs seem to have been held between samples, but were interpolated linearly, which "
    'biases the model. Try interpolation="hold".'
)
# Holding an input delays it by half a step, so a delay of up to this many steps may be just that.
_SLIGHT_DELAY = 1.5


def of_residuals(problem: Problem, data: Prepared, failed: list[Finding], n: int) -> str:
    """Word the first of the tests that have `failed`, for a system of `n` states."""
    finding = failed[0]
    names = all_names(problem._names_of(n), problem._layout_of(n), problem._drive_names)
    subject = "the states" if finding.subject is None else names[finding.subject]
    chance = f"(χ² is {finding.gain:.0f}, where chance gives {finding.degrees})"
    if problem._plan is not None and finding.blames_form:
        on = {"nonlinear": subject, "delay": "earlier inputs", "memory": "the past"}[finding.test]
        evidence = f"they depend on {on} {chance}."
        advice = _FURTHER_TERM if finding.test == "nonlinear" else _FURTHER_STATE
    elif finding.test == "nonlinear":
        evidence = f"they depend on {subject} {chance}."
        advice = _MORE_HIDDEN if problem.hidden else _LIFT
        advice = (
            f"The rates are a function of that, but not a {problem._kind_of_terms} one. {advice}"
        )
    elif finding.test == "delay":
        evidence = f"they depend on earlier inputs {chance}."
        delay = finding.delay * data.scaling.time
        advice = _MORE_HIDDEN if problem.hidden else _of_delay(data, delay)
    elif finding.test == "memory":
        evidence = f"they depend on the past {chance}."
        advice = _MORE_HIDDEN if problem.hidden else 'Try hidden="auto".'
        advice = f"So states are missing. {advice}"
        if not failed[-1].blames_form:
            advice += f" A filter's noise can look the same. {_RAW}"
    else:
        evidence = f"those of {subject} are correlated with their own past {chance}."
        advice = f"The noise model lacks that kind of noise. {_RAW} {_INPUTS}"
    # Noise that is not white fails any of the tests, so it has to be ruled out first.
    if problem.noise == "white":
        advice = 'The noise may not be white. Try noise="auto".'
    return f"{_OPENING}{evidence} {advice}"


def other_terms(problem: Problem) -> str:
    """Advise on a form that lacks something."""
    assert problem._plan is not None
    if not problem._plan.equations.open:
        return (
            "End an equation with `+ ...` to search for a missing term, or give rough values in "
            "guess=."
        )
    if problem.terms != "auto":
        return 'Try terms="auto", which searches wider libraries.'
    return "Write what you know of the terms, and any hidden states, in equations=."


def of_slopes(problem: Problem, data: Prepared) -> str | None:
    """Test the residuals of a regression on the slopes, for data that have no likelihood."""
    cause = diagnosis.slope_cause(data.runs)
    if cause == "nonlinear":
        return (
            f"{_OPENING}the slopes are a function of the states, but not a quadratic one. {_LIFT}"
        )
    if cause == "memory":
        return (
            f"{_OPENING}they are predictable from their own past, so states are missing, or an "
            f'input is. Try hidden="auto". {_INPUTS}'
        )
    return None


def of_timing(data: Prepared, misfit: float, is_imperfect: bool) -> str | None:
    """Say so if the inputs seem to have been held, or to act late, for data without a likelihood.

    Args:
        data: as they were fitted.
        misfit: the model's.
        is_imperfect: whether that is large enough to hide a dead time.
    """
    delay = diagnosis.dead_time(data.runs, misfit) if is_imperfect else None
    if delay is not None:
        return _of_delay(data, delay.max())
    return _HOLD if diagnosis.is_held(data.runs) else None


def _of_delay(data: Prepared, delay: float) -> str:
    """Word a `delay` of the inputs, in the user's time."""
    step = float(np.median(np.diff(data.runs[0].clock)))
    if delay < _SLIGHT_DELAY * step and diagnosis.is_held(data.runs):
        return _HOLD
    return (
        f"The inputs seem to act late, by about {delay:.3g} in time. "
        'Try hidden="auto", which fits a dead time.'
    )


def of_dependent_inputs(problem: Problem, data: Prepared) -> list[str]:
    """Warn of an input that follows from the other inputs or the states, as under pure feedback."""
    layout = problem._layout
    if not layout.inputs:
        return []
    # So many modes of a field may well span the few motions of its inputs.
    is_reduced = problem._basis is not None and problem._basis.reduces
    found = diagnosis.dependent_input(data.runs, with_states=not is_reduced)
    if found is None:
        return []
    place, others = found
    if layout.timed and layout.n + len(layout.inputs) - 1 in (place, *others):
        return []
    names = all_names(problem._names, layout, problem._drive_names)
    opening = f"The data cannot tell the effect of {names[place]} from that of "
    opening += ", ".join(names[other] for other in others)
    if min(others) >= layout.n:
        return [
            f"{opening}, since they move together. Trust the model only for inputs that do so too, "
            "or add runs in which each moves alone."
        ]
    return [
        f"{opening}, since it follows from those, as under pure feedback. Trust the model only "
        "under the same controller, or add runs in which a set point or a test signal varies."
    ]
