"""A callback that lets a long `model.fit` go on from a checkpoint."""

from typing import Any

import keras

from quadkeras.fitting.replay import place
from quadkeras.models import QuadraticModel


class Resume(keras.callbacks.Callback):
    """Keeps the weights and the optimizer's state as training goes. It must be the last callback.

    Args:
        steps: those of the whole training.
        given: all that the training depends on, beside the problem.

    Attributes:
        done: the steps that an earlier run took, which the caller leaves out.
    """

    def __init__(self, steps: int, *given: Any) -> None:
        super().__init__()
        self._steps = steps
        self._place = place("training", *given)
        self.done = 0
        self._values = []
        if self._place is not None:
            checkpoint, name = self._place
            stored = checkpoint.load(name)
            if stored:
                self.done = int(stored[0])
                self._values = stored[1:]

    def restore(self, model: QuadraticModel) -> None:
        """Give `model` and its optimizer the state that an earlier run left, if there was one."""
        if not self.done:
            return
        if not model.optimizer.built:
            model.optimizer.build(model.trainable_variables)
        for variable, value in zip(_state(model), self._values, strict=True):
            variable.assign(value)

    def on_train_begin(self, logs: Any = None) -> None:
        # Only now, since the other callbacks must set themselves up as they did at step 0.
        self.restore(self.model)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if self._place is None:
            return
        checkpoint, name = self._place
        step = (epoch + 1) * self.params["steps"]
        if checkpoint.is_due or step == self._steps:
            values = [variable.value.numpy() for variable in _state(self.model)]
            checkpoint.store(name, [step, *values])


def _state(model: QuadraticModel) -> list[keras.Variable]:
    """Return the variables that training changes."""
    # The rate is a variable only until a schedule replaces it.
    moments = [each for each in model.optimizer.variables if each.name != "learning_rate"]
    return [*model.operators.weights, *moments]
