"""Plane fields as maps: the data, the model and their difference."""

from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from quadkeras.data.grid import Grid
from quadkeras.plots.fields import compare
from quadkeras.plots.figure import DATA, new_figure, plain
from quadkeras.plots.maps import Map, maps_of
from quadkeras.report.figures import WIDTH, Image, embedded, label
from quadkeras.utils.typing import Array

_MOST_MAPS = 6


def draw(grid: Grid | None, record: dict[str, Any], title: str) -> list[Image]:
    """Draw each plane field of `grid` at the last time of a `Trial`'s `record`."""
    if grid is None or "last" not in record:
        return []
    _, truth, forecast = record["last"]
    # Fields that are 0 everywhere are left out, such as a plane flow's third component.
    fields = (field for field in maps_of(grid) if np.nan_to_num(truth[field.columns]).any())
    return [_draw_field(field, truth, forecast, title) for field in islice(fields, _MOST_MAPS)]


def _draw_field(field: Map, truth: Array, forecast: Array, title: str) -> Image:
    figure = new_figure(1, 1)  # `embedded` sets the size.
    aspect = float(np.clip(field.aspect, 0.25, 1.5))
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    painters = [partial(field.paint, panel) for panel in panels]
    compare(panels, painters, truth[field.columns], forecast[field.columns], "bottom")
    horizontal, vertical = field.labels
    for panel in panels:
        panel.set(xlabel=plain(label(horizontal)), box_aspect=aspect, facecolor=DATA)
    panels[0].set_ylabel(plain(label(vertical, 24)))
    figure.suptitle(plain(label(field.title, 80)), x=0.01, ha="left", fontweight="bold")
    alt = f"{title}: maps of {field.title} in the data and the model, and their difference."
    return embedded(figure, 1.6 + 2.8 * aspect, alt, 2 * WIDTH)
