"""The model's eigenvalues, and the singular values of its basis."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from quadkeras import plots
from quadkeras.plots.figure import MODEL, new_panel
from quadkeras.plots.spectra import ROUNDING
from quadkeras.report.figures import Image, embedded
from quadkeras.report.subject import Subject
from quadkeras.systems.driven import midway_field
from quadkeras.utils.typing import Array


def eigenvalues(subject: Subject, center: Array | None) -> tuple[Image, list[complex], int]:
    """At `center`: the figure, one of each pair with the least damped first, and how many grow."""
    field = midway_field(subject.system)
    matrix = field.jacobian(np.zeros(field.n) if center is None else center)
    values = np.linalg.eigvals(matrix)
    real = np.where(abs(values.real) > ROUNDING * abs(values).max(), values.real, 0.0)
    order = [k for k in np.argsort(-real, kind="stable") if values[k].imag >= 0]
    growing = int((real > 0).sum())
    alt = f"The eigenvalues in the complex plane, {growing} with a positive real part."
    listed = [complex(real[k], values[k].imag) for k in order]
    return embedded(plots.eigenvalues(matrix), 3.5, alt), listed, growing


def singular_values(values: list[float]) -> Image:
    ratios = np.sort(values)[::-1] / max(values)
    figure, panel = new_panel()
    panel.semilogy(np.arange(len(ratios)) + 1, ratios, "o-", color=MODEL, markersize=3, lw=1.1)
    panel.set(xlabel="basis vector, largest first", ylabel="singular value / largest")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    alt = f"The singular values of the basis fall to {ratios[-1]:.2g} of the largest."
    return embedded(figure, 3.0, alt)
