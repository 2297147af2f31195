"""What a fit stores of its uncertainty, and the standard errors and draws that follow from it.

The record of a fit may have these entries. Files of older releases have at most the first.

    uncertainty     a sparse model's covariance, from `summarise`
    covariance      a small dense model's, from its likelihood
    excerpt         states for `slope_errors.py`, where there is neither
    interval        the scaled time between the training samples
    outside_basis   the size of what the basis misses in each state
"""

import warnings
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate, certify
from quadkeras.data.grid import packed, unpacked
from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.imposing import implying
from quadkeras.fitting.runs import Runs
from quadkeras.results import outside_basis, slope_errors
from quadkeras.results.ensemble import Ensemble
from quadkeras.results.past import coordinates_of
from quadkeras.results.predictor import Predictor
from quadkeras.results.proven_draws import ProvenDraws
from quadkeras.results.scaled import Record, ScaledModel
from quadkeras.results.spread import JointSpread, Spread
from quadkeras.systems.driven import GeneralSystem, System
from quadkeras.systems.noise import _adapted, uninformed
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# The drawn systems of an ensemble have about this many coefficients in all. Beyond, draws share.
_DRAWN_COEFFICIENTS = 60_000
_LEAST_SYSTEMS = 4
# This many of a past's last samples tell whether it is noisier than the training data.
_NOISE_SAMPLES = 100
# A model that knows nothing of its noise needs this many to tell it.
_LEAST_NOISE_SAMPLES = 10


def summarise(system: System, covariance: Array) -> dict[str, Any]:
    """Return the `covariance` of the nonzero coefficients as JSON, to be saved with the model.

    Each entry is divided by its two coefficients, so that it holds in any units.
    """
    values = system.coefficients[system.coefficients != 0]
    return {"relative_covariance": (covariance / np.outer(values, values)).tolist()}


def entries(snapshot: Snapshot, runs: Runs, covariance: Array | None) -> dict[str, Any]:
    """Return what the record of a dense model's fit keeps of its coefficients' uncertainty.

    Args:
        snapshot: the fitted model.
        runs: its data, in its own scaled units.
        covariance: of its flattened scaled coefficients, if a likelihood gave one.
    """
    if covariance is None or len(covariance) > slope_errors.MOST_JOINT:
        acting = [run.delayed(snapshot.observation.delay) for run in runs]
        return {"excerpt": slope_errors.excerpt(acting)}
    # A triangular root takes half the room, and keeps thin directions in single precision.
    variances, axes = np.linalg.eigh(covariance)
    root = np.linalg.qr((axes * np.sqrt(np.maximum(variances, 0))).T, mode="r")
    return {"covariance": packed(root[np.triu_indices_from(root)].astype(np.float32))}


def sensor_deviations(observation: Observation) -> Array:
    """Return the deviation `(r,)` of all noise in each sensor, over the states of the training."""
    r = observation.measured
    variances = observation.noise**2
    if observation.coloured is not None:
        variances = variances + observation.coloured.deviation**2
    if observation.relative is not None:
        share, zero = observation.relative
        mean_squares = (observation.mean[:r] - zero) ** 2 + observation.covariance.diagonal()[:r]
        variances = variances + share**2 * mean_squares
    return np.sqrt(variances)


class Uncertainty:
    """The uncertainty of one state of a model's weights. It keeps whatever was costly to find.

    Args:
        snapshot: the model.
        record: that of its fit. It is empty if the weights do not come from `solve`.
    """

    def __init__(self, snapshot: Snapshot, record: dict[str, Any]) -> None:
        self.snapshot = snapshot
        self.record = record
        self.model = ScaledModel(snapshot, snapshot.observation)
        self._last_tables: dict[tuple[int, int], Array] = {}

    @cached_property
    def spread(self) -> Spread | None:
        """That of the coefficients, or None if the record holds nothing about it."""
        record = self.record
        table = self.model.system.coefficients
        keep = table != 0
        if "uncertainty" in record:
            # The shape is given for a model without terms, whose list is empty.
            shape = (keep.sum(), keep.sum())
            relative = np.reshape(record["uncertainty"]["relative_covariance"], shape)
            return JointSpread(keep, relative * np.outer(table[keep], table[keep]))
        if "covariance" in record:
            root = np.zeros((table.size, table.size))
            root[np.triu_indices_from(root)] = unpacked(record["covariance"])
            root = root[:, keep.ravel()]
            return JointSpread(keep, root.T @ root)
        if "excerpt" in record:
            return slope_errors.spread_of(self.model, record["excerpt"])
        return None

    @cached_property
    def standard_errors(self) -> Array | None:
        """Those of the coefficients, in the user's units."""
        return None if self.spread is None else self.spread.standard_errors(self.model)

    def sample(self, count: int, seed: int) -> list[System]:
        """Draw systems in the user's units, each of which has passed `certify`."""
        if self._draws is None:
            raise ValueError(
                "This model has no standard errors: its weights do not come from solve, or it was "
                "saved by an older release. Fit it again with solve."
            )
        attempts = self._draws.attempts(count, np.random.default_rng(seed))
        systems = map(self.model.unscaled_system, attempts)
        return list(islice(filter(self._is_proven, systems), count))

    def ensemble(
        self,
        predictor: Predictor,
        past: Array,
        times: Array,
        inputs: Any,
        parameters: ArrayLike | None,
        count: int,
        seed: int,
    ) -> Array:
        """Draw measurements, as `Solution.ensemble` describes. `past` and `times` are checked."""
        pasts = past if past.ndim == 3 else past[None]
        signals = predictor._checked_signals(inputs, times, len(pasts))
        parameters_of = self._parameters(parameters, past.shape[:-2], len(pasts))
        basis = self.snapshot.basis
        rng = np.random.default_rng([seed, 1])  # The coefficients have their own source.

        draws = np.empty((len(pasts), count, len(times), basis.n_states))
        for k, x in enumerate(pasts):
            y = coordinates_of(basis, x, f"past[{k}]" if past.ndim == 3 else "past")
            record = Record(y, times[: len(y)], signals[k] if signals else None, parameters_of[k])
            coordinates = self.drawn_coordinates(record, times, count, seed, rng)
            missed = outside_basis.deviations(basis, self.record.get("outside_basis"), x)
            for draw, path in zip(draws[k], coordinates, strict=True):
                draw[:] = outside_basis.added(basis.decode(path), missed, rng)
        return draws if past.ndim == 3 else draws[0]

    def drawn_coordinates(
        self, past: Record, times: Array, count: int, seed: int, rng: np.random.Generator
    ) -> Array:
        """Return draws `(count, T, r)` of the basis's coordinates, and warn of stray ones."""
        model = self.model
        observation = self._observation_for(past)
        if observation is not model.user_observation:
            model = replace(model, user_observation=observation)
        tables = self._tables(count, seed)
        coordinates = Ensemble(model, tables, count, self.record.get("interval"), rng).after(
            past, times
        )

        has_diverged = np.isnan(coordinates).any(axis=2)
        if has_diverged.any():
            first = times[has_diverged.any(axis=0).argmax()]
            warnings.warn(
                f"{has_diverged[:, -1].sum()} of the {count} draws diverged, the first before "
                f"t = {first:.6g}, and are NaN from there on. Leaving them out would make a band "
                'too narrow. Stop earlier, or fit with stability="bounded".',
                stacklevel=4,
            )
        return coordinates

    def _observation_for(self, past: Record) -> Observation:
        """Return the model's noise, or that of the `past` if it is unknown or clearly larger."""
        snapshot = self.snapshot
        recent = past[-_NOISE_SAMPLES:]
        observation = snapshot.observation
        if not snapshot.is_observed:
            if np.isfinite(recent.y).sum(axis=0).max() < _LEAST_NOISE_SAMPLES:
                raise ValueError(
                    "This model was not fitted by solve, so its noise must be told from past, "
                    f"which is too short for that. Give at least {_LEAST_NOISE_SAMPLES} samples."
                )
            observation = uninformed(
                past.y, snapshot.offset, snapshot.scale, len(observation.delay)
            )
        system = snapshot.system
        if isinstance(system, GeneralSystem):
            system = system.at(past.parameters)
        return _adapted(system, observation, recent.y, recent.times, past.signal)

    def _tables(self, count: int, seed: int) -> Array:
        """Return the scaled coefficients `(systems, n, terms)` for `count` draws of an ensemble."""
        fitted = self.model.system.coefficients
        if self._draws is None:
            return fitted[None]
        affordable = _DRAWN_COEFFICIENTS // max(np.count_nonzero(fitted), 1)
        systems = min(count, max(affordable, _LEAST_SYSTEMS))
        if (systems, seed) not in self._last_tables:
            attempts = self._draws.attempts(systems, np.random.default_rng(seed))
            tables = np.array([system.coefficients for system in islice(attempts, systems)])
            self._last_tables = {(systems, seed): tables}
        return self._last_tables[systems, seed]

    def _parameters(
        self, given: ArrayLike | None, batch: tuple[int, ...], count: int
    ) -> list[Array | None]:
        """Return the checked parameters of each of `count` pasts."""
        system = self.snapshot.system
        if not isinstance(system, GeneralSystem):
            if given is not None:
                raise ValueError("This model has no parameters. Leave them out.")
            return [None] * count
        checked = system._parameters(given, batch)
        return list(np.broadcast_to(checked, (count, checked.shape[-1])))

    @cached_property
    def _draws(self) -> ProvenDraws | None:
        if self.spread is None:
            return None
        return ProvenDraws(self.model, self.spread, self._proof, "uncertainty" in self.record)

    @cached_property
    def _proof(self) -> Certificate:
        """The proof that holds without a guard, since the drawn systems have none."""
        snapshot = self.snapshot
        return snapshot.proof if snapshot.guard is None else certify(snapshot.system)

    def _is_proven(self, system: System) -> bool:
        kind = self._proof.kind
        if kind == "none":
            return True
        return certify(system, positive=kind == "positive").kind in implying(kind)
