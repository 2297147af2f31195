"""The proof that a guard gives. It rests on the guard's numbers alone, whatever the system.

From `outer` on the field is the guard's own, and `V' = −2 rate V` is an identity in `aim`. So all
that must be checked is that `V` measures distance, that the rate is positive, and that the guard
has taken over at the level claimed.
"""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.bounds import SAFETY, margin
from quadkeras.certificates.claim import Claim, as_claimed
from quadkeras.certificates.corners import checked_bound
from quadkeras.certificates.enclosure import size
from quadkeras.certificates.frame import Unusable, whiten
from quadkeras.systems.driven import System
from quadkeras.systems.guard import GuardField

# The largest share of the guard's damping that rounding may cost.
_MOST_DAMPING_LOST = 1e-3


def check_guard(system: System, guard: GuardField, input_bound: ArrayLike | None = None) -> Claim:
    """Return the claim that `system` is bounded under `guard`, or why the guard proves nothing.

    The claim holds for any inputs. `input_bound` limits only what they add directly to the
    measurements.
    """
    n = len(guard.center)
    if n != system.n:
        raise ValueError(f"The guard has {n} states, but the system has {system.n}.")
    bound = as_claimed(checked_bound(system, input_bound))
    try:
        V_error, rate_error = _rounding_errors(guard)
    except Unusable as error:
        reason = f"The guard proves nothing, since {error}. Make it anew with quadkeras.guard."
        return Claim("none", reason=reason, system=system, input_bound=bound)
    return Claim(
        "guarded",
        guard.Q,
        guard.center,
        level=guard.outer * (1 + V_error) * SAFETY,
        basin_level=np.inf,
        decay_rate=guard.rate * (1 - rate_error) / SAFETY,
        system=system,
        input_bound=bound,
        guard=guard,
    )


def _rounding_errors(guard: GuardField) -> tuple[float, float]:
    """Return the shares of `V`, and of `V'`, that evaluating the guard in float64 can lose."""
    with np.errstate(all="ignore"):
        W, _ = whiten(guard.Q)
        state_scales = np.sqrt(guard.Q.diagonal())
        state_extents = np.linalg.norm(W, axis=1)
        V_error = margin(len(W)) * size(state_scales * state_extents) ** 2
        rate_error = V_error * (1 + size(state_scales * guard.aim))
    if not rate_error < _MOST_DAMPING_LOST:
        raise Unusable("rounding can outweigh its damping")
    return V_error, rate_error
