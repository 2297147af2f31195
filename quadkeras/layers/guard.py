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
    """A guard's `numbers` at work on the states `(z − offset) / scale`, in `time_scale`.

    It works in `u = (w − center) C`, where `V` is `‖u‖²`, since float32 may not hold `Q` definite.
    """

    def __init__(
        self, numbers: GuardField, scale: Any = 1.0, offset: Any = 0.0, time_scale: float = 1.0
    ) -> None:
        n, root = len(numbers.center), np.linalg.cholesky(numbers.Q)
        self.center, self.C = (numbers.center - offset) / scale, (root.T * scale).T
        self.inverse = np.linalg.inv(root) / scale
        aim, rate = numbers.aim @ root, numbers.rate * time_scale
        self.field = replace(numbers, Q=np.eye(n), center=np.zeros(n), aim=aim, rate=rate)

    def inward(self, w: Tensor) -> Tensor:
        return (w - self.center) @ self.C

    def share(self, w: Tensor) -> Tensor:
        """The guard's share `(batch, 1)` of the rates at `w` `(batch, n)`: 0 where it is idle."""
        return self.field.parts(self.inward(w), TF)[0]

    def __call__(self, w: Tensor, rates: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The guarded `rates`, and the guard's share of them."""
        share, pull = self.field.parts(self.inward(w), TF)
        # Where the system has no say, its overflow must not spoil a gradient.
        own = rates(tf.where(share < 1, w, tf.zeros((), w.dtype) + self.center))
        return (1 - share) * own + share * (pull @ self.inverse), share


@keras.saving.register_keras_serializable("quadkeras")
class Guard(keras.layers.Layer):
    """The right-hand side of `operators` near the data, and a pull back to them beyond.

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
        if (n := len(numbers.center)) != operators.n:
            raise ValueError(f"The guard has {n} states, but the layer {operators.n}. Guard anew.")
        self.operators, self._numbers = operators, numbers
        self._set_units(*units)
        self.built = True

    @property
    def numbers(self) -> GuardField:
        """The guard's ellipsoid, levels and rate."""
        return self._numbers

    def call(self, x: Tensor, inputs: Tensor = None, parameters: Tensor = None) -> Tensor:
        given = {"inputs": inputs, "parameters": parameters}
        drives = {name: part for name, part in given.items() if part is not None}
        return self._around(tf.cast(x, tf.float64), lambda w: self.operators(w, **drives))

    def acts(self, x: Tensor) -> Tensor:
        """Whether the guard changes the time derivative, at the layer's states `(..., n)`."""
        x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64)
        return tf.reshape(self._blend.share(self._rows(x)) > 0, tf.shape(x)[:-1])

    def compute_output_spec(self, x: Tensor, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, "float64")

    def get_config(self) -> dict[str, Any]:
        operators = keras.saving.serialize_keras_object(self.operators)
        own = {"numbers": self.numbers.to_dict(), "units": [u.tolist() for u in self._units]}
        return {**super().get_config(), "operators": operators, **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Guard":
        operators = keras.saving.deserialize_keras_object(config["operators"])
        return cls(**{**config, "operators": operators, "numbers": GuardField(**config["numbers"])})

    def _set_units(self, *units: ArrayLike) -> None:
        scale, offset, time_scale = self._units = tuple(np.array(u, np.float64) for u in units)
        self._blend = Blend(self.numbers, scale, offset, float(time_scale))

    def _around(self, x: Tensor, rates: Callable[[Tensor], Tensor]) -> Tensor:
        """The guarded `rates`, for states with any leading axes."""

        def of_rows(w: Tensor) -> Tensor:
            return self._rows(rates(like_x(w)))

        def like_x(rows: Tensor) -> Tensor:
            return shaped(tf.reshape(rows, tf.shape(x)), x.shape)

        return like_x(self._blend(self._rows(x), of_rows)[0])

    def _rows(self, x: Tensor) -> Tensor:
        check_states(x, self.operators.n)
        return tf.reshape(x, (-1, self.operators.n))
