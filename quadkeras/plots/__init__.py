"""Matplotlib figures from arrays. They need no display: call `savefig` on the result."""

from quadkeras.plots.forecasts import forecast
from quadkeras.plots.sizes import growth

__all__ = ["forecast", "growth"]
