"""Steps under a load that decays, as `systems.load` describes it.

A load is a forcing that no proof covers but a guard's. So these steps are Runge–Kutta's, and are
held to no other bound: that would undo what the load does.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from quadkeras.export.guarded import Guarded
from quadkeras.export.snapshot import Snapshot
from quadkeras.export.stepping import Interval, Stepping
from quadkeras.layers.field import Pick, TensorField
from quadkeras.systems.extended import ExtendedStates
from quadkeras.systems.load import overdraft_of
from quadkeras.utils.typing import Array, Tensor


@dataclass(frozen=True, eq=False)
class _LoadedInterval(Interval):
    """An interval whose drives end with the loads, which start at `load` and `decay` at a rate."""

    load: Tensor
    decay: Array

    def drive(self, t: Tensor) -> Tensor:
        """Return the drives and then the loads, at the time `t` since the start."""
        load = self.load * tf.exp(-self.decay * t)
        drive = super().drive(t)
        return load if drive is None else tf.concat([drive, load], axis=-1)


@dataclass(frozen=True, eq=False)
class _LoadedField:
    """A field whose last drives are loads.

    Attributes:
        own: the system's field.
        gains: `(loads, n)`, what a unit of each load adds to the rates.
        overdraft: as in `DecayingLoad`, but scaled. With one, the rates are taken at or above 0.
    """

    own: TensorField
    gains: Array
    overdraft: Array | None

    def rates(self, w: Tensor, drives: list[Tensor], pick: Pick) -> Tensor:
        """Return the time derivative, as `TensorField.rates` does."""
        (drive,) = drives
        count = self.own.library.drives
        own_drives = [drive[:, :count]] if count else []
        load = drive[:, count:] @ self.gains
        if self.overdraft is not None:
            share = tf.clip_by_value(1 + w / self.overdraft, 0, 1)
            load = tf.maximum(load, share * load)
            w = tf.maximum(w, 0)
        return self.own.rates(w, own_drives, pick) + load


class Loaded(Stepping):
    """Steps of the `n` scaled states, followed by the loads in units of their deviations.

    Args:
        model: what to export. It has a load.
        unloaded: its steps without the load, whose substeps and guard these share.
        keeps_signs: whether the states stay at or above 0.
    """

    def __init__(self, model: Snapshot, unloaded: Stepping, keeps_signs: bool) -> None:
        states = ExtendedStates(model.observation)
        n = states.n
        super().__init__(model, tf.float64, unloaded.substeps, states.moving)
        self.n = n
        self.keeps_signs = keeps_signs
        self.decay = model.time_scale / states.times[: len(states.loaded)]

        deviations = states.unit[n : states.moving, None]
        gains = deviations * np.eye(n)[states.loaded] * model.time_scale / model.scale
        overdraft = overdraft_of(model.observation) / model.scale if keeps_signs else None
        field: Any = _LoadedField(self.field, gains, overdraft)
        self.inner = Stepping(model, tf.float64, self.substeps)
        if isinstance(unloaded, Guarded):
            self.inner = Guarded(model, tf.float64, self.substeps, unloaded.bounded)
        self.inner.field = field

    def size(self, w: Tensor) -> Tensor:
        """Return what a guard bounds, as `(batch, 1)`."""
        return self.inner.size(w[:, : self.n])

    def fault(self, w: Tensor) -> Tensor:
        """Return the fault `(batch, 1)` of being at `w`."""
        return self.inner.fault(w[:, : self.n])

    def _cross(self, w: Tensor, size: Tensor, span: Interval) -> tuple[Tensor, ...]:
        load = w[:, self.n :]
        loaded_span = _LoadedInterval(span.dt, span.ends, load, self.decay)
        end, size, fault = self.inner._cross(w[:, : self.n], size, loaded_span)
        if self.keeps_signs:
            end = tf.maximum(end, 0)
        return tf.concat([end, load * tf.exp(-self.decay * span.dt)], axis=1), size, fault
