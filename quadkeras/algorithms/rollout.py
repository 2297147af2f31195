"""Roll-out training."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.stages import Stage
from quadkeras.algorithms.task import FAR_BEHIND, GOOD_FIT, Fit, Task, Trial
from quadkeras.algorithms.watch import Watch
from quadkeras.fitting.admm import is_large
from quadkeras.fitting.nearest import is_small
from quadkeras.fitting.runs import typical_step
from quadkeras.utils.arguments import non_negative, whole

# A model's own errors push it off the data, so it must return from a few times as far.
_PUSH_OVER_MISFIT = 4.0
_LEAST_PUSH, _MOST_PUSH = 1e-4, 0.02
# Perturbed training buys robustness that a held-out part may be too short to show.
_WORTH_OF_ROBUSTNESS = 1.3
_PERTURBING_WINS, _PERTURBED_PATIENCE = 0.5, 2
# Long windows fix the frequencies, which a short held-out part hardly tests.
_WORTH_OF_LENGTH = 1.5
_LONGEST_FOR_ADAM = 64
# Adam's own jitter is larger than this error.
_FINEST_FOR_ADAM = 3e-4


@dataclass(frozen=True)
class RollOut(Algorithm):
    """Training on forecasts of lengthening windows, with and without perturbed starts.

    It runs through `model.fit`: damped Gauss–Newton up to 14 states, and Adam beyond. It returns
    the model that forecasts the held-out data best, which may be the one it started from. First in
    a chain, it starts from `ConvexStart()`.

    Args:
        windows: the windows' lengths, in samples. By default they grow fourfold from the data's
            time scale up to the horizon of the held-out forecasts.
        perturbation: the noise on each component of a window's start, as a share of its norm. By
            default both none and a multiple of the model's misfit are tried.
    """

    windows: Sequence[int] | None = None
    perturbation: float | None = None

    def __post_init__(self) -> None:
        if self.windows is not None:
            lengths = tuple(whole("a window's length", k) for k in np.atleast_1d(self.windows))
            if not lengths:
                raise ValueError("windows is empty. Give lengths such as (20, 80), or None.")
            object.__setattr__(self, "windows", lengths)
        if self.perturbation is not None:
            non_negative("perturbation", self.perturbation)

    def _run(self, task: Task, start: Fit | None) -> Fit:
        start = start or ConvexStart()._run(task, None)
        if task.is_learned(start):
            return start
        if self.perturbation is not None:
            first = Stage(next(self._lengths(task)), self.perturbation)
            return self._lengthen(task, first.run(task, start), self.perturbation)
        if not is_small(task.material.layout) and task.error(start) < _FINEST_FOR_ADAM:
            return start
        large = is_large(task.material.layout) and self.windows is None
        if large and task.error(start) > task.useless_above:
            return start
        watch = Stage(next(self._lengths(task)), 0.0).run(task, start)
        # A large model's stage takes about a minute. And where Adam gains nothing on short windows,
        # it gains nothing on long ones.
        if large or (not is_small(task.material.layout) and watch.best is start):
            return watch.best
        return self._trial_of(task, watch).finish(task)

    def _trial(self, task: Task, start: Fit) -> Trial | None:
        small = is_small(task.material.layout)
        if not small or self.perturbation is not None or task.is_learned(start):
            return None
        return self._trial_of(task, Stage(next(self._lengths(task)), 0.0).run(task, start))

    def _trial_of(self, task: Task, watch: Watch) -> Trial:
        misfit = Stage(next(self._lengths(task)), 0.0).misfit(task, watch.last)
        finish = partial(self._both_ways, watch=watch, misfit=misfit)
        return Trial(watch.best, misfit * np.sqrt(watch.start.system.n), finish)

    def _both_ways(self, task: Task, watch: Watch, misfit: float) -> Fit:
        """Go on from the `watch` of the shortest windows, with and without perturbed starts."""
        start, plain, length = watch.start, watch.best, next(self._lengths(task))
        short_error = misfit * np.sqrt(start.system.n)
        # A class that fits short windows well may gain only from perturbed starts, so it gets its
        # chance, if it promises more than the class that leads.
        hopeful = task.preferred and short_error < min(GOOD_FIT, 10 * task.useless_above)
        # What a class misses on short windows of the training data, it misses on forecasts too.
        too_rigid = short_error > FAR_BEHIND * task.useless_above
        if task.is_done(plain) or (not hopeful and (too_rigid or _is_settled(task, start, plain))):
            return plain
        push = min(_PUSH_OVER_MISFIT * misfit, _MOST_PUSH)
        if push < _LEAST_PUSH or (not hopeful and _is_hopeless(task, plain)):
            return self._lengthen(task, watch, 0.0)
        pushed = Stage(length, push, _PERTURBED_PATIENCE + 1).run(task, watch.last)
        if task.error(pushed.best) < _PERTURBING_WINS * task.error(plain):
            # The data do not show the attraction, at any length.
            return self._lengthen(replace(task, useless_above=np.inf), pushed, push)
        plain = self._lengthen(task, watch, 0.0)
        if task.is_done(plain) or (not hopeful and _is_hopeless(task, plain)):
            return task.best(plain, pushed.best)
        robust = self._lengthen(task, pushed, push)
        limit = min(_WORTH_OF_ROBUSTNESS * task.error(plain), task.error(start))
        return robust if task.error(robust) < limit else plain

    def _lengthen(self, task: Task, watch: Watch, perturbation: float) -> Fit:
        """The best model on the way from the `watch` of the shortest windows to the longest."""
        before, best, longest = watch.start, watch.best, watch.best
        for length in islice(self._lengths(task), 1, None):
            if _is_settled(task, before, best):
                break
            if perturbation:  # fresh noise makes its steps wander, so they start from the best
                watch = Stage(length, perturbation, _PERTURBED_PATIENCE).run(task, longest)
            else:
                watch = Stage(length, 0.0).run(task, watch.last)
            before, best = best, task.best(best, watch.best)
            near = watch.trained and task.error(watch.trained) < _WORTH_OF_LENGTH * task.error(best)
            longest = watch.trained if watch.trained and near and perturbation else best
        return longest

    def _lengths(self, task: Task) -> Iterator[int]:
        longest = max(map(len, task.material.runs)) - 1
        if self.windows is not None:
            yield from (min(length, longest) for length in self.windows)
            return
        if not is_small(task.material.layout):
            longest = min(longest, _LONGEST_FOR_ADAM)
        length = max(round(2 / typical_step(task.material.runs)), 1)
        # The horizon is read anew each time, since it grows as the models improve.
        while 2 * length <= (horizon := min(task.material.judge.horizon, longest)):
            yield length
            length *= 4
        yield min(length, horizon)


def _is_hopeless(task: Task, fit: Fit) -> bool:
    return task.error(fit) > FAR_BEHIND**2 * task.useless_above


def _is_settled(task: Task, before: Fit, after: Fit) -> bool:
    """Whether `after` is as good as can be, or far behind the other classes and hardly gaining."""
    stuck = task.error(after) > 0.7 * task.error(before) and task.is_far_behind(after)
    return stuck or task.is_done(after)
