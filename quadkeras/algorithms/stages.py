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
from quadkeras.fitting.runs import Runs, some_states, typical_step
from quadkeras.fitting.windows import cut
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Stage:
    """Training on forecasts over windows of one length.

    Attributes:
        length: the most samples that a window spans.
        perturbation: the noise on a window's start, as a share of its norm.
        patience: the Gauss–Newton steps in a row that may gain nothing.
        steps: the rules of those steps.
        overlap: the most windows that hold one sample. With 0 they start only where the runs do.
        legs: the samples of a window that are compared with the forecast.
        close: half as many are, if they would lie closer than this in scaled time.
        drift: the scaled time over which RK4's usual error stays small beside the model's.
        most_steps: windows that need more RK4 steps than this are too slow to train on.
        least_weight: of a lifted coordinate, which is not scored but steers the others.
        adam_steps: the steps of Adam, which trains the largest models and pruned ones.
        adam_epochs: how often those are scored.
        adam_rate: their highest learning rate.
        adam_samples: the RK4 steps in a batch.
        adam_work: the most that their number times that of the coefficients may be.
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
        """Train from `start`, and return the models that the stage has met."""
        runs = task.training.runs
        length = min(self.length, max(map(len, runs)) - 1)
        rk4_steps = self._rk4_steps(task, start, _longest_span(runs, length))
        if rk4_steps is None:
            return Trained(start, start, start, start, None)
        step, derivative_step = rk4_steps

        name = f"windows of {length}"
        if self.perturbation:
            name += ", perturbed"
        patience = self.patience if task.settings.second_order else task.settings.checks
        choices = start.choices._replace(window=self.length, perturbation=self.perturbation)
        stopping = EarlyStopping(task, name, replace(start, choices=choices), self._redo, patience)
        if task.settings.optimizer == "adam" or start.mask is not None:
            self._train_by_adam(task, start, step, stopping)
            misfit = None
        else:
            objective = self._objective(task, length, step, derivative_step)
            misfit = self._train_by_gauss_newton(task, start, objective, stopping)

        fits = stopping.fits or [start]
        best = task.best(start, *fits)
        task.report(name, best)
        return Trained(start, best, task.best(*fits), fits[-1], misfit)

    def _redo(self, task: Task, start: Fit) -> Fit:
        """Run the stage again on a task with more data."""
        return self.run(task, start).best

    def _rk4_steps(self, task: Task, start: Fit, span: float) -> tuple[float, float] | None:
        """Return RK4's step for forecasts over the time `span`, and that for their derivatives.

        None says that a window would need too many steps.
        """
        states = some_states(task.training.runs)
        error = _error_to_beat(task, start)
        step = accurate_step(start.system, states, error)
        shortest_step = span / self.most_steps
        if step < shortest_step:
            return None
        # An error in the period adds up over a long window, and training would cancel RK4's.
        long_window_error = max(error, task.floor) * self.drift / span
        if long_window_error < error:
            finer_step = accurate_step(start.system, states, long_window_error)
            return max(finer_step, shortest_step), step
        return step, step

    def _objective(self, task: Task, length: int, step: float, derivative_step: float) -> Objective:
        """Cut the runs into windows of `length` samples, with RK4 steps of at most `step`."""
        training = task.training
        if task.settings.second_order:
            wanted = int(np.clip(64 * (9 / training.layout.n) ** 2, 64, 256))
            overlap = self.overlap
        else:  # a step costs what its windows do, several times over
            wanted = max(training.layout.size, 64)
            overlap = self.overlap // 4
        # Long windows overlap, so fewer do.
        samples = sum(map(len, training.runs))
        count = min(wanted, overlap * samples // length)
        count = max(count, 2 * self.overlap)

        compared = self._compared_samples(task, length)
        if self.overlap:  # fewer windows are observed more often, to say as much
            compared *= int(np.clip(wanted // count, 1, 4))
        if self.perturbation:  # each will be doubled
            count //= 2
        windows = cut(training.runs, length, count, step, compared)
        state_weights = np.maximum(training.scaling.weights, self.least_weight)
        return Objective(
            windows._replace(weights=windows.weights * state_weights),
            perturbation=self.perturbation,
            rng=np.random.default_rng([task.seed, self.length]),
            coarser=derivative_step / step,
        )

    def _compared_samples(self, task: Task, length: int) -> int:
        """Return how many samples of a window to compare with the forecast."""
        horizon = task.search.validator.horizons[task.search.level]
        longer_windows_follow = 2 * length <= horizon
        are_close = self.legs <= length < self.legs * self.close / typical_step(task.training.runs)
        # Clean samples that are close together say much the same.
        if are_close and longer_windows_follow and not task.training.is_rough:
            return self.legs // 2
        return self.legs

    def _train_by_gauss_newton(
        self, task: Task, start: Fit, objective: Objective, stopping: EarlyStopping
    ) -> float:
        """Train, and return the error that is left on the windows, with the worst tenth capped."""
        estimator = Estimator(objective, start.system, task.solver(start.freedom), self.steps)
        stopping.present = lambda: estimator.system
        system = task.train(estimator, [stopping])
        stopping.score_final_weights()

        unperturbed = replace(objective, perturbation=0.0)
        sample_errors, _ = unperturbed.errors(unperturbed.at(system))
        errors = unperturbed.window_errors(sample_errors)
        errors = np.minimum(errors, np.quantile(errors, 0.9))
        return float(np.sqrt(system.n * errors.mean() / task.search.validator.motion))

    def _train_by_adam(self, task: Task, start: Fit, step: float, stopping: EarlyStopping) -> None:
        """Train, or read each epoch's system from the checkpoint. `stopping` gets the fits."""

        def train() -> list[Array]:
            self._fit_by_adam(task, start, step, stopping)
            return [array for fit in stopping.fits for array in packed(fit.system)]

        arrays = remembered(train, "stage", self, task.name, start.system, len(task.training.runs))
        # If they came from a checkpoint, they have yet to be scored.
        each = len(packed(start.system))
        for first in range(each * len(stopping.fits), len(arrays), each):
            stopping.score(unpacked(arrays[first : first + each], task.training.layout))

    def _fit_by_adam(self, task: Task, start: Fit, step: float, stopping: EarlyStopping) -> None:
        """Run `model.fit` with Adam, over one cycle of its learning rate."""
        layer = task.layer(start.system, start.mask, task.search.precision)
        model = task.model(layer)
        model.perturbation = self.perturbation
        model.substeps = int(np.ceil(typical_step(task.training.runs) / step))
        steps_per_epoch = self.adam_steps // self.adam_epochs
        model.compile("adam", steps_per_execution=steps_per_epoch)

        rk4_steps = min(self.adam_samples, self.adam_work // start.system.coefficients.size)
        batch_size = max(rk4_steps // (self.length * model.substeps), 16)
        rate = CyclicLR(self.adam_rate / 1000, self.adam_rate, period=self.adam_steps)
        stopping.present = layer.system
        model.fit(
            task.windows(model, self.length, batch_size=batch_size),
            epochs=self.adam_epochs,
            steps_per_epoch=steps_per_epoch,
            callbacks=[rate, stopping, *task.callbacks(layer)],
            verbose=0,
        )
        stopping.score_final_weights()


def _longest_span(runs: Runs, length: int) -> float:
    """Return the longest time that a window of `length` samples must be integrated over."""
    span = max(np.max(run.t[length:] - run.t[:-length], initial=0) for run in runs)
    # A rare pause does not set the cost, but the end of a run whose steps lengthen does.
    if runs[0].slope_weights is None:
        span = min(span, 10 * length * typical_step(runs))
    return span


def _error_to_beat(task: Task, fit: Fit) -> float:
    """Return the error that RK4 must add little to.

    Chaos magnifies the error of a long forecast, so there that of the shortest one counts.
    """
    error = min(task.error(fit), 1e-2)
    if task.search.level == 0:
        return error
    validator = task.search.validator
    shortest = validator.shortest_level
    return min(error, validator.error(fit.system, fit.forecast, shortest))
