"""The record of the candidates checked for one system, and the best proof among them."""

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.corners import Frames
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import ProofFrame, Unusable
from quadkeras.systems.driven import System
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.utils.typing import Array

LOSSLESS = ("global", "conserved", "marginal", "trapping")
# A local trapping proof gives up convergence, so its basin must be this many times as wide.
_WIDER = 10.0


class Trials:
    """Every candidate passes through `attempt`, and so through the check."""

    def __init__(self, system: System, input_bound: Array) -> None:
        self.system, self.bound = system, input_bound
        self.proofs: dict[str, Claim] = {}  # The best of each kind.
        self.refusals: dict[str, list[str]] = {}
        self._kept: dict[bytes, Frames] = {}

    def under(self, Q: Array) -> Frames:
        """The frames of `Q`. The last few are kept, since each costs `n⁴` to build."""
        key = Q.tobytes()
        frames = self._kept.pop(key, None) or Frames(self.system, Q, self.bound)
        self._kept = dict([*self._kept.items()][-2:]) | {key: frames}
        return frames

    def attempt(self, Q: Array, center: Array, name: str = "", tolerant: bool = True) -> None:
        """Check a pair. A hint has a `name`, under which a refusal is kept."""
        try:
            found = self.under(Q).check(center, tolerant)
        except (Unusable, np.linalg.LinAlgError) as fault:
            found = Claim("none", reason=str(fault))
        searched = not name and found.kind in ("conserved", "marginal")
        if searched and any(_drifts(frame, center) for frame in self.under(Q).frames):
            return
        if found.reason is None:
            if found.kind not in self.proofs or _improves(found, self.proofs[found.kind]):
                self.proofs[found.kind] = found
        elif name:
            self.refusals.setdefault(found.reason, []).append(name)

    def has(self, *kinds: str) -> bool:
        return any(kind in self.proofs for kind in kinds)

    @property
    def settled(self) -> bool:
        """Whether nothing stronger can exist. What conserves `V` has no global attractor."""
        return self.has("global", "conserved")

    def best(self) -> Claim | None:
        for kind in LOSSLESS:
            if kind in self.proofs:
                return self.proofs[kind]
        local, trap = self.proofs.get("local"), self.proofs.get("local_trapping")
        if local and trap and _encloses(trap, local, _WIDER):
            return trap
        return local or trap


def _drifts(frame: ProofFrame, center: Array) -> bool:
    """Whether `V` may grow by more than a searched `Q` is allowed, whatever its condition.

    A nearly singular `Q` can pass off a resonance as rounding, and a search would find it.
    """
    linear = frame.about(center)[1].high
    # The stored A counts too, since about the centre it may cancel to nothing but rounding.
    terms = max(size(linear), size(frame.W.T @ frame.Q @ frame.system.A @ frame.W))
    return bool(np.linalg.eigvalsh(linear + linear.T)[-1] > 2 * TOLERANCE * terms)


def _improves(new: Claim, old: Claim) -> bool:
    """Within a kind: a smaller trapping set, a larger basin, or the better ratio of the two."""
    if new.kind == "trapping":
        return _log_width(new.Q, new.level) < _log_width(old.Q, old.level) - 1e-6
    if new.kind == "local_trapping":
        return _depth(new) > _depth(old)
    if new.kind == "local" and new.center is not None and old.basin_level is not None:
        # Another equilibrium's basin is no substitute for that of the one the hint meant.
        return bool(old.V(new.center) < old.basin_level) and _encloses(new, old, 1.0)
    return False


def _encloses(outer: Claim, inner: Claim, factor: float) -> bool:
    """Whether `outer`'s basin holds `inner`'s centre, and is `factor` times as wide by volume."""
    assert inner.center is not None and outer.basin_level is not None
    excess = _log_width(outer.Q, outer.basin_level) - _log_width(inner.Q, inner.basin_level)
    return bool(outer.V(inner.center) < outer.basin_level and excess > 2 * np.log(factor))


def _depth(proof: Claim) -> float:
    return _log_width(proof.Q, proof.basin_level) - _log_width(proof.Q, proof.level)


def _log_width(Q: Array | None, level: float | None) -> float:
    """The mean logarithm of the squared half-axes of `V ≤ level`, which orders sets by volume."""
    assert Q is not None and level is not None
    return float(np.log(level) - np.linalg.slogdet(Q)[1] / len(Q))
