"""Matplotlib figures inside the page."""

import base64
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import NamedTuple

from matplotlib import style
from matplotlib.figure import Figure

from quadkeras.report import markup

# In inches: a phone shows this about as large as a column of the page does.
WIDTH = 4.6
_STYLE = {
    # Text stays text, so the reader's browser finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "quadkeras",
    "font.size": 9.5,
    "axes.formatter.limits": (-3, 5),
}


class Image(NamedTuple):
    source: str
    alt: str
    width: int
    height: int


@contextmanager
def drawing() -> Iterator[None]:
    """The page's style, whatever the user's own settings are."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def label(name: str, most: int = 36) -> str:
    """A name on one line that fits an axis."""
    line = " ".join(markup.writable(name).split())
    return line if len(line) <= most else f"{textwrap.wrap(line, most - 1)[0]}…"


def embedded(figure: Figure, height: float, alt: str, width: float = WIDTH) -> Image:
    """`figure`, with the text `alt` for those who cannot see it."""
    figure.set_size_inches(width, height)
    for panel in figure.axes:
        if panel.get_xscale() == "linear" and width == WIDTH:
            panel.locator_params(axis="x", nbins=6)
    image = BytesIO()
    figure.savefig(image, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return Image(source, markup.writable(alt), round(96 * width), round(96 * height))
