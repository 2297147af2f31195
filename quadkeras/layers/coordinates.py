"""Layers between the user's states `x` and the system's coordinates `z`."""

import json
from dataclasses import asdict
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from quadkeras.coordinates import Basis, Part
from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.features import Feature
from quadkeras.layers.algebra import TF
from quadkeras.layers.field import check_states
from quadkeras.layers.keras_internals import converting_to_litert
from quadkeras.systems.terms import pairs, term_count
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array, Tensor


class _Coordinates(keras.layers.Layer):
    """Holds a basis: its arrays as non-trainable weights, and the rest as JSON."""

    def __init__(self, basis: Basis | ArrayLike, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float64", "autocast": False})
        basis = _as_basis(basis)
        self.n_states, self.n = basis.n_states, basis.n
        self._features = basis._features
        more = basis.correction
        optional = {
            "mass": basis.mass is not None,
            "masked": basis._absent is not None,
            "mean": basis.mean is not None,
            "extra": more and len(more.table),
        }
        # As text, so that Keras reads nothing in it as an object to build.
        self._layout = json.dumps(
            {
                "states": basis.n_states,
                "features": [asdict(feature) for feature in basis._features],
                "rank": basis.n if basis.reduces else None,
                "names": basis.names,
                **{name: value for name, value in optional.items() if value},
            }
        )
        self._shift = self._held("shift", np.nan_to_num(basis.shift))
        self._scales = self._held("scales", np.full(basis.n, basis.scales))
        self._vectors = self._held("vectors", basis.vectors)
        self._mass = self._held("mass", basis.mass)
        self._absent = self._held("absent", basis._absent)
        self._mean = self._held("mean", basis.mean)
        self._extra_vectors = self._held("extra_vectors", more.vectors if more else None)
        self._extra_origin = self._held("extra_origin", more.origin if more else None)
        self._extra_table = self._held("extra_table", more.table if more else None)
        self.built = True

    def basis(self) -> Basis:
        """The same coordinates in NumPy."""
        held = {weight.name: weight.numpy() for weight in self.weights}
        names, more = json.loads(self._layout)["names"], None
        if "extra_table" in held:
            more = Correction(held["extra_vectors"], held["extra_origin"], held["extra_table"])
        basis = Basis(
            held["shift"],
            tuple(self._features),
            held.get("vectors"),
            held["scales"],
            names and tuple(names),
            mass=held.get("mass"),
            mean=held.get("mean"),
            correction=more,
        )
        return basis._without(held["absent"][: self.n_states] > 0) if "absent" in held else basis

    def _masked(self, y: Tensor, value: float, count: int | None) -> Tensor:
        """The first `count` variables, with `value` in those that are missing."""
        if self._absent is None:
            return y
        return tf.where(_read(self._absent)[:count] > 0, tf.constant(value, y.dtype), y)

    def _held(self, name: str, value: Array | None) -> keras.Variable | None:
        if value is None:
            return None
        weight = self.add_weight(
            name=name, shape=value.shape, initializer="zeros", trainable=False, autocast=False
        )
        weight.assign(np.asarray(value, np.float64))
        return weight

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "basis": self._layout}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "_Coordinates":
        return cls(**{**config, "basis": blank_basis(config["basis"])})


@keras.saving.register_keras_serializable("quadkeras")
class Encoder(_Coordinates):
    """From states `(..., N)` to coordinates `(..., n)`.

    Args:
        basis: a fitted one, such as `POD(20).fit(data)`; or an orthonormal matrix `(N, n)`, for
            `z = x @ basis`.
    """

    def call(self, x: Tensor) -> Tensor:
        x = self._shifted(x)
        return self._reduced([x, *[each.values(x, TF) for each in self._features]], self._mean)

    def slopes(self, x: Tensor, x_dot: Tensor) -> Tensor:
        """The coordinates' time derivative, at states `x` that move at the rate `x_dot`."""
        x, x_dot = self._shifted(x), _checked(x_dot, self.n_states)
        return self._reduced([x_dot, *[each.slopes(x, x_dot, TF) for each in self._features]])

    def _shifted(self, x: Tensor) -> Tensor:
        # Every lift is finite at 1, and so is its gradient.
        return self._masked(_checked(x, self.n_states) - _read(self._shift), 1.0, self.n_states)

    def _reduced(self, blocks: list[Tensor], mean: keras.Variable | None = None) -> Tensor:
        y = tf.concat(blocks, axis=-1)
        y = self._masked(y if mean is None else y - _read(mean), 0.0, None)
        if self._vectors is None:
            return y
        y = y if self._mass is None else y * _read(self._mass)
        return tf.tensordot(y, _read(self._vectors), [[-1], [0]]) / _read(self._scales)

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], self.n)


@keras.saving.register_keras_serializable("quadkeras")
class Decoder(_Coordinates):
    """From coordinates `(..., n)` back to states `(..., N)`: it decodes `z[:r] + D u`.

    Args:
        basis: as in `Encoder`, with `r` coordinates.
        hidden: how many more coordinates follow those. They do not show in the states.
        feedthrough: `D`, `(r, k)`, for a call with `inputs` `(..., k)`. Without them, `u = 0`.
    """

    def __init__(
        self,
        basis: Basis | ArrayLike,
        *,
        hidden: int = 0,
        feedthrough: ArrayLike | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(basis, **kwargs)
        self._measured = r = self.n
        self.n = r + whole("hidden", hidden, 0)
        self._D = None if feedthrough is None else np.array(feedthrough, dtype=np.float64)
        if self._D is not None and self._D.shape[:-1] != (r,):
            raise ValueError(f"feedthrough has shape {self._D.shape}, but needs ({r}, inputs).")

    def call(self, z: Tensor, *, inputs: Tensor = None) -> Tensor:
        z = _checked(z, self.n)[..., : self._measured]
        if inputs is not None and self._D is not None:
            z += tf.tensordot(
                _checked(inputs, self._D.shape[1]), tf.constant(self._D.T, z.dtype), 1
            )
        x = self._expanded(z) + _read(self._shift)
        if self._mean is not None:
            x += _read(self._mean)[: self.n_states]
        if self._extra_table is not None:
            left, right = self._factors(z - _read(self._extra_origin), 1.0)
            x += self._added(left * right)
        return self._masked(x, np.nan, self.n_states)

    def slopes(self, z_dot: Tensor, *, at: Tensor = None) -> Tensor:
        """The states' time derivative, from that of the coordinates, which are `at` these."""
        z_dot = _checked(z_dot, self.n)[..., : self._measured]
        x_dot = self._expanded(z_dot)
        if self._extra_table is not None:
            if at is None:
                raise ValueError("A quadratic decoder's slopes depend on the state. Give at=z.")
            d = _checked(at, self.n)[..., : self._measured] - _read(self._extra_origin)
            (a, b), (a_dot, b_dot) = self._factors(d, 1.0), self._factors(z_dot, 0.0)
            x_dot += self._added(a_dot * b + a * b_dot)
        return self._masked(x_dot, np.nan, self.n_states)

    def _factors(self, z: Tensor, first: float) -> list[Tensor]:
        """The two factors of each monomial, from `(first, z)`."""
        padded = tf.concat([first + tf.zeros_like(z[..., :1]), z], axis=-1)
        return [tf.gather(padded, side, axis=-1) for side in pairs(self._measured + 1)]

    def _added(self, monomials: Tensor) -> Tensor:
        amounts = tf.tensordot(monomials, _read(self._extra_table), [[-1], [1]])
        return tf.tensordot(amounts, _read(self._extra_vectors), [[-1], [1]])

    def _expanded(self, z: Tensor) -> Tensor:
        if self._vectors is None:
            return z[..., : self.n_states]
        vectors = _read(self._vectors)[: self.n_states]
        return tf.tensordot(z * _read(self._scales), vectors, [[-1], [1]])

    def get_config(self) -> dict[str, Any]:
        D = None if self._D is None else self._D.tolist()
        given = {"hidden": self.n - self._measured, "feedthrough": D}
        return {**super().get_config(), **{name: part for name, part in given.items() if part}}

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], self.n_states)


def blank_basis(layout: str) -> Basis:
    """A basis of the form that a layer's config gives, for saved weights to fill."""
    form = json.loads(layout)
    features = tuple(Feature(**feature) for feature in form["features"])
    width = form["states"] + sum(map(len, features))
    vectors = None if form["rank"] is None else np.eye(width, form["rank"])
    names = form["names"] and tuple(form["names"])
    mass = np.ones(width) if form.get("mass") else None
    mean, more = np.zeros(width) if form.get("mean") else None, None
    if q := form.get("extra"):
        n = form["rank"]
        more = Correction(np.zeros((form["states"], q)), np.zeros(n), np.zeros((q, term_count(n))))
    shift = np.full(form["states"], np.nan if form.get("masked") else 0.0)
    return Basis(shift, features, vectors, names=names, mass=mass, mean=mean, correction=more)


def _as_basis(basis: Basis | ArrayLike) -> Basis:
    if isinstance(basis, Basis):
        return basis
    if isinstance(basis, Part):
        raise TypeError(f"The basis has seen no data yet. Pass ({basis!r}).fit(data).")
    matrix = np.array(basis, dtype=np.float64)
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= matrix.shape[0]:
        raise ValueError(
            f"The basis has shape {matrix.shape}, but needs (N, r), r ≤ N: one mode a column."
        )
    # False for NaN too.
    if not np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])).max() < 1e-5:
        raise ValueError(
            "The basis's columns must be finite and orthonormal, or decoding would not undo "
            "encoding. Pass np.linalg.qr(basis).Q."
        )
    return Basis(np.zeros(len(matrix)), vectors=matrix)


def _checked(x: Tensor, count: int) -> Tensor:
    dtype = tf.float32 if converting_to_litert() else tf.float64
    x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), dtype)
    check_states(x, count)
    return x


def _read(weight: keras.Variable) -> Tensor:
    """The weight; for LiteRT, a float32 constant."""
    if not converting_to_litert():
        return weight.value
    with tf.init_scope():
        return weight.numpy().astype(np.float32)
