"""From the user's batches to those that the layer sees.

The user's states `x` are encoded as the system's `z`, and scaled to the layer's
`w = (z − offset) / scale`. Times, inputs and parameters are each divided by their unit.
"""

from dataclasses import dataclass, replace
from typing import Any

import keras
import tensorflow as tf

from quadkeras.export.functions import hidden_gain
from quadkeras.layers import Encoder
from quadkeras.layers.field import check_drives, check_states
from quadkeras.layers.outputs import likeliest_states, output_slopes, output_values
from quadkeras.models.batches import Batch, as_batch
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation
from quadkeras.systems.readout import Readout
from quadkeras.utils.typing import Array, Tensor

# The key that marks an input as being in the layer's units already.
SCALED = "scaled"
# The key that marks an input, and its targets, as being in the basis's coordinates already.
ENCODED = "encoded"


@dataclass(frozen=True, eq=False)
class Units:
    """A model's coordinates and units.

    Attributes:
        layout: the model's, in the user's units.
        encoder: from `x` to the measured part of `z`, or None if they are the same.
        scale: `(n,)`.
        offset: `(n,)`.
        time: the layer's unit of time.
        drives: the layer's units of the inputs, and then of the parameters.
        observation: how `z` shows in the measurements, or None if all of it is measured.
    """

    layout: Layout
    encoder: Encoder | None
    scale: Array
    offset: Array
    time: float
    drives: Array
    observation: Observation | None

    @property
    def measured(self) -> int:
        """How many of the system's states are measured. They come first."""
        return self.layout.n if self.observation is None else self.observation.measured

    @property
    def readout(self) -> Readout | None:
        """The output equations, if the model has any."""
        return None if self.observation is None else self.observation.readout

    def seen(self, batch: Batch, predicted: Tensor) -> Tensor:
        """Return what `targets` are compared with, from the layer's states or time derivatives."""
        readout = self.readout
        if readout is None:
            return predicted[..., : self.measured] if self.measured < self.layout.n else predicted
        scaled = readout.in_units(self.scale, self.drives[: readout.k], readout.deviation)
        if batch.dt is None:
            return output_slopes(scaled, batch.state, predicted)
        return output_values(scaled, predicted, self.feedthrough_inputs(batch)[1])

    def batch(self, x: Any) -> Batch:
        """Convert the model's input `x` to the layer's units.

        Returns:
            A batch whose `state` is the whole of `w`, hidden states included.
        """
        given = as_batch(x)
        check_drives(self.layout.library, given.inputs, given.parameters)
        z = self._start(given)
        check_states(z, self.layout.n)
        input_count = len(self.layout.inputs)
        # A feedthrough is taken off the targets, but output equations act on the predictions.
        sampled_inputs = None if self.readout is None else given.sampled_inputs
        return Batch(
            state=self._scaled(z),
            dt=_in_unit(given.dt, self.time),
            inputs=_in_unit(given.inputs, self.drives[:input_count]),
            parameters=_in_unit(given.parameters, self.drives[input_count:]),
            sampled_inputs=_in_unit(sampled_inputs, self.drives[:input_count]),
        )

    def targets(self, x: Any, y: Tensor) -> Tensor:
        """Convert targets or predictions to the layer's units.

        Args:
            x: the model's input.
            y: the user's states after each step; or, if `x` has no `dt`, their time derivatives.

        Returns:
            The same for the measured part of `w`, or for the scaled outputs if there are any.
        """
        given = as_batch(x)
        if self.readout is not None:
            check_states(y, self.measured)
            scaled = tf.cast(y, tf.float64) / self.readout.deviation
            return scaled if given.dt is not None else scaled * self.time
        if given.dt is not None:
            _, inputs_after_steps = self.feedthrough_inputs(given)
            return self._scaled(self.encoded(y, inputs_after_steps))

        if self.encoder is None:
            z_dot = tf.cast(y, tf.float64)
        elif given.state is None:
            raise ValueError("With a basis, derivatives as targets need 'state'. Pass that key.")
        else:
            z_dot = self.encoder.slopes(given.state, y)
        check_states(z_dot, self.measured)
        return z_dot * (self.time / self.scale[: self.measured])

    def feedthrough_inputs(self, given: Batch) -> tuple[Tensor, Tensor]:
        """Pick from the batch `given` the inputs that feed through to the measurements.

        Returns:
            Those at the start, `(batch, k)`, and those after each step, `(batch, steps, k)`. Both
            are None if nothing feeds through, and the second if there are no steps.
        """
        if self.observation is None or not self.observation.takes_inputs:
            return None, None
        inputs = tf.cast(given.inputs, tf.float64)
        if given.dt is None:
            return inputs, None

        if given.sampled_inputs is not None:
            sampled = tf.cast(given.sampled_inputs, tf.float64)
            at_start = sampled[:, 0]
            after_steps = sampled[:, 1:]
            if not after_steps.shape.is_compatible_with((*inputs.shape[:2], inputs.shape[-1])):
                raise ValueError(
                    f"sampled_inputs has shape {sampled.shape}, but needs (batch, steps + 1, k): "
                    "the inputs at the start and after each step."
                )
            return at_start, after_steps
        if inputs.shape.rank == 4:  # at several times within each step
            return inputs[:, 0, 0], inputs[:, :, -1]
        return inputs[:, 0], inputs

    def encoded(self, x: Tensor, u: Tensor = None) -> Tensor:
        """Encode measurements, and take the feedthrough out of them.

        Args:
            x: the user's states, `(..., N)`.
            u: the inputs at the same times, or None if none feed through.

        Returns:
            The measured part of `z`.
        """
        z = tf.cast(x, tf.float64) if self.encoder is None else self.encoder(x)
        check_states(z, self.measured)
        if u is None or self.observation is None:
            return z
        return z - tf.tensordot(u, self.observation.feedthrough.T, 1)

    def example(self, x: Any, y: Tensor, dtype: str) -> tuple[dict[str, Any], Tensor]:
        """Convert a training example to the layer's units in float64, and only then round it.

        Args:
            x: the model's input, which may be marked as `ENCODED` or as `SCALED`.
            y: its targets.
            dtype: that of the training step.

        Returns:
            The input, marked as `SCALED`, and the targets.
        """
        if y is None:
            raise ValueError("The data hold no targets. Pass data.windows(...), or both x and y.")
        if is_scaled(x):
            return x, y
        if isinstance(x, dict) and ENCODED in x:
            return replace(self, encoder=None).example(x[ENCODED], y, dtype)
        parts = self.batch(x)._asdict()
        present = {name: part for name, part in parts.items() if part is not None}
        example = ({SCALED: present}, self.targets(x, y))
        return tf.nest.map_structure(lambda part: tf.cast(part, dtype), example)

    def examples(self, batches: tf.data.Dataset, dtype: str) -> tf.data.Dataset:
        """Return `batches` with `example` applied to each, in the input pipeline."""
        # The pipeline runs on the host, which cannot read a device's variables.
        weights = [] if self.encoder is None else self.encoder.weights
        host_copies = [(weight, weight.numpy()) for weight in weights]

        def convert(x: Any, y: Tensor = None, *sample_weights: Tensor) -> tuple[Any, ...]:
            with keras.StatelessScope(host_copies):
                x, y = self.example(x, y, dtype)
                rounded_weights = [tf.cast(each, dtype) for each in sample_weights]
                return (x, y, *rounded_weights)

        return batches.map(tf.autograph.experimental.do_not_convert(convert))

    def _start(self, given: Batch) -> Tensor:
        """Return the whole of `z`: the measured part, and the hidden part's mean given that."""
        if given.state is None:
            return tf.cast(given.system_state, tf.float64)
        inputs_at_start, _ = self.feedthrough_inputs(given)
        observation = self.observation
        if observation is not None and observation.readout is not None:
            return likeliest_states(observation, self.encoded(given.state), inputs_at_start)
        z = self.encoded(given.state, inputs_at_start)
        if observation is None or not observation.hidden:
            return z
        measured_mean = observation.mean[: self.measured]
        hidden_mean = observation.mean[self.measured :]
        hidden = tf.tensordot(z - measured_mean, hidden_gain(observation), 1) + hidden_mean
        return tf.concat([z, hidden], axis=-1)

    def _scaled(self, z: Tensor) -> Tensor:
        """Return `w`, for all of the system's states or for the measured ones."""
        count = z.shape[-1]
        if self.offset.any():
            z = z - self.offset[:count]
        if (self.scale != 1).any():
            z = z / self.scale[:count]
        return z


def _in_unit(values: Tensor, unit: Array | float) -> Tensor:
    return None if values is None else tf.cast(values, tf.float64) / unit


def marked_as_encoded(batches: tf.data.Dataset) -> tf.data.Dataset:
    """Mark batches that are in a basis's coordinates, so that training skips the encoder."""

    def mark(x: Any, *rest: Tensor) -> tuple[Any, ...]:
        return {ENCODED: x}, *rest

    return batches.map(tf.autograph.experimental.do_not_convert(mark))


def is_scaled(x: Any) -> bool:
    """Return whether the input `x` comes from `Units.example`."""
    return isinstance(x, dict) and SCALED in x
