"""A rig's model, `x' = rates @ terms` and `y = outputs @ terms`, with its forecasts.

The terms are those of `loops.py`. The nonlinear ones are bounded, so far from the data the model is
its linear part. That is kept stable, which bounds every run.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadkeras.fitting.native import plain
from quadkeras.fitting.rigs import loops
from quadkeras.fitting.rigs.loops import Ramps
from quadkeras.fitting.rigs.stretches import RigUnits, Stretch
from quadkeras.fitting.runs import Runs, past_length
from quadkeras.utils.typing import Array

# The most that the fastest mode turns in one step of RK4, in radians.
_LONGEST_TURN = 0.5
# A start takes so many Gauss–Newton steps, each shortened in turn by these factors until it gains.
_START_STEPS = 3
_START_SHARES = (1.0, 0.3, 0.1)
# Added to the variances of the states, so that their covariance has an inverse.
_LEAST_VARIANCE = 1e-6


class Path(NamedTuple):
    """A simulated stretch, at each of its `T` rows.

    Attributes:
        terms: `(T, terms)`.
        y: `(T, r)`, the model's measurements.
        errors: `(T, r)`, the true ones less those. They are 0 where nothing was measured.
        slopes: as in `loops.simulate`, and likewise 0.
    """

    terms: Array
    y: Array
    errors: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class RigModel:
    """A model of `n` states, of which the first `r` stand for the measurements.

    Attributes:
        rates: `(n, width)`. Any terms beyond the first `width` act only on the outputs.
        outputs: `(r, terms)`.
        free_outputs: a mask of the `outputs` that are fitted.
        mean: with `covariance`, those of the states on the data. They are the prior of a start.
        noise: the root mean square of its errors on the data.
    """

    units: RigUnits
    rates: Array
    outputs: Array
    free_outputs: Array
    ramps: Ramps
    mean: Array
    covariance: Array
    noise: float

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.rates)

    @property
    def linear_terms(self) -> int:
        """The number of the terms `(1, x, u)`, which come first."""
        return 1 + self.n + len(self.units.delay)

    @property
    def A(self) -> Array:
        """The linear part's matrix."""
        return self.rates[:, 1 : 1 + self.n]

    @property
    def has_readout(self) -> bool:
        """Whether the measurements are nonlinear in the states."""
        return bool(self.outputs[:, self.linear_terms :].any())

    @cached_property
    def precision(self) -> Array:
        """The weight of a start's distance from the `mean`, beside squared errors."""
        return self.noise**2 * np.linalg.inv(self.covariance + _LEAST_VARIANCE * np.eye(self.n))

    def path(self, stretch: Stretch, start: Array, slopes: int = 0) -> Path:
        """Simulate a stretch, with so many derivatives as `loops.simulate` takes."""
        count, r = stretch.y.shape
        terms = np.empty((count, self.outputs.shape[1]))
        found = np.empty((count, r, slopes))
        equations = plain(self.rates), plain(self.outputs), self.ramps, self._longest_step
        inputs = stretch.steps, stretch.drives, stretch.sampled
        loops.simulate(*equations, *inputs, plain(start), terms, found)
        y = terms @ self.outputs.T
        is_missing = np.isnan(stretch.y)
        found[is_missing] = 0.0
        return Path(terms, y, np.where(is_missing, 0.0, stretch.y - y), found)

    def cost(self, path: Path) -> float:
        """Return a path's squared errors, with the prior of its start."""
        distance = path.terms[0, 1 : 1 + self.n] - self.mean
        cost = np.sum(path.errors**2) + distance @ self.precision @ distance
        return float(cost) if np.isfinite(cost) else np.inf

    def start_of(self, stretch: Stretch, guess: Array | None = None) -> Array:
        """Return the likeliest first state of a stretch, by steps from a `guess`."""
        if guess is None:
            guess = min(self._guesses, key=lambda x: self._fitted_cost(stretch, x))
        start = guess
        for _ in range(_START_STEPS if len(self.ramps.pairs) else 1):
            start = self._better_start(stretch, start)
        return start

    def __call__(self, parts: Runs, rtol: float = 0.0) -> list[Array]:
        """Forecast scaled runs, each from its first samples. So a model is a `Forecaster`."""
        paths = []
        for part, stretch in zip(parts, self.units.stretches(parts), strict=True):
            start = self.start_of(stretch.first(past_length(part, self.n)))
            paths.append(self.path(stretch, start).y[stretch.rows])
        return paths

    def _better_start(self, stretch: Stretch, start: Array) -> Array:
        path = self.path(stretch, start, self.n)
        cost = self.cost(path)
        if cost == np.inf:
            return start
        K = path.slopes.reshape(-1, self.n)
        descent = path.errors.ravel() @ K - self.precision @ (start - self.mean)
        step = np.linalg.lstsq(K.T @ K + self.precision, descent)[0]
        for share in _START_SHARES:
            if self.cost(self.path(stretch, start + share * step)) < cost:
                return start + share * step
        return start

    def _fitted_cost(self, stretch: Stretch, guess: Array) -> float:
        if len(self._guesses) == 1:
            return 0.0
        return self.cost(self.path(stretch, self._better_start(stretch, guess)))

    @cached_property
    def _guesses(self) -> list[Array]:
        """Where a start is sought. A nonlinear sensor may read the same on both sides."""
        if not self.has_readout:
            return [self.mean]
        swing = self.covariance[0] / np.sqrt(self.covariance[0, 0] + _LEAST_VARIANCE)
        return [self.mean, self.mean + swing, self.mean - swing]

    @cached_property
    def _longest_step(self) -> float:
        fastest = abs(np.linalg.eigvals(self.A)).max()
        return float(_LONGEST_TURN / max(fastest, self.units.rates[0]))
