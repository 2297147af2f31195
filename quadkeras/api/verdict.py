"""How well the returned model reproduces the training runs in free simulation.

Errors are misfits: the root-mean-square error divided by the data's motion, which is their
root-mean-square distance from each run's own mean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quadkeras.api.decoding import Decoding
from quadkeras.api.preparing import Prepared
from quadkeras.fitting.chaos import chaos, longest
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Run, Runs, complete, past_length
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.validator import Validator
from quadkeras.results.predictor import Predictor
from quadkeras.systems import SimulationError
from quadkeras.systems.driven import layout_of
from quadkeras.systems.system import MAX_STEPS
from quadkeras.utils.typing import Array

# Chaos magnifies the integrator's error, which must not pass for the model's.
_TIGHT_RTOL = 1e-9
# The tolerance may rise to this share of the basis's projection error, which then hides it.
_RTOL_PER_PROJECTION_ERROR = 1e-4
# No tighter tolerance than this is asked of the integrator.
_SMALLEST_RTOL = 1e-10
# At most so many stretches are simulated, and so many samples of each are compared.
_MOST_STRETCHES = 1024
_MOST_SAMPLES = 2000
# A misfit of up to this multiple of the noise is explained by the noise.
_NOISE_FACTOR = 1.5


@dataclass(frozen=True)
class Replay:
    """A forecaster of scaled runs that simulates a solution just as its user would.

    Attributes:
        predictor: the solution's model, with its basis and its guard.
        scaling: the map between the scaled runs and the basis's coordinates.
        from_first_sample: start at each run's first sample, and not on the smooth curve through
            noisy ones. Hidden states are always estimated from the first few samples.
    """

    predictor: Predictor
    scaling: Scaling
    from_first_sample: bool = False

    def start(self, run: Run) -> Array:
        """Return the initial state for `run`, in the system's own coordinates."""
        predictor = self.predictor
        if predictor.hidden:
            count = past_length(run, predictor.system.n)
            past = self.scaling.undo(run.x[:count])
            return predictor.estimate(past, run.clock, **_drive_arguments(run))[0]

        use_sample = self.from_first_sample and complete(run.x[0])
        measured = self.scaling.undo(run.x[0] if use_sample else run.guess[0])
        inputs = _sampled_inputs(run[:1].delayed(predictor.delay))
        first_input = None if inputs is None else inputs[0]
        return predictor.allowed(predictor.states_of(measured, first_input))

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
        for part in parts:
            drives = _drive_arguments(part)
            try:
                _, measured = self.predictor.path(self.start(part), part.clock, **drives, rtol=rtol)
            except SimulationError:
                return [np.full(each.x.shape, np.inf) for each in parts]
            paths.append(self.scaling.states(measured))
        return paths

    def _with_quick_integrator(self, parts: Runs, rtol: float) -> list[Array]:
        predictor = self.predictor
        # `simulate` starts at the first row of `smooth`. This system is in the user's time.
        runs = [
            replace(part.delayed(predictor.delay), t=part.clock, smooth=self.start(part)[None])
            for part in parts
        ]
        paths = simulate(predictor.system, runs, rtol, MAX_STEPS)
        return [
            self.scaling.states(predictor.measured(path, _sampled_inputs(run)))
            for path, run in zip(paths, runs, strict=True)
        ]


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


@dataclass(frozen=True)
class Verdict:
    """The misfits of the returned model on its training runs, in the user's units.

    Attributes:
        validator: measures errors in those units, on held-out parts too.
        level: the index of the validator's horizon: 0 for whole runs, and more only for chaos.
        horizon: the median length of a simulated stretch, in scaled time.
        misfit: when simulations start at the runs' first samples.
        smoothed_misfit: when they start on the smooth curves through noisy samples.
        balanced_misfit: likewise, but with states in different units counted alike.
        noise: the part of the misfit that no model can remove.
        projection_error: the part of `noise` that is due to the basis.
        statistics_error: for chaos, how many standard deviations the long-run statistics are off.
            It is 0 if they agree well enough.
    """

    validator: Validator
    level: int
    horizon: float
    misfit: float
    smoothed_misfit: float
    balanced_misfit: float
    noise: float
    projection_error: float
    statistics_error: float = 0.0

    @property
    def worst_misfit(self) -> float:
        """The larger of the misfits in the user's units and in balanced ones."""
        return max(self.misfit, self.balanced_misfit)

    @classmethod
    def of(cls, replay: Replay, data: Prepared, decoding: Decoding) -> "Verdict":
        """Measure the model on whole runs, or on shorter stretches if the data are chaotic.

        No model can follow a long chaotic run. So if this one loses track, the longest horizon
        over which it keeps track counts, provided that the data and the model do show chaos.
        """
        validators = _validators(data, decoding)
        validator = validators.held_out
        over_whole_runs = _measure(replay, validators, level=0, noisy=data.rough)
        misfit = over_whole_runs.misfit
        loses_track = validator.lost < misfit < np.inf
        if not loses_track or misfit <= _NOISE_FACTOR * over_whole_runs.noise:
            return over_whole_runs

        for level in range(1, len(validator.horizons)):
            shorter = _measure(replay, validators, level, noisy=data.rough)
            if shorter.worst_misfit <= max(validator.lost, _NOISE_FACTOR * shorter.noise):
                statistics_error = _chaos_statistics_error(replay, data.runs, shorter.horizon)
                if statistics_error is None:
                    break
                return replace(shorter, statistics_error=statistics_error)
        return over_whole_runs


def tolerance(validator: Validator, level: int, least: float) -> float:
    """Return the integrator's relative tolerance for errors that are reported: `least` or more."""
    negligible = _RTOL_PER_PROJECTION_ERROR * validator.floor(level)
    return float(np.clip(negligible, least, validator.resolution))


@dataclass(frozen=True)
class _Validators:
    """Three ways to measure the returned model. Each sees it through a decoder.

    Attributes:
        held_out: in the user's units, through the decoder that was fitted without held-out parts.
        training: in the user's units, on the training runs alone.
        balanced: with states in different units counted alike.
    """

    held_out: Validator
    training: Validator
    balanced: Validator


def _validators(data: Prepared, decoding: Decoding) -> _Validators:
    scaling = data.scaling
    to_user_units = scaling.mix * scaling.scale * scaling.reach / scaling.unit
    validator = Validator(
        data.runs,
        data.held,
        data.runs,
        to_user_units,
        longest=np.inf,
        count=_MOST_STRETCHES,
        # 0 means all samples, which the estimation of hidden states needs.
        samples=_MOST_SAMPLES if data.validator.samples else 0,
        emphasised=False,
    )
    return _Validators(
        held_out=decoding.tested(validator),
        training=decoding.final(replace(validator, held=[])),
        balanced=decoding.final(replace(validator, weights=np.diag(scaling.weights))),
    )


def _measure(replay: Replay, validators: _Validators, level: int, noisy: bool) -> Verdict:
    """Simulate the training runs in stretches of the horizon `level`, and return the misfits."""
    training = validators.training
    parts = training.parts(level)[0]
    rtol = tolerance(training, level, _TIGHT_RTOL)

    from_smooth_starts = replay(parts, rtol)
    from_first_samples = from_smooth_starts
    if noisy and not replay.predictor.hidden:
        from_first_samples = replace(replay, from_first_sample=True)(parts, rtol)

    return Verdict(
        validator=validators.held_out,
        level=level,
        horizon=float(np.median([part.t[-1] - part.t[0] for part in parts])),
        misfit=training.misfit(parts, from_first_samples),
        smoothed_misfit=training.misfit(parts, from_smooth_starts),
        balanced_misfit=validators.balanced.misfit(parts, from_smooth_starts),
        noise=training.noise(level),
        projection_error=training.floor(level),
    )


def _chaos_statistics_error(replay: Replay, runs: Runs, horizon: float) -> float | None:
    """Return how far the model's long-run statistics are off, or None if there is no chaos."""
    predictor = replay.predictor
    run = longest(runs)
    scaling = replay.scaling.padded(predictor.system.n)
    system = scaling.scaled(predictor.system, layout_of(predictor.system))
    start = scaling.states(replay.start(run))
    return chaos(system, run.delayed(predictor.delay), start, horizon)
