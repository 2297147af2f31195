"""A model as a CasADi function, for optimal control and estimation."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.export.formulas import Formulas
from quadkeras.export.snapshot import Snapshot
from quadkeras.systems.expressions.program import program_of
from quadkeras.systems.expressions.tree import Expression
from quadkeras.systems.guard import GuardField
from quadkeras.systems.terms import pairs
from quadkeras.utils.extras import require


def casadi_function(model: Snapshot) -> Any:
    """Compute `Solution.to_casadi`."""
    casadi = require("casadi", "casadi", "CasADi functions")
    layout = model.layout
    z = casadi.SX.sym("z", layout.n)
    inputs = casadi.SX.sym("inputs", len(layout.inputs))
    parameters = casadi.SX.sym("parameters", len(layout.parameters))
    point = casadi.vertcat((z - model.offset) / model.scale, inputs, parameters)

    formulas = Formulas(model)
    table = casadi.sparsify(casadi.DM(formulas.table * model.scale[:, None] / model.time_scale))
    rates = casadi.densify(table @ _evaluated(casadi, formulas.terms, point))
    if model.guard is not None:
        rates = _guarded(casadi, model.guard, z, rates)
    states = _decoded(casadi, model.basis, _evaluated(casadi, formulas.measurements, point))

    if model.observation.delay.any():
        warnings.warn(model.dead_time_warning("The function"), stacklevel=3)
    names = ["z", "inputs", "parameters"], ["rates", "states"]
    return casadi.Function("model", [z, inputs, parameters], [rates, states], *names)


def _evaluated(casadi: Any, formulas: Sequence[Expression], point: Any) -> Any:
    """Return the column of the `formulas` at a symbolic `point`."""
    operations = {
        "add": operator.add,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "pow": operator.pow,
        "min": casadi.fmin,
        "max": casadi.fmax,
        "sin": casadi.sin,
        "cos": casadi.cos,
        "tanh": casadi.tanh,
        "e^": casadi.exp,
        "ln": casadi.log,
        "abs": casadi.fabs,
        "step": lambda a: a > 0,
    }
    program = program_of(tuple(formulas), point.numel())
    registers = [*casadi.vertsplit(point), *map(casadi.SX, program.numbers())]
    return casadi.vertcat(*program.run(registers, operations))


def _guarded(casadi: Any, guard: GuardField, z: Any, rates: Any) -> Any:
    """Blend in the guard, by the formula of `systems/guard.py`."""
    y = z - guard.center
    normal = casadi.DM(guard.Q) @ y
    V = casadi.dot(normal, y)
    # Where the guard is idle, its root must not spoil the derivatives.
    radius = casadi.sqrt(casadi.fmax(V, guard.inner))
    position = casadi.fmin(casadi.fmax((V - guard.inner) / (guard.outer - guard.inner), 0), 1)
    share = position**2 * (3 - 2 * position)
    aim = casadi.DM(guard.aim)
    pull = guard.rate * (radius * aim - (casadi.dot(normal, aim) / radius + 1) * y)
    return (1 - share) * rates + share * pull


def _decoded(casadi: Any, basis: Basis, y: Any) -> Any:
    """Return the user's states at the basis's coordinates `y`."""
    states = casadi.sparsify(casadi.DM(basis._decoding.T)) @ y + basis._origin
    correction = basis.correction
    if correction is None:
        return states
    factors = casadi.vertcat(1, y - correction.origin)
    first, second = (np.asarray(places).tolist() for places in pairs(basis.n + 1))
    amounts = casadi.DM(correction.table) @ (factors[first] * factors[second])
    return states + casadi.DM(correction.vectors) @ amounts
