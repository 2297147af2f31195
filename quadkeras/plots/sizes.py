"""How large the state gets, model by model."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from quadkeras.plots.figure import ALARM, DATA, MODEL, new_figure, plain
from quadkeras.plots.inputs import shaped


def growth(
    models: Mapping[str, Sequence[tuple[ArrayLike, ArrayLike]]],
    *,
    until: float,
    data_size: float | None = None,
) -> Figure:
    """Draw the norm of the state against time, on a log scale.

    Args:
        models: for each panel's title, its runs as `(times, states)`, shaped `(T,)` and `(T, N)`.
        until: the time that the runs were meant to reach. One that ends earlier gets a cross.
        data_size: the largest norm in the training data, to shade the range that they cover.

    Returns:
        A Matplotlib figure with a panel for each model.
    """
    if not models:
        raise ValueError("There is nothing to draw. Give the runs of at least one model.")
    figure = new_figure(1 + 4.2 * len(models), 4.4)
    panels = figure.subplots(1, len(models), sharex=True, sharey=True, squeeze=False)[0]
    for panel, (title, runs) in zip(panels, models.items(), strict=True):
        for times, states in runs:
            t = shaped("times", times, "T")
            x = shaped("states", states, len(t), "N")
            size = np.linalg.norm(x, axis=1)
            if t[-1] < until:
                panel.plot(t, size, "x-", markevery=[-1], color=ALARM, linewidth=1.1)
            else:
                panel.plot(t, size, color=MODEL, linewidth=1.1)
        panel.set(title=plain(title), xlabel="time", yscale="log")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("size of the state, ‖x‖")
    if data_size is not None:
        _shade_up_to(panels, data_size)
    return figure


def _shade_up_to(panels: Sequence[Axes], data_size: float) -> None:
    """Shade the sizes that the training data cover, from the bottom of the shared axis."""
    bottom, _ = panels[0].get_ylim()
    bottom = min(bottom, data_size / 3)
    for panel in panels:
        band = panel.axhspan(bottom, data_size, color=DATA, alpha=0.25, linewidth=0)
        panel.set_ylim(bottom=bottom)
    panels[-1].legend([band], ["sizes in the training data"], loc="upper right", frameon=False)
