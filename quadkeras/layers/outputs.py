"""Output equations in TensorFlow: from the states to the measurements, and back."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from quadkeras.layers.field import check_states, evaluate_formulas
from quadkeras.systems.filtering import prior_covariance
from quadkeras.systems.observation import Observation
from quadkeras.systems.readout import NEWTON_STEPS, Readout
from quadkeras.utils.typing import Tensor


class Outputs(keras.layers.Layer):
    """From states `(..., n)` to the measurements `(..., r)` of a `readout`.

    It takes the place of a model's `Decoder`, and is saved as a part of the model's observation.
    """

    def __init__(self, readout: Readout, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64", "autocast": False})
        self.readout = readout
        self.built = True

    def call(self, z: Tensor, *, inputs: Tensor = None) -> Tensor:
        """Return the measurements. The `inputs` `(..., k)` are 0 if they are left out."""
        return output_values(self.readout, tf.cast(z, tf.float64), inputs)

    def slopes(self, z_dot: Tensor, *, at: Tensor) -> Tensor:
        """Return the measurements' time derivative at the states `at`, by the chain rule."""
        return output_slopes(self.readout, at, z_dot)

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], len(self.readout.outputs))


def output_values(readout: Readout, z: Tensor, u: Tensor = None) -> Tensor:
    """Do as `Readout.values`."""
    return evaluate_formulas(readout.outputs, _points(readout, z, u))


def output_jacobian(readout: Readout, z: Tensor, u: Tensor = None) -> Tensor:
    """Do as `Readout.jacobian`, for states `(batch, n)`."""
    flat = evaluate_formulas(readout.gradients, _points(readout, z, u))
    return tf.reshape(flat, (-1, len(readout.outputs), readout.n))


def output_slopes(readout: Readout, z: Tensor, z_dot: Tensor) -> Tensor:
    """Return the time derivative `(batch, r)` of measurements that take no input."""
    if readout.takes_inputs:
        raise ValueError(
            "An output equation has an input, whose own slope is unknown. Pass 'dt' for a roll-out."
        )
    return tf.reduce_sum(output_jacobian(readout, z) * z_dot[:, None], axis=-1)


def likeliest_states(observation: Observation, y: Tensor, u: Tensor = None) -> Tensor:
    """Do as `systems.filtering.likeliest`, for measurements `(batch, r)` of output equations."""
    readout = observation.readout
    assert readout is not None
    step = readout.newton_step(prior_covariance(observation))
    start = tf.zeros_like(y[:, :1]) + tf.constant(observation.mean, y.dtype)

    def stepped(count: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        return count + 1, evaluate_formulas(step, tf.concat([_points(readout, z, u), y], axis=-1))

    shapes = tf.TensorShape(()), tf.TensorShape([None, readout.n])
    return tf.while_loop(lambda count, _: count < NEWTON_STEPS, stepped, (0, start), shapes)[1]


def _points(readout: Readout, z: Tensor, u: Tensor) -> Tensor:
    check_states(z, readout.n)
    if not readout.k:
        return z
    zeros = tf.gather(tf.zeros_like(z), np.zeros(readout.k, np.int32), axis=z.shape.rank - 1)
    return tf.concat([z, zeros if u is None else zeros + tf.cast(u, z.dtype)], axis=-1)
