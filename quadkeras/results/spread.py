"""The normal distribution of a model's scaled coefficients about their fitted values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space, qr

from quadkeras.data.grid import packed, unpacked
from quadkeras.results.scaled import ScaledModel
from quadkeras.utils.typing import Array

# Variances are raised to this share of the largest, so that the covariance has an inverse.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True, eq=False)
class JointSpread:
    """One with a full covariance, for a model of few coefficients.

    Attributes:
        keep: `(n, terms)`, a mask of the `p` coefficients that are not zero.
        covariance: `(p, p)`, of those.
    """

    keep: Array
    covariance: Array

    def deviation(self, rng: np.random.Generator) -> Array:
        """Draw a change `(n, terms)` of the coefficients."""
        variances, axes = self._principal_axes
        table = np.zeros(self.keep.shape)
        table[self.keep] = axes @ (np.sqrt(variances) * rng.normal(size=len(variances)))
        return table

    @cached_property
    def information(self) -> Array:
        """The inverse of the covariance."""
        variances, axes = self._principal_axes
        return axes / variances @ axes.T

    def standard_errors(self, model: ScaledModel) -> Array:
        """Return those of the coefficients in the user's units, `(n, terms)`."""
        if model.origin.any():
            variances, axes = self._principal_axes
            tables = np.zeros((len(variances), *self.keep.shape))
            tables[:, self.keep] = (axes * np.sqrt(variances)).T
        else:  # The terms do not mix, so their correlations do not matter.
            tables = np.zeros((1, *self.keep.shape))
            # Where terms cannot be told apart, a variance is all rounding, and may be negative.
            tables[0, self.keep] = np.sqrt(abs(np.diag(self.covariance)))
        rows = _in_user_terms(model, tables.reshape(-1, self.keep.shape[1]))
        return _rate_units(model) * np.linalg.norm(rows.reshape(tables.shape), axis=0)

    @cached_property
    def _principal_axes(self) -> tuple[Array, Array]:
        variances, axes = np.linalg.eigh(self.covariance)
        least = max(_LEAST_VARIANCE * variances.max(initial=0), 1e-200)
        return np.maximum(variances, least), axes


@dataclass(frozen=True, eq=False)
class FactoredSpread:
    """One for many coefficients: their change is `left @ Z @ right`, for a standard normal `Z`.

    Attributes:
        keep: `(n, terms)`, a mask of the coefficients that are not zero.
        left: `(n, n)`, which correlates the equations.
        right: `(K, terms)`, which correlates the terms.
        features: `(samples, terms)`, the terms at typical states.
    """

    keep: Array
    left: Array
    right: Array
    features: Array

    def deviation(self, rng: np.random.Generator) -> Array:
        """Draw a change `(n, terms)` of the coefficients."""
        normal = rng.normal(size=(len(self.left), len(self.right)))
        return self.keep * (self.left @ normal @ self.right)

    def standard_errors(self, model: ScaledModel) -> Array:
        """Return those of the coefficients in the user's units, `(n, terms)`."""
        of_equations = np.linalg.norm(self.left, axis=1, keepdims=True)
        of_terms = np.linalg.norm(_in_user_terms(model, self.right), axis=0)
        is_present = model.snapshot.system.coefficients != 0
        return is_present * _rate_units(model) * of_equations * of_terms


Spread = JointSpread | FactoredSpread


def packed_covariance(covariance: Array) -> list[Any]:
    """Return the covariance of scaled coefficients as JSON, to be saved with the model."""
    # A triangular root takes half the room, and keeps thin directions in single precision.
    variances, axes = np.linalg.eigh(covariance)
    (root,) = qr((axes * np.sqrt(np.maximum(variances, 0))).T, mode="r")
    return packed(root[np.triu_indices_from(root)].astype(np.float32))


def unpacked_covariance(saved: list[Any], keep: Array) -> Array:
    """Return the covariance of the coefficients in the flat mask `keep`, if the rest are 0."""
    root = np.zeros((keep.size, keep.size))
    root[np.triu_indices_from(root)] = unpacked(saved)
    # With standard normal `w`, a draw is `rootᵀ w`. Only those `w` count that leave the rest at 0.
    held = root[:, ~keep]
    sizes = np.linalg.norm(held, axis=0)
    if sizes.any():
        root = null_space((held[:, sizes > 0] / sizes[sizes > 0]).T).T @ root
    return root[:, keep].T @ root[:, keep]


def _rate_units(model: ScaledModel) -> Array:
    """Return `(n, 1)`: the unit of each equation's rate."""
    return model.snapshot.scale[:, None] / model.snapshot.time_scale


def _in_user_terms(model: ScaledModel, rows: Array) -> Array:
    """Rewrite polynomials `(any, terms)` of the scaled states and drives in the user's."""
    snapshot = model.snapshot
    layout = snapshot.layout
    n = layout.n
    if not model.origin.any():
        return rows / layout.library.units(np.append(snapshot.scale, layout.drive_scales))
    # The library rewrites a whole table at a time.
    tables = np.pad(rows, ((0, -len(rows) % n), (0, 0))).reshape(-1, n, layout.size)
    matrix = np.diag(1 / snapshot.scale)
    moved = [layout.library.substituted(table, np.eye(n), matrix, model.origin) for table in tables]
    return np.concatenate(moved)[: len(rows)] / layout.term_scales
