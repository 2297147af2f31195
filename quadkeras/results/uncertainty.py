"""What a fit stores of its uncertainty, and the standard errors and systems that follow from it.

The record of a fit may have these entries. Files of older releases have at most the first.

    uncertainty    a sparse model's covariance, from `summarise`
    covariance     a small dense model's, from its likelihood
    form           that of known equations or other terms, as `form_record.py` describes
    closure        a turbulent field's random loads, from `closure.py`
    interval       the scaled time between the training samples

Two more hold samples of the data. They lie inside `example`, so that a user who deletes that still
passes on none.

    stretches      for `slope_errors.py`, where there is no covariance
    outside_basis  for `outside_basis.py`
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from quadkeras.certificates import Certificate, certify
from quadkeras.export.snapshot import Snapshot
from quadkeras.fitting.imposing import implying
from quadkeras.results.closure import Closure
from quadkeras.results.form_record import FormDraws, spread_of
from quadkeras.results.proven_draws import ProvenDraws
from quadkeras.results.random_paths import RandomPaths
from quadkeras.results.scaled import ScaledModel
from quadkeras.results.slope_errors import SlopeErrors
from quadkeras.results.spread import JointSpread, Spread, unpacked_covariance
from quadkeras.systems.driven import System
from quadkeras.utils.typing import Array

# The drawn systems of an ensemble have about this many coefficients in all. Beyond, draws share.
_DRAWN_COEFFICIENTS = 20_000
_LEAST_SYSTEMS = 4


def summarise(system: System, covariance: Array) -> dict[str, Any]:
    """Return the `covariance` of the nonzero coefficients as JSON, to be saved with the model.

    Each entry is divided by its two coefficients, so that it holds in any units.
    """
    values = system.coefficients[system.coefficients != 0]
    return {"relative_covariance": (covariance / np.outer(values, values)).tolist()}


class Uncertainty:
    """The uncertainty of one state of a model's weights. It keeps whatever was costly to find.

    Args:
        snapshot: the model.
        record: that of its fit. It is empty if the weights do not come from `solve`.
    """

    def __init__(self, snapshot: Snapshot, record: dict[str, Any]) -> None:
        self.snapshot = snapshot
        self.record = record
        samples = record.get("data", {}).get("samples", np.inf)
        values = samples * snapshot.observation.measured
        share = np.count_nonzero(snapshot.table) / values
        self.model = ScaledModel(snapshot, snapshot.observation, share)
        self._last_tables: dict[int, Array] = {}

    @cached_property
    def spread(self) -> Spread | None:
        """That of the coefficients, or None if the record holds nothing about it."""
        record = self.record
        table = self.model.system.coefficients
        keep = table != 0
        if "form" in record:
            return spread_of(record["form"], table.shape)
        if "uncertainty" in record:
            # The shape is given for a model without terms, whose list is empty.
            shape = (keep.sum(), keep.sum())
            relative = np.reshape(record["uncertainty"]["relative_covariance"], shape)
            return JointSpread(keep, relative * np.outer(table[keep], table[keep]))
        if "covariance" in record:
            return JointSpread(keep, unpacked_covariance(record["covariance"], keep.ravel()))
        return None if self._slope_errors is None else self._slope_errors.spread

    @cached_property
    def standard_errors(self) -> Array | None:
        """Those of the coefficients, in the user's units."""
        return None if self.spread is None else self.spread.standard_errors(self.model)

    @cached_property
    def drawn_model(self) -> ScaledModel:
        """The model with the noise that an ensemble adds.

        Without a likelihood, the drift is taken from the errors of long forecasts. For chaos those
        are mostly the growth of earlier errors, which the draws have anyway. So it is cut to what
        the model's single steps miss.
        """
        observation = self.snapshot.observation
        if self.closure is not None:
            return self.model
        if self._slope_errors is None or observation.noise.any() or observation.hidden:
            return self.model
        of_steps = self._slope_errors.drift * self.snapshot.scale**2 / self.snapshot.time_scale
        observation = replace(observation, drift=np.minimum(observation.drift, of_steps))
        return replace(self.model, user_observation=observation)

    @cached_property
    def closure(self) -> Closure | None:
        """The law of the random loads, if the fit has found one."""
        saved = self.record.get("closure")
        return None if saved is None else Closure.from_json(saved)

    def paths(
        self, model: ScaledModel, tables: Array, count: int, rng: np.random.Generator, **more: Any
    ) -> RandomPaths:
        """Return `count` draws of a `model` like `drawn_model`, with these coefficients."""
        return RandomPaths(model, tables, count, self.interval, rng, closure=self.closure, **more)

    @property
    def interval(self) -> float | None:
        """The scaled time between the training samples, if it is known."""
        return self.record.get("interval")

    def kept(self, name: str) -> Any:
        """Return one of the entries that hold samples of the data, or None if it is not there."""
        return (self.record.get("example") or {}).get(name)

    def sample(self, count: int, seed: int) -> list[System]:
        """Draw systems in the user's units, each of which has passed `certify`."""
        if self._draws is None:
            raise ValueError(
                "This model has no standard errors: its weights do not come from solve, an older "
                "release saved it, or its samples were deleted. Fit it again with solve."
            )
        rng = np.random.default_rng(seed)
        if self._keeps_rates:
            systems = FormDraws(self.record["form"], self.snapshot.system).attempts(count, rng)
        else:
            attempts = self._draws.attempts(count, rng, is_thorough=True)
            systems = map(self.model.unscaled_system, attempts)
        return list(islice(filter(self._is_proven, systems), count))

    def tables(self, count: int, seed: int) -> Array:
        """Return scaled coefficients `(systems, n, terms)` for `count` draws of an ensemble.

        They are just the fitted ones, if nothing is known of their uncertainty. So they are with a
        closure, which has been fitted to what just those miss.
        """
        fitted = self.model.system.coefficients
        if self.closure is not None or self._draws is None:
            return fitted[None]
        affordable = _DRAWN_COEFFICIENTS // max(int(np.count_nonzero(fitted)), 1)
        systems = min(count, max(affordable, _LEAST_SYSTEMS))
        # The first draws of a seed are the same however many follow.
        if len(self._last_tables.get(seed, ())) < systems:
            attempts = self._draws.attempts(systems, np.random.default_rng(seed), is_thorough=False)
            tables = np.array([system.coefficients for system in islice(attempts, systems)])
            self._last_tables = {seed: tables}
        return self._last_tables[seed][:systems]

    @cached_property
    def _slope_errors(self) -> SlopeErrors | None:
        stretches = self.kept("stretches")
        return None if stretches is None else SlopeErrors.of(self.model, stretches)

    @cached_property
    def _draws(self) -> ProvenDraws | None:
        if self.spread is None:
            return None
        # Moving a draw into a class would undo the structure of known equations.
        proof = Certificate("none") if self._keeps_rates else self._proof
        is_sparse = "uncertainty" in self.record or "form" in self.record
        return ProvenDraws(self.model, self.spread, proof, is_sparse)

    @property
    def _keeps_rates(self) -> bool:
        return "rates" in self.record.get("form", ())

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
