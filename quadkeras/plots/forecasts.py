"""A forecast beside the data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from quadkeras.plots.figure import DATA, MODEL, new_figure
from quadkeras.plots.inputs import named, shaped
from quadkeras.systems.naming import shown_states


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
