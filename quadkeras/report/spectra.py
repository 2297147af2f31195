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
    """Linearise the model at `center`, or at the origin if that is None, and draw its eigenvalues.

    Returns:
        The figure; the eigenvalues, with one of each conjugate pair and the least damped first;
        and how many of all have a positive real part.
    """
    field = midway_field(subject.system)
    point = np.zeros(field.n) if center is None else center
    jacobian = field.jacobian(point)
    if center is None and subject.layout.functions and subject.samples is not None:
        # A function may jump or be undefined at the origin, so the median slope stands in.
        jacobians = field.jacobian(subject.samples)
        jacobian = jacobians[
            np.argsort(np.linalg.norm(jacobians, axis=(1, 2)))[len(jacobians) // 2]
        ]
    values = np.linalg.eigvals(jacobian)
    is_above_rounding = abs(values.real) > ROUNDING * abs(values).max()
    real = np.where(is_above_rounding, values.real, 0.0)
    least_damped_first = np.argsort(-real, kind="stable")
    listed = [complex(real[k], values[k].imag) for k in least_damped_first if values[k].imag >= 0]
    growing = int((real > 0).sum())
    alt = f"The eigenvalues in the complex plane, {growing} with a positive real part."
    image = embedded(plots.eigenvalues(jacobian), 3.5, alt)
    return image, listed, growing


def singular_values(values: list[float]) -> Image:
    """Draw the singular values over the largest, in falling order."""
    ratios = np.sort(values)[::-1] / max(values)
    figure, panel = new_panel()
    panel.semilogy(np.arange(len(ratios)) + 1, ratios, "o-", color=MODEL, markersize=3, lw=1.1)
    panel.set(xlabel="basis vector, largest first", ylabel="singular value / largest")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    alt = f"The singular values of the basis fall to {ratios[-1]:.2g} of the largest."
    return embedded(figure, 3.0, alt)
