"""The gate for certificates about an energy `V = (x − center)ᵀ Q (x − center)`."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.gate.decay import Decay, decay_of
from quadkeras.certificates.gate.outward import (
    Spectrum,
    Unproven,
    distance_above,
    norm_above,
    rational,
    root_above,
    round_down,
    round_up,
    stretch_of,
)
from quadkeras.certificates.gate.terms import Terms, Whitening, terms_at_corners
from quadkeras.systems.lossless import CAP, TOLERANCE
from quadkeras.utils.typing import Array

# For each kind, whether it calls H lossless, and whether it names an equilibrium.
_KINDS = {
    "global": (True, True),
    "trapping": (True, False),
    "local": (False, True),
    "local_trapping": (False, False),
}


def verified_guard(claim: Claim) -> Claim:
    """Check a guarded proof. From the guard's outer level on, `V' = −2 rate V` is an identity."""
    guard = claim.guard
    assert guard is not None and claim.level is not None and claim.decay_rate is not None
    for name in ("Q", "center"):
        if not np.array_equal(getattr(claim, name), getattr(guard, name)):
            raise Unproven(f"its {name} is not its guard's")
    stretch_of(Whitening.of(guard.Q).gram)  # Raises unless Q is positive definite.
    level = max(guard.outer, claim.level)
    return replace(claim, level=level, decay_rate=min(guard.rate, claim.decay_rate))


def verified_energy(claim: Claim) -> Claim:
    """Check a proof of any other kind that has a `V`, and weaken what does not hold."""
    assert claim.Q is not None
    frame = Whitening.of(claim.Q)
    stretch = stretch_of(frame.gram)
    corners = list(terms_at_corners(claim, frame))
    share = _tolerated_share(claim.Q, frame)
    is_lossless = all(_is_lossless(terms, share) for terms in corners)
    if claim.kind in ("conserved", "marginal"):
        if not is_lossless:
            raise Unproven("H is not lossless")
        drifts = [_drift(claim, terms, frame, share) for terms in corners]
        worst = (max(each) for each in zip(*drifts, strict=True))
        drift = tuple(round_up(term * stretch**power) for power, term in enumerate(worst, 1))
        return replace(claim, level=None, decay_rate=0.0, _drift=drift)

    decay = Decay.worst([decay_of(terms, frame) for terms in corners])
    claims_lossless, claims_equilibrium = _KINDS[claim.kind]
    numbers = _equilibrium(claim, corners, decay, stretch) if claims_equilibrium else None
    holds = (claims_lossless and is_lossless, numbers is not None)
    kind = next(name for name in _KINDS if _KINDS[name] == holds)
    inner, outer, rate = numbers or _shell(decay)

    # The promise only gets weaker as the level rises, and as the basin or the rate falls.
    assert claim.level is not None and claim.basin_level is not None
    assert claim.decay_rate is not None
    level = max(round_up(inner**2), claim.level)
    basin = min(math.inf if outer is None else round_down(outer**2), claim.basin_level)
    if not level < basin:
        raise Unproven("its basin does not reach beyond its set")
    decay_rate = min(round_down(rate), claim.decay_rate)
    return replace(claim, kind=kind, level=level, basin_level=basin, decay_rate=decay_rate)


# The radii in √V of the attracting set and of its basin (None if infinite), and the decay rate.
Numbers = tuple[Fraction, Fraction | None, Fraction]


def _shell(decay: Decay) -> Numbers:
    """Return numbers with `r' ≤ −rate (r − inner) (1 − r / outer)` between the two radii.

    Comparing coefficients, `r − push − gain r² ≥ h (r − push / h) (1 − gain r / h)` holds for any
    `h` between the roots of `h² − h + push gain`.
    """
    discriminant = 1 - 4 * decay.push * decay.gain
    if discriminant <= 0:
        raise Unproven("the quadratic term outweighs the damping")
    root_below = discriminant / root_above(discriminant)
    h = (1 + root_below) / 2
    outer = h / decay.gain if decay.gain else None
    return decay.push / h, outer, h * decay.rate


def _equilibrium(
    claim: Claim, corners: list[Terms], decay: Decay, stretch: Fraction
) -> Numbers | None:
    """Return the numbers for an equilibrium that the centre is a rounding of, if there is one.

    Measured from that equilibrium the constant term vanishes, and the quadratic term takes a share
    of the damping that is in proportion to its distance from the centre.
    """
    assert claim.Q is not None and claim.center is not None
    bend = max(norm_above(terms.quadratic) for terms in corners)
    distances = []
    if 4 * decay.push * decay.gain < 1:
        distances.append(_shell(decay)[0])
    if len(corners) == 1 and not any(claim.input_bound or ()):
        distances += [stretch * each for each in _newton_radius(corners[0], bend)]
    if not distances:
        return None
    distance = min(distances)
    kept = 1 - 2 * bend * stretch**3 * distance / decay.rate
    allowed = TOLERANCE * size(np.sqrt(claim.Q.diagonal()) * claim.center)
    if not (distance <= allowed and kept > decay.gain * distance):
        return None
    outer = kept / decay.gain - distance if decay.gain else None
    return Fraction(0), outer, kept * decay.rate


def _newton_radius(terms: Terms, bend: Fraction) -> list[Fraction]:
    """Return a radius in `w` that holds an equilibrium, if Krawczyk's test finds one.

    A Newton step with a fixed inverse maps that ball into itself, and so has a fixed point there.
    Where a rotation is weakly damped, this ball is far smaller than the trapping set.
    """
    _, (constant,) = terms.cases[0]
    inverse = Enclosure.exact(np.linalg.pinv(terms.linear.high, rcond=0))
    radius = 2 * norm_above(inverse @ constant)
    residual = distance_above(inverse @ terms.linear, np.eye(len(inverse.high)))
    is_mapped_inside = residual + norm_above(inverse) * bend * radius <= Fraction(1, 2)
    return [radius] if is_mapped_inside else []


def _tolerated_share(Q: Array, frame: Whitening) -> Fraction:
    """Return the share of its terms that the defect of an equality may be.

    Going over to `w` magnifies the rounding of the stored numbers, once for each index of `H`.
    """
    magnification = size(np.sqrt(Q.diagonal())[:, None] * frame.W.high)
    return rational(2 * TOLERANCE + min(1e4 * EPS * np.power(magnification, 3), CAP))


def _is_lossless(terms: Terms, share: Fraction) -> bool:
    return norm_above(terms.cubic) / 3 <= share * norm_above(terms.quadratic)


def _drift(
    claim: Claim, terms: Terms, frame: Whitening, share: Fraction
) -> tuple[Fraction, Fraction, Fraction]:
    """Return what is left of the constant, linear and cubic terms, which should cancel in `V'`.

    For a marginal proof, only a rise of `V` counts.
    """
    assert claim.Q is not None and claim.center is not None
    constant = max(norm_above(each) for _, constants in terms.cases for each in constants)
    units = np.sqrt(claim.Q.diagonal())
    far = abs(claim.center)
    summed = abs(terms.B) + (abs(terms.A) + abs(terms.H) @ far) @ far
    if not constant <= 2 * min(1e-13 * size(units * summed), 1e-6 * size(units * terms.B)):
        raise Unproven("its centre is not at rest")

    dampings = [damping for damping, _ in terms.cases]
    if claim.kind == "conserved":
        linear = max(norm_above(damping) for damping in dampings)
    else:
        linear = max(Spectrum.of(-damping).greatest for damping in dampings)
    # Against the stored A, since a far centre can make the linear term as large as it likes.
    if linear > share * norm_above(frame.left.high @ terms.A @ frame.W.high):
        raise Unproven("the linear term changes V")
    return constant, linear, norm_above(terms.cubic) / 3
