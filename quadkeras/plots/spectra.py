"""Singular values of data, and eigenvalues of models."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from quadkeras.plots.figure import ALARM, DATA, add_legend, new_figure, new_panel, style
from quadkeras.plots.inputs import labelled, shaped
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.system import checked_operator
from quadkeras.utils.arguments import whole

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
    blocks = {k: shaped(f"values {k}".strip(), v, "K") for k, v in labelled(values).items()}
    for s in blocks.values():
        if not (0 < s[0] < np.inf and s[-1] >= 0 and (np.diff(s) <= 0).all()):
            raise ValueError(
                "Singular values must be finite, not negative, not all zero, and in falling order."
            )
    figure = new_figure(9, 4)
    decay, captured = figure.subplots(1, 2, sharex=True)
    largest = max(s[0] for s in blocks.values())
    for k, (label, s) in enumerate(blocks.items()):
        ranks, total = np.arange(1, len(s) + 1)[:modes], np.cumsum(np.square(s / s[0]))
        look = style(k) | {"markersize": 3, "linewidth": 1.1}
        decay.plot(ranks, s[:modes] / largest, label=label, **look)
        captured.plot(ranks, 100 * total[:modes] / total[-1], **look)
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
        if isinstance(system, QuadraticSystem):
            matrix = system.A if system.center is None else system.jacobian(system.center)
        else:
            name = f"The matrix {label}".strip()
            n = len(shaped(name, system, "n", "n"))
            matrix = checked_operator(name, system, (n, n))
        values = np.linalg.eigvals(matrix)
        if unit_circle:
            values = values / np.where(values == 0, 1, np.abs(values))
        panel.plot(values.real, values.imag, ls="", fillstyle="none", label=label, **style(k))
    if unit_circle:
        panel.add_patch(Circle((0, 0), 1, fill=False, color=DATA, linewidth=0.8))
        panel.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    left, right = panel.get_xlim()
    pad, height = 0.05 * (max(right, 0) - min(left, 0)), np.ptp(panel.get_ylim())
    if pad < ROUNDING * height:  # or a conserved system would look unstable
        pad = height / 2
    left, right = min(left, -pad), max(right, pad)
    panel.axvspan(0, right, color=ALARM, alpha=0.12, linewidth=0, label="unstable")
    of = "λ / |λ|" if unit_circle else "λ"
    panel.set(xlim=(left, right), xlabel=f"real part of {of}", ylabel=f"imaginary part of {of}")
    add_legend(figure, panel)
    return figure
