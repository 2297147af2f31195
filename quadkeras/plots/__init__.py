"""Matplotlib figures from arrays, systems and certificates.

They need no display: call `savefig` on the result.
"""

from quadkeras.plots.fields import field
from quadkeras.plots.forecasts import forecast
from quadkeras.plots.proofs import energy, phase_portrait
from quadkeras.plots.sizes import growth
from quadkeras.plots.spectra import eigenvalues, singular_values
from quadkeras.plots.sweeps import error_by_penalty, error_by_rank

__all__ = [
    "eigenvalues",
    "energy",
    "error_by_penalty",
    "error_by_rank",
    "field",
    "forecast",
    "growth",
    "phase_portrait",
    "singular_values",
]
