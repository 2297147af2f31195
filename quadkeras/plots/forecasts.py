"""A forecast beside the data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from quadkeras.plots.figure import DATA, MODEL, new_figure, plain
from quadkeras.systems.naming import shown_states


def forecast(
    times: ArrayLike,
    truth: ArrayLike | None,
    prediction: ArrayLike,
    *,
    names: Sequence[str] | None = None,
) -> Figure:
    """States against time, a panel each. Of more than six, six evenly spread ones are drawn.

    Args:
        times: `(T,)`.
        truth: `(T, N)` with NaN for a missing value, or `None`.
        prediction: `(T, N)`.
        names: one name a state.
    """
    t, model = np.asarray(times, dtype=float), np.asarray(prediction, dtype=float)
    data = None if truth is None else np.asarray(truth, dtype=float)
    if model.ndim != 2 or t.shape != model.shape[:1] or model.size == 0:
        raise ValueError(
            f"The times have shape {t.shape} and the prediction {model.shape}. "
            "Give one run, as (T,) and (T, N)."
        )
    if data is not None and data.shape != model.shape:
        raise ValueError(f"The truth has shape {data.shape}. Give the prediction's, {model.shape}.")
    n = model.shape[1]
    if names is not None and len(names) != n:
        raise ValueError(f"Got {len(names)} names for {n} states. Give one name a state.")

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
        panel.set_ylabel(f"x{k + 1}" if names is None else plain(names[k]))
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    panels[-1].set_xlabel("time")
    if n > count:
        panels[0].set_title(f"{count} of {n} states", loc="left", fontsize="medium")
    figure.legend(handles=list(panels[0].lines), loc="outside upper right", ncols=2, frameon=False)
    figure.align_ylabels()
    return figure
