"""A callback that lets a long `model.fit` go on from a checkpoint."""

from typing import Any

import keras

from quadkeras.fitting.replay import place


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
        self._steps, self._place = steps, place("training", *given)
        found = None if self._place is None else self._place[0].load(self._place[1])
        self.done, self._values = (int(found[0]), found[1:]) if found else (0, [])

    def restore(self, model: keras.Model) -> None:
        if self.done:
            if not model.optimizer.built:
                model.optimizer.build(model.trainable_variables)
            for variable, value in zip(_state(model), self._values, strict=True):
                variable.assign(value)

    def on_train_begin(self, logs: Any = None) -> None:
        # Only now, since the other callbacks must set themselves up as they did at step 0.
        self.restore(self.model)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        step = (epoch + 1) * self.params["steps"]
        if self._place is not None and (self._place[0].is_due or step == self._steps):
            checkpoint, name = self._place
            checkpoint.store(
                name, [step, *(variable.value.numpy() for variable in _state(self.model))]
            )


def _state(model: keras.Model) -> list[keras.Variable]:
    # The rate is a variable only until a schedule replaces it.
    return [*model.weights, *(v for v in model.optimizer.variables if v.name != "learning_rate")]
