"""The proof that a guard gives. It rests on the guard's numbers alone, whatever the system.

From `outer` on the field is the guard's own, and `V' = −2 rate V` is an identity in `aim`. So all
that must be checked is that `V` measures distance, that the rate is positive, and that the guard
has taken over at the level claimed.
"""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.bounds import SAFETY, margin
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.corners import checked_bound
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import Unusable, whiten
from quadkeras.systems.driven import System
from quadkeras.systems.guard import GuardField


def check_guard(system: System, guard: GuardField, input_bound: ArrayLike | None = None) -> Claim:
    """`input_bound` limits only what the inputs add to the measurements at once."""
    if (n := len(guard.center)) != system.n:
        raise ValueError(f"The guard has {n} states, but the system has {system.n}.")
    bound = tuple(checked_bound(system, input_bound).tolist()) or None
    try:
        with np.errstate(all="ignore"):
            W = whiten(guard.Q)[0]
            # The share of V, and of V', that evaluating the field in float64 can lose.
            stretch = np.sqrt(guard.Q.diagonal())
            blur = margin(n) * size(stretch * np.linalg.norm(W, axis=1)) ** 2
            lost = blur * (1 + size(stretch * guard.aim))
        if not lost < 1e-3:
            raise Unusable("rounding can outweigh its damping")
    except Unusable as error:
        reason = f"The guard proves nothing, since {error}. Make it anew with quadkeras.guard."
        return Claim("none", reason=reason, system=system, input_bound=bound)
    level, rate = guard.outer * (1 + blur) * SAFETY, guard.rate * (1 - lost) / SAFETY
    return Claim(
        "guarded", guard.Q, guard.center, level, np.inf, None, rate, system, bound, guard=guard
    )
