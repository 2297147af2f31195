"""Singular values of data, and eigenvalues of models."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from quadkeras.plots.figure import ALARM, DATA, add_legend, new_figure, new_panel, style
from quadkeras.plots.inputs import labelled, shaped
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.system import checked_operator
from quadkeras.utils.arguments import whole
from quadkeras.utils.typing import Array

# A real part below this share of the largest eigenvalue is rounding.
ROUNDING = 1e-12


def singular_values(values: ArrayLike | Mapping[str, ArrayLike], *, modes: int = 50) -> Figure:
    """Draw the decay of singular values, and the share of the energy `Σ σ²` that modes capture.

    Args:
        values: all the singular values, in falling order, or a mapping from each block's label to
            its own. Blocks share one scale, and each has its own total energy.
        modes: how many to draw. The others still count in the total.

    Returns:
        A Matplotlib figure of two panels. In the first, the values are divided by the largest.
    """
    modes = whole("modes", modes)
    blocks = {
        label: shaped(f"values {label}".strip(), block, "K")
        for label, block in labelled(values).items()
    }
    for s in blocks.values():
        is_falling = (np.diff(s) <= 0).all()
        if not (is_falling and 0 < s[0] < np.inf and s[-1] >= 0):
            raise ValueError(
                "Singular values must be finite, not negative, not all zero, and in falling order."
            )
    figure = new_figure(9, 4)
    decay, captured = figure.subplots(1, 2, sharex=True)
    largest = max(s[0] for s in blocks.values())
    for k, (label, s) in enumerate(blocks.items()):
        ranks = np.arange(1, len(s) + 1)[:modes]
        energy = np.cumsum(np.square(s / s[0]))
        line_style = style(k) | {"markersize": 3, "linewidth": 1.1}
        decay.plot(ranks, s[:modes] / largest, label=label, **line_style)
        captured.plot(ranks, 100 * energy[:modes] / energy[-1], **line_style)
    decay.set_yscale("log", nonpositive="mask")
    decay.set(xlabel="mode", ylabel="singular value / largest")
    captured.set(xlabel="modes kept", ylabel="energy captured, %")
    captured.ticklabel_format(axis="y", useOffset=False)
    for panel in (decay, captured):
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        panel.spines[["top", "right"]].set_visible(False)
    add_legend(figure, decay)
    return figure


def eigenvalues(
    systems: QuadraticSystem | ArrayLike | Mapping[str, QuadraticSystem | ArrayLike],
    *,
    unit_circle: bool = False,
) -> Figure:
    """Draw eigenvalues in the complex plane, with the unstable half shaded.

    Args:
        systems: a system or a square matrix, or a mapping from labels to those. A system is
            linearised at its `center`, or at the origin if it has none.
        unit_circle: draw `λ / |λ|`, which shows the side of a small eigenvalue beside large ones.
            A zero eigenvalue stays at the origin.

    Returns:
        A Matplotlib figure.
    """
    figure, panel = new_panel(5.6 if unit_circle else 6.4, 5)
    for k, (label, system) in enumerate(labelled(systems).items()):
        values = np.linalg.eigvals(_matrix_of(system, label))
        if unit_circle:
            values = values / np.where(values == 0, 1, np.abs(values))
        panel.plot(values.real, values.imag, ls="", fillstyle="none", label=label, **style(k))
    if unit_circle:
        panel.add_patch(Circle((0, 0), 1, fill=False, color=DATA, linewidth=0.8))
        panel.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    _shade_unstable_half(panel)
    symbol = "λ / |λ|" if unit_circle else "λ"
    panel.set(xlabel=f"real part of {symbol}", ylabel=f"imaginary part of {symbol}")
    add_legend(figure, panel)
    return figure


def _matrix_of(system: QuadraticSystem | ArrayLike, label: str) -> Array:
    """Return a system's Jacobian at its centre, or a matrix once it has been checked."""
    if isinstance(system, QuadraticSystem):
        return system.A if system.center is None else system.jacobian(system.center)
    name = f"The matrix {label}".strip()
    n = len(shaped(name, system, "n", "n"))
    return checked_operator(name, system, (n, n))


def _shade_unstable_half(panel: Axes) -> None:
    """Shade the right half plane, and widen the view so that some of both halves shows."""
    left, right = panel.get_xlim()
    height = np.ptp(panel.get_ylim())
    margin = 0.05 * (max(right, 0) - min(left, 0))
    if margin < ROUNDING * height:  # Or a conserved system would look unstable.
        margin = height / 2
    left = min(left, -margin)
    right = max(right, margin)
    panel.axvspan(0, right, color=ALARM, alpha=0.12, linewidth=0, label="unstable")
    panel.set_xlim(left, right)
