"""Time stepping as a layer."""

import keras

from quadkeras.layers.drives import driven_roll_out
from quadkeras.layers.stepping.rollout import roll_out
from quadkeras.layers.stepping.stepper import Stepper
from quadkeras.utils.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class RK4(Stepper):
    """Classical Runge–Kutta steps of an `Operators` layer, with a step size for each sample.

    Call it with starts `(batch, n)` and steps `(batch, steps)`, as two arguments or as a pair. It
    gives the state after each step, `(batch, steps, n)`.

    A `Driven` layer also needs `parameters` `(batch, count)` and `inputs`: `(batch, steps, k)`,
    held over each step, or `(batch, steps, 3, k)`, at each step's start, middle and end. Substeps
    follow the parabola through those three.

    Example:
        >>> RK4(GloballyStable(3))(np.ones((8, 3)), np.full((8, 5), 0.1)).shape
        TensorShape([8, 5, 3])

    Args:
        operators: the right-hand side.
        substeps: the Runge–Kutta steps that each step is split into.
    """

    def _roll_out(self, x0: Tensor, dt: Tensor, inputs: Tensor, parameters: Tensor) -> Tensor:
        table, layout = self.operators.coefficients(), self.operators.layout
        if layout.is_plain:
            return roll_out(table, x0, dt, self.substeps)
        return driven_roll_out(table, layout, x0, dt, inputs, parameters, self.substeps)
