"""One stage of roll-out training: a call of `model.fit` on windows of one length."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from quadkeras.algorithms.gauss_newton import GaussNewton
from quadkeras.algorithms.task import Fit, Task
from quadkeras.algorithms.watch import Watch
from quadkeras.callbacks import CyclicLR
from quadkeras.fitting.admm import is_large
from quadkeras.fitting.memory import packed, remembered, unpacked
from quadkeras.fitting.nearest import is_small
from quadkeras.fitting.runs import typical_step
from quadkeras.fitting.shooting import accurate_step, trimmed_root, window_errors
from quadkeras.fitting.windows import Windows, cut
from quadkeras.models import QuadraticModel
from quadkeras.utils.typing import Array

# Windows that need more RK4 steps than this are too slow to train on.
_MOST_STEPS = 2500
_SECOND_ORDER_STEPS = 10
_LEAST_WEIGHT = 0.2
_ADAM_STEPS, _ADAM_CHECKS, _ADAM_RATE = 400, 8, 3e-4
# The RK4 steps in a batch, and the most that their number times that of the coefficients may be.
_ADAM_SAMPLES, _ADAM_WORK = 2048, 10**8


@dataclass(frozen=True)
class Stage:
    """Training on windows of `length` samples, whose starts are perturbed by `perturbation`.

    `patience` is the number of second-order steps in a row that may gain nothing.
    """

    length: int
    perturbation: float
    patience: int = 5

    def run(self, task: Task, start: Fit) -> Watch:
        """Train from `start`. The result holds the best model on the way, and the last."""
        name = f"windows of {self.length}" + ", perturbed" * (self.perturbation > 0)
        second_order = is_small(task.material.layout) and start.mask is None
        checks = 2 if is_large(task.material.layout) else _ADAM_CHECKS
        watch = Watch(task, name, start, self._redo, self.patience if second_order else checks)
        windows = self.windows(task, start)
        if len(windows.starts) and windows.steps[0].size <= _MOST_STEPS:
            if second_order:
                self._gauss_newton(task, start, windows, watch)
            else:
                self._adam(task, start, watch)
            task.report(name, watch.best)
        return watch

    def misfit(self, task: Task, fit: Fit) -> float:
        """The root-mean-square error of a scaled state on the windows, less the worst tenth."""
        windows = self.windows(task, fit)
        if not len(windows.starts) or windows.steps[0].size > _MOST_STEPS:
            return 0.0
        return trimmed_root(window_errors(fit.system, windows))

    def _redo(self, task: Task, fit: Fit) -> Fit:
        return self.run(task, fit).best

    def windows(self, task: Task, start: Fit) -> Windows:
        """The stretches of the fitted runs that this stage forecasts."""
        count = int(np.clip(64 * (9 / start.system.n) ** 2, 64, 256))
        count = count * 2 // 3 if self.perturbation else count  # each will be doubled
        # Lifted coordinates are not scored, but steer the others, so they keep some weight.
        weights = np.maximum(task.material.scaling.weights, _LEAST_WEIGHT)
        runs = task.material.runs
        # Longer windows will follow these, and noise is averaged best by many samples.
        coarse = 2 * self.length <= task.material.judge.horizon and runs[0].smooth is None
        return cut(runs, self.length, count, _max_step(task, start), weights, coarse)

    def _gauss_newton(self, task: Task, start: Fit, windows: Windows, watch: Watch) -> None:
        rng = np.random.default_rng([task.seed, self.length])
        model = QuadraticModel(task.layer(start.system))
        model.compile(GaussNewton(start.freedom, self.perturbation, rng), run_eagerly=True)
        batches = tf.data.Dataset.from_tensors((windows[:3], *windows[3:])).repeat(
            _SECOND_ORDER_STEPS
        )
        model.fit(batches, callbacks=[watch], verbose=0)

    def _adam(self, task: Task, start: Fit, watch: Watch) -> None:
        def train() -> list[Array]:
            self._train(task, start, watch)
            return [array for system in watch.seen for array in packed(system)]

        given = self, task.kind.stability, start.system, len(task.material.runs)
        arrays = remembered(train, "stage", *given)
        # If they came from a checkpoint, the watch has yet to see them.
        for k in range(3 * len(watch.seen), len(arrays), 3):
            watch.see(unpacked(arrays[k : k + 3], task.material.layout))

    def _train(self, task: Task, start: Fit, watch: Watch) -> None:
        model = task.model(task.layer(start.system, start.mask))
        model.perturbation = self.perturbation
        model.substeps = int(np.ceil(typical_step(task.material.runs) / _max_step(task, start)))
        model.compile("adam", steps_per_execution=_ADAM_STEPS // _ADAM_CHECKS)
        samples = min(_ADAM_SAMPLES, _ADAM_WORK // start.system.coefficients.size)
        size = max(samples // (self.length * model.substeps), 16)
        batches = task.material.data.windows(self.length, batch_size=size, seed=task.seed)
        rate = CyclicLR(_ADAM_RATE / 1000, _ADAM_RATE, period=_ADAM_STEPS)
        model.fit(batches.repeat(), steps_per_epoch=_ADAM_STEPS, callbacks=[rate, watch], verbose=0)


def _max_step(task: Task, fit: Fit) -> float:
    return accurate_step(fit.system, task.material.runs, min(task.error(fit), 1e-2))
