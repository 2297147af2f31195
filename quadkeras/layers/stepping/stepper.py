"""What the time-stepping layers share."""

from abc import ABC, abstractmethod
from typing import Any

import keras

from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.field import check_drives
from quadkeras.layers.guard import Guard
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Tensor


class Stepper(keras.layers.Layer, ABC):
    """Steps of an `Operators` layer, from starts `(batch, n)` by steps `(batch, steps)`."""

    def __init__(self, operators: Operators | Guard, substeps: int = 1, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64", "autocast": False})
        if not isinstance(operators, Operators | Guard):
            raise TypeError(
                f"{type(self).__name__} needs a layer such as GloballyStable(n), "
                f"but got {operators!r}."
            )
        self.guard = operators if isinstance(operators, Guard) else None
        self.operators: Operators = operators if self.guard is None else operators.operators
        self.substeps = whole("substeps", substeps)
        self.built = True

    def call(
        self,
        x0: Tensor,
        dt: Tensor = None,
        inputs: Tensor = None,
        parameters: Tensor = None,
        **options: Any,
    ) -> Tensor:
        check_drives(self.operators.layout.library, inputs, parameters)
        return self._roll_out(*self._pair(x0, dt), inputs, parameters, **options)

    def compute_output_spec(
        self, x0: Tensor, dt: Tensor = None, inputs: Tensor = None, parameters: Tensor = None
    ) -> keras.KerasTensor:
        return keras.KerasTensor((*self._pair(x0, dt)[1].shape, self.operators.n), "float64")

    def get_config(self) -> dict[str, Any]:
        operators = keras.saving.serialize_keras_object(self.guard or self.operators)
        return {**super().get_config(), "operators": operators, "substeps": self.substeps}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Stepper":
        operators = keras.saving.deserialize_keras_object(config["operators"])
        return cls(**{**config, "operators": operators})

    @abstractmethod
    def _roll_out(self, x0: Tensor, dt: Tensor, inputs: Tensor, parameters: Tensor) -> Tensor:
        """The state after each step, `(batch, steps, n)`."""

    def _pair(self, x0: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        if dt is not None:
            return x0, dt
        if not isinstance(x0, tuple | list) or len(x0) != 2:
            raise ValueError(
                f"{type(self).__name__} needs starts and step sizes. Call it as layer(x0, dt)."
            )
        return x0[0], x0[1]
