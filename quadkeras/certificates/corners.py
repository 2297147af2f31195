"""What one `(Q, center)` proves for all inputs within a bound and all parameters in their box.

At each state, `V'` is affine in each input and each parameter, so it is a convex combination of its
values at the corners. A bound on `V'` that holds at every corner therefore holds inside, however
the inputs change with time.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import bounds, equalities
from quadkeras.certificates.check import (
    CENTER_ROUNDING,
    UNDAMPED,
    check,
    neutral_claim,
    trapping_claim,
)
from quadkeras.certificates.claim import Claim, as_claimed
from quadkeras.certificates.enclosure import Enclosure, size
from quadkeras.certificates.frame import ProofFrame
from quadkeras.systems import DrivenSystem, QuadraticSystem, terms
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.lossless import TOLERANCE
from quadkeras.systems.signals import finite
from quadkeras.utils.typing import Array

# With more inputs than this, a norm bound takes the place of their corners.
FEW_INPUTS = 5


def checked_bound(system: System, input_bound: ArrayLike | None) -> Array:
    """Return one bound an input. By default, it is the largest size in the system's ranges."""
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


class Case(NamedTuple):
    """The whitened terms about a centre, at one corner of the parameters and the inputs."""

    frame: ProofFrame
    constant: Enclosure
    linear: Enclosure


class Corner(ProofFrame):
    """The frame at one value of the parameters. Its operators carry the rounding that made them."""

    def __init__(self, system: DrivenSystem, parameters: Array, Q: Array) -> None:
        n = system.n
        n_terms = terms.term_count(n)
        table = _table_at(system, parameters)
        super().__init__(QuadraticSystem.from_coefficients(table.high[:, :n_terms]), Q)

        A = table[:, 1 : n + 1]
        H = table[:, n + 1 : n_terms].arranged(terms.unpack).reshape(n, -1)
        B = table[:, :1]
        self.operators = (A, H, B)
        # The columns of G, and then any bilinear operators N_a.
        self._input_columns = table[:, n_terms:]
        self._n_inputs = len(system.layout.inputs)

    def cases(self, center: Array, bound: Array) -> Iterator[Case]:
        """Yield terms whose convex hull holds the `V'` of every input within `bound`."""
        constant, linear = self.about(center)
        effects = [self._unit_input(a, center) for a in np.flatnonzero(bound).tolist()]
        limits = bound[bound > 0]

        if len(effects) > FEW_INPUTS:
            for (G, N), limit in zip(effects, limits, strict=True):
                constant = constant + _any_multiple(G, limit)
                # V' feels only the symmetric part, so a skew bilinear term costs nothing.
                linear = linear + _any_multiple(N + N.T, limit / 2)
            yield Case(self, constant, linear)
            return

        for inputs in product(*((-limit, limit) for limit in limits)):
            corner_constant = constant
            corner_linear = linear
            for (G, N), u in zip(effects, inputs, strict=True):
                corner_constant = corner_constant + _multiple(G, u)
                if N.high.any() or N.error:
                    corner_linear = corner_linear + _multiple(N, u)
            yield Case(self, corner_constant, corner_linear)

    def _unit_input(self, a: int, center: Array) -> tuple[Enclosure, Enclosure]:
        """Return what a unit of input `a` adds to the whitened constant and linear terms."""
        n = len(center)
        G = self._input_columns[:, a : a + 1]
        first = self._n_inputs + a * n
        N = self._input_columns[:, first : first + n]
        if not N.high.size:  # There are no bilinear terms.
            return self._left @ G, Enclosure.exact(np.zeros((n, n)))
        at_center = G + N @ Enclosure.exact(center[:, None])
        return self._left @ at_center, self._left @ N @ self._right


class Frames:
    """The frames of one `Q` at all corners of the parameters' box. A plain system has one."""

    def __init__(self, system: System, Q: Array, input_bound: Array) -> None:
        self.system = system
        self.bound = input_bound
        self.frames: list[Any]
        if isinstance(system, DrivenSystem):
            self.frames = [Corner(system, parameters, Q) for parameters in system.layout.corners]
        else:
            assert isinstance(system, QuadraticSystem)
            self.frames = [ProofFrame(system, Q)]

    def check(self, center: Array, tolerant: bool = True) -> Claim:
        """Return what `check.check` does, for all inputs and parameters at once."""
        if isinstance(self.system, QuadraticSystem):
            return check(self.frames[0], center, tolerant)
        claim = self._check_driven(center, tolerant)
        return replace(claim, system=self.system, input_bound=as_claimed(self.bound))

    def _check_driven(self, center: Array, tolerant: bool) -> Claim:
        first = self.frames[0]  # All frames have the same Q and W.
        cases = [case for frame in self.frames for case in frame.cases(center, self.bound)]
        if not all(np.isfinite(case.constant.error + case.linear.error) for case in cases):
            return Claim("none", reason="the terms at the centre overflow")
        lossless = tolerant and all(equalities.is_lossless(frame) for frame in self.frames)
        at_rest = all(equalities.is_at_rest(case.frame, center, case.constant) for case in cases)

        without_damping = Claim("none", reason=f"{UNDAMPED} for every input and parameter")
        if lossless and at_rest:
            if all(equalities.is_undamped(case.frame, center, case.linear) for case in cases):
                return neutral_claim("conserved", first, center)
            if all(equalities.never_feeds(case.frame, center, case.linear) for case in cases):
                without_damping = neutral_claim("marginal", first, center)
        is_marginal = without_damping.kind == "marginal"

        worst = _worst_bounds(cases, center, distrust_rounding=is_marginal)
        if worst is None:
            return without_damping
        tight_radius, gain, rate = worst
        if not np.isfinite(gain + tight_radius):
            return Claim("none", reason="the terms overflow")
        trapping = trapping_claim(first, center, tight_radius, gain, rate, lossless)

        # A set within the centre's rounding, on which the flow contracts, is an equilibrium.
        center_size = size(first.state_scales * center)
        is_point = tight_radius <= (TOLERANCE if at_rest else CENTER_ROUNDING) * center_size
        quadratic_size = max(frame.quadratic_size for frame in self.frames)
        contracts = 8 * quadratic_size * tight_radius < rate
        if trapping.level is not None and is_point and contracts:
            return replace(trapping, kind="global" if lossless else "local", level=0.0)
        return without_damping if is_marginal else trapping


def _worst_bounds(
    cases: list[Case], center: Array, distrust_rounding: bool
) -> tuple[float, float, float] | None:
    """Return the largest tight radius, the largest cubic gain and the least damping of all cases.

    Each of the three is a bound, so the worst of each holds at every corner. The result is None if
    a case is undamped, or with `distrust_rounding`, damped no more than rounding explains.
    """
    tight_radius = 0.0
    gain = 0.0
    rate = np.inf
    last_linear = None
    for frame, constant, linear in cases:
        # Inputs without bilinear terms leave the linear term as it was, and its bounds with it.
        if linear is not last_linear:
            rates, axes = bounds.damping(linear)
            if distrust_rounding and equalities.is_only_rounding(rates[0], frame, center, linear):
                return None
            if not rates[0] > 0:
                return None
            gain = np.maximum(gain, bounds.cubic_gain(frame, rates, axes))  # It keeps a NaN.
            rate = min(rate, rates[0])
            last_linear = linear
        tight_radius = np.maximum(tight_radius, bounds.tight_radius(constant, rates, axes))
    return tight_radius, gain, rate


def _table_at(system: DrivenSystem, parameters: Array) -> Enclosure:
    """Enclose the coefficients `(n, width)` at one value of the parameters."""
    n = system.n
    blocks = Enclosure.exact(system.coefficients.reshape(n, system.layout.blocks, -1))
    table = blocks.transpose(0, 2, 1)
    # The lowest bit of a block's number belongs to the first parameter. So each parameter in turn
    # joins neighbouring blocks: the one without it, and the one with it.
    for value in parameters:
        table = table.reshape(-1, 2) @ Enclosure.exact(np.array([[1.0], [value]]))
    return table.reshape(n, -1)


def _multiple(term: Enclosure, factor: float) -> Enclosure:
    """Enclose `factor · term`."""
    column = term.reshape(-1, 1) @ Enclosure.exact(np.array([[factor]]))
    return column.reshape(*term.high.shape)


def _any_multiple(term: Enclosure, bound: float) -> Enclosure:
    """Enclose `u · term` for every `|u| ≤ bound`: zero, with a radius that holds them all."""
    radius = bounds.SAFETY * bound * (abs(term.high) + abs(term.low) + term.radius)
    return replace(Enclosure.exact(np.zeros_like(radius)), radius=radius)
