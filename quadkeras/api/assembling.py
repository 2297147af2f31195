"""From the chosen fit to a solution."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.algorithms.choosing import TOLERANCE
from quadkeras.algorithms.task import Fit, Task
from quadkeras.api import assessment
from quadkeras.api.preparing import Prepared
from quadkeras.api.problem import Problem
from quadkeras.fitting.imposing import implying
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.shooting import accurate_step
from quadkeras.layers import Operators, Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.results.solution import Solution
from quadkeras.systems.driven import System, layout_of, midway, system_from, transform_any
from quadkeras.systems.transform import transform

# A change of the scaled coefficients by this share of the error is not worth another forecast.
_HARMLESS = 1e-3


def assemble(
    problem: Problem, data: Prepared, task: Task, fit: Fit, found: dict[str, Any]
) -> Solution:
    scaling = task.material.scaling
    system = fit.system if scaling.unmix is None else transform_any(fit.system, scaling.mix)
    exact = problem.sparse or scaling.unmix is not None
    layer = _exact_layer(task, system, fit.mask) if exact else task.layer(system, fit.mask)
    solution = Solution(_model(problem, task, fit, data.runs, system, layer))
    if not exact and (spoiled := _spoiled(task, fit, layer.system())):
        layer = _plain_layer(task, system, fit.mask)
        plain = Solution(_model(problem, task, fit, data.runs, system, layer))
        enough = *implying(task.kind.stability), solution.certificate.kind
        if plain.certificate.kind in enough:
            solution = plain
        else:
            found = assessment.remeasure(task, spoiled, found)
    assessment.record(solution, found, problem, data)
    return solution


def _spoiled(task: Task, fit: Fit, held: System) -> Fit | None:
    """The fit as its class's layer holds it, if that forecasts clearly worse.

    A layer adds damping against rounding: much of it for a far centre and an ill-conditioned `Q`.
    """
    error = task.error(fit)
    if abs(held.coefficients - fit.system.coefficients).max() <= _HARMLESS * min(error, 1.0):
        return None
    moved = replace(fit, system=held, score=task.material.judge.score(held))
    return moved if task.error(moved) > TOLERANCE * task.error(fit) else None


def _model(
    problem: Problem, task: Task, fit: Fit, runs: Runs, system: System, layer: Operators
) -> QuadraticModel:
    """The whole pipeline as one Keras model. `system` is the fit in the coordinates of `layer`."""
    basis, scaling, hint = problem._basis, task.material.scaling, None
    if layer.stability != task.kind.stability:
        moved = transform(midway(system), scaling.scale, scaling.offset)
        hint = moved.Q, moved.center
    return task.model(
        layer,
        basis=basis,
        names=problem._names,
        substeps=int(np.ceil(typical_step(runs) / accurate_step(fit.system, runs, 1e-2))),
        drive_names=problem._drive_names,
        interpolation=problem.data.interpolation,
        hint=hint,
        stability=task.kind.stability,
    )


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
