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
_PIXELS_PER_INCH = 96
_STYLE = {
    # Text stays text, so the reader's browser finds a font for any script.
    "svg.fonttype": "none",
    "svg.hashsalt": "quadkeras",
    "font.size": 9.5,
    "axes.formatter.limits": (-3, 5),
}


class Image(NamedTuple):
    """The attributes of an `<img>`: a data URL, a text in its place, and its size in pixels."""

    source: str
    alt: str
    width: int
    height: int


@contextmanager
def drawing() -> Iterator[None]:
    """Draw in the page's style, whatever the user's own settings are."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def label(name: str, most: int = 36) -> str:
    """Return `name` on one line of at `most` that many characters, to fit an axis."""
    line = " ".join(markup.writable(name).split())
    if len(line) <= most:
        return line
    beginning = textwrap.wrap(line, most - 1)[0]
    return f"{beginning}…"


def embedded(figure: Figure, height: float, alt: str, width: float = WIDTH) -> Image:
    """Render `figure` as SVG, at a size in inches. `alt` is for those who cannot see it."""
    figure.set_size_inches(width, height)
    for panel in figure.axes:
        if panel.get_xscale() == "linear" and width == WIDTH:
            panel.locator_params(axis="x", nbins=6)
    svg = BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(svg.getvalue()).decode()
    return Image(
        source=f"data:image/svg+xml;base64,{encoded}",
        alt=markup.writable(alt),
        width=round(_PIXELS_PER_INCH * width),
        height=round(_PIXELS_PER_INCH * height),
    )
