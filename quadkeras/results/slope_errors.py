"""The coefficients' uncertainty where no likelihood gives it: from a regression of the slopes.

The fit only stores an excerpt of its states, which costs it next to nothing. When the uncertainty
is first asked for, the model takes a step from each of those. What it misses, over the step's
length, is a residual slope. If the residuals have the covariance `Σ` and stay correlated for `τ`
samples, the `M` samples of the data are worth `M / τ`. With the terms' mean products `G`, the
coefficients then have the covariance

    (τ / M) Σ ⊗ G⁻¹

This says how far the data leave the coefficients open. It knows nothing of a bias.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.data.grid import packed, unpacked
from quadkeras.fitting.likelihood.passes import FilterPass
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.runs import Run, Runs, complete, spread
from quadkeras.results.scaled import ScaledModel
from quadkeras.results.spread import FactoredSpread, JointSpread, Spread
from quadkeras.results.stepping import Stepper
from quadkeras.utils.typing import Array

# Up to this many coefficients get a full covariance.
MOST_JOINT = 500
# The most that the excerpt holds: samples in all, samples in a row, and numbers.
_SAMPLES = 1000
_STRETCH = 50
_NUMBERS = 30_000
# `G` is kept for up to this many terms, and taken from about this many samples.
_MOST_GRAM_TERMS = 150
_GRAM_SAMPLES = 4000
# The filter is not believed for this many samples a state, at the beginning of a stretch.
_SETTLING = 2
# No residual slope is taken to be below this: the integrator's own error.
_LEAST_RESIDUAL = 1e-10
# No direction of the residuals is taken to have less than this share of their variance.
_LEAST_SHARE = 1e-6


def excerpt(runs: Runs, delay: Array) -> dict[str, Any]:
    """Return stretches from all over some scaled runs, as JSON. `delay` is the dead time."""
    width = runs[0].x.shape[1] + 3 * runs[0].layout.library.drives + 1
    wanted = min(_SAMPLES, _NUMBERS // width)
    starts = [(run, first) for run in runs for first in range(0, len(run) - 1, _STRETCH)]
    total = sum(map(len, runs))
    count = max(round(len(starts) * wanted / total), 1)
    chosen = [starts[k] for k in spread(len(starts), count)]
    stretches = [_smooth(run[first : first + _STRETCH + 1], delay) for run, first in chosen]
    samples = Samples.of(stretches, np.inf)
    # Inputs may have many more samples than the states.
    rows = min(len(samples.y), 2 * _NUMBERS // width)
    arrays = {name: packed(part[:rows]) for name, part in samples._asdict().items()}
    arrays["rows"] = packed(samples.rows[samples.rows < rows].astype(np.int32))
    return {"arrays": arrays, "samples": total, "runs": len(runs), "gram": _gram(runs, total)}


@dataclass(frozen=True, eq=False)
class SlopeErrors:
    """What a model misses of the slopes in an excerpt, in scaled units.

    Attributes:
        table: the model's coefficients.
        features: `(samples, terms)`, its terms at the excerpt's states.
        gram: `G`, if the fit has kept that of all the data.
        covariance: `Σ`, `(n, n)`.
        memory: `τ`.
        samples: `M`.
        interval: the mean time between two samples.
    """

    table: Array
    features: Array
    gram: Array | None
    covariance: Array
    memory: float
    samples: int
    interval: float

    @classmethod
    def of(cls, model: ScaledModel, saved: dict[str, Any]) -> "SlopeErrors | None":
        """Measure them on an `excerpt`. It is None if that holds no step to learn from."""
        samples = Samples(**{name: unpacked(part).copy() for name, part in saved["arrays"].items()})
        features, residuals, stretches = _regression(model, samples)
        if not len(residuals):
            return None
        covariance = residuals.T @ residuals / len(residuals)
        floor = _LEAST_RESIDUAL**2 + _LEAST_SHARE * np.trace(covariance)
        run_length = saved["samples"] / saved["runs"]
        has_gram = saved["gram"] is not None and model.observation.is_direct
        return cls(
            table=model.system.coefficients,
            features=features,
            gram=unpacked(saved["gram"]) if has_gram else None,
            covariance=covariance + floor * np.eye(len(covariance)),
            memory=min(_correlated_samples(residuals, stretches), run_length),
            samples=saved["samples"],
            interval=samples.interval,
        )

    @property
    def drift(self) -> Array:
        """`(n,)`: the variance that the residuals add to each state in unit time."""
        return self.covariance.diagonal() * self.memory * self.interval

    @property
    def spread(self) -> Spread:
        """That of the coefficients."""
        features = self.features
        keep = self.table != 0
        covariance = self.covariance * self.memory / self.samples
        # Where the data say nothing, a coefficient is as uncertain as the fitted ones are large.
        prior_variance = max(float(np.mean(self.table**2)), _LEAST_RESIDUAL**2)
        if keep.sum() <= MOST_JOINT:
            equations, terms = np.nonzero(keep)
            gram = features.T @ features / len(features) if self.gram is None else self.gram
            weights = np.linalg.inv(covariance)
            information = weights[np.ix_(equations, equations)] * gram[np.ix_(terms, terms)]
            values, axes = np.linalg.eigh(information)
            variances = 1 / (np.maximum(values, 0) + 1 / prior_variance)
            return JointSpread(keep, axes * variances @ axes.T)

        # The excerpt may have fewer samples than there are terms, so this is the spread of a ridge
        # regression: what the excerpt does not see stays as it was fitted.
        _, sizes, axes = np.linalg.svd(features / np.sqrt(len(features)), full_matrices=False)
        ridge = np.mean(covariance.diagonal()) / prior_variance
        right = (sizes / (sizes**2 + ridge))[:, None] * axes
        return FactoredSpread(keep, np.linalg.cholesky(covariance), right, features)


def _gram(runs: Runs, total: int) -> list[Any] | None:
    """Return `G` as JSON, if it is small. An excerpt may miss the brief motions that settle it."""
    layout = runs[0].layout
    if layout.n * layout.size > MOST_JOINT or layout.size > _MOST_GRAM_TERMS:
        return None
    stride = -(-total // _GRAM_SAMPLES)
    # Each run begins at another place, so that short ones do not all give just their starts.
    parts = [run[k % stride :: stride] for k, run in enumerate(runs) if k % stride < len(run)]
    states = np.concatenate([part.guess for part in parts])
    drives = [part.drive.at(part.clock) for part in parts if part.drive is not None]
    features = layout.features(states, np.concatenate(drives) if drives else None)
    features = features[complete(states)]
    return packed(features.T @ features / max(len(features), 1))


def _smooth(run: Run, delay: Array) -> Run:
    return Run(run.guess, run.t, drive=run.drive, clock=run.clock).delayed(delay)


def _regression(model: ScaledModel, samples: Samples) -> tuple[Array, Array, Array]:
    """Return, for each interval, the terms, the residual slopes, and the number of its stretch."""
    states = _states(model, samples)
    origins = samples.rows[:-1]
    targets = samples.rows[1:]
    stretches = np.cumsum(samples.steps == 0)
    is_usable = stretches[origins] == stretches[targets]
    is_usable &= np.isfinite(states[origins] + states[targets]).all(axis=1)
    origins = origins[is_usable]
    targets = targets[is_usable]

    ends = states[origins]
    stepper = Stepper(model, model.system.coefficients[None], ends)
    for distance in range(1, (targets - origins).max(initial=0) + 1):
        moving = targets - origins >= distance
        rows = origins[moving] + distance
        ends[moving] = stepper(ends[moving], samples.steps[rows, None], samples.drives[rows], 0.0)

    times = np.cumsum(samples.steps)
    residuals = (states[targets] - ends) / (times[targets] - times[origins])[:, None]
    middles = (states[origins] + states[targets]) / 2
    drives = (samples.drives[origins + 1, 0] + samples.drives[targets, 1]) / 2
    features = model.layout.features(middles, drives)
    is_finite = np.isfinite(residuals).all(axis=1)
    return features[is_finite], residuals[is_finite], stretches[origins][is_finite]


def _states(model: ScaledModel, samples: Samples) -> Array:
    """Return the scaled states `(rows, n)`, with NaN where they are not known."""
    observation = model.observation
    if not observation.hidden:
        return model.allowed(samples.y - samples.inputs @ observation.feedthrough.T)

    # The filter takes RK4 steps, so the excerpt's are cut into equal parts.
    parts = int(np.clip(np.ceil(samples.steps.max() / model.step), 1, 64))
    found = FilterPass.of(model.system, observation, _divided(samples, parts)).innovations
    n = model.layout.n
    states = found.means[parts - 1 :: parts, :n].copy()
    rows = np.arange(len(states))
    beginnings = np.maximum.accumulate(np.where(samples.steps == 0, rows, 0))
    states[rows - beginnings < _SETTLING * n] = np.nan
    return states


def _divided(samples: Samples, parts: int) -> Samples:
    """Cut every step into equal `parts`, of which the last has the step's measurements."""
    count = len(samples.y)
    y = np.full((count, parts, samples.y.shape[1]), np.nan)
    y[:, -1] = samples.y
    shares = (np.arange(parts)[:, None] + [0, 1]) / parts
    first = samples.drives[:, None, :1]
    drives = first + shares[..., None] * (samples.drives[:, None, 1:] - first)
    return Samples(
        y=np.concatenate(y),
        inputs=np.repeat(samples.inputs, parts, axis=0),
        steps=np.repeat(samples.steps / parts, parts),
        drives=np.concatenate(drives),
        rows=(samples.rows + 1) * parts - 1,
    )


def _correlated_samples(residuals: Array, stretches: Array) -> float:
    """Return the residuals' integrated autocorrelation time, in samples.

    The sum ends where the correlation first falls below 0 (Geyer, Statistical Science 7, 1992). If
    a stretch ends before that, the rest is taken to fall geometrically.
    """
    total = 0.0
    correlation = 0.0
    for lag in range(1, _STRETCH // 2):
        is_pair = stretches[lag:] == stretches[:-lag]
        earlier = residuals[:-lag][is_pair]
        later = residuals[lag:][is_pair]
        size = np.linalg.norm(earlier) * np.linalg.norm(later)
        if not size:
            break
        correlation = max(float(np.vdot(earlier, later) / size), 0.0)
        if not correlation:
            break
        total += correlation
    return 1 + 2 * total / max(1 - correlation, 1e-9)
