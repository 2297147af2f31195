"""The map between the user's states and a system's coordinates.

A state vector is shifted and then lifted, which gives the *variables*. A POD reduces those to the
coordinates. Without one, the variables are the coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.features import Feature, lifted
from quadkeras.systems.naming import shown_states
from quadkeras.systems.noise import MOST_AMPLIFIED
from quadkeras.utils.typing import Array

# A system of up to this many states is shown whole in a figure.
_SMALL_SYSTEM = 6
# A state counts as moved by the model if its row of the vectors is above this share of the largest.
_NEGLIGIBLE_ROW = 1e-10
# The least eigenvalue that the normal equations of a sample with gaps are taken to have.
_LEAST_EIGENVALUE = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """The coordinates `z = (mass * (lift(x − shift) − mean)) @ vectors / scales`, from a `fit`.

    Attributes:
        shift: `(N,)`. It is NaN at the states that are `missing`, and so is all that is decoded.
        vectors: `(N + lifted variables, n)`, or None if nothing is reduced. The columns are
            orthonormal, in the inner product of `mass` if there is one. Each lies in one block,
            and its first large entry is positive.
        scales: `(n,)`, the scale of each vector's block; 1 where there are no blocks.
        names: of the coordinates, or None if they are reduced.
        singular_values: `(n,)`, the size of the scaled data along each vector, block by block
            and largest first. None unless a POD was fitted.
        mass: `(N + lifted variables,)`, from `POD(weights=)`. None stands for 1. Errors are
            measured in the norm `‖x‖² = Σ mass · x²` of the states.
        mean: `(N + lifted variables,)`, from `POD(center=True)` after a `Lift`. None stands for 0.
            Without a `Lift`, the mean is part of `shift`.
        correction: from `POD(quadratic=True)`, what decoding adds; or None.
    """

    shift: Array
    _features: tuple[Feature, ...] = ()
    vectors: Array | None = None
    scales: Array | float = 1.0
    names: tuple[str, ...] | None = None
    singular_values: Array | None = None
    # Computes `spectra` when it is first asked for.
    _spectra: Callable[[], tuple[Array, ...]] = tuple
    mass: Array | None = None
    mean: Array | None = None
    correction: Correction | None = None
    # The vectors for a correction that is yet to be fitted.
    _further: Array | None = None
    # In a portion of a basis, the states' numbers in the whole, for messages.
    _numbers: Array | None = None

    def __post_init__(self) -> None:
        for array in vars(self).values():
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
    def missing(self) -> Array:
        """`(N,)`: the states, such as land, that no sample had. Encoding ignores them."""
        return np.isnan(self.shift)

    @property
    def reduces(self) -> bool:
        """Whether there is a POD, so that the coordinates have comparable units."""
        return self.vectors is not None

    @property
    def weights(self) -> Array:
        """`(n,)`, with `‖decode(z) − decode(y)‖ = ‖weights · (z − y)‖` but for any `correction`."""
        # Decoding ignores the lifted variables, so their coordinates weigh nothing.
        if self.vectors is None:
            is_state = np.arange(self.n) < self.n_states
            return is_state.astype(float)
        moves_states = self.vectors[: self.n_states].any(axis=0)
        return np.where(moves_states, self.scales, 0.0)

    @cached_property
    def spectra(self) -> tuple[Array, ...]:
        """For each scaled block, all singular values above rounding. First use costs a full SVD."""
        return self._spectra()

    def encode(self, x: ArrayLike) -> Array:
        """The coordinates `(..., n)` of states `(..., N)`.

        With `vectors`, a sample with gaps gets those that fit its other values best, if there are
        at least two for each coordinate. Otherwise NaN spreads to all that depend on it.
        """
        return self._encoded(x, least=2 * self.n)

    def _encoded(self, x: ArrayLike, least: int) -> Array:
        """Encode `x`, by least squares for samples that have gaps and `least` or more values."""
        variables = self._variables(x)
        z = self._reduced(variables)
        if not (self.reduces and np.isnan(z).any()):
            return z

        samples = variables.reshape(-1, variables.shape[-1])
        z_rows = z.reshape(-1, self.n)
        has_gaps = np.isnan(z_rows[:, 0]) & ~np.isinf(samples).any(axis=1)
        for k in np.flatnonzero(has_gaps):
            z_rows[k] = self._gappy(samples[k], least)
        return z_rows.reshape(z.shape)

    def encode_slopes(self, x: ArrayLike, x_dot: ArrayLike) -> Array:
        """The coordinates' time derivative, at states `x` that move at the rate `x_dot`."""
        x, x_dot = np.broadcast_arrays(self._shifted(x), _checked(x_dot, self.n_states, "states"))
        with np.errstate(all="ignore"):
            lifted_slopes = [feature.slopes(x, x_dot) for feature in self._features]
        if any(np.isinf(block).any() for block in lifted_slopes):
            raise ValueError(
                "A lifted variable has an infinite derivative at these states. "
                "Shift the states into the function's domain, or lift other states."
            )
        slopes = np.concatenate([x_dot, *lifted_slopes], axis=-1) if lifted_slopes else x_dot
        return self._reduced(self._masked(slopes))

    def decode(self, z: ArrayLike) -> Array:
        """The user's states `(..., N)` at the coordinates `(..., n)`."""
        z = _checked(z, self.n, "coordinates")
        if self.vectors is None:
            return z[..., : self.n_states] + self.shift
        x = (z * self.scales) @ self.vectors[: self.n_states].T
        if self.correction is not None:
            x += self.correction.amounts(z) @ self.correction.vectors.T
        origin = self._origin
        return x + origin if origin.any() else x

    def _without(self, mask: Array) -> "Basis":
        """Return this basis, with the states of `mask` marked as missing."""
        return replace(self, shift=np.where(mask, np.nan, self.shift))

    def _of_states(self, columns: slice | Array) -> "Basis":
        """Return a basis with `vectors` that decodes only these states. It cannot encode."""
        vectors = self._decoding.T if self.vectors is None else self.vectors[: self.n_states]
        mass = self._state_mass
        correction = self.correction
        if correction is not None:
            correction = replace(correction, vectors=correction.vectors[columns])
        return Basis(
            self._origin[columns],
            vectors=vectors[columns],
            scales=self.scales,
            mass=None if mass is None else mass[columns],
            correction=correction,
        )

    def _shown(self, most: int = _SMALL_SYSTEM) -> Array:
        """Return the states for a figure: all of a small system, and else `most` that can move."""
        if self.n_states <= _SMALL_SYSTEM:
            return shown_states(self.n_states, _SMALL_SYSTEM)
        if self.vectors is None:
            return shown_states(self.n_states, most)
        row_norms = np.linalg.norm(self.vectors[: self.n_states], axis=1)
        moving = np.flatnonzero(row_norms > _NEGLIGIBLE_ROW * row_norms.max())
        return moving[shown_states(len(moving), most)]

    @property
    def _is_extended(self) -> bool:
        """Whether it has a mask, a mean or a correction, which older file formats lack."""
        return any(part is not None for part in (self._absent, self.mean, self.correction))

    @property
    def _origin(self) -> Array:
        """`(N,)`, the states at `z = 0` but for any `correction`."""
        return self.shift if self.mean is None else self.shift + self.mean[: self.n_states]

    @cached_property
    def _absent(self) -> Array | None:
        """Which variables draw on a `missing` state, or None if there are none."""
        missing = self.missing
        if not missing.any():
            return None
        lifts = [missing[np.array(feature.columns)].any(axis=0) for feature in self._features]
        return np.concatenate([missing, *lifts])

    @property
    def _decoding(self) -> Array:
        """`(n, N)`, with `decode(z) = _origin + z @ _decoding` but for any `correction`."""
        if self.vectors is None:
            return np.eye(self.n, self.n_states)
        return (self.vectors[: self.n_states] * self.scales).T

    @property
    def _state_mass(self) -> Array | None:
        """`(N,)`, the weights of the norm in which errors are measured."""
        return None if self.mass is None else self.mass[: self.n_states]

    def _encoding(self, variables: slice | Array = slice(None)) -> Array:
        """Return some rows of the matrix `E` in `z = lift(x − shift) @ E / scales`."""
        assert self.vectors is not None
        rows = self.vectors[variables]
        return rows if self.mass is None else rows * self.mass[variables, None]

    def _shifted(self, x: ArrayLike) -> Array:
        x = _checked(x, self.n_states, "states")
        return x - self.shift if self.shift.any() else x

    def _variables(self, x: ArrayLike) -> Array:
        """Return the shifted and lifted states, less their mean. Absent ones are 0."""
        variables = lifted(self._shifted(x), self._features, self._numbers)
        if self.mean is not None:
            variables = variables - self.mean
        return self._masked(variables)

    def _masked(self, variables: Array) -> Array:
        """Return `variables` with 0 in place of those that draw on a `missing` state."""
        if self._absent is None:
            return variables
        return np.where(self._absent, 0.0, variables)

    def _reduced(self, variables: Array) -> Array:
        """Return the coordinates of `variables`, as a new array."""
        if self.vectors is None:
            return variables.copy()
        weighted = variables if self.mass is None else variables * self.mass
        return weighted @ self.vectors / self.scales

    def _gappy(self, sample: Array, least: int) -> Array:
        """Fit the coordinates to one sample's known variables by least squares: gappy POD.

        A coordinate that they determine poorly is NaN, and all are with fewer than `least` values.
        See Everson and Sirovich, J. Opt. Soc. Am. A 12, 1995.
        """
        assert self.vectors is not None
        gaps = np.flatnonzero(np.isnan(sample))
        n_absent = 0 if self._absent is None else self._absent.sum()
        n_variables = len(sample) - n_absent
        if n_variables - len(gaps) < least:
            return np.full(self.n, np.nan)

        # The vectors are orthonormal, so the gaps alone give the Gram matrix of the other rows.
        gram = np.eye(self.n) - self._encoding(gaps).T @ self.vectors[gaps]
        values, axes = np.linalg.eigh(gram)
        values = np.maximum(values, _LEAST_EIGENVALUE)
        right_side = self._reduced(np.nan_to_num(sample)) * self.scales
        z = axes @ (right_side @ axes / values) / self.scales

        # Each coordinate's noise variance, over what it would be if the gaps were evenly spread.
        known_share = 1 - len(gaps) / n_variables
        amplification = axes**2 @ (1 / values) * known_share
        return np.where(amplification < MOST_AMPLIFIED, z, np.nan)

    def __repr__(self) -> str:
        return f"Basis({self.n} coordinates of {self.n_states} states)"


def _checked(value: ArrayLike, count: int, what: str) -> Array:
    """Return `value` as a float64 array, if its last axis has the length `count`."""
    array = np.asarray(value, dtype=np.float64)
    if array.shape[-1:] != (count,):
        raise ValueError(
            f"Expected {count} {what}, but got an array of shape {array.shape}. "
            f"Put the {what} on the last axis."
        )
    return array
