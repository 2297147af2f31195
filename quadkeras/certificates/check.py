"""The strongest proof that one candidate `(Q, center)` gives, for the gate to verify.

In the coordinates `w` of `frame.py`, `V = |w|²` and `V' / 2 = gᵀ w − wᵀ D w + C(w, w, w)`. The
constant `g` forces, `D` damps, and the cubic `C` is 0 if `H` is lossless. `bounds.py` sizes each.
"""

from typing import NamedTuple

import numpy as np

from quadkeras.certificates import bounds, equalities
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.utils.typing import Array

UNDAMPED = "the linear term does not damp V in every direction"
# A centre that is a rounded equilibrium lies within this share of its size from the true one.
CENTER_ROUNDING = 8 * EPS


class _Attractor(NamedTuple):
    """An equilibrium, the radius in `w` that it attracts from, and its share of the damping."""

    equilibrium: Array
    radius: float
    damping_share: float


def check(frame: ProofFrame, center: Array, tolerant: bool = True) -> Claim:
    """Return what `V = (x − center)ᵀ Q (x − center)` proves, or in a clause why it does not.

    Args:
        frame: the system and `Q`.
        center: of `V`.
        tolerant: whether an `H` that is lossless to within rounding counts as lossless. If not,
            only the two local kinds can result.
    """
    constant, linear = frame.about(center)
    if not np.isfinite(constant.error + linear.error):
        return Claim("none", reason="the terms at the centre overflow")
    rates, axes = bounds.damping(linear)
    least_rate = rates[0]

    # Damping within the tolerance may be rounding's doing, and then it is not relied on.
    without_damping = Claim("none", reason=UNDAMPED)
    barely_damped = least_rate <= TOLERANCE * size(linear.high)
    if tolerant and barely_damped and equalities.is_at_rest(frame, center, constant):
        if equalities.is_undamped(frame, center, linear) and equalities.is_lossless(frame):
            return neutral_claim("conserved", frame, center)
        if equalities.never_feeds(frame, center, linear) and equalities.is_lossless(frame):
            without_damping = neutral_claim("marginal", frame, center)
            if equalities.is_only_rounding(least_rate, frame, center, linear):
                return without_damping
    if not least_rate > 0:
        return without_damping

    gain = bounds.cubic_gain(frame, rates, axes)
    if not np.isfinite(gain):
        return Claim("none", reason="the quadratic term overflows")
    lossless = tolerant and equalities.is_lossless(frame)
    if not lossless:
        gain = min(gain, bounds.euclidean_gain(frame, center))

    attractor = _attractor(frame, center, constant, linear, least_rate, gain)
    if attractor is not None:
        return _claim(
            "global" if lossless else "local",
            frame,
            attractor.equilibrium,
            level=0.0,
            basin_level=_level_within(frame, attractor.radius),
            rate=attractor.damping_share * least_rate,
        )

    tight_radius = bounds.tight_radius(constant, rates, axes)
    trapping = trapping_claim(frame, center, tight_radius, gain, least_rate, lossless)
    # Damping too weak for that may still leave the centre at rest.
    if (
        trapping.kind == "none"
        and lossless
        and equalities.is_at_rest(frame, center, constant)
        and equalities.never_feeds(frame, center, linear)
    ):
        return neutral_claim("marginal", frame, center)
    return trapping


def trapping_claim(
    frame: ProofFrame, center: Array, tight_radius: float, gain: float, rate: float, lossless: bool
) -> Claim:
    """Return the claim that `V` falls in a shell round the centre, or why there is no such shell.

    At the radius `r`, the cubic leaves `1 − gain r` of the damping. So `V` falls where
    `r (1 − gain r) > tight_radius`: between the two roots of that quadratic.

    Args:
        frame: the system and `Q`.
        center: of `V`.
        tight_radius: beyond it, damping outweighs forcing. See `bounds.tight_radius`.
        gain: the size of the cubic. See `bounds.cubic_gain`.
        rate: the least damping.
        lossless: whether the cubic is only rounding.
    """
    discriminant = 1 - 4 * gain * tight_radius * bounds.SAFETY
    if discriminant > 0:
        # The share of the damping that is left at the inner root.
        damping_share = (1 + np.sqrt(discriminant)) / 2
        inner_root = tight_radius / damping_share
        outer_root = damping_share / gain if gain else np.inf
        level = float(np.square(inner_root) * (1 + frame.distortion) * bounds.SAFETY)
        basin_level = _level_within(frame, outer_root)
        if level < basin_level:
            kind = "trapping" if lossless else "local_trapping"
            return _claim(kind, frame, center, level, basin_level, damping_share * rate)
    if lossless:
        return Claim("none", reason="the damping is too weak to outweigh the rounding in H")
    return Claim("none", reason="H is not lossless and feeds V faster than it is damped")


def neutral_claim(kind: str, frame: ProofFrame, center: Array) -> Claim:
    """Return a conserved or marginal claim, which holds everywhere and promises no decay."""
    return _claim(kind, frame, center, level=None, basin_level=np.inf, rate=0.0)


def _claim(
    kind: str,
    frame: ProofFrame,
    center: Array,
    level: float | None,
    basin_level: float,
    rate: float,
) -> Claim:
    """Return a claim whose decay `rate`, found for `|w|`, is lowered so that it holds for `√V`."""
    safe_rate = float(rate * (1 - 2 * frame.distortion) / bounds.SAFETY)
    return Claim(
        kind, frame.Q, center, level, basin_level, decay_rate=safe_rate, system=frame.system
    )


def _attractor(
    frame: ProofFrame,
    center: Array,
    constant: Enclosure,
    linear: Enclosure,
    rate: float,
    gain: float,
) -> _Attractor | None:
    """Return the attracting equilibrium that `center` is a rounding of, or None if there is none.

    By Kantorovich's theorem a true equilibrium lies within twice the exact Newton step, as long as
    some share of the damping remains there. `rate` and `gain` are as in `trapping_claim`.
    """
    n = len(center)
    center_size = size(frame.state_scales * center)
    forcing = constant.high[:, 0]

    left, singular_values, right = np.linalg.svd(linear.high)
    step = right.T @ (left.T @ forcing / np.maximum(singular_values, rate))
    if not size(step) <= CENTER_ROUNDING * center_size:
        return None

    # The exact step differs from that by at most the residual over the least singular value.
    linear_error = linear.error + bounds.margin(n) * size(linear.high)
    least_singular_value = max(singular_values[-1] - linear_error, rate)
    residual = size(linear.high @ step - forcing) + constant.error + linear_error * size(step)
    distance = 2 * (size(step) + residual / least_singular_value)
    damping_share = 1 - 2 * frame.quadratic_size * distance / rate
    if not (damping_share > 0 and distance <= TOLERANCE * center_size):
        return None

    radius_about_equilibrium = damping_share / gain if gain else np.inf
    radius = radius_about_equilibrium - 2 * distance - n * EPS * center_size
    if not radius > 0:
        return None
    return _Attractor(center - frame.W @ step, radius, damping_share)


def _level_within(frame: ProofFrame, radius: float) -> float:
    """Return a level of `V` whose set lies inside `|w| < radius`."""
    return float(np.square(radius) * (1 - frame.distortion) / bounds.SAFETY)
