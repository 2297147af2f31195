"""Lyapunov exponents, by the QR method of Benettin et al., Meccanica 15 (1980)."""

from typing import Any

import numpy as np
from scipy.linalg import expm

from quadkeras.results.fitted import FittedModel
from quadkeras.results.predictor import Predictor
from quadkeras.systems.driven import field_of, layout_of
from quadkeras.utils.typing import Array

# In the model's scaled time, in which an oscillation takes about 6: a step, and a piece of the run.
_STEP = 0.05
_PIECE = 50.0
# The run has this many pieces, after those in which it settles. A large model's has fewer.
_PIECES = 40
_SETTLING_PIECES = 2
_FULL_RUN_STATES = 30
_RTOL = 1e-7


def exponents(
    solution: FittedModel, predictor: Predictor, count: int, inputs: Any, parameters: Any
) -> Array:
    """Compute `Solution.lyapunov_exponents`, for a `count` that has been checked."""
    snapshot = solution._snapshot
    n = predictor.system.n
    example = solution._measured.get("example")
    z = snapshot.observation.mean if example is None else np.array(example["start"])
    pieces = max(int(_PIECES * min(_FULL_RUN_STATES / n, 1) ** 2), 2 * _SETTLING_PIECES)
    step = _STEP * snapshot.time_scale
    half_steps = np.arange(2 * round(_PIECE / _STEP) + 1)
    # No direction is special, so none of the leading ones is missed.
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(n, count)))[0]

    growths = []
    for piece in range(_SETTLING_PIECES + pieces):
        times = step / 2 * (half_steps + piece * half_steps[-1])
        path = predictor.path(z, times, inputs=inputs, parameters=parameters, rtol=_RTOL)[0]
        z = path[-1]
        drives = _drives(predictor, times, inputs, parameters)
        jacobians = field_of(predictor.system).jacobian(path, drives)
        scaled = jacobians * snapshot.scale / snapshot.scale[:, None]
        directions, growth = _carried(directions, step * scaled)
        growths.append(growth)
    rates = np.mean(growths[_SETTLING_PIECES:], axis=0) / (_PIECE * snapshot.time_scale)
    return -np.sort(-rates)


def _drives(predictor: Predictor, times: Array, inputs: Any, parameters: Any) -> Array | None:
    """Return the inputs as they act, any time, and the parameters, with a row for each time."""
    layout = layout_of(predictor.system)
    if layout.is_plain:
        return None
    columns = []
    signals = predictor.acting(inputs, times)
    if signals:
        columns.append(signals[0](times))
    if layout.parameters:
        columns.append(np.tile(np.ravel(parameters), (len(times), 1)))
    return np.hstack(columns)


def _carried(directions: Array, jacobians: Array) -> tuple[Array, Array]:
    """Carry orthonormal `directions` along a piece. Return them, and their logarithmic growth.

    The `jacobians` are those at every half step, times the step. Their mean over a step by
    Simpson's rule is exponentiated, which stays stable however stiff the system is.
    """
    means = (jacobians[:-1:2] + 4 * jacobians[1::2] + jacobians[2::2]) / 6
    growth = np.zeros(directions.shape[1])
    for flow in expm(means):
        directions, triangle = np.linalg.qr(flow @ directions)
        growth += np.log(np.maximum(abs(triangle.diagonal()), np.finfo(float).tiny))
    return directions, growth
