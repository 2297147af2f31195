"""Ensembles of measurements in the user's terms, and the bands that they give."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis
from quadkeras.fitting.runs import spread
from quadkeras.fitting.settings import MANY_TERMS
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel
from quadkeras.results.outside_basis import MissedPart
from quadkeras.results.past import coordinates_of
from quadkeras.results.scaled import Record, ScaledModel
from quadkeras.systems.driven import GeneralSystem
from quadkeras.systems.noise import adapted_to, uninformed
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

# This many of a past's last samples tell whether it is noisier than the training data.
_NOISE_SAMPLES = 100
# A model that knows nothing of its noise needs this many to tell it.
_LEAST_NOISE_SAMPLES = 10
# A band is taken from about this many numbers at a time, since a field may be large.
_BLOCK_NUMBERS = 5_000_000

# A figure's band: its share of the draws, their number, and how many systems they share.
FIGURE_LEVEL = 0.9
_FIGURE_DRAWS = 120
_FIGURE_SYSTEMS = 12
# It has at most this many times, and ends after this scaled time: some 50 oscillations.
_FIGURE_TIMES = 250
_FIGURE_SPAN = 300.0
# Each sample of the inputs costs a step, so it also ends after this many of those.
_FIGURE_KNOTS = 1500


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of one run's measurements, held in the basis's coordinates.

    Attributes:
        coordinates: `(count, T, r)`. A draw is NaN from where it has diverged.
        basis: decodes them.
        missed: the part of the states that the basis misses, if it reduces them.
        rng: the source of that part.
    """

    coordinates: Array
    basis: Basis
    missed: MissedPart | None
    rng: np.random.Generator

    def states(self, y: Array, columns: Array | None = None) -> Array:
        """Decode some of the coordinates to all of the user's states, or to those `columns`."""
        x = self.basis.decode(y) if columns is None else excerpts.decoded(self.basis, y, columns)
        if self.missed is None:
            return x
        return x + self.missed.deviations(y, columns) * self.rng.standard_normal(x.shape)

    def band(self, level: float, columns: Array | None = None) -> tuple[Array, Array]:
        """Return the edges `(T, states)` between which the share `level` of the draws lie."""
        count, length, _ = self.coordinates.shape
        width = self.basis.n_states if columns is None else len(columns)
        rows = max(_BLOCK_NUMBERS // (count * width), 1)
        edges = []
        for first in range(0, length, rows):
            y = self.coordinates[:, first : first + rows]
            has_diverged = np.isnan(y[..., :1])
            edges.append(_quantiles(self.states(y, columns), has_diverged, level))
        low, high = np.concatenate(edges, axis=1)
        return low, high


def measurements(
    solution: FittedModel, past: Array, times: Array, count: int, seed: int, **drives: Any
) -> Array:
    """Compute `Solution.ensemble`. The `past` and the `times` are checked, and the `drives` not."""
    batch = past.shape[:-2]
    draws = np.empty((*batch, count, len(times), past.shape[-1]))
    by_past = draws if batch else draws[None]
    for k, ensemble in enumerate(after(solution, past, times, count, seed, **drives)):
        for draw, y in zip(by_past[k], ensemble.coordinates, strict=True):
            draw[:] = ensemble.states(y)
    return draws


def after(
    solution: FittedModel, past: Array, times: Array, count: int, seed: int, **drives: Any
) -> Iterator[Ensemble]:
    """Yield the ensemble after a past `(w, N)`, or after each of a batch. Warn of stray draws."""
    uncertainty = solution._uncertainty
    basis = solution._basis
    is_batch = past.ndim == 3
    pasts = past if is_batch else past[None]
    signals = solution._predictor._checked_signals(drives["inputs"], times, len(pasts))
    parameters = _parameters_of_each(solution, drives["parameters"], past.shape[:-2])
    rng = _source(seed)

    for k, x in enumerate(pasts):
        y = coordinates_of(basis, x, f"past[{k}]" if is_batch else "past")
        record = Record(y, times[: len(y)], signals[k] if signals else None, parameters[k])
        model = _with_noise_of(uncertainty.drawn_model, record)
        paths = uncertainty.paths(model, uncertainty.tables(count, seed), count, rng)
        coordinates = paths.after(record, times)
        _warn_of_strays(coordinates, times, paths.guarded_draws)
        missed = MissedPart.of(basis, uncertainty.kept("outside_basis"), x)
        yield Ensemble(coordinates, basis, missed, rng)


def figure_band(
    solution: FittedModel, start: ArrayLike, times: ArrayLike, columns: ArrayLike, **drives: Any
) -> tuple[Array, Array] | None:
    """Find, quickly, the band to draw round a simulation.

    Args:
        solution: the model.
        start: `(n,)`, the system's state at `times[0]`. It is as uncertain as a measurement.
        times: `(T,)`, those of the figure.
        columns: the user's states that it shows.
        **drives: `inputs` and `parameters`, each of which may be None.

    Returns:
        The edges `(T, columns)`, which are NaN where the band has ended. It is None if the noise
        of the present weights is unknown, or the model is so large that a band takes minutes.
    """
    snapshot = solution._snapshot
    is_known = snapshot.is_observed and bool(solution._measured)
    if not is_known or snapshot.layout.size > MANY_TERMS:
        return None
    times = np.asarray(times, float)
    uncertainty = solution._uncertainty
    signals = solution._predictor._checked_signals(drives["inputs"], times, 1)
    signal = signals[0] if signals else None
    clock = _figure_clock(times, signal, snapshot.time_scale)
    parameters = _parameters_of_each(solution, drives["parameters"], ())[0]
    nothing = np.full((1, solution._basis.n), np.nan)
    record = Record(nothing, clock[:1], signal, parameters)
    try:
        tables = uncertainty.tables(_FIGURE_SYSTEMS, seed=0)
    except ValueError:  # They cannot be proven, which must not cost the user a figure.
        return None
    rng = _source(0)
    model = uncertainty.drawn_model
    paths = uncertainty.paths(model, tables, _FIGURE_DRAWS, rng, most_steps=1)
    missed = MissedPart.of(solution._basis, uncertainty.kept("outside_basis"), None)
    ensemble = Ensemble(
        paths.from_state(np.asarray(start, float), record, clock), solution._basis, missed, rng
    )

    def at_all_times(edge: Array) -> Array:
        with np.errstate(invalid="ignore"):  # An edge may be infinite.
            return np.column_stack([np.interp(times, clock, each, right=np.nan) for each in edge.T])

    low, high = ensemble.band(FIGURE_LEVEL, np.asarray(columns))
    return at_all_times(low), at_all_times(high)


def _figure_clock(times: Array, signal: Signal | None, time_scale: float) -> Array:
    """Return those of a figure's `times` at which its band is worth finding."""
    end = times[0] + _FIGURE_SPAN * time_scale
    if signal is not None:
        knots = signal.times[signal.times >= times[0]]
        end = knots[_FIGURE_KNOTS:].min(initial=end)
    reached = times[times <= end]
    return reached[spread(len(reached), _FIGURE_TIMES)]


def _source(seed: int) -> np.random.Generator:
    """Return a source of noise that is independent of the coefficients for the same `seed`."""
    return np.random.default_rng([seed, 1])


def _parameters_of_each(
    solution: FittedModel, given: Any, batch: tuple[int, ...]
) -> list[Array | None]:
    """Return the checked parameters of each past in a `batch`, whose shape is `()` for just one."""
    count = batch[0] if batch else 1
    system = solution.system
    if isinstance(system, GeneralSystem):
        checked = system._parameters(given, batch)
        return list(np.broadcast_to(checked, (count, checked.shape[-1])))
    if given is not None:
        raise ValueError("This model has no parameters. Leave them out.")
    return [None] * count


def _with_noise_of(model: ScaledModel, past: Record) -> ScaledModel:
    """Give the model the noise of the `past`, if its own is unknown or clearly smaller."""
    snapshot = model.snapshot
    recent = past[-_NOISE_SAMPLES:]
    observation = model.user_observation
    if not snapshot.is_observed:
        if np.isfinite(recent.y).sum(axis=0).max() < _LEAST_NOISE_SAMPLES:
            raise ValueError(
                "This model keeps no estimate of its noise, and the past is too short to give one. "
                f"Give at least {_LEAST_NOISE_SAMPLES} samples, or fit the model with solve."
            )
        observation = uninformed(past.y, snapshot.offset, snapshot.scale, len(observation.delay))
    system = snapshot.system
    if isinstance(system, GeneralSystem) and past.parameters is not None:
        system = system.at(past.parameters)
    adapted = adapted_to(system, observation, recent.y, recent.times, past.signal)
    return model if adapted is model.user_observation else replace(model, user_observation=adapted)


def _warn_of_strays(coordinates: Array, times: Array, guarded: set[int]) -> None:
    """Warn the caller of `Solution.ensemble` of draws that diverged, or that met the guard."""
    count = len(coordinates)
    has_diverged = np.isnan(coordinates[..., 0])
    if has_diverged.any():
        first = times[has_diverged.any(axis=0).argmax()]
        warnings.warn(
            f"{has_diverged[:, -1].sum()} of the {count} draws diverged, the first before "
            f"t = {first:.6g}, and are NaN from there on. Leaving them out would make a band too "
            'narrow. Stop earlier, or fit a model that cannot diverge, with stability="bounded".',
            stacklevel=5,
        )
    if guarded:
        warnings.warn(
            f"{len(guarded)} of the {count} draws met the guard. From there on they stay bounded, "
            "but are no forecast. Start nearer to the data, or add data from there.",
            stacklevel=5,
        )


def _quantiles(draws: Array, has_diverged: Array, level: float) -> Array:
    """Return the two edges of the band that holds the share `level` of the `draws`.

    A draw that has diverged counts as beyond both, so it can only widen the band, in the end to
    infinity.
    """
    tail = (1 - level) / 2
    huge = np.finfo(float).max / 4  # Infinity cannot be interpolated.
    # By Weibull's method a further draw falls inside with the chance `level`, even among few.
    low = np.quantile(np.where(has_diverged, -huge, draws), tail, axis=0, method="weibull")
    high = np.quantile(np.where(has_diverged, huge, draws), 1 - tail, axis=0, method="weibull")
    edges = np.array([low, high])
    return np.where(abs(edges) > 1e-20 * huge, np.copysign(np.inf, edges), edges)
