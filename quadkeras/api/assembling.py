"""From the chosen fit to a solution."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from quadkeras.algorithms.keras_models import substeps_for
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.assessment import record
from quadkeras.api.decoding import decoding_of
from quadkeras.api.guarding import guarded, holds_everywhere, with_usable_bounds
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.solution import Solution
from quadkeras.fitting.imposing import implying
from quadkeras.fitting.runs import some_states
from quadkeras.fitting.statistics import observed
from quadkeras.layers import Operators, Unconstrained
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.observation import Observation
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

_SPOILED = (
    "The damping that keeps the proof true after rounding has made the model worse. The error "
    "given is that of the model as it is now. Try another class."
)
# A layer holds a system exactly if it changes the coefficients by no more than this share.
_EXACT = 1e-9


def assemble(problem: Problem, data: Prepared, outcome: Outcome) -> Solution:
    """Write the chosen fit into its Keras model, guard that if asked, and record its errors.

    Args:
        problem: what was solved.
        data: the problem's scaled runs.
        outcome: of the search. It gains the warnings and notes that come up here.

    Returns:
        The solution that `solve` returns.
    """
    task = outcome.task
    fit = outcome.fit
    scaling = data.scaling
    models = task.search.models
    system = fit.system if scaling.unmix is None else transform(fit.system, scaling.mix)
    observation = (
        outcome.observation
        or outcome.held_out_noise
        or _observation_from_forecasts(task, fit, data)
    )
    substeps = substeps_for(fit.system, data.runs, observation)
    decoding = decoding_of(problem, data, outcome)

    def solution_of(layer: Operators) -> Solution:
        is_plain = layer.stability != task.name
        model = models.finished(
            Unconstrained if is_plain else task.kind,
            layer,
            decoding.basis,
            scaling.unscaled(observation, task.training.user_layout),
            substeps=substeps,
            # A plain layer has no Q of its own for the proof to start from.
            hint=models.hint_of(system) if is_plain else None,
            stability=task.name,
        )
        return Solution(model)

    if problem.sparse or outcome.is_form or scaling.unmix is not None:
        solution = solution_of(_exact_layer(task, system, fit.mask))
    else:
        solution = solution_of(task.layer(system, fit.mask))
        held_error = _error_as_held(task, fit, solution.model.operators.system())
        if held_error > task.settings.tolerance * task.error(fit):
            plain = solution_of(_plain_layer(task, system, fit.mask))
            has_proof = plain.certificate.kind in (*implying(task.name), solution.certificate.kind)
            # A proof that the user did not ask for is not worth a model worse than the mean.
            if has_proof or (problem.stability in ("auto", "bounded") and held_error > 1):
                solution = plain
            else:
                outcome.warnings.append(_SPOILED)

    if problem.stability == "bounded":
        typical_states = solution._predictor.states_of(scaling.undo(some_states(data.runs)))
        runs = [run.x for run in data.whole]
        if not holds_everywhere(solution.certificate, typical_states):
            solution = guarded(solution, runs, problem.data)
        elif problem._is_of_rig and problem._basis is None:
            solution = with_usable_bounds(solution, runs, problem._data)
    record(solution, outcome, problem, data, decoding)
    return solution


def _observation_from_forecasts(task: Task, fit: Fit, data: Prepared) -> Observation:
    """Estimate the noise and the drift of a fit that has no likelihood, from its errors."""
    stretches = task.search.validator.parts(task.search.level)[-1]
    forecasts = fit.forecast(stretches, 1e-5)
    return observed(data.runs, stretches, forecasts, fit.observation)


def _error_as_held(task: Task, fit: Fit, held: System) -> float:
    """Return the fit's error as `held`, which its class's layer makes of it.

    A layer adds damping against rounding: much of it for a far centre and an ill-conditioned `Q`.
    """
    change = abs(held.coefficients - fit.system.coefficients).max()
    if change <= task.settings.harmless * min(task.error(fit), 1.0):
        return task.error(fit)
    held_fit = task.scored(held, fit.redo, observation=fit.observation)
    return task.error(held_fit)


def _exact_layer(task: Task, system: System, mask: Array | None) -> Operators:
    """Return the class's layer if it can hold `system` as it is, and else a plain one.

    A class's layer prunes only with a diagonal `Q`, and takes no very ill-conditioned one. The
    proof comes from the operators, so it loses nothing.
    """
    table = system.coefficients
    Q = system.Q
    if mask is not None and Q is not None:
        Q = np.diag(np.diag(Q))
    with suppress(ValueError):
        layer = task.layer(system_from(table, layout_of(system), Q=Q, center=system.center), mask)
        held = layer.system().coefficients
        has_same_terms = mask is None or np.array_equal(held != 0, mask)
        if has_same_terms and np.linalg.norm(held - table) <= _EXACT * np.linalg.norm(table):
            return layer
    return _plain_layer(task, system, mask)


def _plain_layer(task: Task, system: System, mask: Array | None) -> Operators:
    """Return an unconstrained layer that holds `system`."""
    without_hints = system_from(system.coefficients, layout_of(system))
    return replace(task, kind=Unconstrained).layer(without_hints, mask)
