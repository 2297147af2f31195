"""`certify`: check every candidate, and keep the strongest proof."""

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.candidates import candidates
from quadkeras.certificates.certificate import Certificate
from quadkeras.certificates.check import check
from quadkeras.certificates.frame import Frame, Unusable
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.system import checked_metric
from quadkeras.typing import Array

_STRONGEST_FIRST = ("global", "conserved", "marginal", "trapping", "local", "local_trapping")


def certify(system: QuadraticSystem, *, Q: ArrayLike | None = None) -> Certificate:
    """The strongest proof of stability found for `system`, from its operators alone.

    It tries the system's hint, the identity and Lyapunov's `Q`, about the hinted centre, the origin
    and the equilibria found from those. The kind `"none"` does not mean that no proof exists.

    Example:
        >>> certify(QuadraticSystem([[-1.0]], [[1.0]])).kind  # x' = −x + x²
        'local'

    Args:
        system: the system. For a Keras model, pass `model.system()`.
        Q: a symmetric positive definite `(n, n)` matrix, to try in place of all others.
    """
    if not isinstance(system, QuadraticSystem):
        raise TypeError(
            f"certify takes a QuadraticSystem, but got {type(system).__name__}. "
            "Pass solution.system, model.system() or QuadraticSystem(A, H, B)."
        )
    given = None if Q is None else checked_metric(Q, system.n)
    best: Certificate | None = None
    refusals: dict[str, list[str]] = {}
    with np.errstate(all="ignore"):  # An overflow fails the comparisons that a proof needs.
        for name, matrix, centers in candidates(system, given):
            try:
                frame = Frame(system, matrix)
            except Unusable as fault:
                refusals.setdefault(str(fault), []).append(name)
                continue
            for place, center in centers.items():
                found = check(frame, center)
                if found.kind == _STRONGEST_FIRST[0]:
                    return found
                if found.reason:
                    refusals.setdefault(found.reason, []).append(f"{name} about {place}")
                elif best is None or _improves(found, best):
                    best = found
    causes = " ".join(f"With {', or '.join(tried)}, {why}." for why, tried in refusals.items())
    advice = "If you know a better Q or centre, give it as QuadraticSystem(..., Q=, center=)."
    return best or Certificate("none", reason=f"{causes} {advice}")


def _improves(new: Certificate, old: Certificate) -> bool:
    """A stronger kind wins, then a smaller trapping set or a larger basin, then the earlier one."""
    if new.kind != old.kind:
        return _STRONGEST_FIRST.index(new.kind) < _STRONGEST_FIRST.index(old.kind)
    if new.kind == "trapping":
        return _log_width(new.Q, new.level) < _log_width(old.Q, old.level) - 1e-6
    if new.kind == "local" and new.center is not None and old.basin_level is not None:
        # Another equilibrium's basin is no substitute for that of the one the hint meant.
        same = bool(old.V(new.center) < old.basin_level)
        return same and _log_width(new.Q, new.basin_level) > _log_width(old.Q, old.basin_level)
    return False


def _log_width(Q: Array | None, level: float | None) -> float:
    """The mean logarithm of the squared half-axes of `V ≤ level`, which orders sets by volume."""
    assert Q is not None and level is not None
    return float(np.log(level) - np.linalg.slogdet(Q)[1] / len(Q))
