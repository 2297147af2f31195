"""Time stepping as a layer."""

from typing import Any

import keras

from quadkeras.arguments import whole
from quadkeras.layers.operators import Operators
from quadkeras.layers.rollout import roll_out
from quadkeras.typing import Tensor


@keras.saving.register_keras_serializable("quadkeras")
class RK4(keras.layers.Layer):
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

    def __init__(self, operators: Operators, substeps: int = 1, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        if not isinstance(operators, Operators):
            raise TypeError(f"RK4 needs a layer such as GloballyStable(n), but got {operators!r}.")
        self.operators = operators
        self.substeps = whole("substeps", substeps)
        self.built = True

    def call(self, x0: Tensor, dt: Tensor = None) -> Tensor:
        return roll_out(self.operators.coefficients(), *_pair(x0, dt), self.substeps)

    def compute_output_spec(self, x0: Tensor, dt: Tensor = None) -> keras.KerasTensor:
        return keras.KerasTensor((*_pair(x0, dt)[1].shape, self.operators.n), "float64")

    def get_config(self) -> dict[str, Any]:
        operators = keras.saving.serialize_keras_object(self.operators)
        return {**super().get_config(), "operators": operators, "substeps": self.substeps}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "RK4":
        operators = keras.saving.deserialize_keras_object(config["operators"])
        return cls(**{**config, "operators": operators})


def _pair(x0: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    if dt is not None:
        return x0, dt
    if not isinstance(x0, tuple | list) or len(x0) != 2:
        raise ValueError("RK4 needs starts and step sizes. Call it as layer(x0, dt).")
    return x0[0], x0[1]
