"""Warnings about a fit, each with its likely cause and the argument to try."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms import ConvexStart
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api import findings
from quadkeras.api.closing import WRONG_VARIANCE, Closed
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.verdict import UNRESOLVED, Verdict
from quadkeras.data.drives import unvarying
from quadkeras.fitting import diagnosis
from quadkeras.fitting.failures import surviving
from quadkeras.layers import CLASSES, Lossless
from quadkeras.systems.constraints import preferred
from quadkeras.systems.naming import symbols

# Above this misfit a fit is poor.
POOR = 0.2
# Below this misfit, a fault that a test finds is too slight for a warning.
_IMPERFECT = 0.02
# A class is said not to fit when its error is this many times another's, and above the second.
_CLASS_FACTOR = 3.0
_NEGLIGIBLE_CLASS_ERROR = 1e-3
# On short forecasts, its error must be this many times the other's too.
_SHORT_CLASS_FACTOR = 2
# The index of the validator's horizon that counts as short: a sixteenth of the longest.
_SHORT_LEVEL = 2
# The basis is blamed for a misfit if its projection error is above this share of it.
_BASIS_SHARE = 0.7
# Noise is blamed for a misfit that is below this multiple of it.
_NOISE_FACTOR = 1.5


def of_fit(
    problem: Problem, data: Prepared, outcome: Outcome, verdict: Verdict, held_out_misfit: float
) -> list[str]:
    """Return the warnings about the quality of a fit.

    Args:
        problem: the user's problem.
        data: its data, as they were fitted.
        outcome: what the search found.
        verdict: the returned model's misfits on its training runs.
        held_out_misfit: the misfit on the held-out parts, or 0 if there are none.
    """
    misfit = verdict.worst_misfit
    about_class = []
    if not outcome.is_form:
        about_class = _class_warnings(problem, outcome) + _lossless_warnings(problem, data, outcome)
    fault = _fault(problem, data, outcome, verdict)
    warnings = list(about_class)

    if misfit == np.inf:
        warnings.append('The model diverges on the data\'s own starts. Try stability="bounded".')
        warnings += [fault] if fault else []
    elif verdict.reason == UNRESOLVED:
        warnings.append(_unresolved_warning(verdict, data))
    elif _is_poor(outcome, verdict):
        class_to_blame = bool(about_class) and problem._stability != "auto"
        cause = "" if outcome.explained or class_to_blame else _unknown_cause(problem, data)
        cause = _basis_cause(verdict) or fault or _noise_cause(verdict) or cause
        warnings.append(f"{_poor_fit_opening(verdict)} {cause}".strip())
    elif fault:
        warnings.append(fault)
    elif held_out_misfit > max(2 * POOR, 3 * misfit):
        warnings.append(
            f"The model follows its training runs, but a fit without the held-out parts misses "
            f"those by {held_out_misfit:.2g} of their motion. Trust it only near the data, or add "
            "runs."
        )

    if verdict.statistics_error:
        warnings.append(
            "The data are chaotic and short forecasts are good, but the model's long-run means or "
            f"deviations are off by {verdict.statistics_error:.2g} deviations. Trust only short "
            'forecasts, or try more data or hidden="auto".'
        )
    if problem.equations is not None:  # Its constants have had a test of their own.
        return warnings
    warnings += findings.of_dependent_inputs(problem, data)
    return warnings + _constant_sum_warnings(problem, data)


def of_drives(problem: Problem) -> list[str]:
    """Return the warnings about inputs and parameters whose effects the data cannot show."""
    if problem.equations is not None:
        return []
    warnings = unvarying(problem.data)
    parameters = problem.data.parameters
    if warnings or parameters is None:
        return warnings

    layout = problem._layout
    products = layout.products(parameters / abs(parameters).max(axis=0))
    if np.linalg.matrix_rank(products) < layout.blocks:
        warnings.append(
            "The parameters do not vary independently, so away from the training values their "
            f"effects can't be learned. Use {layout.blocks} or more runs all over the box."
        )
    return warnings


def _is_poor(outcome: Outcome, verdict: Verdict) -> bool:
    """Say whether the misfit is large, and not just what the data's unpredictability leaves."""
    if verdict.reason or outcome.is_disturbed:
        return verdict.projection_error > POOR
    # Residuals that have passed their tests are the sensors' noise, which is not the model's fault.
    is_noise = outcome.findings == [] and verdict.projection_error <= POOR
    return verdict.worst_misfit > (np.hypot(POOR, verdict.noise) if is_noise else POOR)


def _fault(problem: Problem, data: Prepared, outcome: Outcome, verdict: Verdict) -> str | None:
    """Word what the tests of the residuals have found, if it matters."""
    misfit = verdict.worst_misfit
    # What a basis leaves out is no noise either, so there a test only explains a poor fit.
    is_reduced = problem._basis is not None and problem._basis.reduces
    least = POOR if is_reduced else _IMPERFECT
    if outcome.findings is not None:
        if not outcome.findings or misfit <= least:
            return None
        # No doubt about the noise could explain a poor fit away.
        failed = outcome.findings[:1] if misfit > POOR else outcome.findings
        return findings.of_residuals(problem, data, failed, outcome.fit.system.n)
    if problem.hidden or outcome.is_form or misfit <= _IMPERFECT / 10:
        return None

    beyond_noise = np.sqrt(max(misfit**2 - verdict.noise**2, 0.0))
    about_timing = findings.of_timing(data, misfit, beyond_noise > _IMPERFECT)
    if about_timing or beyond_noise <= least or verdict.reason:
        return about_timing
    return findings.of_slopes(problem, data)


def _unresolved_warning(verdict: Verdict, data: Prepared) -> str:
    assert verdict.valid_time is not None
    return (
        f"A forecast stays valid only for a time of {verdict.valid_time * data.scaling.time:.3g}, "
        f"and the basis misses {verdict.projection_error:.2g} of the motion. Beyond that time, "
        "`simulate` may die out or stray: draw runs with `ensemble`, or --draw in the command. "
        "A higher rank may help."
    )


def of_closure(closed: Closed | None) -> list[str]:
    """Warn if even the drawn runs of a turbulent field have the wrong variance."""
    if closed is None or closed.miss <= WRONG_VARIANCE:
        return []
    return [
        f"Long drawn runs have {closed.variance_ratio:.2g} times the data's variance. Trust only "
        'short forecasts, or try more data, another rank or stability="bounded".'
    ]


def _poor_fit_opening(verdict: Verdict) -> str:
    units = "" if verdict.misfit > POOR else ", with states in different units counted alike"
    misfit = verdict.worst_misfit
    return f"The model misses its own training runs by {misfit:.2g} of their motion{units}."


def _basis_cause(verdict: Verdict) -> str | None:
    """Blame the basis for a poor fit, if it misses nearly as much itself."""
    if verdict.projection_error <= _BASIS_SHARE * verdict.worst_misfit:
        return None
    return (
        f"The basis alone misses {verdict.projection_error:.2g} of it: it is too small, or "
        "spent on the mean. Try a higher rank, POD(rank, center=True) or quadratic=True."
    )


def _noise_cause(verdict: Verdict) -> str | None:
    """Blame the sensors' noise for a poor fit, if it is nearly as large."""
    if verdict.worst_misfit >= _NOISE_FACTOR * verdict.noise:
        return None
    return (
        f"Noise accounts for {verdict.noise:.2g}, so the model may be better than that, but "
        "these data cannot show it. Add runs, and start forecasts with `forecast`."
    )


def _unknown_cause(problem: Problem, data: Prepared) -> str:
    """Word what may cause a poor fit, when no test has found anything."""
    if problem.hidden:
        return (
            "Try more hidden states or another seed, and list anything that drives the system in "
            "inputs=."
        )
    if problem._plan is not None:
        return findings.other_terms(problem)
    other_classes = "" if problem._stability == "auto" else ' Or try stability="auto".'
    coarse = "sampled too coarsely, " if diagnosis.is_coarse(data.runs) else ""
    return (
        f"No test shows why. The data may be {coarse}too few, too noisy or too stiff, or not "
        f"quadratic in these states. Try more runs.{other_classes}"
    )


def _class_warnings(problem: Problem, outcome: Outcome) -> list[str]:
    """Warn if no stable class fits, or if the one that the user asked for does not."""
    task = outcome.task
    fit = outcome.fit
    errors = outcome.class_errors
    error = task.error(fit)
    is_unconstrained = task.constraints.damping == "free"
    if is_unconstrained and len(errors) > 1:
        if problem.stability == "bounded":
            return []
        stable_classes = [name for name in errors if name != task.name]
        runner_up = min(stable_classes, key=lambda name: errors[name])
        return [
            f"No guarantee fits these data. The best stable class, {runner_up}, has the error "
            f"{errors[runner_up]:.2g}, against {error:.2g} without constraints. This model may "
            'diverge, above all far from the data. Use stability="bounded" for a proof.'
        ]

    is_accurate = error <= max(_CLASS_FACTOR * task.floor, _NEGLIGIBLE_CLASS_ERROR)
    was_imposed = len(errors) == 1 and problem._stability != "auto"
    if is_unconstrained or not was_imposed or is_accurate or fit.settled:
        return []
    if _keeps_up_with_unconstrained(task, fit):
        return []

    other_tasks = [
        replace(task, kind=CLASSES[name])
        for name in preferred(problem._layout)
        if name != task.name
    ]
    better, better_fit = ClassSelection(other_tasks).run(ConvexStart())
    return [
        f"The class {task.name!r} does not fit these data: its error is {task.error(fit):.2g}, "
        f"against {task.error(better_fit):.2g} for {better.name!r}. The proof holds for the model, "
        f'but the model is a poor one. Try stability="{better.name}", or "auto".'
    ]


def _lossless_warnings(problem: Problem, data: Prepared, outcome: Outcome) -> list[str]:
    """Warn if the default class loses clearly to the lossless one, which it does not try."""
    task = outcome.task
    fit = outcome.fit
    is_dense = not (problem.sparse or problem.hidden or data.is_forced)
    may_lose = problem.stability == "auto" and is_dense and problem._layout.is_quadratic
    if not (may_lose and task.search.validator.is_turbulent):
        return []
    validator = task.search.validator
    shortest = validator.shortest_level
    error = validator.error(fit.system, fit.forecast, shortest)
    if fit.settled or error <= max(task.settings.tolerance * task.noise, _NEGLIGIBLE_CLASS_ERROR):
        return []
    with surviving():
        lossless = replace(task, search=task.search.afresh(), kind=Lossless)
        rival = ConvexStart().run(lossless, None)
        rival_error = validator.error(rival.system, rival.forecast, shortest)
        if _SHORT_CLASS_FACTOR * rival_error < error and np.isfinite(rival.score[0]):
            return [
                f"The lossless class forecasts these data better: its short forecasts err by "
                f'{rival_error:.2g}, against {error:.2g}. Use stability="bounded", which tries it '
                "and gives it a proof."
            ]
    return []


def _keeps_up_with_unconstrained(task: Task, fit: Fit) -> bool:
    """Return whether `fit` is about as good as a regression without constraints.

    On long forecasts of chaos either model may win by luck, so it must lose on short ones too.
    """
    rival = unconstrained(task)[1]
    validator = task.search.validator
    short_level = min(_SHORT_LEVEL, validator.shortest_level)
    short_error = validator.error(fit.system, fit.forecast, short_level)
    rival_short_error = validator.error(rival.system, rival.forecast, short_level)
    if task.error(fit) <= _CLASS_FACTOR * task.error(rival):
        return True
    return short_error <= _SHORT_CLASS_FACTOR * rival_short_error


def _constant_sum_warnings(problem: Problem, data: Prepared) -> list[str]:
    """Warn if a weighted sum of the states is constant, which makes the terms collinear."""
    is_reduced = problem._basis is not None and problem._basis.reduces
    if is_reduced or problem.hidden:
        return []
    scaled_weights = diagnosis.constant_sum(data.runs)
    if scaled_weights is None:
        return []

    weights = np.linalg.solve(data.scaling.mix, scaled_weights) / data.scaling.scale
    weights /= weights[abs(weights).argmax()]
    names = symbols(problem._names, problem._n)
    used = [k for k in range(len(names)) if abs(weights[k]) > 0]
    summands = [f"{weights[k]:.3g} {names[k]}".removeprefix("1 ") for k in used]
    text = " + ".join(summands).replace("+ -", "- ")

    *others, last = [names[k] for k in used]
    preference = " Sparser equivalents were preferred." if problem.sparse else ""
    return [
        f"The sum {text} is constant in these data, so the terms are not unique: each term with "
        f"{last} can be traded for terms with {', '.join(others)}.{preference} "
        "Trust the model only at that value of the sum, or add runs at other values."
    ]
