"""Coordinates along modes that a user's own code chooses."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.parts import Part
from quadkeras.data import Trajectories
from quadkeras.data.survey import holes, loaded
from quadkeras.utils.typing import Array

# The normalised modes' Gram matrix must be this near the identity.
_ORTHOGONALITY = 1e-8


class Projection(Part):
    """The base of your own coordinate map, which takes the place of a `POD`. Write `modes`.

    A model keeps only the modes, so it loads and exports without your code.
    """

    _place = 2

    @abstractmethod
    def modes(self, samples: Array) -> ArrayLike:
        """Choose the modes to project on. A subclass must define this.

        Args:
            samples: `(count, M)`, the complete ones, after any shift and with any lifted variables
                last. All are held in memory. States that are always missing are 0, and must be 0 in
                the modes.

        Returns:
            `(M, n)`: orthogonal columns of any lengths, such that a sample is about `modes @ z`.
        """

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        states = np.concatenate(loaded(data).states)
        always_missing, gap_counts = holes([states])
        basis = basis._without(always_missing)
        samples = basis.encode(states[gap_counts[0] == 0])
        if not len(samples):
            raise ValueError(
                "Every sample has a missing value, so none can be projected. Fill some."
            )

        modes = np.asarray(self.modes(samples))
        what = f"The modes of {type(self).__name__}"
        _check_shape(modes, basis.n, what)
        with np.errstate(all="ignore"):
            modes = basis._masked(modes.T.astype(float)).T
            scales = np.linalg.norm(modes, axis=0)
            vectors = modes / scales
        _check_vectors(vectors, basis.n_states, what)
        return replace(basis, vectors=vectors, scales=scales, names=None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _check_shape(modes: Array, n_variables: int, what: str) -> None:
    is_real_matrix = modes.dtype.kind in "iuf" and modes.ndim == 2
    if not (is_real_matrix and len(modes) == n_variables and 0 < modes.shape[1] <= n_variables):
        raise ValueError(
            f"{what} have shape {modes.shape} and type {modes.dtype}. Return real numbers of "
            f"shape ({n_variables}, n), with one mode a column and n from 1 to {n_variables}."
        )


def _check_vectors(vectors: Array, n_states: int, what: str) -> None:
    """Refuse unit vectors that are not orthogonal, or that mix states with lifted variables."""
    defect = abs(vectors.T @ vectors - np.eye(vectors.shape[1])).max()
    if not defect < _ORTHOGONALITY:  # A NaN is refused too.
        raise ValueError(
            f"{what} must be finite, nonzero and orthogonal, or decoding would not undo "
            "encoding. Return np.linalg.qr(modes).Q."
        )
    has_states = vectors[:n_states].any(axis=0)
    has_lifted = vectors[n_states:].any(axis=0)
    if (has_states & has_lifted).any() or not has_states.any():
        raise ValueError(
            f"{what} must each lie within the first {n_states} variables, which are the "
            "states, or within the lifted ones. Give at least one of the first kind."
        )
