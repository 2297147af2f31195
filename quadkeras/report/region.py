"""The proven set against the data."""

import numpy as np

from quadkeras.plots.figure import ALARM, DATA, MODEL, add_legend, new_panel, plain
from quadkeras.plots.proofs import shadow
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject

_CLOUD_COLORS = {"fitted data": "0.35", "given data": "#009E73"}


def sets(subject: Subject) -> list[tuple[str, float, str]]:
    """The label, the level and the colour of each set to draw."""
    proof = subject.proof
    found = [
        ("proven basin", subject.basin, ALARM),
        ("proven set", proof.level, MODEL),
        ("guard idle", proof.guard and proof.guard.inner, ALARM),
        ("level of the data", subject.held_level, MODEL),
    ]
    return [(name, level, color) for name, level, color in found if level]


def plane(subject: Subject) -> Image:
    """Two of the measured variables: the coordinates of hidden ones mean nothing."""
    proof, levels = subject.proof, sets(subject)
    assert proof.Q is not None and proof.center is not None
    pair = [0, 1]
    if subject.samples is not None:  # the two in which the data fill most of the set
        filled = subject.samples.std(axis=0) * np.sqrt(np.diag(proof.Q))
        pair = sorted(np.argsort(-filled[: subject.basis.n], kind="stable")[:2].tolist())
    figure, panel = new_panel()
    for name, level, color in levels:
        rim = proof.center[pair] + np.sqrt(level) * shadow(proof.Q, pair)
        panel.fill(*rim.T, facecolor=(color, 0.1), edgecolor=color, label=name, zorder=2)
    for name, z in subject.clouds.items():
        panel.plot(*z[:, pair].T, "o", color=_CLOUD_COLORS[name], ms=3, mew=0, label=name, zorder=1)
    panel.plot(*proof.center[pair], "+", color="black", markersize=9, label="centre")
    horizontal, vertical = (subject.variables[k] for k in pair)
    panel.set(xlabel=plain(label(horizontal)), ylabel=plain(label(vertical, 30)))
    add_legend(figure, panel)
    drawn = ", ".join([*(name for name, _, _ in levels), *subject.clouds, "centre"])
    return embedded(figure, 3.8, f"{vertical} against {horizontal}, with: {drawn}.")


def distances(subject: Subject) -> Image:
    figure, panel = new_panel()
    reach = [np.sqrt(level) for _, level, _ in sets(subject)]
    for name, z in subject.clouds.items():
        far = np.sort(np.sqrt(np.maximum(subject.proof.V(z), 0)))
        shares = 100 * np.arange(len(z) + 1) / len(z)
        steps = np.append(far[0], far), shares
        panel.step(*steps, where="post", color=_CLOUD_COLORS[name], label=name)
        reach.append(far[-1])
    for name, level, color in sets(subject):
        panel.axvline(np.sqrt(level), color=color, linestyle="--", label=name)
    if 0 < 30 * min(reach) < max(reach):
        panel.set_xscale("log", nonpositive="mask")
        panel.set_xlim(max(panel.get_xlim()[0], min(reach) / 100), 2 * max(reach))
    else:
        panel.set_xlim(0, 1.08 * max(reach) or 1)
    panel.set(xlabel="distance from the centre, √V", ylabel="samples within that distance, %")
    panel.grid(axis="y", color=DATA, alpha=0.25)
    add_legend(figure, panel)
    alt = "The share of the samples within each distance from the centre of the proof."
    return embedded(figure, 3.8, alt)
