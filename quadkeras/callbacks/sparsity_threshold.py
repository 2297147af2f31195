"""Rounds of hard pruning."""

from typing import Any

import keras
import numpy as np

from quadkeras.layers import Operators
from quadkeras.models import QuadraticModel
from quadkeras.utils.arguments import non_negative, whole

ROUNDS = 4


class SparsityThreshold(keras.callbacks.Callback):
    """Prune the terms of `model.system()` whose coefficients are below `threshold` in size.

    A pruned term stays exactly 0, the guarantee holds throughout, and a term that the stability
    class needs is never pruned. In a model of your own, each `Operators` layer is pruned by its
    own `system()`. The rounds are those of Goyal, Pontes Duff and Benner (arXiv 2308.13819).

    Args:
        threshold: in the units of the coefficients.
        every: the steps between rounds. By default there are four, one after each of the first
            four fifths of the fit.
    """

    def __init__(self, threshold: float, every: int | None = None) -> None:
        super().__init__()
        self.threshold = non_negative("threshold", threshold)
        self.every = None if every is None else whole("every", every)
        self._steps = 0

    def on_train_begin(self, logs: Any = None) -> None:
        self._targets = _prunable_layers(self.model, set())
        if not self._targets:
            raise ValueError("SparsityThreshold found no quadkeras layer to prune in this model.")
        for owner, layer in self._targets:
            if owner is not layer and owner.offset.any():
                raise ValueError(
                    "Pruning needs offset=0, since undoing a shift fills pruned terms in again. "
                    "Leave offset out, or shift the data itself."
                )
            layer.prune(np.ones(layer.mask.shape))  # refuses an unfit Q before any training
        self._epoch_steps: int | None = self.params.get("steps")
        self._first_epoch: int | None = None
        if self.every is None:
            self._steps = 0
            if self._epoch_steps is None and self.params["epochs"] == 1:
                raise ValueError(
                    "The fit's length is unknown, so the rounds cannot be spread over it. "
                    "Pass every= to SparsityThreshold, or steps_per_epoch= to fit."
                )
        self._rounds = self._rounds_due()

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self._first_epoch is None:
            self._first_epoch = epoch
        self._epoch_start = self._steps

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        # With steps_per_execution, `batch` jumps, and may pass the epoch's end.
        steps_in_epoch = batch + 1
        if self._epoch_steps:
            steps_in_epoch = min(steps_in_epoch, self._epoch_steps)
        self._steps = self._epoch_start + steps_in_epoch
        self._prune_if_due()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if self._epoch_steps is None:
            self._epoch_steps = self._steps - self._epoch_start
            self._prune_if_due()

    def _rounds_due(self) -> int:
        """Return how many rounds of pruning the steps so far call for."""
        if self.every is not None:
            return self._steps // self.every
        if not self._epoch_steps or self._first_epoch is None:
            return 0
        planned = self._epoch_steps * (self.params["epochs"] - self._first_epoch)
        return min(self._steps * (ROUNDS + 1) // planned, ROUNDS)

    def _prune_if_due(self) -> None:
        due = self._rounds_due()
        if due > self._rounds:
            self._rounds = due
            for owner, layer in self._targets:
                layer.prune(np.abs(owner.system().coefficients) >= self.threshold)


def _prunable_layers(part: Any, seen: set[int]) -> list[tuple[Any, Operators]]:
    """Find the `Operators` layers within `part`, and skip the objects whose ids are in `seen`.

    Returns:
        For each layer, the object whose `system()` gives the sizes of its terms, and the layer.
    """
    if id(part) in seen:
        return []
    seen.add(id(part))
    if isinstance(part, QuadraticModel):
        seen.add(id(part.operators))
        return [(part, part.operators)]
    if isinstance(part, Operators):
        return [(part, part)]
    # Only models list their layers, so look through a layer's attributes.
    inner = vars(part) if isinstance(part, keras.Layer) else part
    if isinstance(inner, dict):
        inner = list(inner.values())
    if not isinstance(inner, list | tuple):
        return []
    return [found for each in inner for found in _prunable_layers(each, seen)]
