"""Blocked cross-validation: each part of a record is held out in turn, and forecast.

One held-out stretch can favour a model by luck. Four seldom do. The models that are fitted without
each of them also show, by how far they differ on other inputs, how much the data leave open.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quadkeras.fitting.runs import Run, Runs, past_length
from quadkeras.fitting.validator import Forecaster
from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array

FOLDS = 4
# A block's first samples give its start, and are not scored: as many as this order needs.
MOST_STATES = 12
# A block has at least this many samples.
_LEAST_BLOCK = 16
# An input is cut into this many pieces to be reshuffled, and its swings grow by this factor.
_PIECES = 16
_STRONGER = 1.2
_RTOL = 1e-6
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What the models of the folds show. Errors are shares of the scaled data's motion.

    Attributes:
        error: the geometric mean of the held-out blocks' errors.
        residuals: for each block, `(samples, r)`, the measurements less the forecast.
        replies: `(folds, samples, r)`, each model's forecast under reshuffled inputs.
    """

    error: float
    residuals: list[Array]
    replies: Array

    def distance(self, reply: Array) -> float:
        """Return how far a `reply` lies from the median one, as a share of that one's motion."""
        median = np.median(self.replies, axis=0)
        motion = max(median.var(axis=0).sum(), 1.0)
        squares = np.mean(np.sum((reply - median) ** 2, axis=1)) / motion
        return float(np.sqrt(squares)) if np.isfinite(squares) else np.inf

    @cached_property
    def distances(self) -> Array:
        """That of each fold's model."""
        return np.array([self.distance(reply) for reply in self.replies])

    @property
    def disagreement(self) -> float:
        """The root mean square of the `distances`."""
        return float(np.sqrt(np.mean(self.distances**2)))


@dataclass(frozen=True, eq=False)
class Folds:
    """Scaled runs with inputs, split in several ways.

    Attributes:
        kept: for each fold, the parts to fit.
        held: for each fold, the blocks to forecast.
        reshuffled: the longest run, under other inputs of the same kind.
    """

    kept: list[list[Run]]
    held: list[list[Run]]
    reshuffled: Run

    @classmethod
    def of(cls, runs: Runs, rng: np.random.Generator) -> "Folds | None":
        """Hold out whole runs if there are enough, and else blocks. None if there are too few."""
        usable = [run for run in runs if len(run) >= _LEAST_BLOCK]
        if not usable:
            return None
        longest = max(usable, key=len)
        is_by_run = len(usable) >= FOLDS and len(longest) <= sum(map(len, usable)) / (FOLDS - 1)
        if not is_by_run and len(longest) < FOLDS * _LEAST_BLOCK:
            return None
        split = _between_runs if is_by_run else _within_runs
        kept, held = zip(*(split(usable, fold) for fold in range(FOLDS)), strict=True)
        return cls(list(kept), list(held), _reshuffled(longest, rng))

    def validate(self, forecasters: Sequence[Forecaster]) -> CrossValidation:
        """Score the models that were fitted to the `kept` parts, one for each fold."""
        errors = []
        residuals = []
        for forecast, blocks in zip(forecasters, self.held, strict=True):
            paths = forecast(blocks, _RTOL)
            own = [_residuals(block, path) for block, path in zip(blocks, paths, strict=True)]
            errors.append(np.sqrt(np.nanmean(np.concatenate(own) ** 2, axis=0).sum()))
            residuals += own
        error = np.exp(np.mean(np.log(np.add(errors, _TINY))))
        replies = np.array([self.reply(forecast) for forecast in forecasters])
        return CrossValidation(float(np.nan_to_num(error, nan=np.inf)), residuals, replies)

    def reply(self, forecast: Forecaster) -> Array:
        """Return a model's forecast under the reshuffled inputs."""
        return forecast([self.reshuffled], _RTOL)[0]


def _residuals(block: Run, path: Array) -> Array:
    """Return those after the block's start. They are NaN only where nothing was measured."""
    residuals = block.x - np.where(np.isfinite(path), path, np.inf)
    return residuals[past_length(block, MOST_STATES) :]


def _between_runs(runs: Runs, fold: int) -> tuple[list[Run], list[Run]]:
    kept = [run for k, run in enumerate(runs) if k % FOLDS != fold]
    return kept, list(runs[fold::FOLDS])


def _within_runs(runs: Runs, fold: int) -> tuple[list[Run], list[Run]]:
    kept = []
    held = []
    for run in runs:
        if len(run) < FOLDS * _LEAST_BLOCK:
            kept.append(run)
            continue
        begin = fold * len(run) // FOLDS
        end = (fold + 1) * len(run) // FOLDS
        kept += [part for part in (run[:begin], run[end:]) if len(part)]
        held.append(run[begin:end])
    return kept, held


def _reshuffled(run: Run, rng: np.random.Generator) -> Run:
    """Return `run` with the pieces of its inputs in another order, and a little stronger.

    The samples that give its start keep their inputs. The later measurements mean nothing.
    """
    assert run.drive is not None and run.drive.signal is not None
    signal = run.drive.signal
    values = signal(run.clock)
    past = past_length(run, MOST_STATES)
    pieces = np.array_split(values[past:], _PIECES)
    later = np.concatenate([pieces[k] for k in rng.permutation(_PIECES)])
    mean = values.mean(axis=0)
    values = np.vstack([values[:past], mean + _STRONGER * (later - mean)])
    shuffled = Signal(values, run.clock, "hold" if signal.hold else "linear")
    return replace(run, drive=replace(run.drive, signal=shuffled))
