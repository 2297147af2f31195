"""The base of every stability class."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.layers.algebra import read
from quadkeras.layers.drives import checked_layout
from quadkeras.layers.field import TensorField
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.expressions.printing import Style, written_sum
from quadkeras.systems.layout import GENERAL_FIELDS, Layout
from quadkeras.systems.naming import all_names
from quadkeras.utils.arguments import one_of, whole
from quadkeras.utils.typing import Array, Tensor

# The standard deviation of the random weights that a layer starts with.
START_DEVIATION = 0.1
# The layer whose mask the step being traced may ignore.
UNPRUNED: ContextVar["Operators | None"] = ContextVar("unpruned", default=None)


class Operators(keras.layers.Layer):
    """The right-hand side `A x + H (x ⊗ x) + B`, for states `(..., n)`, in float64.

    A class of your own sets `stability` and `constraints`, adds its weights in `__init__`,
    overrides `coefficients` and `assign`, and is decorated with `register`. With
    `weight_dtype="float32"` the weights are stored so, and the operators still built in float64.

    Args:
        n: the number of states, or a `Layout`.
        Q: the matrix of the Lyapunov function, if the class has one.
        seed: for the random start.
        weight_dtype: `"float64"` or `"float32"`.

    Attributes:
        stability: the class's name in `build_model`.
        constraints: what the class asks of the operators.
        layout: which terms there are.
        mask: a non-trainable weight shaped like `coefficients()`, 0 at each pruned term.
    """

    stability: str
    constraints: Constraints
    _takes_drives = False
    _prunes = False

    def __init__(
        self,
        n: int | Layout,
        *,
        Q: Any = None,
        seed: int | None = None,
        weight_dtype: str = "float64",
        **kwargs: Any,
    ) -> None:
        super().__init__(**{**kwargs, "dtype": "float64"})
        self._weight_dtype = one_of("weight_dtype", weight_dtype, ("float64", "float32"))
        self.layout = n if isinstance(n, Layout) else Layout(whole("n, the number of states,", n))
        if not (self.layout.is_plain or self._takes_drives):
            raise ValueError("This layer takes no inputs or parameters. Use Driven.")
        if not (self.layout.is_quadratic or self.stability == "none"):
            raise ValueError(
                f"The class {self.stability!r} holds for quadratic terms alone. Use the class "
                "'none', and guard the result for a proof."
            )
        self.n = self.layout.n
        self._seed = None if seed is None else whole("seed", seed, 0)
        # Without a seed, follow keras.utils.set_random_seed.
        keras_seed = keras.random.SeedGenerator(self._seed).get_config()["seed"]
        self._random = np.random.default_rng(keras_seed)
        self.mask = self._weight("mask", np.ones((self.n, self.layout.size)), trainable=False)
        self._add_metric(Q)
        self._add_weights()
        self.built = True

    def coefficients(self) -> Tensor:
        """Return the `(n, layout.size)` table of `system().coefficients`, differentiably."""
        return self._coefficients("float64")

    def system(self) -> System:
        """Return the present operators, with the class's `Q` and centre as hints."""
        return system_from(self.coefficients().numpy(), self.layout, **self._hints())

    def assign(self, system: System) -> None:
        """Set the weights to give `system`, or the nearest system of the class.

        Pruned terms stay pruned.

        Args:
            system: with the layer's terms. Its `Q` and `center` replace the layer's, also where
                those are fixed.
        """
        if system.n != self.n:
            raise ValueError(
                f"The layer has {self.n} states but the system has {system.n}. "
                f"Build the layer with n={system.n}."
            )
        own = _described(self.layout)
        given = _described(layout_of(system))
        if own != given:
            raise ValueError(
                f"The layer has {own}, but the system has {given}. Build a layer to match."
            )
        self._assign(system)

    def prune(self, keep: ArrayLike) -> None:
        """Hold some coefficients at exactly 0 from now on.

        Args:
            keep: booleans shaped like `coefficients()`. A term is pruned where this is false,
                unless the class needs it.
        """
        wanted = np.asarray(keep, dtype=bool)
        if wanted.shape != tuple(self.mask.shape):
            raise ValueError(
                f"keep has shape {wanted.shape}, but needs that of the coefficients, "
                f"{tuple(self.mask.shape)}."
            )
        old_mask = self.mask.numpy()
        allowed = self._allowed_mask(wanted & (old_mask != 0))
        self.mask.assign(allowed.astype(np.float64))
        if self._is_extension() and self.coefficients().numpy()[~allowed].any():
            self.mask.assign(old_mask)
            raise ValueError(
                f"{type(self).__name__}.coefficients ignores self.mask, so it cannot be pruned. "
                "Make it 0 wherever the mask is, or prune another class."
            )
        self._prunes = True

    def call(self, x: Tensor) -> Tensor:
        """Return the time derivatives `(..., n)` at the states `x`, `(..., n)`."""
        return TensorField(self.layout.library, self.coefficients()).rhs(x)

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        config = {**super().get_config(), "n": self.n, "seed": self._seed}
        # What older releases do not know is written only where it is needed.
        if self._weight_dtype != "float64":
            config["weight_dtype"] = self._weight_dtype
        arguments = self.layout._arguments()
        return config | {name: arguments[name] for name in GENERAL_FIELDS if name in arguments}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Operators":
        options = dict(config)
        if set(GENERAL_FIELDS) & set(options):  # Only a whole layout gives a layer those.
            names = [each.name for each in fields(Layout) if each.name in options]
            layout_arguments = {name: options.pop(name) for name in names}
            options["n"] = checked_layout(**layout_arguments)
        return super().from_config(options)

    @classmethod
    def _is_extension(cls) -> bool:
        """Return whether this is a user's class, which overrides `coefficients` itself."""
        return cls.coefficients is not Operators.coefficients

    def _table_in(self, dtype: str) -> Tensor:
        """Return the table of coefficients for a training step in `dtype`."""
        if self._is_extension():
            return tf.cast(self.coefficients(), dtype)
        return self._coefficients(dtype)

    def _coefficients(self, dtype: str) -> Tensor:
        """Compute the table in `dtype`. Only in float64 does the guarantee hold."""
        raise NotImplementedError(f"{type(self).__name__} must override coefficients().")

    def _add_metric(self, Q: Any) -> None:
        """Check the `Q` argument and create its weight."""
        if Q is not None:
            raise ValueError(
                f"The class {self.stability!r} has no Q. Leave Q out, or pick a stable class."
            )

    def _add_weights(self) -> None:
        """Create the class's own weights."""

    def _assign(self, system: System) -> None:
        """Do as `assign`, for a system that is known to have the layer's terms."""
        raise NotImplementedError(f"{type(self).__name__} must override assign(system).")

    def _hints(self) -> dict[str, Any]:
        """Return the class's `Q` and `center` by name, if it has them."""
        return {}

    def _allowed_mask(self, keep: Array) -> Array:
        """Return the mask `keep`, with the terms that the class needs put back."""
        return keep

    def _fingerprint(self) -> str:
        """Return a digest of the weights. Saved models hold it beside the record of their fit."""
        contents = b"".join(weight.numpy().tobytes() for weight in self.weights)
        return hashlib.sha256(contents).hexdigest()

    def _is_unpruned(self) -> bool:
        """Return whether no term is pruned, and none is about to be."""
        return not self._prunes and bool(self.mask.numpy().all())

    @contextmanager
    def _as_unpruned(self) -> Iterator[None]:
        """Leave out the branch that repairs pruned terms, which is slow to trace.

        What is traced meanwhile may run only while `_is_unpruned()`.
        """
        token = UNPRUNED.set(self)
        try:
            yield
        finally:
            UNPRUNED.reset(token)

    def _kept(self) -> Tensor:
        """Return the mask as booleans."""
        return tf.not_equal(self.mask, 0)

    def _masked(self, table: keras.Variable, dtype: str) -> Tensor:
        """Return the weight `table` in `dtype`, with 0 at each pruned term."""
        return tf.where(self._kept(), read(table, dtype), tf.zeros((), dtype))

    def _noise(self, *shape: int) -> Array:
        """Draw the random start of a weight."""
        return self._random.normal(0.0, START_DEVIATION, shape)

    def _weight(self, name: str, value: Array, trainable: bool = True) -> keras.Variable:
        """Add a weight that starts at `value`."""
        # Keras's Constant initialiser would round to float32.
        return self.add_weight(
            name=name,
            shape=value.shape,
            initializer=lambda shape, dtype: tf.constant(value, self._weight_dtype),
            dtype=self._weight_dtype,
            trainable=trainable,
            autocast=False,
        )


def _described(layout: Layout) -> str:
    """Say which terms a layout has, whatever the ranges of its drives."""
    drives = f"{len(layout.inputs)} inputs, {len(layout.parameters)} parameters"
    extra = f", with the extra terms {layout.extra_terms}" if layout.extra_terms else ""
    variables = all_names(None, layout)
    functions = ", ".join(written_sum(each, variables, Style()) for each in layout.functions)
    extra += f", with the functions {functions}" if functions else ""
    return f"{drives} and bilinear={layout.bilinear}{extra}"
