"""From the chosen fit to a solution."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras import assessment
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.runs import Runs, typical_step
from quadkeras.fitting.shooting import accurate_step
from quadkeras.layers import Operators, Unconstrained
from quadkeras.models import QuadraticModel
from quadkeras.preparing import Prepared
from quadkeras.problem import Problem
from quadkeras.solution import Solution
from quadkeras.systems.driven import System, layout_of, midway, system_from, transform_any
from quadkeras.systems.transform import transform


def assemble(
    problem: Problem, data: Prepared, task: Task, fit: Fit, found: dict[str, Any]
) -> Solution:
    solution = Solution(_model(problem, task, fit, data.runs))
    assessment.record(solution, found, problem, data)
    return solution


def _model(problem: Problem, task: Task, fit: Fit, runs: Runs) -> QuadraticModel:
    """The whole pipeline, from the user's states and back, as one Keras model."""
    basis, scaling = problem._basis, task.material.scaling
    system = fit.system if scaling.unmix is None else transform_any(fit.system, scaling.mix)
    exact = problem.sparse or scaling.unmix is not None
    layer = _exact_layer(task, system, fit.mask) if exact else task.layer(system, fit.mask)
    hint = None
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
    return replace(task, kind=Unconstrained).layer(system_from(table, layout), mask)
