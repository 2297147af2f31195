"""Time stepping as a layer."""

from dataclasses import dataclass

import keras
import tensorflow as tf

from quadkeras.layers.field import TensorField
from quadkeras.layers.keras_internals import converting_to_litert
from quadkeras.layers.stepping.rollout import driven_roll_out, plain_scan, roll_out
from quadkeras.layers.stepping.stepper import Stepper
from quadkeras.utils.typing import Tensor


@dataclass(frozen=True, eq=False)
class Plan:
    """What a model's loss tells `RK4`.

    Attributes:
        table: the coefficients, which the loss has built already.
        precision: in training, that of the right-hand side. The starts then get no gradient.
    """

    table: Tensor
    precision: str | None = None


@keras.saving.register_keras_serializable("quadkeras")
class RK4(Stepper):
    """Classical Runge–Kutta steps of an `Operators` layer, with a step size for each sample.

    Call it with starts `(batch, n)` and steps `(batch, steps)`, as two arguments or as a pair. It
    gives the state after each step, `(batch, steps, n)`.

    A `Driven` layer also needs `parameters` `(batch, count)` and `inputs`: `(batch, steps, k)`,
    held over each step, or `(batch, steps, 3, k)`, at each step's start, middle and end. Substeps
    follow the parabola through those three.

    In a LiteRT file the layer is float32, in the runtime's built-in operations.

    Example:
        >>> RK4(GloballyStable(3))(np.ones((8, 3)), np.full((8, 5), 0.1)).shape
        TensorShape([8, 5, 3])

    Args:
        operators: the right-hand side, or a `Guard` round it.
        substeps: the Runge–Kutta steps that each step is split into.
    """

    def _roll_out(
        self,
        x0: Tensor,
        dt: Tensor,
        inputs: Tensor,
        parameters: Tensor,
        plan: Plan | None = None,
    ) -> Tensor:
        library = self.operators.layout.library
        guard = None if self.guard is None else self.guard._blend
        arguments = x0, dt, inputs, parameters, self.substeps, guard
        if converting_to_litert():
            with tf.init_scope():
                table = tf.cast(self.operators.coefficients(), tf.float32).numpy()
            return driven_roll_out(TensorField(library, tf.constant(table)), *arguments, plain_scan)
        plan = plan or Plan(self.operators.coefficients())
        field = TensorField(library, plan.table)
        if library.drives or guard is not None:
            return driven_roll_out(field, *arguments)
        is_training = plan.precision is not None
        return roll_out(field, x0, dt, self.substeps, plan.precision, fixed_start=is_training)
