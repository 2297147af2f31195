"""From the user's batches to those that the layer sees."""

from dataclasses import dataclass
from typing import Any

import keras
import tensorflow as tf

from quadkeras.layers import Encoder
from quadkeras.layers.drives import check_drives
from quadkeras.layers.products import check_states
from quadkeras.models.batches import Batch, as_batch
from quadkeras.systems.layout import Layout
from quadkeras.utils.typing import Array, Tensor

# The key that marks an input as being in the layer's units already.
SCALED = "scaled"


@dataclass(frozen=True, eq=False)
class Units:
    """A model's coordinates, with `drives` the units of its inputs and then its parameters."""

    layout: Layout
    encoder: Encoder | None
    scale: Array
    offset: Array
    time: float
    drives: Array

    def states(self, x: Tensor, rate_at: Tensor = None) -> Tensor:
        """States, or time derivatives at the states `rate_at`."""
        if self.encoder is None:
            z = tf.cast(x, tf.float64)
        else:
            z = self.encoder(x) if rate_at is None else self.encoder.slopes(rate_at, x)
        check_states(z, self.layout.n)
        if rate_at is not None:
            return z * (self.time / self.scale)
        z = z - self.offset if self.offset.any() else z
        return z / self.scale if (self.scale != 1).any() else z

    def batch(self, x: Any) -> Batch:
        """The model's input."""
        (state, dt, u, p), k = as_batch(x), len(self.layout.inputs)
        w = self.states(state)
        check_drives(self.layout, u, p)
        parts = (dt, self.time), (u, self.drives[:k]), (p, self.drives[k:])
        return Batch(w, *(None if v is None else tf.cast(v, tf.float64) / by for v, by in parts))

    def targets(self, x: Any, y: Tensor) -> Tensor:
        """The targets or predictions `y` for the input `x`."""
        state, dt, *_ = as_batch(x)
        return self.states(y, state if dt is None else None)

    def example(self, x: Any, y: Tensor, dtype: str) -> tuple[dict[str, Any], Tensor]:
        """An input and its targets, scaled in float64 and only then rounded to `dtype`."""
        if y is None:
            raise ValueError("The data hold no targets. Pass data.windows(...), or both x and y.")
        if is_scaled(x):
            return x, y
        given = {name: part for name, part in self.batch(x)._asdict().items() if part is not None}
        pair = {SCALED: given}, self.targets(x, y)
        return tf.nest.map_structure(lambda part: tf.cast(part, dtype), pair)

    def examples(self, batches: tf.data.Dataset, dtype: str) -> tf.data.Dataset:
        """`example` for each batch, in the input pipeline."""
        # The pipeline runs on the host, which cannot read a device's variables.
        weights = [] if self.encoder is None else self.encoder.weights
        copies = [(weight, weight.numpy()) for weight in weights]

        def convert(x: Any, y: Tensor = None, *weight: Tensor) -> tuple[Any, ...]:
            with keras.StatelessScope(copies):
                return *self.example(x, y, dtype), *(tf.cast(each, dtype) for each in weight)

        return batches.map(tf.autograph.experimental.do_not_convert(convert))


def is_scaled(x: Any) -> bool:
    """Whether `x` comes from `Units.example`."""
    return isinstance(x, dict) and SCALED in x
