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
        x = np.concatenate(loaded(data).states)
        mask, (gaps,) = holes([x])
        basis = basis._without(mask)
        samples = basis.encode(x[gaps == 0])
        if not len(samples):
            raise ValueError(
                "Every sample has a missing value, so none can be projected. Fill some."
            )
        modes, what = np.asarray(self.modes(samples)), f"The modes of {type(self).__name__}"
        if (
            modes.dtype.kind not in "iuf"
            or modes.ndim != 2
            or not 0 < modes.shape[1] <= basis.n == len(modes)
        ):
            raise ValueError(
                f"{what} have shape {modes.shape} and type {modes.dtype}. Return real numbers of "
                f"shape ({basis.n}, n), with one mode a column and n from 1 to {basis.n}."
            )
        with np.errstate(all="ignore"):
            modes = basis._masked(modes.T.astype(float)).T
            vectors = modes / (scales := np.linalg.norm(modes, axis=0))
        if not abs(vectors.T @ vectors - np.eye(len(scales))).max() < 1e-8:  # False for NaN too.
            raise ValueError(
                f"{what} must be finite, nonzero and orthogonal, or decoding would not undo "
                "encoding. Return np.linalg.qr(modes).Q."
            )
        own, added = vectors[: basis.n_states].any(axis=0), vectors[basis.n_states :].any(axis=0)
        if (own & added).any() or not own.any():
            raise ValueError(
                f"{what} must each lie within the first {basis.n_states} variables, which are the "
                "states, or within the lifted ones. Give at least one of the first kind."
            )
        return replace(basis, vectors=vectors, scales=scales, names=None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
