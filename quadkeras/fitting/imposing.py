"""Putting a sparse system into a stability class, at the least cost in χ²."""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from quadkeras.certificates import Certificate, certify
from quadkeras.certificates.search import best_candidate
from quadkeras.fitting.frame import WEAK_RATE, Frame, bounded
from quadkeras.fitting.nearest import FREE, Freedom, nearest
from quadkeras.fitting.selection import Quadratic, placed
from quadkeras.fitting.starts import most_damped
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, midway, system_from
from quadkeras.utils.typing import Array

# For each class that a stronger proof also satisfies, all kinds of proof that do.
_SUFFICIENT_PROOFS = {
    "trapping": ("trapping", "global"),
    "marginal": ("marginal", "conserved", "global"),
    "local_trapping": ("local_trapping", "trapping", "global"),
    "local": ("local", "global"),
}
# The most steps of `Q` and the centre, and a gain in χ² that is too small to go on for.
_FRAME_MOVES = 30
_NEGLIGIBLE_GAIN = 1e-3
# What the class forces to zero comes out as rounding, below this in scaled units.
_ROUNDING = 1e-12


def implying(stability: str) -> tuple[str, ...]:
    """Return the kinds of proof that keep a class's promise."""
    return _SUFFICIENT_PROOFS.get(stability, (stability,))


def hinted(system: System, proof: Certificate) -> System:
    """Return `system` with the `Q` and the centre of `proof` as its hint for later proofs."""
    return system_from(system.coefficients, layout_of(system), Q=proof.Q, center=proof.center)


def impose(
    model: Quadratic,
    keep: Array,
    constraints: Constraints,
    kinds: tuple[str, ...],
    like: System,
) -> System | None:
    """Find a system of low χ² that has only the given terms, and a proof of stability.

    If the best fit has such a proof, it is returned. Otherwise it is projected on the class from
    several guesses at `Q` and the centre.

    Args:
        model: χ² over the kept terms.
        keep: `(n, terms)`, the mask of those.
        constraints: those of the class.
        kinds: the kinds of proof that will do.
        like: a system that gives the layout, and a hint of `Q` and the centre.

    Returns:
        The system of least χ² among those that pass `certify`, or None if none does.
    """
    layout = layout_of(like)
    target = placed(model.estimate, keep)
    best_fit = system_from(target, layout, Q=like.Q, center=like.center)
    proven = _proven(best_fit, kinds)
    if proven is not None:
        return proven

    candidates = []
    for frame, freedom in _starting_frames(midway(best_fit), constraints):
        try:
            projected = nearest(
                model.information,
                target,
                layout,
                constraints,
                frame,
                freedom,
                moves=_FRAME_MOVES,
                enough=_NEGLIGIBLE_GAIN,
                keep=keep,
            )
        except ValueError:  # No member of the class has these terms in this frame.
            continue
        table = np.where(abs(projected.coefficients) < _ROUNDING, 0.0, projected.coefficients)
        candidates.append(system_from(table, layout, Q=projected.Q, center=projected.center))

    candidates.sort(key=lambda candidate: model.excess(candidate.coefficients[keep]))
    for candidate in candidates:
        proven = _proven(candidate, kinds)
        if proven is not None:
            return proven
    return None


def _proven(system: System, kinds: tuple[str, ...]) -> System | None:
    """Return `system` with its proof as the hint, or None if that is of none of the `kinds`."""
    # A promise about an equilibrium is one about the system with its inputs at zero.
    without_inputs = layout_of(system).inputs and "trapping" not in kinds
    proof = certify(system, input_bound=0) if without_inputs else certify(system)
    return hinted(system, proof) if proof.kind in kinds else None


def _starting_frames(
    system: QuadraticSystem, constraints: Constraints
) -> Iterator[tuple[Frame, Freedom]]:
    """Yield guesses at `Q` and the centre, each with what may move from there.

    A diagonal `Q` suits any set of terms, so two of those come first. A full one needs enough terms
    to balance it.
    """
    Q, center = best_candidate(system)
    Q = bounded(Q)
    origin = np.zeros(system.n)
    rests_at_origin = constraints.equilibrium and not system.B.any()

    for diagonal in (np.diag(Q), np.ones(system.n)):
        T = np.diag(np.sqrt(diagonal / diagonal.max()))
        if rests_at_origin:
            start = origin
        elif constraints.equilibrium:
            start = optimize.root(system.rhs, center, jac=system.jacobian).x
        else:
            start = most_damped(system, Frame(T, origin)).center
        yield Frame(T, start, WEAK_RATE), Freedom(center=bool(start.any()), Q=True, diagonal=True)

    T = Frame.of(Q, origin).T
    if rests_at_origin:
        yield Frame(T, origin, WEAK_RATE), Freedom(Q=True)
    else:
        yield Frame(T, center, WEAK_RATE), FREE
