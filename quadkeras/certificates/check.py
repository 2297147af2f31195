"""The strongest proof that one candidate `(Q, center)` gives, for the gate to verify."""

import numpy as np

from quadkeras.certificates import bounds, equalities
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.utils.typing import Array

UNDAMPED = "the linear term does not damp V in every direction"


def check(frame: ProofFrame, center: Array, tolerant: bool = True) -> Claim:
    """What `V = (x − center)ᵀ frame.Q (x − center)` proves, or in a clause why it does not.

    Unless `tolerant`, `H` never counts as lossless, so only the two local kinds can result.
    """
    constant, linear = frame.about(center)
    if not np.isfinite(constant.error + linear.error):
        return Claim("none", reason="the terms at the centre overflow")
    rates, axes = bounds.damping(linear)

    # Damping within the tolerance may be rounding's doing, and then it is not relied on.
    fallback = Claim("none", reason=UNDAMPED)
    if (
        tolerant
        and rates[0] <= TOLERANCE * size(linear.high)
        and equalities.is_at_rest(frame, center, constant)
    ):
        if equalities.is_undamped(frame, center, linear) and equalities.is_lossless(frame):
            return proof_of("conserved", frame, center, None, np.inf, 0.0)
        if equalities.never_feeds(frame, center, linear) and equalities.is_lossless(frame):
            fallback = proof_of("marginal", frame, center, None, np.inf, 0.0)
            if rates[0] <= equalities.linear_tolerance(frame, center, linear)[1]:
                return fallback
    if not rates[0] > 0:
        return fallback

    gain = bounds.cubic_gain(frame, rates, axes)
    if not np.isfinite(gain):
        return Claim("none", reason="the quadratic term overflows")
    lossless = tolerant and equalities.is_lossless(frame)
    if not lossless:
        gain = min(gain, bounds.euclidean_gain(frame, center))
    if found := _attractor(frame, center, constant, linear, rates[0], gain):
        equilibrium, radius, kept = found
        kind = "global" if lossless else "local"
        return proof_of(
            kind, frame, equilibrium, 0.0, _level_within(frame, radius), kept * rates[0]
        )
    tight = bounds.tight_radius(constant, rates, axes)
    proof = shell(frame, center, tight, gain, rates[0], lossless)
    # Damping too weak for that may still leave the centre at rest.
    if (
        proof.kind == "none"
        and lossless
        and equalities.is_at_rest(frame, center, constant)
        and equalities.never_feeds(frame, center, linear)
    ):
        return proof_of("marginal", frame, center, None, np.inf, 0.0)
    return proof


def shell(
    frame: ProofFrame, center: Array, tight: float, gain: float, rate: float, lossless: bool
) -> Claim:
    """The trapping proof from bounds on the tight radius, the cubic gain and the least damping."""
    # At radius r the defect leaves 1 − gain r of the damping, so V falls where
    # r (1 − gain r) > tight: between the two roots.
    discriminant = 1 - 4 * gain * tight * bounds.SAFETY
    if discriminant > 0:
        half = (1 + np.sqrt(discriminant)) / 2
        level = float(np.square(tight / half) * (1 + frame.distortion) * bounds.SAFETY)
        basin = _level_within(frame, half / gain if gain else np.inf)
        if level < basin:
            kind = "trapping" if lossless else "local_trapping"
            return proof_of(kind, frame, center, level, basin, half * rate)
    if lossless:
        return Claim("none", reason="the damping is too weak to outweigh the rounding in H")
    return Claim("none", reason="H is not lossless and feeds V faster than it is damped")


def proof_of(
    kind: str, frame: ProofFrame, center: Array, level: float | None, basin: float, rate: float
) -> Claim:
    rate = float(rate * (1 - 2 * frame.distortion) / bounds.SAFETY)
    return Claim(kind, frame.Q, center, level, basin, decay_rate=rate, system=frame.system)


def _attractor(
    frame: ProofFrame,
    center: Array,
    constant: Enclosure,
    linear: Enclosure,
    rate: float,
    gain: float,
) -> tuple[Array, float, float] | None:
    """The equilibrium that `center` is a rounding of, if any.

    With it come the radius that it attracts from, and the share of the damping that it keeps.
    """
    n, far = len(center), size(frame.stretch * center)
    doubt = linear.error + bounds.margin(n) * size(linear.high)
    left, singular, right = np.linalg.svd(linear.high)
    least = max(singular[-1] - doubt, rate)
    step = right.T @ (left.T @ constant.high[:, 0] / np.maximum(singular, rate))
    if not size(step) <= 8 * EPS * far:
        return None
    # By Kantorovich's theorem a true equilibrium lies within twice the exact Newton step, as long
    # as `kept` is positive. That share of the damping remains there.
    residual = size(linear.high @ step - constant.high[:, 0]) + constant.error + doubt * size(step)
    distance = 2 * (size(step) + residual / least)
    kept = 1 - 2 * (size(frame.quadratic.high) + frame.quadratic.error) * distance / rate
    if not (kept > 0 and distance <= TOLERANCE * far):
        return None
    radius = (kept / gain if gain else np.inf) - 2 * distance - n * EPS * far
    return (center - frame.W @ step, radius, kept) if radius > 0 else None


def _level_within(frame: ProofFrame, radius: float) -> float:
    """A level of `V` whose set lies inside `|w| < radius`."""
    return float(np.square(radius) * (1 - frame.distortion) / bounds.SAFETY)
