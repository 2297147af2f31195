"""What one `(Q, center)` proves for all inputs within a bound and all parameters in their box.

At each state, `V'` is affine in each input and each parameter, so it is a convex combination of its
values at the corners. A bound on `V'` that holds at every corner therefore holds inside, however
the inputs change with time.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import bounds, equalities
from quadkeras.certificates.check import UNDAMPED, check, proof_of, shell
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.enclosure import EPS, Enclosure, size
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems import DrivenSystem, QuadraticSystem, terms
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.systems.signals import finite
from quadkeras.utils.typing import Array

# With more inputs than this, a norm bound takes the place of their corners.
FEW_INPUTS = 5


def checked_bound(system: System, input_bound: ArrayLike | None) -> Array:
    """One bound an input. By default, the largest size in the system's ranges."""
    layout = layout_of(system)
    k = len(layout.inputs)
    if input_bound is None:
        return layout.drive_scales[:k]
    if not k:
        raise ValueError("The system has no inputs. Leave out input_bound.")
    bound = finite("input_bound", input_bound)
    if bound.shape not in ((), (1,), (k,)) or (bound < 0).any():
        raise ValueError(
            f"input_bound is {bound.tolist()}. Give one number of at least 0, or one for each of "
            f"the {k} input(s)."
        )
    return np.resize(bound, k)


class Corner(ProofFrame):
    """The frame at one value of the parameters. Its operators carry the rounding that made them."""

    def __init__(self, system: DrivenSystem, p: Array, Q: Array) -> None:
        n, count = system.n, terms.term_count(system.n)
        blocks = Enclosure.exact(system.coefficients.reshape(n, system.layout.blocks, -1))
        table = blocks.arranged(lambda a: a.swapaxes(1, 2))
        for value in p:  # The lowest bit of a block's number belongs to the first parameter.
            pairs = table.arranged(lambda a: a.reshape(-1, 2))
            table = pairs @ Enclosure.exact(np.array([[1.0], [value]]))
        table = table.arranged(lambda a: a.reshape(n, -1))
        super().__init__(QuadraticSystem.from_coefficients(table.high[:, :count]), Q)
        self.operators = (
            table.arranged(lambda a: a[:, 1 : n + 1]),
            table.arranged(lambda a: terms.unpack(a[:, n + 1 : count]).reshape(n, -1)),
            table.arranged(lambda a: a[:, :1]),
        )
        self._inputs, self._k = table.arranged(lambda a: a[:, count:]), len(system.layout.inputs)

    def cases(self, center: Array, bound: Array) -> Iterator[tuple[Enclosure, Enclosure]]:
        """Constant and linear terms whose convex hull holds the `V'` of every input in `bound`."""
        constant, linear = self.about(center)
        parts = [self._input(a, center) for a in np.flatnonzero(bound).tolist()]
        sizes = bound[bound > 0]
        if len(parts) > FEW_INPUTS:
            pushes = [_reach(push, u) for (push, _), u in zip(parts, sizes, strict=True)]
            # V' feels only the symmetric part, so a skew bilinear term costs nothing.
            pulls = [_reach(N + N.T, u / 2) for (_, N), u in zip(parts, sizes, strict=True)]
            yield sum(pushes, constant), sum(pulls, linear)
            return
        for corner in product(*((-u, u) for u in sizes)):
            pushes = [_times(push, u) for (push, _), u in zip(parts, corner, strict=True)]
            pulls = [_times(N, u) for (_, N), u in zip(parts, corner, strict=True) if _any(N)]
            yield sum(pushes, constant), sum(pulls, linear)

    def _input(self, a: int, center: Array) -> tuple[Enclosure, Enclosure]:
        """What a unit of input `a` adds to the constant and to the linear term."""
        n, first = len(center), self._k + a * len(center)
        G = self._inputs.arranged(lambda table: table[:, a : a + 1])
        N = self._inputs.arranged(lambda table: table[:, first : first + n])
        if not N.high.size:
            return self._left @ G, Enclosure.exact(np.zeros((n, n)))
        return self._left @ (G + N @ Enclosure.exact(center[:, None])), self._left @ N @ self._right


class Frames:
    """The frames of one `Q` at all corners of the parameters' box. A plain system has one."""

    def __init__(self, system: System, Q: Array, input_bound: Array) -> None:
        self.system, self.bound = system, input_bound
        self.frames: list[Any]
        if isinstance(system, DrivenSystem):
            self.frames = [Corner(system, p, Q) for p in system.layout.corners]
        else:
            assert isinstance(system, QuadraticSystem)
            self.frames = [ProofFrame(system, Q)]

    def check(self, center: Array, tolerant: bool = True) -> Claim:
        """As `check.check`, for every drive at once."""
        if isinstance(self.system, QuadraticSystem):
            return check(self.frames[0], center, tolerant)
        found = self._check(center, tolerant)
        return replace(found, system=self.system, input_bound=tuple(self.bound.tolist()) or None)

    def _check(self, center: Array, tolerant: bool) -> Claim:
        first = self.frames[0]
        cases = [(f, *case) for f in self.frames for case in f.cases(center, self.bound)]
        if not all(np.isfinite(constant.error + linear.error) for _, constant, linear in cases):
            return Claim("none", reason="the terms at the centre overflow")
        lossless = tolerant and all(map(equalities.is_lossless, self.frames))
        resting = all(equalities.is_at_rest(f, center, constant) for f, constant, _ in cases)
        fallback = Claim("none", reason=f"{UNDAMPED} for every input and parameter")
        if lossless and resting:
            if all(equalities.is_undamped(f, center, linear) for f, _, linear in cases):
                return proof_of("conserved", first, center, None, np.inf, 0.0)
            if all(equalities.never_feeds(f, center, linear) for f, _, linear in cases):
                fallback = proof_of("marginal", first, center, None, np.inf, 0.0)

        # Each of the three is a bound, so the worst of each holds at every corner.
        tight, gain, rate = 0.0, 0.0, np.inf
        last = None
        for frame, constant, linear in cases:
            if linear is not last:  # Inputs that only push leave it as it was.
                rates, axes = bounds.damping(linear)
                doubtful = fallback.kind == "marginal" and (
                    rates[0] <= equalities.linear_tolerance(frame, center, linear)[1]
                )
                if doubtful or not rates[0] > 0:
                    return fallback
                gain = np.maximum(gain, bounds.cubic_gain(frame, rates, axes))
                rate, last = min(rate, rates[0]), linear
            tight = np.maximum(tight, bounds.tight_radius(constant, rates, axes))
        if not np.isfinite(gain + tight):
            return Claim("none", reason="the terms overflow")
        found = shell(first, center, tight, gain, rate, lossless)

        # A set within the centre's rounding, on which the flow contracts, is an equilibrium.
        point = (TOLERANCE if resting else 8 * EPS) * size(first.stretch * center)
        bend = max(size(f.quadratic.high) + f.quadratic.error for f in self.frames)
        if found.level is not None and tight <= point and 8 * bend * tight < rate:
            return replace(found, kind="global" if lossless else "local", level=0.0)
        return fallback if fallback.kind == "marginal" else found


def _any(term: Enclosure) -> bool:
    return bool(term.high.any() or term.error)


def _times(term: Enclosure, factor: float) -> Enclosure:
    column = term.arranged(lambda a: a.reshape(-1, 1)) @ Enclosure.exact(np.array([[factor]]))
    return column.arranged(lambda a: a.reshape(term.high.shape))


def _reach(term: Enclosure, bound: float) -> Enclosure:
    """Zero, with a radius that holds `u · term` for every `|u| ≤ bound`."""
    radius = bounds.SAFETY * bound * (abs(term.high) + abs(term.low) + term.radius)
    return replace(Enclosure.exact(np.zeros_like(radius)), radius=radius)
