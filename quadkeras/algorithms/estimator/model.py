"""Damped Gauss–Newton steps, and the Keras model whose training step is one of them."""

import itertools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.algorithms.estimator.krylov import Krylov
from quadkeras.algorithms.estimator.linearised import Linearised
from quadkeras.algorithms.estimator.objective import Errors, Objective, Unknowns
from quadkeras.fitting.failures import surviving
from quadkeras.fitting.replay import packed, remembered, unpacked
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.layout import Layout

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


class Estimator:
    """Fits a system's coefficients in `keep` to an `Objective`. Each step is an epoch of `fit`.

    The `descent` solves each step inside the stability class, so every iterate has the guarantee.
    """

    def __init__(
        self, objective: Objective, start: System, descent: Descent, steps: Steps, keep: Any = True
    ) -> None:
        self.objective, self.start, self.descent, self.steps = objective, start, descent, steps
        self.damping, self.slow = steps.damping, 0
        self.columns = np.flatnonzero(np.broadcast_to(keep, start.coefficients.shape))

    def run(self, callbacks: Sequence[keras.callbacks.Callback] = ()) -> System:
        """Train until the steps stop gaining."""
        model = _model(layout_of(self.start), threading.get_ident())
        model.assign(self.start)
        model.step, options = self.step, {"steps_per_epoch": 1, "shuffle": False, "verbose": 0}
        try:
            model.fit(model.batches, epochs=self.steps.most, callbacks=list(callbacks), **options)
        finally:
            model.step = None  # the model outlives this fit, and must not keep its data
        return model.system()

    def step(self, system: System) -> tuple[System, float, bool]:
        """The next system, its cost, and whether it is the last."""
        objective = self.objective
        errors = objective.reweigh(system, len(self.columns))
        given = *objective.at(system), self.columns, objective.weights, objective.ties, self.damping
        cost, gain, damping, objective.starts, objective.feedthrough, *better = remembered(
            partial(self._improve, system, errors), "step", objective.ridge, *given
        )
        self.damping, steps = float(damping), self.steps
        self.slow = 0 if gain > max(steps.chance, steps.gain * cost) else self.slow + 1
        last = not better or self.slow >= (steps.patience if damping > 1e-6 else 1)
        return unpacked(better, layout_of(system)) if better else system, float(cost - gain), last

    def _improve(self, system: System, errors: Errors) -> list[Any]:
        """The cost, its fall, the next damping, and the unknowns; the system only if it moved."""
        objective, damping, factor = self.objective, self.damping, self.steps.factor
        at, linear = objective.at(system), None
        cost = objective.cost(at, *errors)
        for attempt in range(self.steps.attempts):
            with surviving():  # if it is singular or overflows, more damping may cure that
                linear = linear or self._linearised(system, errors, cost)
                trial, left = self._trial(linear, damping, cost, 0.5**attempt)
                if (gain := cost - objective.cost(trial, *left)) > 0:
                    less = max(damping / factor, 1e-14)
                    return [cost, gain, less, *trial[1:], *packed(trial.system)]
            if linear is None:
                break
            damping = max(factor * damping, 1e-8)
        return [cost, 0.0, damping, *at[1:]]

    def _trial(
        self, linear: Any, damping: float, cost: float, length: float
    ) -> tuple[Unknowns, Errors]:
        system = linear.at.system
        found = (
            self.descent(linear.quadratic(damping), system, cost) if self.columns.size else system
        )
        return linear.moved(found, length)

    def _linearised(self, system: System, errors: Errors, cost: float) -> Any:
        """In float32, which is twice as quick, where known starts and a rough fit allow it."""
        rough = self.objective.tied is None and cost > 1e-7 and self.damping > 1e-5
        dtype = "float32" if rough else "float64"
        return Linearised(self.objective, system, self.columns, errors, dtype)


class WideEstimator(Estimator):
    """For coefficients that are too many to factor. `held` has the last word on each iterate."""

    def __init__(
        self,
        objective: Objective,
        start: System,
        steps: Steps,
        constraints: Constraints,
        held: Callable[[System], System],
    ) -> None:
        super().__init__(objective, start, lambda _, system, __: held(system), steps)
        self.constraints, self.held = constraints, held

    def _trial(
        self, linear: Any, damping: float, cost: float, length: float
    ) -> tuple[Unknowns, Errors]:
        trial = linear.proposal(damping, length)
        trial = trial._replace(system=self.held(trial.system))
        return trial, self.objective.errors(trial)

    def _linearised(self, system: System, errors: Errors, cost: float) -> Any:
        return Krylov(self.objective, system, errors, self.constraints)


class GaussNewton(keras.Model):
    """Its weights are a system's coefficients, and the `Q` and centre of their proof.

    Its `step` runs loops that are compiled already, on all windows at once. So `fit` has nothing to
    trace, to feed or to distribute.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(dtype="float64")
        self.layout, self.built = layout, True
        self.step: Any = None
        self.table = self.add_weight(
            (layout.n, layout.size + layout.n + 1), "zeros", autocast=False
        )
        self.batches = tf.data.Dataset.from_tensors(0.0).repeat()
        self.compile(optimizer=None, run_eagerly=True)

    def system(self) -> System:
        table, Q, center = np.hsplit(self.table.numpy(), [self.layout.size, -1])
        hints = (Q, center[:, 0]) if Q.any() else (Q[:0], Q[:0])
        return unpacked([table, *hints], self.layout)

    def assign(self, system: System) -> None:
        table, Q, center = packed(system)
        hints = (
            Q if Q.size else np.zeros((system.n,) * 2),
            center if center.size else 0 * table[:, 0],
        )
        self.table.assign(np.column_stack([table, *hints]))

    def train_step(self, data: Any) -> dict[str, Any]:
        system, loss, self.stop_training = self.step(self.system())
        self.assign(system)
        return {"loss": loss}

    def make_train_function(self, force: bool = False) -> None:
        self.train_function = self.train_step

    @property
    def distribute_strategy(self) -> Any:
        return SimpleNamespace(experimental_distribute_dataset=lambda _: itertools.repeat(None))

    @property
    def metrics(self) -> list[keras.Metric]:
        return []  # so that the logs are the step's own


@lru_cache(maxsize=8)
def _model(layout: Layout, thread: int) -> GaussNewton:
    """Making one takes longer than most fits do."""
    return GaussNewton(layout)
