"""The loop of `fit` for an optimizer that steps on all the data at once, outside TensorFlow.

Keras's own loop feeds batches through `tf.data`. Setting that up takes longer than all the
Gauss–Newton steps of a small system do, and those steps have no use for tensors.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import keras

NO_LEARNING_RATE = (
    "Gauss–Newton steps have no learning rate for a callback to read or set. Leave that callback "
    "out, or train with Adam alone: solve(problem, ConvexStart() >> Adam())."
)


class FullBatchOptimizer(ABC):
    """An optimizer for `model.compile`, each of whose steps is a whole epoch of `model.fit`.

    Attributes:
        iterations: the steps that it has taken.
    """

    def __init__(self) -> None:
        self.iterations = 0

    @abstractmethod
    def step(self, data: Any) -> tuple[float, bool]:
        """Move the model's weights by one step on `data`.

        Returns:
            The loss after the step, and whether further steps would gain nothing.
        """

    @property
    def learning_rate(self) -> float:
        """Raise an error that tells the user of a callback such as `ReduceLROnPlateau` why."""
        raise ValueError(NO_LEARNING_RATE)


def run_epochs(
    model: keras.Model,
    data: Any,
    *,
    epochs: int = 1,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    verbose: int = 0,
) -> keras.callbacks.History:
    """Train `model` by its `FullBatchOptimizer`, and call the callbacks as Keras's `fit` does.

    Args:
        model: a compiled model.
        data: what each step of its optimizer takes.
        epochs: the most steps. The optimizer or a callback may end the fit sooner.
        callbacks: they see one batch an epoch.
        verbose: as in Keras.

    Returns:
        The logs of each epoch.
    """
    optimizer: FullBatchOptimizer = model.optimizer
    hooks = keras.callbacks.CallbackList(
        list(callbacks),
        add_history=True,
        add_progbar=verbose != 0,
        model=model,
        verbose=verbose,
        epochs=epochs,
        steps=1,
    )
    model.stop_training = False
    hooks.on_train_begin()
    logs: dict[str, float] = {}
    for epoch in range(epochs):
        hooks.on_epoch_begin(epoch)
        hooks.on_train_batch_begin(0)
        loss, has_converged = optimizer.step(data)
        optimizer.iterations += 1
        logs = {"loss": loss}
        hooks.on_train_batch_end(0, logs)
        hooks.on_epoch_end(epoch, logs)
        if has_converged or model.stop_training:
            break
    hooks.on_train_end(logs)
    return model.history
