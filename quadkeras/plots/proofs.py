"""Runs beside what has been proven about them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from quadkeras.certificates import Certificate
from quadkeras.plots.figure import ALARM, DATA, add_legend, new_panel, style
from quadkeras.plots.inputs import increasing, labelled, named, shaped
from quadkeras.utils.typing import Array

Runs = ArrayLike | Mapping[str, ArrayLike]


def phase_portrait(
    runs: Runs,
    certificate: Certificate | None = None,
    *,
    states: tuple[int, int] = (0, 1),
    names: Sequence[str] | None = None,
) -> Figure:
    """Draw two states against each other, over the shadow of the proven set on their plane.

    The set is the trapping set or the local basin. Other kinds show their centre alone. A point
    outside the shadow is outside the set; one inside it may be outside in the states not drawn.

    Args:
        runs: `(T, n)`, or a mapping from labels to those, in the certificate's coordinates. A dot
            marks each start.
        certificate: the proof to draw.
        states: the indices of the horizontal and the vertical state.
        names: one name for each of the `n` states.

    Returns:
        A Matplotlib figure.
    """
    curves = _curves(runs, "T", certificate)
    n = next(iter(curves.values())).shape[1]
    pair = np.ravel(states).tolist()
    if len(pair) != 2 or len({k for k in pair if isinstance(k, int) and 0 <= k < n}) != 2:
        raise ValueError(f"states is {states}. Give two different indices from 0 to {n - 1}.")
    labels = named(names, n)

    figure, panel = new_panel(6, 5.4)
    for k, (label, run) in enumerate(curves.items()):
        color = style(k)["color"]
        panel.plot(*run[:, pair].T, "o-", color=color, markevery=[0], ms=4, lw=0.8, label=label)
    if certificate is not None and certificate.Q is not None and certificate.center is not None:
        center = certificate.center[pair]
        panel.plot(*center, "+", color="black", markersize=9, label="centre")
        if proven := _proven_set(certificate):
            rim = center + np.sqrt(proven[1]) * shadow(certificate.Q, pair)
            panel.fill(*rim.T, facecolor=(DATA, 0.25), edgecolor=DATA, label=proven[0])
        if certificate.guard:
            rim = center + np.sqrt(certificate.guard.inner) * shadow(certificate.Q, pair)
            panel.plot(*rim.T, "--", color=ALARM, linewidth=1, label="guard begins")
    panel.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    add_legend(figure, panel)
    return figure


def energy(times: ArrayLike, runs: Runs, certificate: Certificate | None = None) -> Figure:
    """Draw `‖x‖²` against time, or the certificate's `V` with its proven level.

    The scale is logarithmic if the values span over three decades.

    Args:
        times: `(T,)`, increasing.
        runs: `(T, n)`, or a mapping from labels to those, in the certificate's coordinates. One
            that ends in NaN or infinity gets a cross at its last finite value.
        certificate: the proof whose `V` to draw.

    Returns:
        A Matplotlib figure.
    """
    t = increasing("times", times)
    figure, panel = new_panel()
    finite: list[float] = []
    for k, (label, run) in enumerate(_curves(runs, len(t), certificate).items()):
        with np.errstate(over="ignore", invalid="ignore"):
            V = np.sum(run * run, axis=1) if certificate is None else certificate.V(run)
        known = np.flatnonzero(np.isfinite(V))
        finite.extend(V[known])
        panel.plot(t, V, color=style(k)["color"], linewidth=1.1, label=label)
        if known.size and not np.isfinite(V[-1]):
            panel.plot(t[known[-1]], V[known[-1]], "x", color=ALARM)
    if certificate is not None and (proven := _proven_set(certificate)):
        panel.axhline(proven[1], color=DATA, linestyle="--", label=proven[0])
        finite.append(proven[1])
    if finite and 0 < min(finite) < max(finite) / 1e3:
        panel.set_yscale("log")
    panel.set(xlabel="time", ylabel="energy, ‖x‖²" if certificate is None else "energy, V")
    add_legend(figure, panel)
    return figure


def _curves(runs: Runs, length: int | str, certificate: Certificate | None) -> dict[str, Array]:
    if not isinstance(certificate, Certificate | None):
        raise TypeError(
            f"Got {type(certificate).__name__} in place of a certificate. "
            "Pass solution.certificate or certify(system)."
        )
    curves, n = {}, 0
    for label, run in labelled(runs).items():
        curves[label] = shaped(f"The run {label}".strip(), run, length, n or "n")
        n = curves[label].shape[1]
    if certificate is not None and certificate.center is not None and len(certificate.center) != n:
        raise ValueError(
            f"The runs have {n} states and the certificate {len(certificate.center)}. "
            "Give the runs in the system's coordinates: encode them if there is a basis."
        )
    return curves


def _proven_set(certificate: Certificate) -> tuple[str, float] | None:
    """The name and the level of the bounded set that the proof is about, if there is one."""
    if certificate.kind in ("trapping", "local_trapping", "guarded") and certificate.level:
        return "proven trapping set", certificate.level
    if certificate.kind == "local" and certificate.basin_level is not None:
        return "proven basin", certificate.basin_level
    return None


def shadow(Q: Array, pair: list[int]) -> Array:
    """The rim of the projection of `yᵀ Q y ≤ 1` on two states. `Q[pair, pair]` would be a slice."""
    order = [k for k in range(len(Q)) if k not in pair] + pair
    # With the pair last, the factor's corner is that of the Schur complement.
    corner = np.linalg.cholesky(Q[np.ix_(order, order)])[-2:, -2:]
    angles = np.linspace(0, 2 * np.pi, 361)
    return solve_triangular(corner.T, [np.cos(angles), np.sin(angles)]).T
