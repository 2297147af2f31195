"""The validator's verdict on the model that is returned: how well it replays whole runs."""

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
_RTOL = 1e-9
# But beside what a basis leaves out, this share of that is nothing.
_OF_FLOOR = 1e-4


@dataclass(frozen=True)
class Replay:
    """A forecaster of scaled runs that uses a solution just as its user would.

    It starts from each run's first sample if `raw`, and else from the smooth curve through noisy
    ones. Hidden states are estimated from the first few samples.
    """

    predictor: Predictor
    scaling: Scaling
    raw: bool = False

    def start(self, run: Run) -> Array:
        """In the system's own coordinates."""
        predictor = self.predictor
        if predictor.hidden:
            past = self.scaling.undo(run.x[: past_length(run, predictor.system.n)])
            return predictor.estimate(past, run.clock, **_drives(run))[0]
        y = self.scaling.undo(run.x[0] if self.raw and complete(run.x[0]) else run.guess[0])
        u = _inputs(run[:1].delayed(predictor.delay))
        return predictor.allowed(predictor.states_of(y, u if u is None else u[0]))

    def __call__(self, parts: Runs, rtol: float) -> list[Array]:
        predictor = self.predictor
        # The tolerance is a share of a state's size, and an offset may be most of that.
        rtol = max(rtol / max(abs(self.scaling.offset / self.scaling.scale).max(), 1.0), 1e-10)
        if predictor.watch or predictor.system._field.origin.any():
            # The search's quick integrator knows no guard, and keeps no offset's digits.
            try:
                found = [
                    predictor.path(self.start(p), p.clock, **_drives(p), rtol=rtol) for p in parts
                ]
            except SimulationError:
                return [np.full(part.x.shape, np.inf) for part in parts]
            return [self.scaling.states(y) for _, y in found]
        runs = [
            replace(p.delayed(predictor.delay), t=p.clock, smooth=self.start(p)[None])
            for p in parts
        ]
        paths = simulate(predictor.system, runs, rtol, MAX_STEPS)
        return [
            self.scaling.states(predictor.measured(z, _inputs(run)))
            for z, run in zip(paths, runs, strict=True)
        ]


def _inputs(run: Run) -> Array | None:
    signal = run.drive and run.drive.signal
    return signal(run.clock) if signal else None


def _drives(run: Run) -> dict[str, Any]:
    drive = run.drive
    return {"inputs": drive and drive.signal, "parameters": drive and drive.parameters}


@dataclass(frozen=True)
class Verdict:
    """Errors as shares of the motion, in the user's units.

    Attributes:
        level: the validator's horizon: 0 for whole runs, and more only for chaos.
        horizon: that, in scaled time.
        misfit: from the runs' first samples.
        smoothed: from the smooth curves through them, if they are noisy.
        balanced: likewise, but with states in different units counted alike.
        noise: the part of the misfit that no model can remove, and `floor` the basis's share of it.
        statistics: for chaos, how many deviations the long-run statistics are off, if too many.
    """

    validator: Validator
    level: int
    horizon: float
    misfit: float
    smoothed: float
    balanced: float
    noise: float
    floor: float
    statistics: float

    @classmethod
    def of(cls, replay: Replay, data: Prepared, decoding: Decoding) -> "Verdict":
        scaling, fitting = data.scaling, data.validator
        weights = scaling.mix * scaling.scale * scaling.reach / scaling.unit
        samples = fitting.samples and 2000
        validator = Validator(
            data.runs,
            data.held,
            data.runs,
            weights,
            longest=np.inf,
            count=1024,
            samples=samples,
            emphasised=False,
        )
        whole = decoding.final(replace(validator, held=[]))
        alike = decoding.final(replace(validator, weights=np.diag(scaling.weights)))
        validator = decoding.tested(validator)

        def at(level: int, statistics: float = 0.0) -> "Verdict":
            parts = whole.parts(level)[0]
            paths = raw = replay(parts, rtol := tolerance(whole, level, _RTOL))
            if data.rough and not replay.predictor.hidden:
                raw = replace(replay, raw=True)(parts, rtol)
            horizon = float(np.median([part.t[-1] - part.t[0] for part in parts]))
            errors = (
                whole.misfit(parts, raw),
                whole.misfit(parts, paths),
                alike.misfit(parts, paths),
            )
            return cls(
                validator,
                level,
                horizon,
                *errors,
                whole.noise(level),
                whole.floor(level),
                statistics,
            )

        found = at(0)
        if not validator.lost < found.misfit < np.inf or found.misfit <= 1.5 * found.noise:
            return found
        for level in range(1, len(validator.horizons)):
            shorter = at(level)
            if max(shorter.misfit, shorter.balanced) <= max(validator.lost, 1.5 * shorter.noise):
                statistics = _chaos(replay, data.runs, shorter.horizon)
                return found if statistics is None else replace(shorter, statistics=statistics)
        return found


def tolerance(validator: Validator, level: int, least: float) -> float:
    """The integrator's, for errors that are reported."""
    return float(np.clip(_OF_FLOOR * validator.floor(level), least, validator.resolution))


def _chaos(replay: Replay, runs: Runs, horizon: float) -> float | None:
    predictor, run = replay.predictor, longest(runs)
    scaling = replay.scaling.padded(predictor.system.n)
    system = scaling.scaled(predictor.system, layout_of(predictor.system))
    return chaos(system, run.delayed(predictor.delay), scaling.states(replay.start(run)), horizon)
