"""The forecasters by which a fit is judged: the returned model, the tested one and a linear one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from quadkeras.systems.observation import Observation
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array

# No tighter tolerance than this is asked of the integrator.
_SMALLEST_RTOL = 1e-10
# A run may start far from where it stays, so the prior's variance is this many times the data's.
_WIDER_PRIOR = 100.0
# With hidden states, the linear model is regressed on their estimates at this many samples.
_REGRESSED_SAMPLES = 5000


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

    def starts(self, parts: Runs) -> Array:
        """Return the initial states `(parts, n)`, in the system's own coordinates."""
        n = self.predictor.system.n
        scaled = self.estimating.starts(parts)[:, :n]  # Any further states are loads.
        return self.predictor.allowed(self.scaling.padded(n).undo(scaled))

    def __call__(self, parts: Runs, rtol: float) -> list[Array]:
        """Simulate each part, and return its scaled measurements. Divergence gives infinities."""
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
        estimating = self._estimating(tested)
        return tested.forecast if estimating.observation is None else estimating

    def linear(self) -> Iterator[Forecaster]:
        """Yield a linear model of the data that were not held out; if it grows, one that does not.

        A regression on the slopes of a nonlinear system may give a slight growth, which would make
        it an unfairly poor rival.
        """
        fit = self.outcome.tested or self.outcome.fit
        runs = self.data.kept
        training = self.outcome.task.training
        if fit.observation is not None and not fit.observation.is_direct:
            unloaded = Estimating.of(fit.system, fit.observation, runs, is_disturbed=False)
            runs = unloaded.along(runs, _REGRESSED_SAMPLES)
        regression = training.regression if runs is training.runs else Regression.of(runs)

        system = linear_model(regression)
        yield self._estimating(replace(fit, system=system))
        damped = without_growth(system, some_states(runs).mean(axis=0))
        if damped is not None:
            yield self._estimating(replace(fit, system=damped))

    def _estimating(self, fit: Fit) -> Estimating:
        observation = self._observation(fit)
        return Estimating.of(fit.system, observation, self.data.runs, self.outcome.is_disturbed)

    def _observation(self, fit: Fit) -> Observation | None:
        """Return how a fit's states show in the data, or None if they are the clean samples."""
        own = fit.observation
        fitted = self.outcome.observation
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
