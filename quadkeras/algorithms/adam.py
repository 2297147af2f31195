"""The paper's training protocol."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial

import keras
import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.resuming import Resume
from quadkeras.algorithms.task import Fit, Task, new_layer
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
    _chooses, _trains_on_all = False, True

    def __post_init__(self) -> None:
        whole("steps", self.steps)
        whole("window", self.window)
        whole("rounds", self.rounds)
        non_negative("l1", self.l1)
        if np.shape(self.rates) != (2,):
            raise ValueError(f"rates is {self.rates!r}. Give a pair, such as (1e-6, 1e-2).")
        CyclicLR(*self.rates, period=self.period)
        if self.loss not in ("rk4", "derivative"):
            raise ValueError(f"Unknown loss {self.loss!r}. Choose 'rk4' or 'derivative'.")
        if self.threshold is not None:
            positive("threshold", self.threshold)
        object.__setattr__(self, "_prunes", self.threshold is not None)

    def run(self, task: Task, start: Fit | None) -> Fit:
        layout, dtype = task.training.layout, task.search.precision
        if start is None:
            fixed = self._prunes and task.constraints.damping != "free"
            Q = np.eye(layout.n) if fixed else None
            layer = new_layer(task.kind, layout, Q=Q, seed=task.seed, weight_dtype=dtype)
        elif self._prunes and start.mask is None:
            system = _prunable(start.system, task)
            layer = task.layer(system, np.ones(system.coefficients.shape, bool), dtype)
        else:
            layer = task.layer(start.system, start.mask, dtype)
        try:
            self._train(task, layer, start)
        finally:  # after Ctrl-C too, the weights so far may be the best model
            mask = layer.mask.numpy() != 0
            redo = partial(self.run, start=start)
            fit = task.scored(layer.system(), redo, mask=None if mask.all() else mask)
        task.report("Adam", fit)
        return fit

    def _train(self, task: Task, layer: Operators, start: Fit | None) -> None:
        steps = self.steps * (self.rounds if self._prunes else 1)
        resume = Resume(steps, self, task.name, start and start.system)
        epoch = math.gcd(self.steps, 100)

        def show(done: int, logs: dict[str, float]) -> None:
            task.now(f"Adam, step {(done + 1) * epoch} of {steps}, loss {logs['loss']:.2e}")

        shown = keras.callbacks.LambdaCallback(on_epoch_end=show)
        callbacks = [CyclicLR(*self.rates, period=self.period), shown, *task.search.callbacks]
        if self.threshold is not None:
            callbacks.append(pruning := SparsityThreshold(self.threshold, every=self.steps))
            pruning._steps = resume.done
        model = task.model(layer)
        model.l1 = self.l1
        model.compile("adam", steps_per_execution=epoch)
        if resume.done == steps:
            resume.restore(model)
            return
        batches = task.data.windows(
            self.window,
            derivatives=self.loss == "derivative",
            batch_size=max(_BATCH // self.window**2, 64),
            seed=task.seed,
        )
        model.fit(
            batches.repeat().skip(resume.done),
            initial_epoch=resume.done // epoch,
            epochs=steps // epoch,
            steps_per_epoch=epoch,
            callbacks=[*callbacks, resume],
            verbose=0,
        )


def _prunable(system: System, task: Task) -> System:
    """`system` with the diagonal `Q` that pruning needs, and a centre that outlasts it."""
    if system.Q is None or system.center is None:
        return system
    frame = Frame.of(np.diag(np.diag(system.Q)), system.center)
    if not task.constraints.equilibrium:
        # A dense fit's centre may lean, far from the data, on small terms that are about to go.
        dense = midway(system)
        large = QuadraticSystem(dense.A, dense.H * (abs(dense.H) > 0.1 * abs(dense.H).max()))
        frame = most_damped(large, Frame(frame.T, np.zeros(system.n)))
    gram = task.training.regression.with_ridge(1e-8).gram
    nearby = Regression(gram, system.coefficients @ gram, layout_of(system))
    return fit_best(nearby, task.constraints, frame, Freedom(Q=True, diagonal=True))
