"""The forecasters by which a fit is judged: the returned model, the tested one and a linear one."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.starts import Estimating
from quadkeras.algorithms.task import Fit
from quadkeras.api.outcome import Outcome
from quadkeras.api.preparing import Prepared
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.linear import linear_model, without_growth
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Run, Runs, some_states
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.statistics import statistics_of
from quadkeras.fitting.validator import Forecaster
from quadkeras.results.predictor import Predictor
from quadkeras.systems import SimulationError
from quadkeras.systems.driven import System, field_of, layout_of
from quadkeras.systems.observation import Observation
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array

# No tighter tolerance than this is asked of the integrator.
_SMALLEST_RTOL = 1e-10
# A run may start far from where it stays, so the prior's variance is this many times the data's.
_WIDER_PRIOR = 100.0
# With hidden states, the linear model is regressed on their estimates at this many samples.
_REGRESSED_SAMPLES = 5000


class _Place(NamedTuple):
    """Which samples of which run a part is."""

    run: int
    first_time: float
    last_time: float
    samples: int


@dataclass(frozen=True, eq=False)
class Replay:
    """A forecaster of scaled runs that simulates a solution just as its user would.

    Attributes:
        predictor: the solution's model, with its basis and its guard.
        scaling: the map between the scaled runs and the basis's coordinates.
        estimating: the same model in scaled units, which gives the starts.
    """

    predictor: Predictor
    scaling: Scaling
    estimating: Estimating
    # Each finite path so far, with its tolerance. A run that is held out whole is replayed twice.
    _known: dict[_Place, tuple[float, Array]] = field(default_factory=dict, init=False, repr=False)

    def starts(self, parts: Runs) -> Array:
        """Return the initial states `(parts, n)`, in the system's own coordinates."""
        n = self.predictor.system.n
        scaled = self.estimating.starts(parts)[:, :n]  # Any further states are loads.
        return self.predictor.allowed(self.scaling.padded(n).undo(scaled))

    def __call__(self, parts: Runs, rtol: float) -> list[Array]:
        """Simulate each part, and return its scaled measurements. Divergence gives infinities."""
        places = [_Place(part.index, part.clock[0], part.clock[-1], len(part)) for part in parts]
        if all(place in self._known and self._known[place][0] <= rtol for place in places):
            return [self._known[place][1] for place in places]
        paths = self._simulated(parts, rtol)
        for place, path in zip(places, paths, strict=True):
            if np.isfinite(path[-1]).all():
                self._known[place] = (rtol, path)
        return paths

    def _simulated(self, parts: Runs, rtol: float) -> list[Array]:
        # The tolerance is a share of a state's size, and an offset may be most of that.
        relative_offset = abs(self.scaling.offset / self.scaling.scale).max()
        rtol = max(rtol / max(relative_offset, 1.0), _SMALLEST_RTOL)

        # The search's quick integrator knows no guard, and keeps no offset's digits.
        if self.predictor.watch or self.predictor.system._field.origin.any():
            return self._with_full_integrator(parts, rtol)
        return self._with_quick_integrator(parts, rtol)

    def _with_full_integrator(self, parts: Runs, rtol: float) -> list[Array]:
        paths = []
        for part, start in zip(parts, self.starts(parts), strict=True):
            drives = _drive_arguments(part)
            try:
                _, measured = self.predictor.path(start, part.clock, **drives, rtol=rtol)
            except SimulationError:
                return [np.full(each.x.shape, np.inf) for each in parts]
            paths.append(self.scaling.states(measured))
        return paths

    def _with_quick_integrator(self, parts: Runs, rtol: float) -> list[Array]:
        predictor = self.predictor
        if layout_of(predictor.system).functions:
            return self._in_scaled_units(parts, rtol)
        # `simulate` starts at the first row of `smooth`. This system is in the user's time.
        runs = [
            replace(part.delayed(predictor.delay), t=part.clock, smooth=start[None])
            for part, start in zip(parts, self.starts(parts), strict=True)
        ]
        paths = simulate(predictor.system, runs, rtol, MAX_STEPS)
        return [
            self.scaling.states(predictor.measured(path, _sampled_inputs(run)))
            for path, run in zip(paths, runs, strict=True)
        ]

    def _in_scaled_units(self, parts: Runs, rtol: float) -> list[Array]:
        """Simulate the scaled system, since the steps for functions need states of size 1."""
        layout = layout_of(self.predictor.system)
        units = self.scaling.padded(layout.n)
        system = units.scaled(self.predictor.system, layout)
        starts = units.states(self.starts(parts))
        runs = [replace(part, smooth=x[None]) for part, x in zip(parts, starts, strict=True)]
        paths = simulate(system, runs, rtol, MAX_STEPS)
        return [
            self.scaling.states(self.predictor.measured(units.undo(path), _sampled_inputs(run)))
            for path, run in zip(paths, runs, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Forecasters:
    """Makes the forecasters of one fit, which all find their starts in the same way.

    Attributes:
        predictor: the solution's model.
        data: as they were fitted.
        outcome: what the search found.
    """

    predictor: Predictor
    data: Prepared
    outcome: Outcome

    @property
    def fitted_noise(self) -> Observation | None:
        """The noise that the likelihood has chosen, unless it may stand in for a model's error."""
        is_suspect = any(finding.blames_form for finding in self.outcome.findings or ())
        return None if is_suspect else self.outcome.observation

    @property
    def may_have_closure(self) -> bool:
        """Whether the data are randomly forced, or a turbulent field's without hidden states."""
        if self.data.is_forced:
            return True
        observation = self.outcome.fit.observation
        is_direct = observation is None or observation.is_direct
        return self.predictor.basis.reduces and is_direct and self.data.validator.is_turbulent

    @cached_property
    def replay(self) -> Replay:
        """The returned model in free simulation."""
        return Replay(self.predictor, self.data.scaling, self._estimating(self.outcome.fit))

    @property
    def returned(self) -> Forecaster:
        """The returned model's best forecasts. Unlike `replay`, they carry on a start's load."""
        estimating = self.replay.estimating
        has_load = estimating.system.n > self.predictor.system.n
        return estimating if has_load else self.replay

    @cached_property
    def tested(self) -> Forecaster | None:
        """The fit that has not seen the held-out parts, if there is one."""
        tested = self.outcome.tested
        if tested is None or not self.data.held:
            return None
        return tested.forecast if self._rival.observation is None else self._rival

    def linear(self) -> Iterator[Forecaster]:
        """Yield linear models of the data that were not held out, of which the best is to count.

        They start where the tested fit does. A regression on the slopes of a nonlinear system may
        give a slight growth, which would make it an unfairly poor rival, so that is also removed.
        """
        if self.outcome.linear is not None:
            yield self.outcome.linear
            if self.outcome.is_form:
                return
        rival = self._rival
        for system in self._linear_systems():
            yield partial(rival.forecast_with, system)
            damped = without_growth(system, self._mean_state)
            if damped is not None:
                yield partial(rival.forecast_with, damped)

    def _linear_systems(self) -> list[System]:
        """Regress on the data's slopes if all states are measured; with noise, on the fit's too.

        The latter are free of noise, and give the fit itself if that is linear.
        """
        rival = self._rival
        kept = self.data.kept
        is_direct = rival.observation is None or rival.observation.is_direct
        if self.outcome.is_form:  # Its terms are not those of the runs.
            runs = [_with_rates(rival.system, run) for run in rival.along(kept, _REGRESSED_SAMPLES)]
            of_data = [linear_model(Regression.of(kept))] if is_direct else []
            return [linear_model(Regression.of(runs)), *of_data]
        if not is_direct:
            regression = Regression.of(rival.along(kept, _REGRESSED_SAMPLES))
            return [linear_model(regression, like=rival.system)]
        training = self.outcome.task.training
        regression = training.regression if training.runs is kept else Regression.of(kept)
        if self.data.rough or rival.observation is not None:
            return [linear_model(regression, like=rival.system), linear_model(regression)]
        return [linear_model(regression)]

    @cached_property
    def _rival(self) -> Estimating:
        """The tested fit, or else the returned one."""
        return self._estimating(self.outcome.tested or self.outcome.fit)

    @property
    def _mean_state(self) -> Array:
        observation = self._rival.observation
        return some_states(self.data.kept).mean(axis=0) if observation is None else observation.mean

    def _estimating(self, fit: Fit) -> Estimating:
        observation = self._observation(fit)
        found = Estimating.of(fit.system, observation, self.data.runs, self.outcome.is_disturbed)
        return replace(found, fitted_states=fit.fitted_states)

    def _observation(self, fit: Fit) -> Observation | None:
        """Return how a fit's states show in the data, or None if they are the clean samples."""
        own = fit.observation
        fitted = self.fitted_noise
        if own is not None and not own.is_direct:
            if fitted is None:
                return own
            # The hidden states' coordinates are this fit's own.
            return replace(
                fitted,
                feedthrough=own.feedthrough,
                delay=own.delay,
                mean=own.mean,
                covariance=own.covariance,
                readout=own.readout,
            )
        if fitted is None and not self.data.rough:
            return None
        known = fitted or self._statistics
        if known.relative is not None:  # Its size follows from the prior.
            return known
        return replace(known, covariance=_WIDER_PRIOR * known.covariance)

    @cached_property
    def _statistics(self) -> Observation:
        return statistics_of(self.data.runs)


def _with_rates(system: System, run: Run) -> Run:
    """Return a scaled run of all states, with the rates of `system` as its slopes."""
    drives = None if run.drive is None else run.drive.at(run.clock)
    return replace(run, slopes=field_of(system).rates(run.x, drives))


def _sampled_inputs(run: Run) -> Array | None:
    """Return the inputs at the run's samples, in the user's units, or None if it has none."""
    if run.drive is None or run.drive.signal is None:
        return None
    return run.drive.signal(run.clock)


def _drive_arguments(run: Run) -> dict[str, Any]:
    """Return the run's inputs and parameters as keyword arguments for a `Predictor`."""
    if run.drive is None:
        return {"inputs": None, "parameters": None}
    return {"inputs": run.drive.signal, "parameters": run.drive.parameters}
