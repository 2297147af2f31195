"""The error of several methods as one setting varies."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from quadkeras.plots.figure import DATA, add_legend, new_panel, style
from quadkeras.plots.inputs import increasing, labelled, shaped
from quadkeras.utils.typing import Array

Errors = ArrayLike | Mapping[str, ArrayLike]


def error_by_rank(ranks: ArrayLike, errors: Errors, *, floor: ArrayLike | None = None) -> Figure:
    """Draw errors against the rank, on a log scale.

    Args:
        ranks: `(K,)`, increasing.
        errors: `(K,)`, or a mapping from labels to those. NaN or infinity means that the model
            diverged, and is drawn as a cross above the panel.
        floor: the error of projecting on the basis, as one number or `(K,)`.

    Returns:
        A Matplotlib figure.
    """
    figure = _sweep(increasing("ranks", ranks, "K"), errors, floor)
    figure.axes[0].set_xlabel("rank")
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return figure


def error_by_penalty(
    penalties: ArrayLike, errors: Errors, *, floor: ArrayLike | None = None
) -> Figure:
    """Draw errors against the penalty's weight, on log scales. A weight of 0 goes at the left.

    Args:
        penalties: `(K,)`, increasing.
        errors: as in `error_by_rank`.
        floor: as in `error_by_rank`.

    Returns:
        A Matplotlib figure.
    """
    weights = increasing("penalties", penalties, "K")
    if weights[0] < 0 or weights[-1] == 0:
        raise ValueError("The penalties go on a log scale. Give positive ones; the first may be 0.")
    figure = _sweep(weights, errors, floor)
    panel = figure.axes[0]
    if weights[0] > 0:
        panel.set_xscale("log")
    else:
        decade = 10 ** np.floor(np.log10(weights[1]))
        panel.set_xscale("symlog", linthresh=decade)
        panel.set_xlim(-0.4 * decade, 2.5 * weights[-1])
    panel.set_xlabel("penalty")
    return figure


def _sweep(x: Array, errors: Errors, floor: ArrayLike | None) -> Figure:
    figure, panel = new_panel()
    panel.set(yscale="log", ylabel="error")
    rows = 0
    for k, (label, values) in enumerate(labelled(errors).items()):
        y = _positive(f"errors {label}".strip(), values, len(x))
        lost, look = ~np.isfinite(y), style(k)
        panel.plot(x, np.where(lost, np.nan, y), markersize=4, linewidth=1.1, label=label, **look)
        if lost.any():  # A row for each series, so that no cross hides another.
            rows += 1
            panel.plot(
                x[lost], np.full(lost.sum(), 1 + 0.04 * rows), "x", color=look["color"],
                transform=panel.get_xaxis_transform(), clip_on=False,
            )  # fmt: skip
    if floor is not None:
        least = _positive("floor", np.full(len(x), floor) if np.ndim(floor) == 0 else floor, len(x))
        panel.plot(x, least, "_--", color=DATA, linewidth=2, zorder=1, label="floor")
    if rows:
        panel.plot([], [], "x", color="black", label="diverged")
    add_legend(figure, panel)
    return figure


def _positive(name: str, values: ArrayLike, length: int) -> Array:
    array = shaped(name, values, length)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive to show on a log scale, but got {array}.")
    return array
