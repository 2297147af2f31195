"""A field in space and time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from quadkeras.plots.figure import DATA, new_figure
from quadkeras.plots.inputs import increasing, shaped
from quadkeras.utils.typing import Array


def field(
    times: ArrayLike, truth: ArrayLike, prediction: ArrayLike, *, grid: ArrayLike | None = None
) -> Figure:
    """Draw a field and its forecast over space and time, and their difference.

    Args:
        times: `(T,)`, increasing.
        truth: `(T, N)`. Here and in the forecast, NaN and infinity are drawn in grey.
        prediction: `(T, N)`.
        grid: the states' positions, `(N,)` and increasing. If left out, their indices.

    Returns:
        A Matplotlib figure of three panels. The first two share the data's colour scale.
    """
    t = increasing("times", times)
    data = shaped("truth", truth, len(t), "N")
    model = shaped("prediction", prediction, *data.shape)
    n = data.shape[1]
    x = np.arange(n) if grid is None else increasing("grid", grid, n)
    if min(data.shape) < 2 or not np.isfinite(data).any():
        raise ValueError("A field needs two times, two states and a finite value in the truth.")
    figure = new_figure(11, 3.6)
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    painters = [partial(panel.pcolormesh, t, x) for panel in panels]
    compare(panels, painters, data.T, model.T, "right")
    for panel in panels:
        panel.set_xlabel("time")
    panels[0].set_ylabel("state" if grid is None else "position")
    return figure


def compare(
    panels: Any, painters: Sequence[Callable[..., Any]], data: Array, model: Array, side: str
) -> None:
    """Paint the data, the model and their difference. The first two share the data's colours.

    Args:
        panels: three axes, one for each of those.
        painters: for each panel, a function `(values, **style)` that draws in it.
        data: the values, in the shape that the painters take.
        model: the same for the model.
        side: where the colour bars go, "right" or "bottom".
    """
    truth = np.ma.masked_invalid(data)
    forecast = np.ma.masked_invalid(model)
    error = forecast - truth
    largest_error = np.abs(error.filled(0)).max() or 1.0
    data_scale = Normalize(truth.min(), truth.max())
    parts = [
        ("data", truth, "viridis", data_scale),
        ("model", forecast, "viridis", data_scale),
        ("model − data", error, "RdBu_r", Normalize(-largest_error, largest_error)),
    ]
    images = []
    for panel, paint, (title, values, colors, norm) in zip(panels, painters, parts, strict=True):
        palette = colormaps[colors].with_extremes(bad=DATA)
        images.append(paint(values, cmap=palette, norm=norm, rasterized=True))
        panel.set_title(title)

    _, model_image, error_image = images
    is_off_scale = (forecast < truth.min()) | (forecast > truth.max())
    extend = "both" if is_off_scale.filled(False).any() else "neither"
    figure = panels[0].figure
    if side == "bottom":
        figure.colorbar(model_image, ax=panels[:2], aspect=40, location=side, extend=extend)
    else:
        figure.colorbar(model_image, ax=panels[1], location=side, extend=extend)
    figure.colorbar(error_image, ax=panels[2], location=side)
