"""Balancing: units in which a system's terms are of one size, so that the user's do not matter."""

import numpy as np

from quadkeras.certificates.enclosure import size
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array

# The rounds of Osborne's iteration, and the exponent of its step. That is a little below the full
# step, 1/4, since all states move at once.
_ROUNDS = 12
_STEP_EXPONENT = 0.2
# Shared among the states, this is added to what flows into and out of each.
_FLOW_FLOOR = 1e-3


def balanced(system: QuadraticSystem) -> tuple[QuadraticSystem, Array]:
    """Return the system that `scale * x` obeys, with operators of norm near 1; and `scale`."""
    n = system.n
    A = np.abs(system.A)
    H = np.abs(system.H).reshape(n, n, n)
    scale = _fit_logarithms(A, H)
    # Tiny terms sway that fit as much as large ones, which evening out the flows corrects.
    for _ in range(_ROUNDS):
        scale = scale * _flow_correction(*_rescaled(A, H, scale))

    # One common factor, and the unit of time, then bring the operators' norms to 1.
    linear, quadratic = map(size, _rescaled(A, H, scale))
    constant = size(scale * system.B)
    # Each fall-back is for a system that lacks the operators before it.
    rate = max(linear, np.sqrt(quadratic * constant)) or quadratic or 1.0
    scale = scale * (quadratic / rate or 1.0)
    return transform(system, scale, time_scale=rate), scale


def _rescaled(A: Array, H: Array, scale: Array) -> tuple[Array, Array]:
    """Return the operators that `scale * x` obeys."""
    return A * np.outer(scale, 1 / scale), H * scale[:, None, None] / np.outer(scale, scale)


def _flow_correction(A: Array, H: Array) -> Array:
    """Return factors for the scales that even out what flows into and out of each state."""
    linear = np.square(A / (size(A) or 1.0))
    quadratic = np.square(H / (size(H) or 1.0))
    # Entry (i, j) is how strongly state j drives state i.
    flows = linear + quadratic.sum(axis=2)
    # The floor stops a one-way coupling from being scaled away.
    floor = _FLOW_FLOOR / len(A)
    outflow = flows.sum(axis=0) + floor
    inflow = flows.sum(axis=1) + floor
    return (outflow / inflow) ** _STEP_EXPONENT


def _fit_logarithms(A: Array, H: Array) -> Array:
    """Return the scales that bring the logarithms of the nonzero terms nearest to 0.

    This is a linear least-squares problem in the logarithms of the `n` scales and of the unit of
    time. Its solution follows any change of the user's units.
    """
    n = len(A)
    n_unknowns = n + 1
    normal_matrix = np.zeros((n_unknowns, n_unknowns))
    right_side = np.zeros(n_unknowns)
    for operator in (A, H):
        entries = np.nonzero(operator)
        logs = np.log(operator[entries])
        # A term's logarithm gains its row's scale, and loses its factors' and that of time.
        row, *factors = entries
        time = np.full(len(logs), n)
        signed_unknowns = [(1, row), *((-1, factor) for factor in factors), (-1, time)]
        for sign_i, i in signed_unknowns:
            right_side -= sign_i * np.bincount(i, logs, n_unknowns)
            for sign_j, j in signed_unknowns:
                counts = np.bincount(i * n_unknowns + j, minlength=normal_matrix.size)
                normal_matrix += sign_i * sign_j * counts.reshape(normal_matrix.shape)
    solution = np.linalg.lstsq(normal_matrix, right_side, rcond=1e-11)[0]
    return np.exp(solution[:n])
