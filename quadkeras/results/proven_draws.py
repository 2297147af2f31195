"""Systems drawn from a spread of coefficients, and moved to have the model's kind of proof."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from quadkeras.certificates import Certificate
from quadkeras.fitting import positive
from quadkeras.fitting.admm import fit_convex, moved_into
from quadkeras.fitting.frame import WEAK_RATE, Frame
from quadkeras.fitting.imposing import implying, impose
from quadkeras.fitting.nearest import FREE, Freedom, nearest
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.selection import Quadratic
from quadkeras.results.scaled import ScaledModel
from quadkeras.results.spread import FactoredSpread, JointSpread, Spread
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, system_from
from quadkeras.utils.typing import Array

# `Q` and the centre are uncertain too, so they take up to this many steps towards a draw,
_FRAME_MOVES = 2
# unless its distance from the class, in χ², is already below this.
_NEAR_ENOUGH = 1.0


class ProvenDraws:
    """Draws scaled systems about a model, each of which meets the conditions of its proof.

    Args:
        model: the mean of the draws. A sparse one's zero coefficients stay 0.
        spread: of its coefficients.
        proof: that of its equations without any guard, in the user's units.
        is_sparse: whether its terms were selected. Few terms suit only some `Q`, which then has to
            be searched for.
    """

    def __init__(
        self, model: ScaledModel, spread: Spread, proof: Certificate, is_sparse: bool
    ) -> None:
        self.model = model
        self.spread = spread
        self.proof = proof
        self.is_sparse = is_sparse

    def attempts(self, count: int, rng: np.random.Generator, is_thorough: bool) -> Iterator[System]:
        """Yield systems for as long as the caller wants them, which is until it has `count`.

        Args:
            count: sets the number of attempts.
            rng: the source of the draws.
            is_thorough: whether each draw of a sparse model gets a search for its own proof.

        Raises:
            ValueError: when most of the draws cannot be proven.
        """
        for _ in range(5 * count + 20):
            target = self._fitted.coefficients + self.spread.deviation(rng)
            system = self._nearest(target, is_thorough)
            if system is not None:
                yield system
        raise ValueError(
            f"Too few of the sampled models could be proven {self.proof.kind}, since the "
            "coefficients are too uncertain. Fit more data."
        )

    def _nearest(self, target: Array, is_thorough: bool) -> System | None:
        """Return the system of the proof's class that is nearest to the coefficients `target`."""
        spread = self.spread
        layout = self.model.layout
        if self.proof.kind == "none":
            return system_from(target, layout)
        if isinstance(spread, FactoredSpread):
            return self._with_fitted_frame(spread, target)

        distance = Quadratic(target[spread.keep], spread.information)
        if self.proof.kind == "positive":
            return positive.like(distance, self._fitted, self.proof, self.model.snapshot.scale)
        if not self.is_sparse:
            projected = self._with_moved_frame(spread, target, FREE)
            if projected is None:
                return None
            # A thin covariance costs the equalities half of their digits, which this restores.
            frame = replace(Frame.hinted(projected), rate=WEAK_RATE)
            return moved_into(projected.coefficients, layout, self._constraints, frame)

        if not is_thorough:
            freedom = Freedom(center=True, Q=True, diagonal=True)
            projected = self._with_moved_frame(spread, target, freedom)
            # In a frame that does not suit the terms, little is left of a draw.
            allowed = distance.excess(self._fitted.coefficients[spread.keep]) / 2 + _NEAR_ENOUGH
            if projected and distance.excess(projected.coefficients[spread.keep]) < allowed:
                return projected
        kinds = implying(self.proof.kind)
        return impose(distance, spread.keep, self._constraints, kinds, self._fitted)

    def _with_moved_frame(
        self, spread: JointSpread, target: Array, freedom: Freedom
    ) -> System | None:
        """Project exactly, from the fitted `Q` and centre."""
        try:
            return nearest(
                spread.information,
                target,
                self.model.layout,
                self._constraints,
                self._frame,
                freedom,
                moves=_FRAME_MOVES,
                enough=_NEAR_ENOUGH,
                keep=spread.keep,
            )
        except ValueError:  # No member of the class has these terms in this frame.
            return None

    def _with_fitted_frame(self, spread: FactoredSpread, target: Array) -> System:
        """Project approximately, with the least change of the slopes at typical states."""
        layout = self.model.layout
        fitted = self._fitted.coefficients
        regression = Regression(self._gram, target @ self._gram, layout)
        projected = fit_convex(regression, self._constraints, self._frame, rough=True)
        change = projected.coefficients - fitted
        # The class is convex, so an exact projection would end no farther from the fitted model
        # than the draw is, and any point on the way there is in the class too.
        drawn_size = np.linalg.norm(spread.features @ (target - fitted).T)
        size = np.linalg.norm(spread.features @ change.T)
        share = 1.0 if size <= drawn_size else drawn_size / size
        return self._frame.system(fitted + share * change, layout)

    @cached_property
    def _gram(self) -> Array:
        assert isinstance(self.spread, FactoredSpread)
        features = self.spread.features
        gram = features.T @ features / len(features)
        gram[np.diag_indices_from(gram)] *= 1 + 1e-6
        return gram

    @cached_property
    def _fitted(self) -> System:
        """The scaled system, with the proof's `Q` and centre as its hint."""
        model = self.model
        if self.proof.Q is None or self.proof.center is None:
            return model.system
        scale = model.snapshot.scale
        Q = self.proof.Q * np.outer(scale, scale)
        center = model.scaled(self.proof.center)
        return system_from(model.system.coefficients, model.layout, Q=Q, center=center)

    @cached_property
    def _frame(self) -> Frame:
        return replace(Frame.hinted(self._fitted), rate=WEAK_RATE)

    @cached_property
    def _constraints(self) -> Constraints:
        from quadkeras.layers import CLASSES  # It loads TensorFlow.

        return CLASSES.get(self.proof.kind, CLASSES["none"]).constraints
