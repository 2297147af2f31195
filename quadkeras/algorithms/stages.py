"""One stage of roll-out training: a call of `model.fit` on windows of one length."""

from dataclasses import dataclass, replace

import numpy as np

from quadkeras.algorithms.early_stopping import EarlyStopping
from quadkeras.algorithms.estimator.kernels import accurate_step
from quadkeras.algorithms.estimator.objective import Objective
from quadkeras.algorithms.estimator.steps import Estimator, Steps
from quadkeras.algorithms.task import Fit, Task, Trained
from quadkeras.callbacks import CyclicLR
from quadkeras.fitting.replay import packed, remembered, unpacked
from quadkeras.fitting.runs import some_states, typical_step
from quadkeras.fitting.windows import cut
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Stage:
    """Training on windows of up to `length` samples, whose starts are perturbed by `perturbation`.

    Attributes:
        patience: the Gauss–Newton steps in a row that may gain nothing.
        overlap: the most windows that hold one sample. With 0 they start only where the runs do.
        legs: a window's observations; half as many if they lie `close` in scaled time.
        drift: the scaled time over which RK4's usual error stays small beside the model's.
        most_steps: windows that need more RK4 steps than this are too slow to train on.
        least_weight: of a lifted coordinate, which is not scored but steers the others.
        adam_steps: in `adam_epochs`, at a rate that rises to `adam_rate`.
        adam_samples: the RK4 steps in a batch. Their number times that of the coefficients is at
            most `adam_work`.
    """

    length: int
    perturbation: float = 0.0
    patience: int = 5
    steps: Steps = Steps()
    overlap: int = 8
    legs: int = 16
    close: float = 0.2
    drift: float = 10.0
    most_steps: int = 4000
    least_weight: float = 0.2
    adam_steps: int = 400
    adam_epochs: int = 8
    adam_rate: float = 3e-4
    adam_samples: int = 2048
    adam_work: int = 10**8

    def run(self, task: Task, start: Fit) -> Trained:
        runs = task.training.runs
        length = min(self.length, max(map(len, runs)) - 1)
        name = f"windows of {length}" + ", perturbed" * bool(self.perturbation)
        second_order = task.settings.optimizer != "adam" and start.mask is None
        patience = self.patience if task.settings.second_order else task.settings.checks
        stopping = EarlyStopping(task, name, start, lambda *on: self.run(*on).best, patience)
        longest = max(np.max(run.t[length:] - run.t[:-length], initial=0) for run in runs)
        if runs[0].pace is None:  # a rare pause does not set the cost, but a graded run's end does
            longest = min(longest, 10 * length * typical_step(runs))
        if (steps := self._steps(task, start, longest)) is None:
            return Trained(start, start, start, start, None)
        misfit = None
        if second_order:
            objective = self._objective(task, length, *steps)
            misfit = self._gauss_newton(task, start, objective, stopping)
        else:
            self._adam(task, start, steps[0], stopping)
        fits = stopping.fits or [start]
        found = Trained(start, task.best(start, *fits), task.best(*fits), fits[-1], misfit)
        task.report(name, found.best)
        return found

    def _steps(self, task: Task, start: Fit, span: float) -> tuple[float, float] | None:
        """RK4's for windows of this `span`, and for their derivatives. None if too many."""
        states, error = some_states(task.training.runs), _error_to_beat(task, start)
        step, least = accurate_step(start.system, states, error), span / self.most_steps
        if step < least:
            return None
        # An error in the period adds up over a long window, and training would cancel RK4's.
        finer = max(error, task.floor) * self.drift / span
        fine = max(accurate_step(start.system, states, finer), least) if finer < error else step
        return fine, step

    def _objective(self, task: Task, length: int, max_step: float, coarse_step: float) -> Objective:
        training, search = task.training, task.search
        count = int(np.clip(64 * (9 / training.layout.n) ** 2, 64, 256))
        overlap = self.overlap
        if not task.settings.second_order:  # a step costs what its windows do, several times over
            count, overlap = max(training.layout.size, 64), overlap // 4
        # Long windows overlap, so fewer do. Perturbed ones will each be doubled.
        wanted = count
        count = min(count, overlap * sum(map(len, training.runs)) // length)
        count = max(count, 2 * self.overlap)
        # Clean samples that are close together say much the same, if longer windows will follow.
        coarse = 2 * length <= search.validator.horizons[search.level] and not training.is_rough
        close = self.legs <= length < self.legs * self.close / typical_step(training.runs)
        legs = self.legs // 2 if coarse and close else self.legs
        if self.overlap:  # fewer windows are observed more often, to say as much
            legs *= int(np.clip(wanted // count, 1, 4))
        count //= 2 if self.perturbation else 1
        windows = cut(training.runs, length, count, max_step, legs)
        weights = np.maximum(training.scaling.weights, self.least_weight)
        return Objective(
            windows._replace(weights=windows.weights * weights),
            push=self.perturbation,
            rng=np.random.default_rng([task.seed, self.length]),
            coarser=coarse_step / max_step,
        )

    def _gauss_newton(
        self, task: Task, start: Fit, objective: Objective, stopping: EarlyStopping
    ) -> float:
        """Train. Gives the error that is left on the windows, less that of the worst tenth."""
        search = task.search
        estimator = Estimator(objective, start.system, task.solver(start.freedom), self.steps)
        system = estimator.run([stopping, *search.callbacks])
        plain = replace(objective, push=0.0)
        errors = plain.window_errors(plain.errors(plain.at(system))[0])
        errors = np.minimum(errors, np.quantile(errors, 0.9))
        return float(np.sqrt(system.n * errors.mean() / search.validator.motion))

    def _adam(self, task: Task, start: Fit, max_step: float, stopping: EarlyStopping) -> None:
        def train() -> list[Array]:
            model = task.model(task.layer(start.system, start.mask, task.search.precision))
            model.perturbation, each = self.perturbation, self.adam_steps // self.adam_epochs
            model.substeps = int(np.ceil(typical_step(task.training.runs) / max_step))
            model.compile("adam", steps_per_execution=each)
            samples = min(self.adam_samples, self.adam_work // start.system.coefficients.size)
            size = max(samples // (self.length * model.substeps), 16)
            batches = task.data.windows(self.length, batch_size=size, seed=task.seed).repeat()
            rate = CyclicLR(self.adam_rate / 1000, self.adam_rate, period=self.adam_steps)
            callbacks = [rate, stopping, *task.search.callbacks]
            model.fit(
                batches,
                epochs=self.adam_epochs,
                steps_per_epoch=each,
                callbacks=callbacks,
                verbose=0,
            )
            return [array for fit in stopping.fits for array in packed(fit.system)]

        arrays = remembered(train, "stage", self, task.name, start.system, len(task.training.runs))
        # If they came from a checkpoint, they have yet to be scored.
        for k in range(3 * len(stopping.fits), len(arrays), 3):
            stopping.see(unpacked(arrays[k : k + 3], task.training.layout))


def _error_to_beat(task: Task, fit: Fit) -> float:
    """What RK4 must add little to. Chaos magnifies a long forecast's, so there a short one says."""
    validator, error = task.search.validator, min(task.error(fit), 1e-2)
    if not task.search.level:
        return error
    return min(error, validator.error(fit.system, fit.forecast, len(validator.horizons) - 1))
