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
    panel = figure.axes[0]
    panel.set_xlabel("rank")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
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
        # The axis is linear from 0 to the decade of the first positive weight.
        decade = 10 ** np.floor(np.log10(weights[1]))
        panel.set_xscale("symlog", linthresh=decade)
        panel.set_xlim(-0.4 * decade, 2.5 * weights[-1])
    panel.set_xlabel("penalty")
    return figure


def _sweep(x: Array, errors: Errors, floor: ArrayLike | None) -> Figure:
    """Draw each series of `errors`, and any `floor`, against the setting `x`."""
    figure, panel = new_panel()
    panel.set(yscale="log", ylabel="error")
    cross_rows = 0
    for k, (label, values) in enumerate(labelled(errors).items()):
        y = _positive(f"errors {label}".strip(), values, len(x))
        diverged = ~np.isfinite(y)
        with_gaps = np.where(diverged, np.nan, y)
        panel.plot(x, with_gaps, markersize=4, linewidth=1.1, label=label, **style(k))
        if diverged.any():  # A row for each series, so that no cross hides another.
            cross_rows += 1
            heights = np.full(diverged.sum(), 1 + 0.04 * cross_rows)  # The panel's top is at 1.
            panel.plot(
                x[diverged],
                heights,
                "x",
                color=style(k)["color"],
                transform=panel.get_xaxis_transform(),
                clip_on=False,
            )
    if floor is not None:
        if np.ndim(floor) == 0:
            floor = np.full(len(x), floor)
        least = _positive("floor", floor, len(x))
        panel.plot(x, least, "_--", color=DATA, linewidth=2, zorder=1, label="floor")
    if cross_rows:  # An empty line, for the legend.
        panel.plot([], [], "x", color="black", label="diverged")
    add_legend(figure, panel)
    return figure


def _positive(name: str, values: ArrayLike, length: int) -> Array:
    array = shaped(name, values, length)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive to show on a log scale, but got {array}.")
    return array
