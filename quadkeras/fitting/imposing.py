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


def implying(stability: str) -> tuple[str, ...]:
    """The kinds of proof that keep a class's promise."""
    return {
        "trapping": ("trapping", "global"),
        "marginal": ("marginal", "conserved", "global"),
        "local_trapping": ("local_trapping", "trapping", "global"),
        "local": ("local", "global"),
    }.get(stability, (stability,))


def _proven(system: System, kinds: tuple[str, ...]) -> System | None:
    """`system` with its proof as the hint, if that is of one of the `kinds`."""
    # A promise about an equilibrium is one about the system at rest.
    at_rest = layout_of(system).inputs and "trapping" not in kinds
    proof = certify(system, input_bound=0) if at_rest else certify(system)
    return hinted(system, proof) if proof.kind in kinds else None


def hinted(system: System, proof: Certificate) -> System:
    return system_from(system.coefficients, layout_of(system), Q=proof.Q, center=proof.center)


def impose(
    model: Quadratic,
    keep: Array,
    constraints: Constraints,
    kinds: tuple[str, ...],
    like: System,
) -> System | None:
    """The likeliest system found that has only the terms in `keep`, and a proof of the `kinds`.

    `model` is over the kept terms. `like` gives the layout and a hint. Every result has passed
    `certify`.
    """
    target, layout = placed(model.estimate, keep), layout_of(like)
    system = system_from(target, layout, Q=like.Q, center=like.center)
    if (found := _proven(system, kinds)) is not None:
        return found
    options = []
    for frame, freedom in _frames(midway(system), constraints):
        try:
            moved = nearest(
                model.information, target, layout, constraints, frame, freedom, 30, 1e-3, keep
            )
        except ValueError:  # no member of the class has these terms in this frame
            continue
        # What the class forces to zero comes out as rounding.
        table = np.where(abs(moved.coefficients) < 1e-12, 0.0, moved.coefficients)
        moved = system_from(table, layout, Q=moved.Q, center=moved.center)
        options.append((model.excess(table[keep]), moved))
    for _, moved in sorted(options, key=lambda option: option[0]):
        if (found := _proven(moved, kinds)) is not None:
            return found
    return None


def _frames(system: QuadraticSystem, constraints: Constraints) -> Iterator[tuple[Frame, Freedom]]:
    """A diagonal `Q` suits any set of terms. A full one needs enough terms to balance it."""
    Q, center = best_candidate(system)
    Q, origin = bounded(Q), np.zeros(system.n)
    for diagonal in (np.diag(Q), np.ones(system.n)):
        frame = Frame(np.diag(np.sqrt(diagonal / diagonal.max())), origin, WEAK_RATE)
        if not constraints.equilibrium:
            frame = Frame(frame.T, most_damped(system, frame).center, WEAK_RATE)
        elif system.B.any():
            root = optimize.root(system.rhs, center, jac=system.jacobian).x
            frame = Frame(frame.T, root, WEAK_RATE)
        yield frame, Freedom(center=bool(frame.center.any()), Q=True, diagonal=True)
    at_origin = constraints.equilibrium and not system.B.any()
    full = Frame(Frame.of(Q, origin).T, origin if at_origin else center, WEAK_RATE)
    yield full, Freedom(Q=True) if at_origin else FREE
