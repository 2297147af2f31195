"""The proven set against the data."""

import numpy as np
from matplotlib.axes import Axes

from quadkeras.plots.figure import ALARM, DATA, MODEL, add_legend, new_panel, plain
from quadkeras.plots.proofs import shadow
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject

_CLOUD_COLORS = {"fitted data": "0.35", "given data": "#009E73"}


def sets(subject: Subject) -> list[tuple[str, float, str]]:
    """Return the label, the level of `V` and the colour of each set to draw."""
    proof = subject.proof
    candidates = [
        ("proven basin", subject.basin, ALARM),
        ("proven set", proof.level, MODEL),
        ("guard idle", proof.guard.inner if proof.guard else None, ALARM),
        ("level of the data", subject.held_level, MODEL),
    ]
    return [(name, level, color) for name, level, color in candidates if level]


def plane(subject: Subject) -> Image:
    """Draw the sets' projections and the data, in the plane of two variables."""
    proof = subject.proof
    assert proof.Q is not None and proof.center is not None
    level_sets = sets(subject)
    pair = _variables_to_draw(subject)
    center = proof.center[pair]

    figure, panel = new_panel()
    for name, level, color in level_sets:
        rim = center + np.sqrt(level) * shadow(proof.Q, pair)
        panel.fill(*rim.T, facecolor=(color, 0.1), edgecolor=color, label=name, zorder=2)
    for name, z in subject.clouds.items():
        panel.plot(*z[:, pair].T, "o", color=_CLOUD_COLORS[name], ms=3, mew=0, label=name, zorder=1)
    panel.plot(*center, "+", color="black", markersize=9, label="centre")
    horizontal, vertical = (subject.variables[k] for k in pair)
    panel.set(xlabel=plain(label(horizontal)), ylabel=plain(label(vertical, 30)))
    add_legend(figure, panel)

    set_names = [name for name, _, _ in level_sets]
    drawn = ", ".join([*set_names, *subject.clouds, "centre"])
    return embedded(figure, 3.8, f"{vertical} against {horizontal}, with: {drawn}.")


def _variables_to_draw(subject: Subject) -> list[int]:
    """Return the two variables in which the data fill most of the set.

    Only measured ones count, since the coordinates of hidden ones mean nothing, unless the user has
    named them.
    """
    if subject.samples is None:
        return [0, 1]
    assert subject.proof.Q is not None
    filled = subject.samples.std(axis=0) * np.sqrt(np.diag(subject.proof.Q))
    count = subject.system.n if subject.has_named_states else subject.basis.n
    fullest_first = np.argsort(-filled[:count], kind="stable")
    return sorted(fullest_first[:2].tolist())


def distances(subject: Subject) -> Image:
    """Draw the cumulative distribution of the samples' `√V`, with a line at each set's radius."""
    figure, panel = new_panel()
    radii = []
    for name, z in subject.clouds.items():
        V = np.maximum(subject.proof.V(z), 0)
        nearest_first = np.sort(np.sqrt(V))
        corners = np.append(nearest_first[0], nearest_first)
        percentages = 100 * np.arange(len(z) + 1) / len(z)
        panel.step(corners, percentages, where="post", color=_CLOUD_COLORS[name], label=name)
        radii.append(nearest_first[-1])
    for name, level, color in sets(subject):
        radius = np.sqrt(level)
        panel.axvline(radius, color=color, linestyle="--", label=name)
        radii.append(radius)
    _fit_distance_axis(panel, min(radii), max(radii))
    panel.set(xlabel="distance from the centre, √V", ylabel="samples within that distance, %")
    panel.grid(axis="y", color=DATA, alpha=0.25)
    add_legend(figure, panel)
    alt = "The share of the samples within each distance from the centre of the proof."
    return embedded(figure, 3.8, alt)


def _fit_distance_axis(panel: Axes, smallest: float, largest: float) -> None:
    """Show both radii, on a log scale if they are far apart."""
    if 0 < 30 * smallest < largest:
        panel.set_xscale("log", nonpositive="mask")
        left, _ = panel.get_xlim()
        panel.set_xlim(max(left, smallest / 100), 2 * largest)
    else:
        panel.set_xlim(0, 1.08 * largest if largest else 1)
