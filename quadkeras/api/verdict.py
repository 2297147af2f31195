"""How well the returned model predicts its training runs, as far as those can be predicted.

Errors are misfits: the root-mean-square error divided by the data's motion, which is their
root-mean-square distance from each run's own mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quadkeras.algorithms.estimator.starts import sensor_noise
from quadkeras.api.decoding import Decoding
from quadkeras.api.preparing import Prepared
from quadkeras.api.replay import Forecasters
from quadkeras.api.valid_time import valid_steps
from quadkeras.fitting.chaos import chaos
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.horizon import ErrorGrowth, Horizon
from quadkeras.fitting.runs import Runs, longest, some_states, spread, typical_step
from quadkeras.fitting.settings import Settings
from quadkeras.fitting.validator import Forecaster, Validator
from quadkeras.systems.driven import layout_of
from quadkeras.systems.observation import Observation, deviations
from quadkeras.utils.typing import Array

UNRESOLVED = "unresolved motion"
# Chaos magnifies the integrator's error, which must not pass for the model's.
_TIGHT_RTOL = 1e-9
# The tolerance may rise to this share of the basis's projection error, which then hides it.
_RTOL_PER_PROJECTION_ERROR = 1e-4
# At most so many whole runs or shorter stretches are simulated, and so many samples compared.
# The largest models get no more runs than stretches.
_MOST_RUNS = 1024
_MOST_STRETCHES = 128
_MOST_SAMPLES = 2000
# The growth of errors is followed over this many entries of Jacobians, or samples if that is more,
# from the uncertainty of this many starts.
_JACOBIAN_ENTRIES = 2**20
_FEWEST_JACOBIANS = 512
_TYPICAL_STARTS = 8


@dataclass(frozen=True)
class HorizonRules:
    """When a model is judged on less than whole runs.

    Attributes:
        lost: a forecast has lost track once its misfit, beyond the noise, is above this.
        tiny_error: the horizon ends before an error of this share of the motion grows that far,
            together with the start's own and the disturbances.
        small_error: no fit is exact, so the horizon may be halved down to that of this error.
        noise_margin: a right model's misfit may be this many times the noise,
        expected_margin: and beyond the noise, this many times what is expected of it.
        persistence: beyond the noise, it must be below this share of a constant forecast's.
    """

    lost: float = 0.2
    tiny_error: float = 1e-4
    small_error: float = 0.02
    noise_margin: float = 1.2
    expected_margin: float = 1.5
    persistence: float = 0.7


_RULES = HorizonRules()


@dataclass(frozen=True)
class Verdict:
    """The misfits of the returned model on its training runs, in the user's units.

    Attributes:
        validator: measures errors in those units, on held-out parts too.
        level: the index of the validator's horizon: 0 for whole runs, and 1 if there is a `reason`.
        horizon: the median length of a simulated stretch, in scaled time.
        rtol: the integrator's relative tolerance.
        misfit: over that horizon, from estimated starts.
        balanced_misfit: likewise, but with states in different units counted alike.
        free_misfit: that of a free simulation of whole runs. At level 0 it is the `misfit`.
        noise: the part of the misfit that no model can remove.
        projection_error: the part of `noise` that is due to the basis.
        reason: why whole runs cannot be predicted: "chaos", "instability", "disturbances",
            "sensitivity" or "unresolved motion".
        statistics_error: for chaos, how many standard deviations the long-run statistics are off.
            It is 0 if they agree well enough, or if a closure is to see to them.
        valid_time: how long a forecast stays near the data, for chaos or with a closure.
    """

    validator: Validator
    level: int
    horizon: float
    rtol: float
    misfit: float
    balanced_misfit: float
    free_misfit: float
    noise: float
    projection_error: float
    reason: str | None = None
    statistics_error: float = 0.0
    valid_time: float | None = None

    @property
    def worst_misfit(self) -> float:
        """The larger of the misfits in the user's units and in balanced ones."""
        return max(self.misfit, self.balanced_misfit)

    @classmethod
    def of(cls, forecasters: Forecasters, decoding: Decoding) -> "Verdict":
        """Measure the model on whole runs, or over the horizon at which they can be predicted.

        The shorter horizon counts only if the model loses track of whole runs, its own growth of
        errors says that it must, it predicts well up to there, and the data bear out the reason.
        """
        data = forecasters.data
        validator = _in_user_units(data)
        whole = _Trial.of(forecasters.replay, forecasters, decoding, validator, level=0)
        if whole.keeps_track(_RULES.lost):
            return whole.verdict
        with surviving():
            verdict = _at_shorter_horizon(forecasters, decoding, validator, whole)
            if verdict is None and forecasters.may_have_closure:
                verdict = _while_valid(forecasters, decoding, validator, whole)
            return verdict or whole.verdict
        return whole.verdict


def _while_valid(
    forecasters: Forecasters, decoding: Decoding, validator: Validator, whole: "_Trial"
) -> Verdict | None:
    """Return the verdict on a model whose closure keeps it in motion, if it foretells anything."""
    is_forced = forecasters.data.is_forced
    steps = valid_steps(forecasters)
    if steps >= validator.horizons[0] or (steps <= 1 and not is_forced):
        return None
    shortened = replace(validator, steps=(validator.horizons[0], steps), count=_MOST_STRETCHES)
    trial = _Trial.of(forecasters.returned, forecasters, decoding, shortened, level=1)
    return replace(
        trial.verdict,
        free_misfit=whole.verdict.misfit,
        reason="disturbances" if is_forced else UNRESOLVED,
        valid_time=steps * typical_step(forecasters.data.runs),
    )


def _at_shorter_horizon(
    forecasters: Forecasters, decoding: Decoding, validator: Validator, whole: "_Trial"
) -> Verdict | None:
    """Return the verdict on a model that loses track of `whole` runs, if it has an excuse."""
    limit = _predictable(forecasters)
    if limit is None:
        return None
    shorter = _longest_good_trial(forecasters, decoding, validator, limit)
    if shorter is None:
        return None

    verdict = replace(shorter.verdict, free_misfit=whole.verdict.misfit)
    if not limit.is_sensitive:
        return replace(verdict, reason="disturbances")
    statistics_error = _chaos_statistics_error(forecasters)
    if statistics_error is not None:
        valid_time = valid_steps(forecasters) * typical_step(forecasters.data.runs)
        return replace(
            verdict, reason="chaos", statistics_error=statistics_error, valid_time=valid_time
        )
    if _may_be_held_by_feedback(forecasters, whole):
        return replace(verdict, reason="instability")
    # A form's residuals are those of whole windows, so passing their tests speaks for it too.
    outcome = forecasters.outcome
    if outcome.is_form and outcome.findings == [] and np.isfinite(whole.verdict.misfit):
        return replace(verdict, reason="sensitivity")
    return None


def _in_user_units(data: Prepared) -> Validator:
    """Return the validator of whole runs and held-out parts, in the user's units."""
    scaling = data.scaling
    settings = Settings.of(data.runs[0].layout)
    # A large model cannot follow turbulence for long, and simulating all of it is costly.
    is_cut = data.validator.is_turbulent and not settings.second_order
    return Validator(
        data.runs,
        data.held,
        data.runs,
        scaling.mix * scaling.scale * scaling.reach / scaling.unit,
        longest=data.validator.longest if is_cut else np.inf,
        count=_MOST_RUNS if settings.thorough and not is_cut else _MOST_STRETCHES,
        samples=_MOST_SAMPLES,
        emphasised=False,
    )


@dataclass(frozen=True)
class _Trial:
    """Forecasts of the training runs at one horizon.

    Attributes:
        verdict: their misfits.
        parts: the stretches, with `paths` their forecasts.
        balanced: measures them with states in different units counted alike.
        observation: with the noise that was fitted, if any was.
    """

    verdict: Verdict
    parts: Runs
    paths: list[Array]
    balanced: Validator
    observation: Observation | None

    @cached_property
    def balanced_noise(self) -> float:
        """The noise in the balanced measure."""
        return _noise(self.balanced, self.verdict.level, self.observation)

    @classmethod
    def of(
        cls,
        forecast: Forecaster,
        forecasters: Forecasters,
        decoding: Decoding,
        validator: Validator,
        level: int,
    ) -> "_Trial":
        """Forecast the training runs in stretches of the `validator`'s horizon `level`."""
        training = decoding.final(replace(validator, held=[]))
        weights = np.diag(forecasters.data.scaling.weights)
        balanced = decoding.final(replace(validator, held=[], weights=weights))
        parts = training.parts(level)[0]
        negligible = _RTOL_PER_PROJECTION_ERROR * training.floor(level)
        rtol = float(np.clip(negligible, _TIGHT_RTOL, validator.resolution))
        if forecasters.may_have_closure:  # What the basis misses grows just as fast.
            rtol = validator.resolution
        paths = forecast(parts, rtol)

        observation = forecasters.fitted_noise
        misfit = training.misfit(parts, paths)
        verdict = Verdict(
            validator=validator,
            level=level,
            horizon=float(np.median([part.t[-1] - part.t[0] for part in parts])),
            rtol=rtol,
            misfit=misfit,
            balanced_misfit=balanced.misfit(parts, paths),
            free_misfit=misfit,
            # The noise is only an estimate, and a model that does better shows it to be too high.
            noise=min(_noise(training, level, observation), misfit),
            projection_error=min(training.floor(level), misfit),
        )
        return cls(verdict, parts, paths, balanced, observation)

    def keeps_track(self, allowed: float) -> bool:
        """Say whether the misfits, beyond the noise, are at most `allowed` in both measures."""
        verdict = self.verdict
        if verdict.worst_misfit <= allowed:
            return True
        pairs = [(verdict.misfit, verdict.noise), (verdict.balanced_misfit, self.balanced_noise)]
        margin = _RULES.noise_margin
        return all(misfit <= np.hypot(allowed, margin * noise) for misfit, noise in pairs)

    def beats_persistence(self) -> bool:
        """Say whether the forecasts are clearly better than staying at their starts."""
        constants = [np.broadcast_to(path[0], path.shape) for path in self.paths]
        squared_noise = self.balanced_noise**2
        of_constants = self.balanced.misfit(self.parts, constants) ** 2 - squared_noise
        of_model = self.verdict.balanced_misfit**2 - squared_noise
        return of_model < _RULES.persistence**2 * of_constants


def _noise(validator: Validator, level: int, observation: Observation | None) -> float:
    """Return the misfit of the true states: by the fitted noise, or else by the smooth curves."""
    if observation is None:
        return validator.noise(level)
    parts = validator.parts(level)[0]
    noise = sensor_noise(observation)
    return validator.misfit(parts, [np.nan_to_num(part.x) + noise for part in parts])


class _Limit(NamedTuple):
    """Why whole runs cannot be predicted, and how far ahead they can.

    Attributes:
        horizon: that of an exact model, with the error that is expected there.
        fewest_steps: the horizon of a model that is slightly off.
        is_sensitive: whether the error of a start alone grows too large. If not, disturbances do.
    """

    horizon: Horizon
    fewest_steps: int
    is_sensitive: bool


def _predictable(forecasters: Forecasters) -> _Limit | None:
    """Return the limit of prediction if the model is right, or None if whole runs are within it."""
    data = forecasters.data
    estimating = forecasters.replay.estimating
    system = estimating.system
    runs = estimating.along(data.runs, max(_JACOBIAN_ENTRIES // system.n**2, _FEWEST_JACOBIANS))
    observation = estimating.observation
    drift = np.zeros(system.n) if observation is None else observation.drift
    weights = data.scaling.weights / np.sqrt(data.validator.motion)
    if observation is not None and observation.readout is not None:  # No state stands for a sensor.
        weights = 1 / (np.sqrt(system.n) * deviations(observation))
    growth = ErrorGrowth.of(system, runs, drift, weights)

    run = longest(data.runs)
    stretches = [run[row:] for row in spread(len(run), _TYPICAL_STARTS + 2)[1:-1]]
    start = estimating.start_covariance(stretches or [run])
    variances = np.diag(some_states(runs).var(axis=0))
    tiny = _RULES.tiny_error**2 * variances
    horizon = growth.horizon(start + tiny, _RULES.lost)
    if horizon is None:
        return None

    # Disturbances blur the start too, which must not pass for the system's own sensitivity.
    own_error = tiny if drift.any() else start + tiny
    is_sensitive = growth.horizon(own_error, _RULES.lost, disturbed=False) is not None
    if_inexact = growth.horizon(start + _RULES.small_error**2 * variances, _RULES.lost) or horizon
    return _Limit(horizon, if_inexact.steps, is_sensitive)


def _longest_good_trial(
    forecasters: Forecasters, decoding: Decoding, validator: Validator, limit: _Limit
) -> _Trial | None:
    """Return the longest forecasts within the `limit` that are good, or None if none are."""
    whole_steps = validator.horizons[0]
    # Disturbances may be so strong that even the shortest horizon has a larger error.
    expected = limit.horizon.error
    allowed = _RULES.expected_margin * expected if expected > _RULES.lost else _RULES.lost
    steps = limit.horizon.steps
    while steps >= limit.fewest_steps:
        if steps < whole_steps:
            shortened = replace(validator, steps=(whole_steps, steps), count=_MOST_STRETCHES)
            trial = _Trial.of(forecasters.returned, forecasters, decoding, shortened, level=1)
            if trial.keeps_track(allowed) and trial.beats_persistence():
                return trial
        steps //= 2
    return None


def _chaos_statistics_error(forecasters: Forecasters) -> float | None:
    """Return how far the model's long-run statistics are off, or None if there is no chaos."""
    if forecasters.may_have_closure:  # Its drawn runs are tested, so this costly test is spared.
        return 0.0
    predictor = forecasters.predictor
    run = longest(forecasters.data.runs)
    scaling = forecasters.data.scaling.padded(predictor.system.n)
    system = scaling.scaled(predictor.system, layout_of(predictor.system))
    start = scaling.states(forecasters.replay.starts([run])[0])
    if predictor.readout is not None:  # The estimated states stand in for the data.
        (run,) = forecasters.replay.estimating.along([run], len(run))
    return chaos(system, run.delayed(predictor.delay), start)


def _may_be_held_by_feedback(forecasters: Forecasters, whole: _Trial) -> bool:
    """Say whether the record may be that of an unstable plant, and the instability not the model's.

    Only inputs can hold such a plant, and no linear model could then replay the record either.
    """
    if not whole.parts[0].layout.inputs:
        return False
    balanced = whole.balanced
    for forecast in forecasters.linear():
        paths = forecast(whole.parts, balanced.resolution)
        if balanced.misfit(whole.parts, paths) <= np.hypot(balanced.telling, whole.balanced_noise):
            return False
    return True
