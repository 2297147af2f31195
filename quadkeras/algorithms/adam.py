"""The paper's training protocol."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial

import keras
import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.keras_models import new_layer
from quadkeras.algorithms.resuming import Resume
from quadkeras.algorithms.task import Fit, Task
from quadkeras.callbacks import CyclicLR, SparsityThreshold
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import Freedom, fit_best
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.starts import most_damped
from quadkeras.layers import Operators
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.utils.arguments import non_negative, positive, whole

# All of the paper's data sets fit in one batch of this size. Longer windows overlap, so fewer do.
_BATCH = 16384


@dataclass(frozen=True)
class Adam(Algorithm):
    """Training by Adam at a triangular rate. The defaults are the paper's (arXiv 2308.13819).

    First in a chain, it starts from random weights. It chooses nothing by held-out data.

    Args:
        steps: the updates in a round.
        rates: the lowest and the highest learning rate.
        period: the steps in one cycle of the rate.
        loss: `"rk4"` compares each next sample with an RK4 step; `"derivative"` compares slopes.
        window: the steps that each start is rolled out. Noise biases a one-step fit; ten help.
        l1: the weight of the mean `|H|` beside the mean-square loss, both in scaled units.
        threshold: after each round, prune the coefficients below this, in the user's units.
        rounds: how many rounds there are, if there is a `threshold`.
    """

    steps: int = 12_000
    _: KW_ONLY
    rates: tuple[float, float] = (1e-6, 1e-2)
    period: int = 4000
    loss: str = "rk4"
    window: int = 1
    l1: float = 0.0
    threshold: float | None = None
    rounds: int = 4
    _chooses = False
    _trains_on_all = True

    def __post_init__(self) -> None:
        whole("steps", self.steps)
        whole("window", self.window)
        whole("rounds", self.rounds)
        non_negative("l1", self.l1)
        if np.shape(self.rates) != (2,):
            raise ValueError(f"rates is {self.rates!r}. Give a pair, such as (1e-6, 1e-2).")
        CyclicLR(*self.rates, period=self.period)  # checks the rates and the period
        if self.loss not in ("rk4", "derivative"):
            raise ValueError(f"Unknown loss {self.loss!r}. Choose 'rk4' or 'derivative'.")
        if self.threshold is not None:
            positive("threshold", self.threshold)
        object.__setattr__(self, "_prunes", self.threshold is not None)

    def run(self, task: Task, start: Fit | None) -> Fit:
        layer = self._first_layer(task, start)
        try:
            self._train(task, layer, start)
        finally:  # after Ctrl-C too, the weights so far may be the best model
            mask = layer.mask.numpy() != 0
            redo = partial(self.run, start=start)
            fit = task.scored(layer.system(), redo, mask=None if mask.all() else mask)
        task.report("Adam", fit)
        return fit

    def _first_layer(self, task: Task, start: Fit | None) -> Operators:
        """Return the layer to train, with the weights of `start` or else random ones."""
        dtype = task.search.precision
        if start is None:
            layout = task.training.layout
            # Pruning keeps the guarantee only with a fixed, diagonal Q.
            fixes_Q = self._prunes and task.constraints._has_Q
            Q = np.eye(layout.n) if fixes_Q else None
            return new_layer(task.kind, layout, Q=Q, seed=task.seed, weight_dtype=dtype)
        if self._prunes and start.mask is None:
            system = _prunable(start.system, task)
            return task.layer(system, np.ones(system.coefficients.shape, bool), dtype)
        return task.layer(start.system, start.mask, dtype)

    def _train(self, task: Task, layer: Operators, start: Fit | None) -> None:
        """Train `layer` by `model.fit`, from where the checkpoint left off if there is one."""
        steps = self.steps * self.rounds if self._prunes else self.steps
        steps_per_epoch = math.gcd(self.steps, 100)
        resume = Resume(steps, self, task.name, None if start is None else start.system)
        model = task.model(layer)
        model.l1 = self.l1
        model.compile("adam", steps_per_execution=steps_per_epoch)
        if resume.done == steps:
            resume.restore(model)
            return

        def show_progress(epoch: int, logs: dict[str, float]) -> None:
            step = (epoch + 1) * steps_per_epoch
            task.now(f"Adam, step {step} of {steps}, loss {logs['loss']:.2e}")

        callbacks = [
            CyclicLR(*self.rates, period=self.period),
            keras.callbacks.LambdaCallback(on_epoch_end=show_progress),
            *task.callbacks(layer),
        ]
        if self.threshold is not None:
            pruning = SparsityThreshold(self.threshold, every=self.steps)
            pruning._steps = resume.done
            callbacks.append(pruning)
        batches = task.windows(
            model,
            self.window,
            derivatives=self.loss == "derivative",
            batch_size=max(_BATCH // self.window**2, 64),
        )
        model.fit(
            batches.skip(resume.done),
            initial_epoch=resume.done // steps_per_epoch,
            epochs=steps // steps_per_epoch,
            steps_per_epoch=steps_per_epoch,
            callbacks=[*callbacks, resume],
            verbose=0,
        )


def _prunable(system: System, task: Task) -> System:
    """Refit `system` with the diagonal `Q` that pruning needs, and a centre that outlasts it."""
    if system.Q is None or system.center is None:
        return system
    frame = Frame.of(np.diag(np.diag(system.Q)), system.center)
    if not task.constraints.equilibrium:
        # A dense fit's centre may lean, far from the data, on small terms that are about to go.
        dense = midway(system)
        is_large = abs(dense.H) > 0.1 * abs(dense.H).max()
        large_terms = QuadraticSystem(dense.A, dense.H * is_large)
        frame = most_damped(large_terms, Frame(frame.T, np.zeros(system.n)))
    gram = task.training.regression.with_ridge(1e-8).gram
    own_slopes = Regression(gram, system.coefficients @ gram, layout_of(system))
    return fit_best(own_slopes, task.constraints, frame, Freedom(Q=True, diagonal=True))
