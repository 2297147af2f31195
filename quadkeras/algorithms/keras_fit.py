"""What joins an algorithm to `model.fit`, and so to the user's callbacks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from quadkeras.algorithms.estimator.objective import Objective
from quadkeras.algorithms.estimator.steps import Estimator
from quadkeras.algorithms.keras_models import ModelLink
from quadkeras.layers import Operators
from quadkeras.models.full_batch import FullBatchOptimizer
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.observation import Observation


class GaussNewton(FullBatchOptimizer):
    """The optimizer whose steps are an `Estimator`'s, on the windows of an `Objective`.

    Args:
        link: to the model that it trains.
        observation: for a model with hidden states, the one that it starts with.
    """

    def __init__(
        self, estimator: Estimator, link: ModelLink, observation: Observation | None
    ) -> None:
        super().__init__()
        self._estimator = estimator
        self._link = link
        self.observation = observation

    def fit(self, callbacks: Sequence[keras.callbacks.Callback]) -> System:
        """Run the model's `fit` with this optimizer, and return the system that it ends with."""
        estimator = self._estimator
        model = self._link.model
        self._show()
        model.compile(self)
        try:
            model.fit(estimator.objective, epochs=estimator.steps.most, callbacks=callbacks)
        finally:
            model._forget_training()  # the model outlives this fit, and must not keep its data
        self._adopt_changed_weights()
        return estimator.system

    def step(self, data: Objective) -> tuple[float, bool]:
        self._adopt_changed_weights()
        loss, has_converged = self._estimator.step(data)
        if self.observation is not None:
            self.observation = _observation_so_far(self.observation, data)
        self._show()
        return loss, has_converged

    def _show(self) -> None:
        """Make the model hold the present iterate."""
        system = self._estimator.system
        self._link.show(system, self.observation, self._estimator.objective.at(system))

    def _adopt_changed_weights(self) -> None:
        """Go on from the model's weights, if a callback has set them."""
        if not self._link.has_changed():
            return
        estimator = self._estimator
        earlier = self._link.earlier_note()
        if earlier is None:
            estimator.system = _only_columns(self._link.read(), estimator.columns)
        else:
            # Restored weights stand for that whole iterate, with the unknowns that are no weights.
            estimator.system = earlier.system
            estimator.objective.starts = earlier.starts
            estimator.objective.feedthrough = earlier.feedthrough
        if self.observation is not None:
            self.observation = _observation_so_far(self.observation, estimator.objective)
        self._show()


class ValidationLoss(keras.callbacks.Callback):
    """Logs `val_loss`, which `ModelCheckpoint` and `EarlyStopping` monitor by default.

    Args:
        measure: gives its present value. It is not called if an earlier callback has logged one.
    """

    def __init__(self, measure: Callable[[], float]) -> None:
        super().__init__()
        self._measure = measure

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if "val_loss" not in logs:
            logs["val_loss"] = self._measure()


class InUserUnits(keras.callbacks.CallbackList):
    """Callbacks that see a model in the user's states, while Adam trains a layer in others.

    Those are whitened states, or the first modes of a basis. Adam's steps depend on the
    coordinates, so it cannot take them on the user's model. The two are kept in step instead.

    Args:
        callbacks: the user's.
        layer: the one that Adam trains.
        link: to the model that the callbacks see.
    """

    def __init__(
        self, callbacks: Sequence[keras.callbacks.Callback], layer: Operators, link: ModelLink
    ) -> None:
        self._layer = layer
        self._link = link
        self._trained: Any = None
        super().__init__(list(callbacks))

    def set_model(self, model: keras.Model | None) -> None:
        if model is not None:
            self._trained = model
            shown = self._link.model
            shown.optimizer = model.optimizer
            shown.stop_training = False
            self._show()
            super().set_model(shown)

    def on_train_begin(self, logs: Any = None) -> None:
        super().on_train_begin(logs)
        self._pass_changes_on()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._show()  # a fit that resumes has new weights by now
        super().on_epoch_begin(epoch, logs)
        self._pass_changes_on()

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        super().on_train_batch_begin(batch, logs)
        self._pass_changes_on()

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        self._show()
        # Keras's own method may run the callbacks in another thread, after this has returned.
        for callback in self.callbacks:
            callback.on_train_batch_end(batch, logs)
        self._pass_changes_on()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        super().on_epoch_end(epoch, logs)
        self._pass_changes_on()

    def on_train_end(self, logs: Any = None) -> None:
        super().on_train_end(logs)
        self._pass_changes_on()

    def _show(self) -> None:
        self._link.show(self._layer.system(), note=self._layer.get_weights())

    def _pass_changes_on(self) -> None:
        """Do to the model that is trained what the callbacks have done to theirs."""
        if self._link.model.stop_training:
            self._trained.stop_training = True
        if not self._link.has_changed():
            return
        earlier_weights = self._link.earlier_note()
        if earlier_weights is None:
            self._layer.assign(self._link.read())
        else:
            self._layer.set_weights(earlier_weights)
        self._show()


def _observation_so_far(observation: Observation, objective: Objective) -> Observation:
    """Return `observation` with the feedthrough, noise and states that `objective` has reached."""
    starts = objective.starts
    count, n = starts.shape
    if count > n + 1:  # fewer would give a singular covariance
        covariance = np.atleast_2d(np.cov(starts.T))
        observation = replace(observation, mean=starts.mean(axis=0), covariance=covariance)
    noise = objective.noise[: observation.measured]
    return replace(observation, feedthrough=objective.feedthrough, noise=noise)


def _only_columns(system: System, columns: Any) -> System:
    """Return `system` with 0 for all but the flattened coefficients in `columns`."""
    table = np.zeros(system.coefficients.shape)
    table.flat[columns] = system.coefficients.flat[columns]
    return system_from(table, layout_of(system), Q=system.Q, center=system.center)
