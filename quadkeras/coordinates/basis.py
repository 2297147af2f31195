"""The map between the user's states and a system's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates.features import Feature, lifted
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """The coordinates `z = (mass * lift(x − shift)) @ vectors / scales`, from a part's `fit(data)`.

    Attributes:
        shift: `(N,)`.
        vectors: `(N + lifted variables, n)`, or None if nothing is reduced. The columns are
            orthonormal, in the inner product of `mass` if there is one. Each lies in one block,
            and its first large entry is positive.
        scales: `(n,)`, the scale of each vector's block; 1 where there are no blocks.
        names: of the coordinates, or None if they are reduced.
        singular_values: `(n,)`, the size of the scaled data along each vector, block by block
            and largest first. None unless a POD was fitted.
        mass: `(N + lifted variables,)`, from `POD(weights=)`. None stands for 1. Errors are
            measured in the norm `‖x‖² = Σ mass · x²` of the states.
    """

    shift: Array
    _features: tuple[Feature, ...] = ()
    vectors: Array | None = None
    scales: Array | float = 1.0
    names: tuple[str, ...] | None = None
    singular_values: Array | None = None
    _spectra: Callable[[], tuple[Array, ...]] = tuple
    mass: Array | None = None

    def __post_init__(self) -> None:
        for array in (self.shift, self.vectors, self.scales, self.singular_values, self.mass):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def n_states(self) -> int:
        """The number of the user's states, `N`."""
        return len(self.shift)

    @property
    def n(self) -> int:
        """The number of coordinates."""
        if self.vectors is None:
            return self.n_states + sum(map(len, self._features))
        return self.vectors.shape[1]

    @property
    def reduces(self) -> bool:
        """Whether there is a POD, so that the coordinates have comparable units."""
        return self.vectors is not None

    @property
    def weights(self) -> Array:
        """`(n,)`, with `‖decode(z) − decode(y)‖ = ‖weights · (z − y)‖`. 0 for lifted variables."""
        if self.vectors is None:
            return (np.arange(self.n) < self.n_states).astype(float)
        return np.where(self.vectors[: self.n_states].any(axis=0), self.scales, 0.0)

    @cached_property
    def spectra(self) -> tuple[Array, ...]:
        """For each scaled block, all singular values above rounding. First use costs a full SVD."""
        return self._spectra()

    def encode(self, x: ArrayLike) -> Array:
        """The coordinates `(..., n)` of states `(..., N)`."""
        return self._reduced(lifted(self._shifted(x), self._features))

    def encode_slopes(self, x: ArrayLike, x_dot: ArrayLike) -> Array:
        """The coordinates' time derivative, at states `x` that move at the rate `x_dot`."""
        x, x_dot = np.broadcast_arrays(self._shifted(x), _checked(x_dot, self.n_states, "states"))
        with np.errstate(all="ignore"):
            blocks = [feature.slopes(x, x_dot) for feature in self._features]
        if any(np.isinf(block).any() for block in blocks):
            raise ValueError(
                "A lifted variable has an infinite derivative at these states. "
                "Shift the states into the function's domain, or lift other states."
            )
        return self._reduced(np.concatenate([x_dot, *blocks], axis=-1) if blocks else x_dot)

    def decode(self, z: ArrayLike) -> Array:
        """The user's states `(..., N)` at the coordinates `(..., n)`."""
        z = _checked(z, self.n, "coordinates")
        if self.vectors is None:
            return z[..., : self.n_states] + self.shift
        x = (z * self.scales) @ self.vectors[: self.n_states].T
        return x + self.shift if self.shift.any() else x

    @property
    def _decoding(self) -> Array:
        """`(n, N)`, with `decode(z) = shift + z @ _decoding`."""
        if self.vectors is None:
            return np.eye(self.n, self.n_states)
        return (self.vectors[: self.n_states] * self.scales).T

    @property
    def _state_mass(self) -> Array | None:
        """`(N,)`, the weights of the norm in which errors are measured."""
        return None if self.mass is None else self.mass[: self.n_states]

    def _encoding(self, variables: slice | Array = slice(None)) -> Array:
        """Some rows of the matrix `E` in `z = lift(x − shift) @ E / scales`."""
        assert self.vectors is not None
        rows = self.vectors[variables]
        return rows if self.mass is None else rows * self.mass[variables, None]

    def _shifted(self, x: ArrayLike) -> Array:
        x = _checked(x, self.n_states, "states")
        return x - self.shift if self.shift.any() else x

    def _reduced(self, y: Array) -> Array:
        if self.vectors is None:
            return y.copy()
        return (y if self.mass is None else y * self.mass) @ self.vectors / self.scales

    def __repr__(self) -> str:
        return f"Basis({self.n} coordinates of {self.n_states} states)"


def _checked(value: ArrayLike, count: int, what: str) -> Array:
    array = np.asarray(value, dtype=np.float64)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"Expected {count} {what}, but got an array of shape {array.shape}. "
            f"Put the {what} on the last axis."
        )
    return array
