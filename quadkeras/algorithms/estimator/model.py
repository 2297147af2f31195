"""The Keras model whose training step is one of the estimator's."""

import itertools
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.fitting.replay import packed, unpacked
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.layout import Layout

# From a system: the next one, its cost, and whether it is the last.
Step = Callable[[System], tuple[System, float, bool]]


def fit(
    start: System, step: Step, epochs: int, callbacks: Sequence[keras.callbacks.Callback]
) -> System:
    """The system after `model.fit`, in which each epoch is one `step`."""
    model = _model(layout_of(start), threading.get_ident())
    model.assign(start)
    model.step, options = step, {"steps_per_epoch": 1, "shuffle": False, "verbose": 0}
    try:
        model.fit(model.batches, epochs=epochs, callbacks=list(callbacks), **options)
    finally:
        model.step = None  # the model outlives this fit, and must not keep its data
    return model.system()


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
        # Keras's own `assign` checks and converts for as long as a small step takes.
        self.table.value.assign(np.column_stack([table, *hints]), read_value=False)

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
