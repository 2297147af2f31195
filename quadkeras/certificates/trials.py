"""The record of the candidates checked for one system, and the best proof among them."""

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.corners import Frames
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import ProofFrame, Unusable
from quadkeras.systems.driven import System
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.utils.typing import Array

# The kinds of proof that need a lossless H, and hold for every start. The strongest is first.
LOSSLESS = ("global", "conserved", "marginal", "trapping")
# A local trapping proof gives up convergence, so its basin must be this many times as wide.
_WIDER = 10.0
# A trapping set replaces another only if its `_log_width` is smaller by more than this.
_NOTICEABLE = 1e-6
# The frames of so many matrices Q are kept, since each costs n⁴ to build.
_CACHED_FRAMES = 3


class Trials:
    """Checks candidates for one system, and keeps the best proof of each kind.

    Attributes:
        bound: the largest size of each input that a proof must cover.
        proofs: the best claim of each kind.
        refusals: for each reason of a refusal, the names of the hints that it was given for.
    """

    def __init__(self, system: System, input_bound: Array) -> None:
        self.system = system
        self.bound = input_bound
        self.proofs: dict[str, Claim] = {}
        self.refusals: dict[str, list[str]] = {}
        self._cache: dict[bytes, Frames] = {}  # The least recently used is first.

    def frames_of(self, Q: Array) -> Frames:
        """Return the system's frames for `Q`, which are built only if they were not of late."""
        key = Q.tobytes()
        frames = self._cache.pop(key, None) or Frames(self.system, Q, self.bound)
        self._cache[key] = frames
        if len(self._cache) > _CACHED_FRAMES:
            del self._cache[next(iter(self._cache))]
        return frames

    def attempt(self, Q: Array, center: Array, name: str = "", tolerant: bool = True) -> None:
        """Check a pair, and keep its proof if that is the best of its kind.

        Args:
            Q: the candidate's.
            center: likewise.
            name: only a hint has one, under which its refusal is kept.
            tolerant: as in `check.check`.
        """
        try:
            claim = self.frames_of(Q).check(center, tolerant)
        except (Unusable, np.linalg.LinAlgError) as error:
            claim = Claim("none", reason=str(error))

        if claim.reason is not None:
            if name:
                self.refusals.setdefault(claim.reason, []).append(name)
            return
        is_searched_neutral = not name and claim.kind in ("conserved", "marginal")
        if is_searched_neutral and any(
            _drifts(frame, center) for frame in self.frames_of(Q).frames
        ):
            return
        if claim.kind not in self.proofs or _improves(claim, self.proofs[claim.kind]):
            self.proofs[claim.kind] = claim

    def has(self, *kinds: str) -> bool:
        """Return whether there is a proof of any of these kinds."""
        return any(kind in self.proofs for kind in kinds)

    @property
    def settled(self) -> bool:
        """Whether nothing stronger can exist. What conserves `V` has no global attractor."""
        return self.has("global", "conserved")

    def best(self) -> Claim | None:
        """Return the strongest proof so far, or None."""
        for kind in LOSSLESS:
            if kind in self.proofs:
                return self.proofs[kind]
        local = self.proofs.get("local")
        trapping = self.proofs.get("local_trapping")
        if local and trapping and _encloses(trapping, local, _WIDER):
            return trapping
        return local or trapping


def _drifts(frame: ProofFrame, center: Array) -> bool:
    """Return whether `V` may grow by more than a searched `Q` is allowed, whatever its condition.

    A nearly singular `Q` can pass off a resonance as rounding, and a search would find it.
    """
    linear = frame.about(center)[1].high
    # The stored A counts too, since about the centre it may cancel to nothing but rounding.
    whitened_A = frame.W.T @ frame.Q @ frame.system.A @ frame.W
    term_size = max(size(linear), size(whitened_A))
    twice_growth = np.linalg.eigvalsh(linear + linear.T)[-1]
    return bool(twice_growth > 2 * TOLERANCE * term_size)


def _improves(new: Claim, old: Claim) -> bool:
    """Compare two proofs of a kind: by a smaller trapping set, a larger basin, or their ratio."""
    if new.kind == "trapping":
        return _log_width(new.Q, new.level) < _log_width(old.Q, old.level) - _NOTICEABLE
    if new.kind == "local_trapping":
        return _log_basin_over_set(new) > _log_basin_over_set(old)
    if new.kind == "local" and new.center is not None and old.basin_level is not None:
        # Another equilibrium's basin is no substitute for that of the one the hint meant.
        is_same_equilibrium = bool(old.V(new.center) < old.basin_level)
        return is_same_equilibrium and _encloses(new, old, 1.0)
    return False


def _encloses(outer: Claim, inner: Claim, factor: float) -> bool:
    """Return whether `outer`'s basin holds `inner`'s centre, and is `factor` times as wide."""
    assert inner.center is not None and outer.basin_level is not None
    log_ratio = _log_width(outer.Q, outer.basin_level) - _log_width(inner.Q, inner.basin_level)
    holds_center = outer.V(inner.center) < outer.basin_level
    return bool(holds_center and log_ratio > 2 * np.log(factor))


def _log_basin_over_set(proof: Claim) -> float:
    return _log_width(proof.Q, proof.basin_level) - _log_width(proof.Q, proof.level)


def _log_width(Q: Array | None, level: float | None) -> float:
    """Return the mean logarithm of the squared half-axes of `V ≤ level`: a measure of volume."""
    assert Q is not None and level is not None
    _, log_determinant = np.linalg.slogdet(Q)
    return float(np.log(level) - log_determinant / len(Q))
