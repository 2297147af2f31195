"""Layers between the user's states `x` and the system's coordinates `z`.

They do in TensorFlow what a `Basis` does in NumPy. With `y` the shifted states `x − shift` followed
by their lifted features,

    z = ((y − mean) · mass) vectors / scales,
    x = (z · scales) vectorsᵀ + shift + mean + correction(z),

where the second line keeps only the columns of the states, and the correction is quadratic in `z`.
Any part that a basis lacks is left out.
"""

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
        self.n_states = basis.n_states
        self.n = basis.n
        self._features = basis._features
        # As text, so that Keras reads nothing in it as an object to build.
        self._layout = json.dumps(_form_of(basis))

        # Saved files hold the weights in this order.
        self._shift = self._frozen_weight("shift", np.nan_to_num(basis.shift))
        self._scales = self._frozen_weight("scales", np.full(basis.n, basis.scales))
        self._vectors = self._frozen_weight("vectors", basis.vectors)
        self._mass = self._frozen_weight("mass", basis.mass)
        self._absent = self._frozen_weight("absent", basis._absent)
        self._mean = self._frozen_weight("mean", basis.mean)
        self._extra_vectors = None
        self._extra_origin = None
        self._extra_table = None
        if basis.correction:
            self._extra_vectors = self._frozen_weight("extra_vectors", basis.correction.vectors)
            self._extra_origin = self._frozen_weight("extra_origin", basis.correction.origin)
            self._extra_table = self._frozen_weight("extra_table", basis.correction.table)
        self.built = True

    def basis(self) -> Basis:
        """Return the same coordinates as a NumPy `Basis`."""
        arrays = {weight.name: weight.numpy() for weight in self.weights}
        names = json.loads(self._layout)["names"]
        correction = None
        if "extra_table" in arrays:
            correction = Correction(
                arrays["extra_vectors"], arrays["extra_origin"], arrays["extra_table"]
            )
        basis = Basis(
            arrays["shift"],
            tuple(self._features),
            arrays.get("vectors"),
            arrays["scales"],
            names and tuple(names),
            mass=arrays.get("mass"),
            mean=arrays.get("mean"),
            correction=correction,
        )
        if "absent" in arrays:
            return basis._without(arrays["absent"][: self.n_states] > 0)
        return basis

    def _fill_absent(self, y: Tensor, value: float, count: int | None) -> Tensor:
        """Put `value` where the data had no variable. `y` holds the first `count`, or all."""
        if self._absent is None:
            return y
        is_absent = _read(self._absent)[:count] > 0
        return tf.where(is_absent, tf.constant(value, y.dtype), y)

    def _frozen_weight(self, name: str, value: Array | None) -> keras.Variable | None:
        """Add a non-trainable weight that holds `value`, unless that is None."""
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
        """Return the coordinates `(..., n)` of the states `x`, `(..., N)`."""
        x = self._shifted(x)
        features = [feature.values(x, TF) for feature in self._features]
        return self._project([x, *features], self._mean)

    def slopes(self, x: Tensor, x_dot: Tensor) -> Tensor:
        """Encode a time derivative, by the chain rule.

        Args:
            x: the states, `(..., N)`.
            x_dot: their time derivative.

        Returns:
            The coordinates' time derivative, `(..., n)`.
        """
        x = self._shifted(x)
        x_dot = _checked(x_dot, self.n_states)
        feature_slopes = [feature.slopes(x, x_dot, TF) for feature in self._features]
        return self._project([x_dot, *feature_slopes])

    def _shifted(self, x: Tensor) -> Tensor:
        shifted = _checked(x, self.n_states) - _read(self._shift)
        # Every lift is finite at 1, and so is its gradient.
        return self._fill_absent(shifted, 1.0, self.n_states)

    def _project(self, blocks: list[Tensor], mean: keras.Variable | None = None) -> Tensor:
        """Join the `blocks` of `y`, subtract any `mean`, and project onto the vectors."""
        y = tf.concat(blocks, axis=-1)
        if mean is not None:
            y = y - _read(mean)
        y = self._fill_absent(y, 0.0, None)
        if self._vectors is None:
            return y
        if self._mass is not None:
            y = y * _read(self._mass)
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
        r = self.n
        self._measured = r
        self.n = r + whole("hidden", hidden, 0)
        self._D = None if feedthrough is None else np.array(feedthrough, dtype=np.float64)
        if self._D is not None and self._D.shape[:-1] != (r,):
            raise ValueError(f"feedthrough has shape {self._D.shape}, but needs ({r}, inputs).")

    def call(self, z: Tensor, *, inputs: Tensor = None) -> Tensor:
        """Decode coordinates.

        Args:
            z: `(..., n)`.
            inputs: `(..., k)`, which feed through.

        Returns:
            The states `(..., N)`. Those that the data never had are NaN.
        """
        z = self._measured_part(z)
        if inputs is not None and self._D is not None:
            inputs = _checked(inputs, self._D.shape[1])
            z += tf.tensordot(inputs, tf.constant(self._D.T, z.dtype), 1)
        x = self._linear_part(z) + _read(self._shift)
        if self._mean is not None:
            x += _read(self._mean)[: self.n_states]
        if self._extra_table is not None:
            left, right = self._monomial_factors(z - _read(self._extra_origin), 1.0)
            x += self._correction(left * right)
        return self._fill_absent(x, np.nan, self.n_states)

    def slopes(self, z_dot: Tensor, *, at: Tensor = None) -> Tensor:
        """Decode a time derivative, by the chain rule.

        Args:
            z_dot: that of the coordinates, `(..., n)`.
            at: the coordinates themselves. Only a quadratic decoder needs them.

        Returns:
            The states' time derivative, `(..., N)`.
        """
        z_dot = self._measured_part(z_dot)
        x_dot = self._linear_part(z_dot)
        if self._extra_table is not None:
            if at is None:
                raise ValueError("A quadratic decoder's slopes depend on the state. Give at=z.")
            from_origin = self._measured_part(at) - _read(self._extra_origin)
            left, right = self._monomial_factors(from_origin, 1.0)
            left_dot, right_dot = self._monomial_factors(z_dot, 0.0)
            x_dot += self._correction(left_dot * right + left * right_dot)
        return self._fill_absent(x_dot, np.nan, self.n_states)

    def _measured_part(self, z: Tensor) -> Tensor:
        return _checked(z, self.n)[..., : self._measured]

    def _linear_part(self, z: Tensor) -> Tensor:
        if self._vectors is None:
            return z[..., : self.n_states]
        vectors = _read(self._vectors)[: self.n_states]
        return tf.tensordot(z * _read(self._scales), vectors, [[-1], [1]])

    def _monomial_factors(self, z: Tensor, constant: float) -> list[Tensor]:
        """Return the left and the right factor of each product of two of `(constant, z)`."""
        padded = tf.concat([constant + tf.zeros_like(z[..., :1]), z], axis=-1)
        return [tf.gather(padded, side, axis=-1) for side in pairs(self._measured + 1)]

    def _correction(self, monomials: Tensor) -> Tensor:
        """Return what these values of the `monomials` add to the states."""
        amplitudes = tf.tensordot(monomials, _read(self._extra_table), [[-1], [1]])
        return tf.tensordot(amplitudes, _read(self._extra_vectors), [[-1], [1]])

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        # What older releases do not know is written only where it is needed.
        if self.n > self._measured:
            config["hidden"] = self.n - self._measured
        if self._D is not None:
            config["feedthrough"] = self._D.tolist()
        return config

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:-1], self.n_states)


def _form_of(basis: Basis) -> dict[str, Any]:
    """Return all of `basis` but the values of its arrays. The parts that it lacks have no key."""
    form: dict[str, Any] = {
        "states": basis.n_states,
        "features": [asdict(feature) for feature in basis._features],
        "rank": basis.n if basis.reduces else None,
        "names": basis.names,
    }
    if basis.mass is not None:
        form["mass"] = True
    if basis._absent is not None:
        form["masked"] = True
    if basis.mean is not None:
        form["mean"] = True
    if basis.correction and len(basis.correction.table):
        form["extra"] = len(basis.correction.table)
    return form


def blank_basis(layout: str) -> Basis:
    """Return a basis of the form that a layer's config gives as JSON, for saved weights to fill."""
    form = json.loads(layout)
    states = form["states"]
    rank = form["rank"]
    features = tuple(Feature(**feature) for feature in form["features"])
    width = states + sum(map(len, features))

    correction = None
    extra = form.get("extra")
    if extra:
        table = np.zeros((extra, term_count(rank)))
        correction = Correction(np.zeros((states, extra)), np.zeros(rank), table)
    # A shift of NaN marks a state as absent, which makes the layer add the weight for the mask.
    shift = np.full(states, np.nan if form.get("masked") else 0.0)
    return Basis(
        shift,
        features,
        None if rank is None else np.eye(width, rank),
        names=form["names"] and tuple(form["names"]),
        mass=np.ones(width) if form.get("mass") else None,
        mean=np.zeros(width) if form.get("mean") else None,
        correction=correction,
    )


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
    defect = np.abs(matrix.T @ matrix - np.eye(matrix.shape[1])).max()
    if not defect < 1e-5:  # also if it is NaN
        raise ValueError(
            "The basis's columns must be finite and orthonormal, or decoding would not undo "
            "encoding. Pass np.linalg.qr(basis).Q."
        )
    return Basis(np.zeros(len(matrix)), vectors=matrix)


def _checked(x: Tensor, count: int) -> Tensor:
    """Return `x` as a tensor in the working precision, if its last axis has `count` entries."""
    dtype = tf.float32 if converting_to_litert() else tf.float64
    x = tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), dtype)
    check_states(x, count)
    return x


def _read(weight: keras.Variable) -> Tensor:
    """Return the weight's value; for LiteRT, as a float32 constant."""
    if not converting_to_litert():
        return weight.value
    with tf.init_scope():
        return weight.numpy().astype(np.float32)
