"""A class's equalities, restored where a change of origin has left more rounding than digits.

A rigid body has no linear term. Learned about the data's mean it has a large one, which cancels on
the way back and leaves its rounding behind. Beside what remains, that is far more than `certify`
may put down to rounding. So the operators are corrected here, and the check stays strict.
"""

import numpy as np

from quadkeras.certificates.enclosure import Enclosure, size
from quadkeras.certificates.frame import expand
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.constraints import Constraints
from quadkeras.utils.typing import Array

# No correction is more than this share of the terms that cancelled.
_LARGEST = 1e-12
# Below this share of the terms that remain, a defect is the stored numbers' own rounding.
_HARMLESS = 1e-14


def restored(
    system: QuadraticSystem, constraints: Constraints, scale: Array, offset: Array, pruned: bool
) -> QuadraticSystem:
    """Correct `system` to its last digits: at its centre it rests, and `V` does not grow.

    Args:
        system: in the user's units.
        constraints: those of its class.
        scale: it was learned in `(x − offset) / scale`.
        offset: likewise.
        pruned: whether terms that are 0 must stay so.

    Returns:
        The corrected system, or `system` itself if it needs no correction.
    """
    Q = system.Q
    center = system.center
    # Strict damping outweighs rounding, and without an equilibrium there is nothing to restore.
    if Q is None or center is None or constraints.damping not in ("zero", "semidefinite"):
        return system
    if not (constraints.equilibrium and np.isfinite(system.coefficients).all()):
        return system

    # How far the origin was moved, and the size of the linear terms that cancelled on the way.
    n = system.n
    distance_moved = np.abs(offset) + np.abs(center - offset)
    cancelled_linear = np.abs(system.A) + 2 * np.abs(system.H).reshape(n, n, n) @ distance_moved
    cancelled_constant = cancelled_linear @ distance_moved

    A = _without_growth(system, Q, center, constraints, scale, cancelled_linear, pruned)
    H = system.H
    B = _without_drift(A, H, system.B, center, scale, cancelled_constant, pruned)
    if np.array_equal(A, system.A) and np.array_equal(B, system.B):
        return system
    result = QuadraticSystem(A, H, B, Q=Q, center=center)
    if system._field.origin.any():  # It keeps digits that a far offset costs the operators.
        result._field = system._field
    return result


def _without_growth(
    system: QuadraticSystem,
    Q: Array,
    center: Array,
    constraints: Constraints,
    scale: Array,
    cancelled: Array,
    pruned: bool,
) -> Array:
    """Return `A`, less what makes `V` grow at the centre, if that is only rounding.

    The growth is the symmetric part of `Q J`, for the Jacobian `J` at the centre. If the class
    allows damping, only its positive eigenvalues count. `cancelled` is, for each entry of `A`, the
    size of the terms that cancelled in it. Sizes are compared in the scaled states.
    """
    A = system.A
    jacobian = expand(system, center)[1]
    QJ = Enclosure.exact(Q) @ jacobian
    growth = (QJ + QJ.T).high / 2 * np.outer(scale, scale)
    if constraints.damping == "semidefinite":
        eigenvalues, eigenvectors = np.linalg.eigh(growth)
        growth = eigenvectors * np.maximum(eigenvalues, 0) @ eigenvectors.T
    change = np.linalg.solve(Q * np.outer(scale, scale), growth) * _may_change(A, pruned)

    to_scaled = scale / scale[:, None]
    least = 100 * _HARMLESS * size(A * to_scaled)
    most = _LARGEST * size(cancelled * to_scaled)
    if least < size(change) <= most:
        return A - change / to_scaled
    return A


def _without_drift(
    A: Array, H: Array, B: Array, center: Array, scale: Array, cancelled: Array, pruned: bool
) -> Array:
    """Return the `B` that makes the centre an equilibrium, if this one misses only by rounding.

    `cancelled` is, for each entry of `B`, the size of the terms that cancelled in it.
    """
    may_change = _may_change(B, pruned)
    drift = _rates_at(QuadraticSystem(A, H, B), center) * may_change
    distance = np.abs(center)
    term_sizes = np.abs(B) + np.abs(A) @ distance + np.abs(H) @ np.kron(distance, distance)

    least = min(_HARMLESS * size(term_sizes / scale), 1e-7 * size(B / scale))
    most = _LARGEST * size(cancelled / scale)
    if least < size(drift / scale) <= most:
        # Afresh, since the old constant may be all rounding.
        return -_rates_at(QuadraticSystem(A, H), center) * may_change
    return B


def _rates_at(system: QuadraticSystem, point: Array) -> Array:
    """Return the right-hand side at `point`, summed in extended precision."""
    return expand(system, point)[0].high[:, 0]


def _may_change(operator: Array, pruned: bool) -> Array:
    """Return a mask of the entries that a correction may change."""
    return operator != 0 if pruned else np.ones(operator.shape, bool)
