"""A forecast beside the data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from quadkeras.plots.figure import DATA, MODEL, add_legend, new_figure
from quadkeras.plots.inputs import named, shaped
from quadkeras.systems.naming import shown_states
from quadkeras.utils.typing import Array


def forecast(
    times: ArrayLike,
    truth: ArrayLike | None,
    prediction: ArrayLike,
    *,
    names: Sequence[str] | None = None,
) -> Figure:
    """Draw a forecast and the data against time.

    Args:
        times: `(T,)`.
        truth: `(T, N)` with NaN for a missing value, or `None`.
        prediction: `(T, N)`.
        names: one name a state.

    Returns:
        A Matplotlib figure with a panel a state. Of more than six, six evenly spread ones are
        drawn.
    """
    t = shaped("times", times, "T")
    model = shaped("The prediction, of one run,", prediction, len(t), "N")
    data = None if truth is None else shaped("The truth", truth, *model.shape)
    n = model.shape[1]
    labels = named(names, n)

    shown = shown_states(n)
    count = len(shown)
    figure = new_figure(8, 1.2 + 1.2 * count)
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for panel, k in zip(panels, shown, strict=True):
        if data is not None:
            # A line alone would hide a value between two missing ones.
            marker = "." if np.isnan(data[:, k]).any() else ""
            panel.plot(t, data[:, k], color=DATA, linewidth=2.5, marker=marker, label="data")
        panel.plot(t, model[:, k], color=MODEL, linewidth=1.1, label="model")
        panel.set_ylabel(labels[k])
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    panels[-1].set_xlabel("time")
    if n > count:
        panels[0].set_title(f"{count} of {n} states", loc="left", fontsize="medium")
    figure.legend(handles=list(panels[0].lines), loc="outside upper right", ncols=2, frameon=False)
    figure.align_ylabels()
    return figure


def add_linear(figure: Figure, times: ArrayLike, prediction: Array) -> None:
    """Draw a linear model's forecast `(T, panels)` in a figure from `forecast`."""
    for panel, curve in zip(figure.axes, prediction.T, strict=True):
        panel.plot(times, curve, color="black", linestyle="--", linewidth=0.8, label="linear model")
    figure.legends.clear()
    add_legend(figure, figure.axes[0])


def add_band(figure: Figure, times: ArrayLike, low: Array, high: Array, level: float) -> None:
    """Shade a band `(T, panels)` in a figure from `forecast`. An edge may be NaN or infinite."""
    for k, panel in enumerate(figure.axes):
        bottom, top = panel.get_ylim()
        # A band far wider than the curves runs off the panel, rather than flatten them.
        margin = (top - bottom) / 2
        edges = np.clip([low[:, k], high[:, k]], bottom - 2 * margin, top + 2 * margin)
        shade = panel.fill_between(times, *edges, color=MODEL, alpha=0.2, linewidth=0)
        shade.set_label(f"{level:.0%} band")
        wider_bottom, wider_top = panel.get_ylim()
        panel.set_ylim(max(wider_bottom, bottom - margin), min(wider_top, top + margin))
    figure.legends.clear()
    add_legend(figure, figure.axes[0])
