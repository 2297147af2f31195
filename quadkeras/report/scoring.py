"""How far a forecast is from a run that may be too large for memory."""

from typing import Any

import numpy as np

from quadkeras.coordinates import Basis
from quadkeras.data.grid import Grid
from quadkeras.data.streaming.plans import STRIP
from quadkeras.utils.typing import Array


def blocks(count: int, width: int) -> list[slice]:
    """Rows that can be held at once."""
    step = max(STRIP // width, 1)
    return [slice(k, k + step) for k in range(0, count, step)]


def scores(basis: Basis, truth: Any, path: Array, grid: Grid | None) -> dict[str, Any]:
    """The miss as a share of the data's motion (`misfit`) and of their size (`error`).

    Both are `None` if all of `truth` is missing. Several `fields` also get a misfit each, since
    the largest would hide the others.
    """
    count, mean, motion, wrong = np.zeros((4, basis.n_states))
    for rows in blocks(*truth.shape):
        x, made = np.asarray(truth[rows], float), basis.decode(path[rows])
        present = ~np.isnan(miss := made - x)
        wrong += np.sum(miss**2, axis=0, where=present)
        # The pairwise update of Chan, Golub and LeVeque loses no digits to a large mean.
        more = present.sum(axis=0)
        own = np.sum(x, axis=0, where=present) / np.maximum(more, 1)
        share = more / np.maximum(count + more, 1)
        motion += np.sum((x - own) ** 2, axis=0, where=present) + (own - mean) ** 2 * count * share
        count, mean = count + more, mean + (own - mean) * share
    if not count.any():
        return {"misfit": None, "error": None}
    mass = np.ones(len(count)) if basis._state_mass is None else basis._state_mass

    def share_of(whole: Array, own: slice = slice(None)) -> float:
        above, below = (float(np.sqrt(mass[own] @ each[own])) for each in (wrong, whole))
        return above / below if below else above and np.inf

    found: dict[str, Any] = {
        "misfit": share_of(motion),
        "error": share_of(motion + count * mean**2),
    }
    if grid and 1 < len(grid.shapes) < len(count):
        found["fields"] = {name: share_of(motion, own) for name, own in grid._columns.items()}
    return found
