"""Warnings about a fit, each with its cause and the argument to try."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms import ConvexStart
from quadkeras.algorithms.class_selection import ClassSelection
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.verdict import Verdict
from quadkeras.data.drives import unvarying
from quadkeras.fitting import diagnosis
from quadkeras.fitting.runs import typical_step
from quadkeras.layers import CLASSES
from quadkeras.systems.constraints import preferred
from quadkeras.systems.naming import symbols

# Shares of the motion: above these a fit is poor, and may hide a wrong setting.
POOR, _IMPERFECT = 0.2, 0.02
# A class is said not to fit when it errs this many times more than another, and by this much.
_CLASS_FACTOR, _CLASS_MATTERS = 3.0, 1e-3

_BY_SLOPES = {
    "nonlinear": "The slopes are a function of the states, but not a quadratic one. Try a lifting, "
    'such as basis=Lift(power=2), or hidden="auto", which learns one.',
    "memory": "What the model misses is predictable from the past, so states are missing, or an "
    'input is. Try hidden="auto", and list anything that drives the system in inputs=.',
}


def of_fit(
    problem: Problem, data: Prepared, outcome: Outcome, verdict: Verdict, unseen: float
) -> list[str]:
    """`unseen` is the misfit on held-out parts."""
    worst = max(verdict.misfit, verdict.balanced)
    excess = np.sqrt(max(worst**2 - verdict.noise**2, 0.0))
    of_class = _of_class(problem, outcome.task, outcome.fit, outcome.class_errors)
    of_inputs = [] if problem.hidden else _of_inputs(data, worst, excess)
    notes = [*of_class, *of_inputs]
    if worst == np.inf:
        notes.append('The model diverges on the data\'s own starts. Try stability="bounded".')
    elif worst > POOR:
        named = (
            outcome.explained
            or bool(of_inputs)
            or (bool(of_class) and problem._stability != "auto")
        )
        notes.append(_poor(problem, data, verdict, named))
    elif unseen > max(2 * POOR, 3 * worst):
        notes.append(
            f"The model follows its training runs, but a fit without the held-out parts misses "
            f"those by {unseen:.2g} of their motion. Trust it only near the data, or add runs."
        )
    if verdict.statistics:
        notes.append(
            "The data are chaotic and short forecasts are good, but the model's long-run means or "
            f"deviations are off by {verdict.statistics:.2g} deviations. Trust only short "
            'forecasts, or try more data or hidden="auto".'
        )
    return notes + _of_sums(problem, data)


def of_drives(problem: Problem) -> list[str]:
    layout, notes = problem._layout, unvarying(problem.data)
    values = problem.data.parameters
    if values is not None and not notes:
        products = layout.products(values / abs(values).max(axis=0))
        if np.linalg.matrix_rank(products) < layout.blocks:
            notes.append(
                "The parameters do not vary independently, so away from the training values their "
                f"effects can't be learned. Use {layout.blocks} or more runs all over the box."
            )
    return notes


def _poor(problem: Problem, data: Prepared, verdict: Verdict, named: bool) -> str:
    """The warning of a poor fit, with its cause unless another warning has `named` that."""
    worst = max(verdict.misfit, verdict.balanced)
    units = "" if verdict.misfit > POOR else ", with states in different units counted alike"
    lead = f"The model misses its own training runs by {worst:.2g} of their motion{units}. "
    if verdict.floor > 0.7 * worst:
        return lead + (
            f"The basis alone misses {verdict.floor:.2g} of it: it is too small, or spent on "
            "the mean. Try a higher rank, POD(rank, center=True) or quadratic=True."
        )
    if min(verdict.smoothed, verdict.balanced) < 1.5 * verdict.noise and worst < 2 * verdict.noise:
        return lead + (
            f"Noise accounts for {verdict.noise:.2g}, so the model may be better than that, but "
            "these data cannot show it. Add runs, and start forecasts with `forecast`."
        )
    if max(verdict.smoothed, verdict.balanced) < max(POOR, worst / 2):
        return lead + (
            "Their first samples are noisy: from smoothed starts it misses "
            f"{verdict.smoothed:.2g}. Use `forecast`, which estimates a start from several samples."
        )
    if named:
        return lead.strip()
    if problem.hidden:
        return lead + (
            "Try more hidden states or another seed, and list anything that drives the system in "
            "inputs=."
        )
    others = ' Or try stability="auto".' * (problem._stability != "auto")
    if cause := diagnosis.slope_cause(data.runs):
        return lead + _BY_SLOPES[cause] + others
    coarse = "sampled too coarsely, " * diagnosis.is_coarse(data.runs)
    return lead + (
        f"The data may be {coarse}too few, too noisy or too stiff, or not quadratic in these "
        f'states. Try hidden="auto", a lifting, or more runs.{others}'
    )


def _of_class(problem: Problem, task: Task, fit: Fit, errors: dict[str, float]) -> list[str]:
    error, free = task.error(fit), task.constraints.damping == "free"
    if free and len(errors) > 1:
        if problem.stability == "bounded":
            return []
        runner_up = min((other for other in errors if other != task.name), key=errors.__getitem__)
        return [
            f"No guarantee fits these data. The best stable class, {runner_up}, has the error "
            f"{errors[runner_up]:.2g}, against {error:.2g} without constraints. This model may "
            'diverge, above all far from the data. Use stability="bounded" for a proof.'
        ]
    near = error <= max(_CLASS_FACTOR * task.floor, _CLASS_MATTERS)
    if free or len(errors) != 1 or problem._stability == "auto" or near or fit.settled:
        return []
    # On long forecasts of chaos either model may win by luck, so short ones must agree.
    rival, validator = unconstrained(task)[1], task.search.validator
    short = [
        validator.error(f.system, f.forecast, len(validator.horizons[:3]) - 1) for f in (fit, rival)
    ]
    if task.error(fit) <= _CLASS_FACTOR * task.error(rival) or short[0] <= 2 * short[1]:
        return []
    others = [
        replace(task, kind=CLASSES[name])
        for name in preferred(problem._layout)
        if name != task.name
    ]
    better, found = ClassSelection(others).run(ConvexStart())
    return [
        f"The class {task.name!r} does not fit these data: its error is {task.error(fit):.2g}, "
        f"against {task.error(found):.2g} for {better.name!r}. The proof holds for the model, but "
        f'the model is a poor one. Try stability="{better.name}", or "auto".'
    ]


def _of_inputs(data: Prepared, misfit: float, excess: float) -> list[str]:
    delay = diagnosis.dead_time(data.runs, misfit) if excess > _IMPERFECT else None
    # Holding an input delays it by half a step.
    step = typical_step(data.runs) * data.scaling.time
    slight = delay is None or delay.max() < 1.5 * step
    if slight and misfit > _IMPERFECT / 10 and diagnosis.is_held(data.runs):
        return [
            "The inputs seem to have been held between samples, but were interpolated linearly, "
            'which biases the model. Try interpolation="hold".'
        ]
    if delay is None:
        return []
    return [
        f"The inputs seem to act late, by about {delay.max():.3g} in time. "
        'Try hidden="auto", which fits a dead time.'
    ]


def _of_sums(problem: Problem, data: Prepared) -> list[str]:
    reduced = problem._basis is not None and problem._basis.reduces
    if reduced or problem.hidden or (weights := diagnosis.constant_sum(data.runs)) is None:
        return []
    scaling, names = data.scaling, symbols(problem._names, problem._n)
    weights = np.linalg.solve(scaling.mix, weights) / scaling.scale
    weights /= weights[abs(weights).argmax()]
    used = [(w, name) for w, name in zip(weights, names, strict=True) if abs(w) > 0]
    text = " + ".join(f"{w:.3g} {name}".removeprefix("1 ") for w, name in used).replace("+ -", "- ")
    last, kept = used[-1][1], " Sparser equivalents were preferred." * problem.sparse
    return [
        f"The sum {text} is constant in these data, so the terms are not unique: each term with "
        f"{last} can be traded for terms with {', '.join(name for _, name in used[:-1])}.{kept} "
        "Trust the model only at that value of the sum, or add runs at other values."
    ]
