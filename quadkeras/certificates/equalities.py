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

# At rest, the right-hand side may be the first share of its terms' sizes, and at most the second
# share of the constant B. So a far centre, whose terms are large, cannot hide a real forcing.
_AT_REST_OF_TERMS = 1e-13
_AT_REST_OF_CONSTANT = 1e-6
# For its rounding, a centre counts as at most this many times ‖A‖ / ‖H‖ from the origin.
_FARTHEST_CENTER = 100


def is_lossless(frame: ProofFrame) -> bool:
    """Return whether the quadratic term leaves `V` alone."""
    terms = frame.quadratic.high
    cubic, error = frame.cubic
    rounding = _rounding_of_H(frame) + frame.Q_rounding * size(terms)
    allowance = min(ROUNDINGS * rounding, CAP * size(terms))
    return _cancels(cubic, error, by_state(terms), allowance)


def is_undamped(frame: ProofFrame, center: Array, linear: Enclosure) -> bool:
    """Return whether the linear term about the centre leaves `V` alone."""
    twice_symmetric = linear + linear.T
    term_sizes, allowance = _linear_tolerance(frame, center, linear)
    return _cancels(twice_symmetric.high / 2, twice_symmetric.error, term_sizes, allowance)


def never_feeds(frame: ProofFrame, center: Array, linear: Enclosure) -> bool:
    """Return whether the linear term about the centre only lowers `V`, or leaves it alone."""
    twice_symmetric = linear + linear.T
    growth_rates, axes = np.linalg.eigh(twice_symmetric.high / 2)
    growing_part = axes * np.maximum(growth_rates, 0) @ axes.T
    term_sizes, allowance = _linear_tolerance(frame, center, linear)

    # Strong damping of some directions must not excuse growth in the others. So only the terms
    # that act on the undamped directions count, and rounding.
    undamped = axes[:, growth_rates > -TOLERANCE * size(linear.high)]
    on_undamped = by_state(linear.high @ undamped @ undamped.T)
    term_sizes = np.minimum(term_sizes, on_undamped)
    return _cancels(growing_part, twice_symmetric.error, term_sizes, allowance)


def is_only_rounding(rate: float, frame: ProofFrame, center: Array, linear: Enclosure) -> bool:
    """Return whether a damping `rate` is so weak that rounding may have made it."""
    _, allowance = _linear_tolerance(frame, center, linear)
    return rate <= allowance


def is_at_rest(frame: ProofFrame, center: Array, constant: Enclosure) -> bool:
    """Return whether the right-hand side at the centre is only the rounding of its terms."""
    system = frame.system
    x = np.abs(center)
    term_sizes = np.abs(system.B) + np.abs(system.A) @ x + np.abs(system.H) @ np.kron(x, x)
    allowance = min(
        _AT_REST_OF_TERMS * size(frame.state_scales * term_sizes),
        _AT_REST_OF_CONSTANT * size(frame.state_scales * system.B),
    )
    return size(constant.high) + constant.error <= allowance


def _linear_tolerance(frame: ProofFrame, center: Array, linear: Enclosure) -> tuple[Array, float]:
    """Return the size of each state's linear terms, and the defect that rounding explains."""
    A = frame.system.A
    # A far centre can make `linear` as large as it likes, so the stored A limits the tolerance.
    whitened_A = frame.W.T @ frame.Q @ A @ frame.W
    rounding_of_A = EPS * size(A * np.outer(frame.state_scales, frame.state_extents))
    rounding = rounding_of_A + frame.Q_rounding * size(whitened_A)

    if center.any() and frame.system.H.any():  # H's rounding enters through 2 H center.
        distance = float(np.sqrt(np.abs(center @ frame.Q @ center)))
        farthest = _FARTHEST_CENTER * size(whitened_A) / size(frame.quadratic.high)
        rounding += 2 * _rounding_of_H(frame) * min(distance, farthest)
    allowance = min(ROUNDINGS * rounding, CAP * size(whitened_A))
    return np.minimum(by_state(linear.high), by_state(whitened_A)), allowance


def _rounding_of_H(frame: ProofFrame) -> float:
    """Return how much the quadratic operator typically moves when each stored entry is rounded."""
    scaled_rows = frame.system.H * frame.state_scales[:, None]
    return EPS * size(scaled_rows * np.kron(frame.state_extents, frame.state_extents))


def _cancels(defect: Array, error: float, term_sizes: Array, allowance: float) -> bool:
    """Return whether a defect, beyond `TOLERANCE` of its terms, lies within the allowance.

    It is judged state by state, so that large terms elsewhere cannot hide a small state's defect.
    `error` bounds that of `defect` itself.
    """
    excess = np.maximum(by_state(defect) - TOLERANCE * term_sizes, 0)
    return size(excess) + error <= allowance
