"""Runs beside what has been proven about them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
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
    curves = _checked_runs(runs, "T", certificate)
    first_run = next(iter(curves.values()))
    n = first_run.shape[1]
    pair = _checked_pair(states, n)
    labels = named(names, n)

    figure, panel = new_panel(6, 5.4)
    for k, (label, run) in enumerate(curves.items()):
        color = style(k)["color"]
        panel.plot(*run[:, pair].T, "o-", color=color, markevery=[0], ms=4, lw=0.8, label=label)
    if certificate is not None:
        _draw_proof(panel, certificate, pair)
    panel.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    add_legend(figure, panel)
    return figure


def _checked_pair(states: tuple[int, int], n: int) -> list[int]:
    pair = np.ravel(states).tolist()
    distinct_indices = {k for k in pair if isinstance(k, int) and 0 <= k < n}
    if len(pair) != 2 or len(distinct_indices) != 2:
        raise ValueError(f"states is {states}. Give two different indices from 0 to {n - 1}.")
    return pair


def _draw_proof(panel: Axes, certificate: Certificate, pair: list[int]) -> None:
    """Draw the proof's centre, its set and any guard, projected on a `pair` of states."""
    if certificate.Q is None or certificate.center is None:
        return
    center = certificate.center[pair]
    panel.plot(*center, "+", color="black", markersize=9, label="centre")
    proven_set = _proven_set(certificate)
    if proven_set:
        name, level = proven_set
        rim = center + np.sqrt(level) * shadow(certificate.Q, pair)
        panel.fill(*rim.T, facecolor=(DATA, 0.25), edgecolor=DATA, label=name)
    if certificate.guard:
        rim = center + np.sqrt(certificate.guard.inner) * shadow(certificate.Q, pair)
        panel.plot(*rim.T, "--", color=ALARM, linewidth=1, label="guard begins")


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
    curves = _checked_runs(runs, len(t), certificate)
    drawn_values: list[float] = []
    for k, (label, run) in enumerate(curves.items()):
        with np.errstate(over="ignore", invalid="ignore"):
            V = np.sum(run * run, axis=1) if certificate is None else certificate.V(run)
        finite_rows = np.flatnonzero(np.isfinite(V))
        drawn_values.extend(V[finite_rows])
        panel.plot(t, V, color=style(k)["color"], linewidth=1.1, label=label)
        if finite_rows.size and not np.isfinite(V[-1]):
            last = finite_rows[-1]
            panel.plot(t[last], V[last], "x", color=ALARM)
    proven_set = None if certificate is None else _proven_set(certificate)
    if proven_set:
        name, level = proven_set
        panel.axhline(level, color=DATA, linestyle="--", label=name)
        drawn_values.append(level)
    if drawn_values and 0 < min(drawn_values) < max(drawn_values) / 1e3:
        panel.set_yscale("log")
    panel.set(xlabel="time", ylabel="energy, ‖x‖²" if certificate is None else "energy, V")
    add_legend(figure, panel)
    return figure


def _checked_runs(
    runs: Runs, length: int | str, certificate: Certificate | None
) -> dict[str, Array]:
    """Return the runs by label, if all are `(length, n)` with the certificate's `n`."""
    if not isinstance(certificate, Certificate | None):
        raise TypeError(
            f"Got {type(certificate).__name__} in place of a certificate. "
            "Pass solution.certificate or certify(system)."
        )
    curves = {}
    n: int | str = "n"  # Any number of states, until the first run sets it.
    for label, run in labelled(runs).items():
        curves[label] = shaped(f"The run {label}".strip(), run, length, n)
        n = curves[label].shape[1]
    if certificate is not None and certificate.center is not None and len(certificate.center) != n:
        raise ValueError(
            f"The runs have {n} states and the certificate {len(certificate.center)}. "
            "Give the runs in the system's coordinates: encode them if there is a basis."
        )
    return curves


def _proven_set(certificate: Certificate) -> tuple[str, float] | None:
    """Return the name and the level of the bounded set that the proof is about, if there is one."""
    if certificate.kind in ("trapping", "local_trapping", "guarded") and certificate.level:
        return "proven trapping set", certificate.level
    if certificate.kind == "local" and certificate.basin_level is not None:
        return "proven basin", certificate.basin_level
    return None


def shadow(Q: Array, pair: list[int]) -> Array:
    """Return points `(361, 2)` round the projection of `yᵀ Q y ≤ 1` on a `pair` of states.

    Its matrix is a Schur complement of `Q`. The block `Q[pair, pair]` would give a slice instead.
    """
    order = [k for k in range(len(Q)) if k not in pair] + pair
    # With the pair last, the factor's corner is that of the Schur complement.
    corner = np.linalg.cholesky(Q[np.ix_(order, order)])[-2:, -2:]
    angles = np.linspace(0, 2 * np.pi, 361)
    unit_circle = [np.cos(angles), np.sin(angles)]
    return solve_triangular(corner.T, unit_circle).T
