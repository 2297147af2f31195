"""What all figures share."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Told apart with any kind of colour blindness.
DATA = "0.6"
MODEL = "#0072B2"
ALARM = "#D55E00"
_COLORS = (MODEL, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "black")
_MARKERS = ("o", "s", "^", "D", "v")


class _Figure(Figure):
    """A figure unknown to pyplot. It opens no window, and a notebook shows it only once."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return _Figure(figsize=(width, height), dpi=120, layout="constrained")


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not parse it as a formula."""
    return text.replace("$", r"\$")


def new_panel(width: float = 6.4, height: float = 4.2) -> tuple[Figure, Axes]:
    """Return a figure of this size in inches, and its one panel."""
    figure = new_figure(width, height)
    panel = figure.subplots()
    panel.spines[["top", "right"]].set_visible(False)
    return figure, panel


def style(k: int) -> dict[str, Any]:
    """Return the colour and the marker of series number `k`."""
    return {"color": _COLORS[k % len(_COLORS)], "marker": _MARKERS[k % len(_MARKERS)]}


def add_legend(figure: Figure, panel: Axes) -> None:
    """Put the labels in `panel`, if any, above the figure, where they hide nothing."""
    handles, labels = panel.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper right", ncols=3, frameon=False)
