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

_MOST = 6


def draw(grid: Grid | None, record: dict[str, Any], title: str) -> list[Image]:
    if grid is None or "last" not in record:
        return []
    _, truth, made = record["last"]
    # A plane flow's third component is 0.
    shown = (each for each in maps_of(grid) if np.nan_to_num(truth[each.columns]).any())
    return [_draw(each, truth, made, title) for each in islice(shown, _MOST)]


def _draw(field: Map, truth: Array, made: Array, title: str) -> Image:
    figure, aspect = new_figure(1, 1), float(np.clip(field.aspect, 0.25, 1.5))
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    painters = [partial(field.paint, panel) for panel in panels]
    compare(panels, painters, truth[field.columns], made[field.columns], "bottom")
    for panel in panels:
        panel.set(xlabel=plain(label(field.labels[0])), box_aspect=aspect, facecolor=DATA)
    panels[0].set_ylabel(plain(label(field.labels[1], 24)))
    figure.suptitle(plain(label(field.title, 80)), x=0.01, ha="left", fontweight="bold")
    alt = f"{title}: maps of {field.title} in the data and the model, and their difference."
    return embedded(figure, 1.6 + 2.8 * aspect, alt, 2 * WIDTH)
