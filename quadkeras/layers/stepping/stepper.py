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
    """The base of the layers that integrate an `Operators` layer in time.

    Args:
        operators: the right-hand side, or a `Guard` round it. It is shared and not copied.
        substeps: the steps that each step is split into.
    """

    def __init__(self, operators: Operators | Guard, substeps: int = 1, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64", "autocast": False})
        if not isinstance(operators, Operators | Guard):
            raise TypeError(
                f"{type(self).__name__} needs a layer such as GloballyStable(n), "
                f"but got {operators!r}."
            )
        is_guarded = isinstance(operators, Guard)
        self.guard: Guard | None = operators if is_guarded else None
        self.operators: Operators = operators.operators if is_guarded else operators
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
        """Integrate from a batch of starts.

        Args:
            x0: the starts, `(batch, n)`; or the pair `(x0, dt)`.
            dt: the steps' lengths, `(batch, steps)`.
            inputs: as the subclass describes them, if the operators have any.
            parameters: likewise.
            **options: for the subclass.

        Returns:
            The state after each step, `(batch, steps, n)`.
        """
        check_drives(self.operators.layout.library, inputs, parameters)
        x0, dt = self._starts_and_steps(x0, dt)
        return self._roll_out(x0, dt, inputs, parameters, **options)

    def compute_output_spec(
        self, x0: Tensor, dt: Tensor = None, inputs: Tensor = None, parameters: Tensor = None
    ) -> keras.KerasTensor:
        _, dt = self._starts_and_steps(x0, dt)
        return keras.KerasTensor((*dt.shape, self.operators.n), "float64")

    def get_config(self) -> dict[str, Any]:
        operators = keras.saving.serialize_keras_object(self.guard or self.operators)
        return {**super().get_config(), "operators": operators, "substeps": self.substeps}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Stepper":
        operators = keras.saving.deserialize_keras_object(config["operators"])
        return cls(**{**config, "operators": operators})

    @abstractmethod
    def _roll_out(self, x0: Tensor, dt: Tensor, inputs: Tensor, parameters: Tensor) -> Tensor:
        """Return the state after each step, `(batch, steps, n)`."""

    def _starts_and_steps(self, x0: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
        """Return the starts and the steps, whether they came as two arguments or as one pair."""
        if dt is not None:
            return x0, dt
        if not isinstance(x0, tuple | list) or len(x0) != 2:
            raise ValueError(
                f"{type(self).__name__} needs starts and step sizes. Call it as layer(x0, dt)."
            )
        return x0[0], x0[1]
