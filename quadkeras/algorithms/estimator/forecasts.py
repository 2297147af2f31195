"""Quick forecasts for the validator, by the estimator's own kernels."""

from dataclasses import replace
from functools import partial

import numpy as np

from quadkeras.algorithms.estimator.kernels import accurate_step, paths
from quadkeras.algorithms.estimator.linearised import Linearised
from quadkeras.algorithms.estimator.objective import Objective, prior_of
from quadkeras.fitting.free_runs import simulate
from quadkeras.fitting.runs import Run, Runs, past_length, some_states
from quadkeras.fitting.validator import Forecaster
from quadkeras.fitting.windows import Windows, assemble
from quadkeras.systems.driven import System
from quadkeras.systems.filtering import likeliest
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

_ROUNDS = 3


def forecaster(system: System, observation: Observation | None) -> Forecaster:
    """Adaptive steps from the first samples; with an `observation`, RK4 from estimated states."""
    if observation is None:
        return partial(simulate, system)
    return partial(_forecast, system, observation)


def _forecast(system: System, seen: Observation, parts: Runs, _: float) -> list[Array]:
    late = {
        drive: part.delayed(seen.delay).drive for drive, part in {p.drive: p for p in parts}.items()
    }
    runs = [replace(part, drive=late[part.drive]).padded(system.n) for part in parts]
    # Half the step of training, so that a fit which leans on RK4's error is found out.
    step = accurate_step(system, likeliest(seen, some_states(parts)), 1e-3) / 2
    lengths = [past_length(run, system.n) for run in runs]
    past = _whole([run[:length] for run, length in zip(runs, lengths, strict=True)], 2 * step)
    guesses = likeliest(seen, past.starts[:, : seen.measured], past.inputs[:, 0])
    starts = _starts(system, seen, past._replace(starts=guesses))
    windows = _whole(runs, step)._replace(starts=starts)
    found = paths(system, windows)[..., : seen.measured] + windows.inputs @ seen.feedthrough.T
    return [path[: len(run)] for path, run in zip(found, runs, strict=True)]


def _whole(runs: list[Run], max_step: float) -> Windows:
    """A window a run, with a leg for each sample. The first has no length."""
    rows = np.append(0, np.arange(max(map(len, runs))))[None]
    windows = assemble([(run, np.minimum(rows, len(run) - 1)) for run in runs], max_step, most=64)
    windows.targets[:, 0] = [run.x[0] for run in runs]
    return windows


def _starts(system: System, seen: Observation, past: Windows) -> Array:
    """The likeliest start of each window, by Gauss–Newton steps on the starts alone."""
    alone = np.zeros(len(past.starts), bool)
    objective = Objective(past, alone, seen.measured, prior=prior_of(seen))
    objective.weights = objective.known / np.pad(
        seen.noise + objective.weighting.least_noise, (0, seen.hidden), "edge"
    )
    objective.feedthrough = seen.feedthrough

    def costs(starts: Array, errors: Array) -> Array:
        prior = np.sum(objective.pull(starts) * (starts - seen.mean), axis=1)
        return np.sum((objective.weights * errors) ** 2, axis=(1, 2)) + prior

    for _ in range(_ROUNDS):
        now = objective.errors(objective.at(system))
        try:
            moved, errors = Linearised(objective, system, np.empty(0, int), now).moved(system)
        except (np.linalg.LinAlgError, ValueError):  # it diverges, as the forecast will show
            break
        better = costs(moved.starts, errors[0]) < 0.99 * costs(objective.starts, now[0])
        if not better.any():
            break
        objective.starts = np.where(better[:, None], moved.starts, objective.starts)
    return objective.starts
