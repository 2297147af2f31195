"""From the chosen fit to a solution."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api.assessment import record
from quadkeras.api.decoding import decoding_of
from quadkeras.api.guarding import guarded, holds_everywhere
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.api.solution import Solution
from quadkeras.fitting.imposing import implying
from quadkeras.fitting.runs import some_states, typical_step
from quadkeras.fitting.statistics import observed
from quadkeras.layers import Operators, Unconstrained
from quadkeras.systems.driven import System, layout_of, midway, system_from
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.transform import transform

_SPOILED = (
    "The damping that keeps the proof true after rounding has made the model worse. The error "
    "given is that of the model as it is now. Try another class."
)


def assemble(problem: Problem, data: Prepared, outcome: Outcome) -> Solution:
    task, fit, scaling = outcome.task, outcome.fit, data.scaling
    system = fit.system if scaling.unmix is None else transform(fit.system, scaling.mix)
    parts = task.search.validator.parts(task.search.level)[-1]
    seen = observed(data.runs, parts, fit.forecast(parts, 1e-5), fit.observation)
    step = accurate_step(fit.system, likeliest(seen, some_states(data.runs)), 1e-2)
    decoding = decoding_of(problem, data, outcome)
    options = {
        "basis": decoding.basis,
        "names": problem._names_of(system.n),
        "substeps": int(np.ceil(typical_step(data.runs) / step)),
        "drive_names": problem._drive_names,
        "interpolation": problem.data.interpolation,
        "stability": task.name,
        "observation": scaling.unscaled(seen, task.training.user_layout),
    }

    def solution_of(layer: Operators) -> Solution:
        hint, units = None, scaling.padded(system.n)
        if layer.stability != task.name:
            moved = transform(midway(system), units.scale, units.offset)
            hint = moved.Q, moved.center
        return Solution(task.model(layer, hint=hint, **options))

    exact = problem.sparse or scaling.unmix is not None
    layer = _exact_layer(task, system, fit.mask) if exact else task.layer(system, fit.mask)
    solution = solution_of(layer)
    if not exact and _is_spoiled(task, fit, layer.system()):
        plain = solution_of(_plain_layer(task, system, fit.mask))
        if plain.certificate.kind in (*implying(task.name), solution.certificate.kind):
            solution = plain
        else:
            outcome.warnings.append(_SPOILED)
    if problem.stability == "bounded":
        typical = solution._predictor.states_of(scaling.undo(some_states(data.runs)))
        if not holds_everywhere(solution.certificate, typical):
            solution = guarded(solution, [run.x for run in data.whole], problem.data)
    record(solution, outcome, problem, data, decoding)
    return solution


def _is_spoiled(task: Task, fit: Fit, held: System) -> bool:
    """Whether the fit forecasts clearly worse as its class's layer holds it.

    A layer adds damping against rounding: much of it for a far centre and an ill-conditioned `Q`.
    """
    change = abs(held.coefficients - fit.system.coefficients).max()
    if change <= task.settings.harmless * min(task.error(fit), 1.0):
        return False
    moved = task.scored(held, fit.redo, observation=fit.observation)
    return task.error(moved) > task.settings.tolerance * task.error(fit)


def _exact_layer(task: Task, system: System, mask: Any) -> Operators:
    """The class's layer if it can hold `system` as it is, and else a plain one.

    A class's layer prunes only with a diagonal `Q`, and takes no very ill-conditioned one. The
    proof comes from the operators, so it loses nothing.
    """
    table, layout = system.coefficients, layout_of(system)
    Q = system.Q if mask is None or system.Q is None else np.diag(np.diag(system.Q))
    with suppress(ValueError):
        layer = task.layer(system_from(table, layout, Q=Q, center=system.center), mask)
        held = layer.system().coefficients
        same_terms = mask is None or ((held != 0) == mask).all()
        if same_terms and np.linalg.norm(held - table) <= 1e-9 * np.linalg.norm(table):
            return layer
    return _plain_layer(task, system, mask)


def _plain_layer(task: Task, system: System, mask: Any) -> Operators:
    bare = system_from(system.coefficients, layout_of(system))
    return replace(task, kind=Unconstrained).layer(bare, mask)
