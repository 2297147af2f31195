"""The equalities of a proof, which stored numbers meet only to a tolerance.

Each is judged where `V = |w|²`, so units drop out. A defect may be `TOLERANCE` of the terms that
cancel, plus what rounding the stored numbers explains. An ill-conditioned `Q` or a far centre
inflates only the second part, and that is capped.
"""

import numpy as np

from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems.lossless import CAP, ROUNDINGS, TOLERANCE, by_state
from quadkeras.utils.typing import Array


def is_lossless(frame: ProofFrame) -> bool:
    """Whether the quadratic term leaves `V` alone."""
    terms, (defect, error) = frame.quadratic.high, frame.cubic
    rounding = _rounding_of_H(frame) + frame.blur * size(terms)
    allowance = min(ROUNDINGS * rounding, CAP * size(terms))
    return _cancels(defect, error, by_state(terms), allowance)


def is_undamped(frame: ProofFrame, center: Array, linear: Enclosure) -> bool:
    """Whether the linear term about the centre leaves `V` alone."""
    twice = linear + linear.T
    return _cancels(twice.high / 2, twice.error, *linear_tolerance(frame, center, linear))


def never_feeds(frame: ProofFrame, center: Array, linear: Enclosure) -> bool:
    """Whether the linear term about the centre only lowers `V`, or leaves it alone."""
    twice = linear + linear.T
    growth, axes = np.linalg.eigh(twice.high / 2)
    feeding = axes * np.maximum(growth, 0) @ axes.T
    terms, allowance = linear_tolerance(frame, center, linear)
    # Strong damping of some directions must not excuse growth in the others. So only the terms
    # that act on the undamped directions count, and rounding.
    idle = axes[:, growth > -TOLERANCE * size(linear.high)]
    acting = by_state(linear.high @ idle @ idle.T)
    return _cancels(feeding, twice.error, np.minimum(terms, acting), allowance)


def linear_tolerance(frame: ProofFrame, center: Array, linear: Enclosure) -> tuple[Array, float]:
    """The size of each state's linear terms, and the defect that rounding explains."""
    A = frame.system.A
    # A far centre can make `linear` as large as it likes, so the stored A limits the tolerance.
    stored = frame.W.T @ frame.Q @ A @ frame.W
    rounding = EPS * size(A * np.outer(frame.stretch, frame.reach)) + frame.blur * size(stored)
    if center.any() and frame.system.H.any():  # H's rounding enters through 2 H center.
        far = float(np.sqrt(np.abs(center @ frame.Q @ center)))
        rounding += (
            2 * _rounding_of_H(frame) * min(far, 100 * size(stored) / size(frame.quadratic.high))
        )
    allowance = min(ROUNDINGS * rounding, CAP * size(stored))
    return np.minimum(by_state(linear.high), by_state(stored)), allowance


def is_at_rest(frame: ProofFrame, center: Array, constant: Enclosure) -> bool:
    """Whether the right-hand side at the centre is only the rounding of its terms."""
    system, far = frame.system, np.abs(center)
    terms = np.abs(system.B) + np.abs(system.A) @ far + np.abs(system.H) @ np.kron(far, far)
    allowance = min(1e-13 * size(frame.stretch * terms), 1e-6 * size(frame.stretch * system.B))
    return size(constant.high) + constant.error <= allowance


def _rounding_of_H(frame: ProofFrame) -> float:
    """How much the quadratic operator typically moves when each stored entry is rounded."""
    rows = frame.system.H * frame.stretch[:, None]
    return EPS * size(rows * np.kron(frame.reach, frame.reach))


def _cancels(defect: Array, error: float, terms: Array, allowance: float) -> bool:
    # State by state, so that large terms elsewhere cannot hide a small state's defect.
    excess = np.maximum(by_state(defect) - TOLERANCE * terms, 0)
    return size(excess) + error <= allowance
