"""Time stepping as a layer."""

import keras

from quadkeras.layers.rollout import roll_out
from quadkeras.layers.stepper import Stepper
from quadkeras.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class RK4(Stepper):
    """Classical Runge–Kutta steps of an `Operators` layer, with a step size for each sample.

    Call it with starts `(batch, n)` and steps `(batch, steps)`, as two arguments or as a pair. It
    gives the state after each step, `(batch, steps, n)`.

    Example:
        >>> RK4(GloballyStable(3))(np.ones((8, 3)), np.full((8, 5), 0.1)).shape
        TensorShape([8, 5, 3])

    Args:
        operators: the right-hand side.
        substeps: the Runge–Kutta steps that each step is split into.
    """

    def _roll_out(self, x0: Tensor, dt: Tensor) -> Tensor:
        return roll_out(self.operators.coefficients(), x0, dt, self.substeps)
