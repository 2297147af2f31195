"""A guard round a stability layer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import TF
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.field import check_states, shaped
from quadkeras.systems.guard import GuardField
from quadkeras.utils.typing import Tensor


class Blend:
    """The blend `(1 − s) f + s g` of `systems/guard.py`, as tensors and in a layer's units.

    It works in the whitened states `u = (w − center) C`, where `V` is `‖u‖²`, since float32 may not
    hold `Q` definite.

    Args:
        numbers: the guard, for the states `z` and the user's time.
        scale: the layer's states are `w = (z − offset) / scale`.
        offset: likewise.
        time_scale: the layer's unit of time.

    Attributes:
        center: the guard's, in `w`.
        C: takes a row `w − center` to `u`.
        inverse: that of `C`.
        field: the guard in `u` and the layer's time.
    """

    def __init__(
        self, numbers: GuardField, scale: Any = 1.0, offset: Any = 0.0, time_scale: float = 1.0
    ) -> None:
        n = len(numbers.center)
        cholesky = np.linalg.cholesky(numbers.Q)
        self.center = (numbers.center - offset) / scale
        self.C = (cholesky.T * scale).T
        self.inverse = np.linalg.inv(cholesky) / scale
        self.field = replace(
            numbers,
            Q=np.eye(n),
            center=np.zeros(n),
            aim=numbers.aim @ cholesky,
            rate=numbers.rate * time_scale,
        )

    def inward(self, w: Tensor) -> Tensor:
        """Return the whitened states `u` for the layer's states `w`, both `(batch, n)`."""
        return (w - self.center) @ self.C

    def share(self, w: Tensor) -> Tensor:
        """Return `s`, `(batch, 1)`, at the states `w`. It is 0 where the guard is idle."""
        share, _ = self.field.parts(self.inward(w), TF)
        return share

    def __call__(self, w: Tensor, rates: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Evaluate the guarded right-hand side.

        Args:
            w: the layer's states, `(batch, n)`.
            rates: the unguarded right-hand side `f`.

        Returns:
            The guarded time derivatives, and the guard's share `s` of them.
        """
        share, whitened_guard_rates = self.field.parts(self.inward(w), TF)
        # Where the system has no share, its overflow must not spoil a gradient.
        safe_states = tf.where(share < 1, w, tf.zeros((), w.dtype) + self.center)
        system_rates = rates(safe_states)
        guarded = (1 - share) * system_rates + share * (whitened_guard_rates @ self.inverse)
        return guarded, share


@keras.saving.register_keras_serializable("quadkeras")
class Guard(keras.layers.Layer):
    """The right-hand side of `operators` near the data, and a field back to them beyond.

    No path leaves the guard's outer level, whatever the weights and the inputs are. The layer has
    no weights of its own. Call it as `operators`, or put it in their place in `RK4`.

    Example:
        >>> guard = Guard(Unconstrained(3), qk.guard(solution, data).model.guard.numbers)
        >>> guard.acts(RK4(guard)(np.ones((8, 3)), np.full((8, 5), 0.1))).shape
        TensorShape([8, 5])

    Args:
        operators: the stability layer, which is shared and not copied.
        numbers: the guard's ellipsoid, levels and rate.
        units: `(scale, offset, time_scale)`, if the layer's states are `(z − offset) / scale` for
            those of `numbers`, as in a `QuadraticModel`.
    """

    def __init__(
        self,
        operators: Operators,
        numbers: GuardField,
        units: tuple[ArrayLike, ArrayLike, float] = (1.0, 0.0, 1.0),
        **kwargs: Any,
    ) -> None:
        super().__init__(**{**kwargs, "dtype": "float64", "autocast": False})
        if not (isinstance(operators, Operators) and isinstance(numbers, GuardField)):
            raise TypeError(
                f"Guard needs a layer such as Unconstrained(n) and a guarded model's "
                f"`guard.numbers`, but got {type(operators)} and {type(numbers)}."
            )
        n = len(numbers.center)
        if n != operators.n:
            raise ValueError(f"The guard has {n} states, but the layer {operators.n}. Guard anew.")
        self.operators = operators
        self._numbers = numbers
        self._set_units(*units)
        self.built = True

    @property
    def numbers(self) -> GuardField:
        """The guard's ellipsoid, levels and rate."""
        return self._numbers

    def call(self, x: Tensor, inputs: Tensor = None, parameters: Tensor = None) -> Tensor:
        """Evaluate the guarded right-hand side.

        Args:
            x: the layer's states, `(..., n)`.
            inputs: as for `operators`, if it has any.
            parameters: likewise.

        Returns:
            The time derivatives, `(..., n)`.
        """
        given = {"inputs": inputs, "parameters": parameters}
        drives = {name: part for name, part in given.items() if part is not None}
        return self._around(tf.cast(x, tf.float64), lambda w: self.operators(w, **drives))

    def acts(self, x: Tensor) -> Tensor:
        """Tell where the guard changes the time derivative.

        Args:
            x: the layer's states, `(..., n)`.

        Returns:
            Booleans, shaped like `x` without its last axis.
        """
        x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64)
        share = self._blend.share(self._rows(x))
        return tf.reshape(share > 0, tf.shape(x)[:-1])

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, "float64")

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "operators": keras.saving.serialize_keras_object(self.operators),
            "numbers": self.numbers.to_dict(),
            "units": [unit.tolist() for unit in self._units],
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Guard":
        arguments = dict(config)
        arguments["operators"] = keras.saving.deserialize_keras_object(config["operators"])
        arguments["numbers"] = GuardField(**config["numbers"])
        return cls(**arguments)

    def _set_units(self, *units: ArrayLike) -> None:
        """Set the scale, the offset and the time scale."""
        self._units = tuple(np.array(unit, np.float64) for unit in units)
        scale, offset, time_scale = self._units
        self._blend = Blend(self.numbers, scale, offset, float(time_scale))

    def _around(self, x: Tensor, rates: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the guarded `rates` at the states `x`, which may have any leading axes."""

        def shaped_like_x(rows: Tensor) -> Tensor:
            return shaped(tf.reshape(rows, tf.shape(x)), x.shape)

        def rates_of_rows(rows: Tensor) -> Tensor:
            return self._rows(rates(shaped_like_x(rows)))

        guarded, _ = self._blend(self._rows(x), rates_of_rows)
        return shaped_like_x(guarded)

    def _rows(self, x: Tensor) -> Tensor:
        """Flatten the states `(..., n)` to `(batch, n)`."""
        check_states(x, self.operators.n)
        return tf.reshape(x, (-1, self.operators.n))
