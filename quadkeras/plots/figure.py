"""What all figures share."""

from io import BytesIO

from matplotlib.figure import Figure

# Told apart with any kind of colour blindness.
DATA, MODEL, ALARM = "0.6", "#0072B2", "#D55E00"


class _Figure(Figure):
    """Unknown to pyplot, so it opens no window, and a notebook shows it once, as a result."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """An empty figure of this size in inches."""
    return _Figure(figsize=(width, height), dpi=120, layout="constrained")


def plain(text: str) -> str:
    """A user's text, kept from being parsed as a formula."""
    return text.replace("$", r"\$")
