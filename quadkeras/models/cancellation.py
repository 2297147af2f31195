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
    n = system.n
    A, H, B = system.A, system.H, system.B
    free_A = A != 0 if pruned else np.ones(A.shape, bool)
    free_B = B != 0 if pruned else np.ones(B.shape, bool)
    # Times these, the entries of A are in the scaled states.
    ratios = scale / scale[:, None]
    # How far the origin was moved, and the size of the linear terms that cancelled on the way.
    reach = np.abs(offset) + np.abs(center - offset)
    cancelled = np.abs(A) + 2 * np.abs(H).reshape(n, n, n) @ reach

    # Remove the growth of V at the centre: the symmetric part of Q J, for the Jacobian J there.
    QJ = Enclosure.exact(Q) @ expand(system, center)[1]
    growth = (QJ + QJ.T).high / 2 * np.outer(scale, scale)
    if constraints.damping == "semidefinite":
        rates, axes = np.linalg.eigh(growth)
        growth = axes * np.maximum(rates, 0) @ axes.T
    change = np.linalg.solve(Q * np.outer(scale, scale), growth) * free_A
    if 100 * _HARMLESS * size(A * ratios) < size(change) <= _LARGEST * size(cancelled * ratios):
        A = A - change / ratios

    # Remove the drift at the centre.
    drift = expand(QuadraticSystem(A, H, B), center)[0].high[:, 0] * free_B
    distance = np.abs(center)
    terms = np.abs(B) + np.abs(A) @ distance + np.abs(H) @ np.kron(distance, distance)
    least = min(_HARMLESS * size(terms / scale), 1e-7 * size(B / scale))
    if least < size(drift / scale) <= _LARGEST * size(cancelled @ reach / scale):
        # Afresh, since the old constant may be all rounding.
        B = -expand(QuadraticSystem(A, H), center)[0].high[:, 0] * free_B

    if np.array_equal(A, system.A) and np.array_equal(B, system.B):
        return system
    result = QuadraticSystem(A, H, B, Q=Q, center=center)
    if system._field.origin.any():  # It keeps digits that a far offset costs the operators.
        result._field = system._field
    return result
