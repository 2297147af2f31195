"""How far a forecast is from a run that may be too large for memory."""

from typing import Any, NamedTuple

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data.grid import Grid
from quadkeras.data.streaming.plans import STRIP
from quadkeras.utils.typing import Array


class _Sums(NamedTuple):
    """For each state `(N,)`, sums over the samples that both the data and the forecast have.

    Attributes:
        squared_errors: of the forecast.
        squared_deviations: of the data from their mean.
        squares: of the data.
        sample_count: of those samples.
    """

    squared_errors: Array
    squared_deviations: Array
    squares: Array
    sample_count: Array


def blocks(count: int, width: int) -> list[slice]:
    """Split `count` rows of `width` values into blocks that fit in memory."""
    step = max(STRIP // width, 1)
    return [slice(k, k + step) for k in range(0, count, step)]


def scores(basis: Basis, truth: Any, path: Array, grid: Grid | None) -> dict[str, Any]:
    """Measure a forecast against the data.

    Args:
        basis: decodes `path`, and gives the states' weights.
        truth: `(T, N)`, NaN where missing. It is read in blocks.
        path: `(T, r)`, the forecast in the basis's coordinates.
        grid: says which states form a field.

    Returns:
        The norm of the errors over that of the data's deviations from their mean (`misfit`), and
        over that of the data (`error`). Both are `None` if all of `truth` is missing. Several
        `fields` also get a misfit each, since the largest would hide the others.
    """
    sums = _sums(basis, truth, path)
    if not sums.sample_count.any():
        return {"misfit": None, "error": None}
    mass = np.ones(basis.n_states) if basis._state_mass is None else basis._state_mass

    def error_relative_to(reference: Array, columns: slice = slice(None)) -> float:
        error_norm = float(np.sqrt(mass[columns] @ sums.squared_errors[columns]))
        reference_norm = float(np.sqrt(mass[columns] @ reference[columns]))
        if reference_norm:
            return error_norm / reference_norm
        return np.inf if error_norm else 0.0

    result: dict[str, Any] = {
        "misfit": error_relative_to(sums.squared_deviations),
        "error": error_relative_to(sums.squares),
    }
    if grid and 1 < len(grid.shapes) < basis.n_states:
        result["fields"] = {
            name: error_relative_to(sums.squared_deviations, columns)
            for name, columns in grid._columns.items()
        }
    return result


def _sums(basis: Basis, truth: Any, path: Array) -> _Sums:
    count = np.zeros(basis.n_states)
    mean = np.zeros(basis.n_states)
    squared_deviations = np.zeros(basis.n_states)
    squared_errors = np.zeros(basis.n_states)
    for rows in blocks(*truth.shape):
        x = np.asarray(truth[rows], float)
        errors = basis.decode(path[rows]) - x
        present = ~np.isnan(errors)
        squared_errors += np.sum(errors**2, axis=0, where=present)

        # The pairwise update of Chan, Golub and LeVeque loses no digits to a large mean.
        block_count = present.sum(axis=0)
        block_mean = np.sum(x, axis=0, where=present) / np.maximum(block_count, 1)
        within_block = np.sum((x - block_mean) ** 2, axis=0, where=present)
        block_share = block_count / np.maximum(count + block_count, 1)
        shift = block_mean - mean
        squared_deviations += within_block + shift**2 * count * block_share
        mean += shift * block_share
        count += block_count
    squares = squared_deviations + count * mean**2
    return _Sums(squared_errors, squared_deviations, squares, count)
