"""The Keras model whose training step is one damped Gauss–Newton step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.algorithms.estimator.linearised import Linearised
from quadkeras.algorithms.estimator.objective import Objective
from quadkeras.fitting.failures import is_numerical
from quadkeras.fitting.replay import packed, remembered, unpacked
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.driven import System, layout_of
from quadkeras.utils.typing import Array

# From a step's model of the cost, the present system and the cost: the best system that is allowed.
Descent = Callable[[Quadratic, System, float], System]


@dataclass(frozen=True)
class Steps:
    """How long and how boldly the estimator steps (Levenberg, 1944; Marquardt, 1963).

    Attributes:
        most: steps.
        damping: the first, as a share of the curvature. It moves by `factor`.
        attempts: at one step, each with more damping.
        gain: a step that lowers the cost by less than this share is slow, as is one that lowers it
            by less than `chance`. In χ², 1 is one standard error in one coefficient.
        patience: the slow steps in a row that end a fit. One that is hardly damped ends it at once.
    """

    most: int = 10
    damping: float = 1e-3
    factor: float = 7.0
    attempts: int = 8
    gain: float = 0.03
    chance: float = 0.0
    patience: int = 10


class Estimator(keras.Model):
    """Fits a system's coefficients in `keep` to an `Objective`. Each step is an epoch of `fit`.

    The weights are the coefficients, and the `Q` and centre of their proof. The `descent` solves
    each step inside the stability class, so every iterate has the guarantee.
    """

    def __init__(
        self, objective: Objective, start: System, descent: Descent, steps: Steps, keep: Any = True
    ) -> None:
        super().__init__(dtype="float64")
        self.objective, self.descent, self.steps = objective, descent, steps
        self.layout, self.damping, self.slow = layout_of(start), steps.damping, 0
        self.columns = np.flatnonzero(np.broadcast_to(keep, start.coefficients.shape))
        shapes = start.coefficients.shape, (start.n, start.n), (start.n,)
        self.parts = [self.add_weight(shape, "zeros", autocast=False) for shape in shapes]
        self.built = True
        self._assign(start)

    def run(self, callbacks: Sequence[keras.callbacks.Callback] = ()) -> System:
        """Train until the steps stop gaining."""
        self.compile(optimizer=None, run_eagerly=True)
        batches = tf.data.Dataset.from_tensors(0.0).repeat()  # every step sees all of the windows
        options = {"epochs": self.steps.most, "steps_per_epoch": 1, "shuffle": False, "verbose": 0}
        self.fit(batches, callbacks=list(callbacks), **options)
        return self.system()

    @property
    def distribute_strategy(self) -> Any:
        return _Undistributed()

    @property
    def metrics(self) -> list[keras.Metric]:
        return []  # so that the logs are the step's own

    def system(self) -> System:
        table, *hints = (part.numpy() for part in self.parts)
        return unpacked([table, *(h if hints[0].any() else h[:0] for h in hints)], self.layout)

    def train_step(self, data: Any) -> dict[str, Any]:
        """Dispatched eagerly to loops that are compiled already, so that no fit traces."""
        objective, system = self.objective, self.system()
        errors = objective.reweigh(system, len(self.columns))
        given = *objective.at(system), self.columns, objective.weights, objective.ties, self.damping
        cost, gain, damping, objective.starts, objective.feedthrough, *better = remembered(
            partial(self._improve, system, errors), "step", objective.ridge, *given
        )
        self.damping, steps = float(damping), self.steps
        self.slow = 0 if gain > max(steps.chance, steps.gain * cost) else self.slow + 1
        if better:
            self._assign(unpacked(better, self.layout))
        self.stop_training = not better or self.slow >= (steps.patience if damping > 1e-6 else 1)
        return {"loss": tf.constant(cost - gain, tf.float64)}

    def _improve(self, system: System, errors: tuple[Array, Array]) -> list[Any]:
        """The cost, its fall, the next damping, and the unknowns; the system only if it moved."""
        objective, damping, factor = self.objective, self.damping, self.steps.factor
        at, linear = objective.at(system), None
        cost = objective.cost(at, *errors)
        for attempt in range(self.steps.attempts):
            try:
                linear = linear or self._linearised(system, errors, cost)
                found = (
                    self.descent(linear.quadratic(damping), system, cost)
                    if linear.columns.size
                    else system
                )
                trial, left = linear.moved(found, 0.5**attempt)
                if (gain := cost - objective.cost(trial, *left)) > 0:
                    return [cost, gain, max(damping / factor, 1e-14), *trial[1:], *packed(found)]
            except Exception as error:  # singular or overflowed, which more damping may cure
                if not is_numerical(error):
                    raise
                if linear is None:
                    break
            damping = max(factor * damping, 1e-8)
        return [cost, 0.0, damping, *at[1:]]

    def _linearised(self, system: System, errors: tuple[Array, Array], cost: float) -> Linearised:
        """In float32, which is twice as quick, where known starts and a rough fit allow it."""
        rough = self.objective.tied is None and cost > 1e-7 and self.damping > 1e-5
        dtype = "float32" if rough else "float64"
        return Linearised(self.objective, system, self.columns, errors, dtype)

    def _assign(self, system: System) -> None:
        for part, value in zip(self.parts, packed(system), strict=True):
            part.assign(value if value.size else np.zeros(part.shape))


class _Undistributed:
    """Stands in for a `tf.distribute` strategy, since a step needs all windows on the host."""

    num_replicas_in_sync = 1

    def experimental_distribute_dataset(self, dataset: Any) -> Any:
        return dataset

    def run(self, step: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        return step(*args)
