"""The proven set against the data."""

import numpy as np

from quadkeras.plots.figure import ALARM, DATA, MODEL, add_legend, new_panel, plain
from quadkeras.plots.proofs import shadow
from quadkeras.report.figures import embedded, label
from quadkeras.report.markup import columns, number, paragraph
from quadkeras.report.subject import Subject

_CLOUD_COLORS = {"fitted data": "0.35", "given data": "#009E73"}


def section(subject: Subject) -> str:
    if subject.proof.center is None:
        return ""
    sets = _sets(subject)
    no_data = "The model keeps no samples to draw here. Add data files to see some."
    if not subject.clouds:
        drawn = columns(_plane(subject, sets)) if sets and subject.system.n > 1 else ""
        return paragraph(no_data) + drawn
    plane = _plane(subject, sets) if subject.system.n > 1 else ""
    return paragraph(_comparison(subject)) + columns(plane, _distances(subject, sets))


def _sets(subject: Subject) -> list[tuple[str, float, str]]:
    """The label, the level and the colour of each set to draw."""
    proof = subject.proof
    found = [
        ("proven basin", proof.basin_level if proof.kind.startswith("local") else None, ALARM),
        ("proven set", proof.level, MODEL),
        ("level of the data", subject.held_level, MODEL),
    ]
    return [(name, level, color) for name, level, color in found if level and level < np.inf]


def _comparison(subject: Subject) -> str:
    proof, found = subject.proof, []
    for name, z in subject.clouds.items():
        V = proof.V(z)
        inside = []
        if proof.kind.startswith("local") or (proof.basin_level <= V).any():
            inside.append(f"{np.sum(proof.basin_level > V)} lie in the proven basin")
        if proof.level:
            inside.append(f"{np.sum(proof.level >= V)} lie in the proven set")
        if inside:
            found.append(f"Of {len(z)} samples of the {name}, {' and '.join(inside)}.")
    assert subject.samples is not None
    farthest = proof.V(subject.samples).max()
    if proof.level and farthest > proof.level:
        found.append(
            "A run may begin outside the set. If the proof covers it, it approaches the set."
        )
    elif proof.level and 0 < 4 * farthest < proof.level:
        found.append(
            f"The set reaches {number(np.sqrt(proof.level / farthest), 2)} times as far from its "
            "centre as they do, so its bounds are safe but loose."
        )
    if subject.held_level:
        found.append(
            f"The figures show the least level of V that holds {len(subject.samples)} samples of "
            "the data. V never rises there, so a run that starts inside that level never leaves it."
        )
    return " ".join(found)


def _plane(subject: Subject, sets: list[tuple[str, float, str]]) -> str:
    proof, n = subject.proof, subject.system.n
    assert proof.Q is not None and proof.center is not None
    pair = [0, 1]
    if subject.samples is not None:  # the two in which the data fill most of the set
        filled = subject.samples.std(axis=0) * np.sqrt(np.diag(proof.Q))
        pair = sorted(np.argsort(-filled, kind="stable")[:2].tolist())
    figure, panel = new_panel()
    for name, level, color in sets:
        rim = proof.center[pair] + np.sqrt(level) * shadow(proof.Q, pair)
        panel.fill(*rim.T, facecolor=(color, 0.1), edgecolor=color, label=name, zorder=2)
    for name, z in subject.clouds.items():
        panel.plot(*z[:, pair].T, "o", color=_CLOUD_COLORS[name], ms=3, mew=0, label=name, zorder=1)
    panel.plot(*proof.center[pair], "+", color="black", markersize=9, label="centre")
    horizontal, vertical = (subject.variables[k] for k in pair)
    panel.set(xlabel=plain(label(horizontal)), ylabel=plain(label(vertical, 30)))
    add_legend(figure, panel)
    drawn = ", ".join([*(name for name, _, _ in sets), *subject.clouds, "centre"])
    caption = "<strong>In the plane of two variables.</strong>" + (
        " A set is drawn as its shadow, so a point inside it may be outside in another variable."
        * (n > 2 and bool(sets))
    )
    return embedded(figure, 3.8, f"{vertical} against {horizontal}, with: {drawn}.", caption)


def _distances(subject: Subject, sets: list[tuple[str, float, str]]) -> str:
    figure, panel = new_panel()
    reach = [np.sqrt(level) for _, level, _ in sets]
    for name, z in subject.clouds.items():
        distances = np.sort(np.sqrt(np.maximum(subject.proof.V(z), 0)))
        shares = 100 * np.arange(len(z) + 1) / len(z)
        steps = np.append(distances[0], distances), shares
        panel.step(*steps, where="post", color=_CLOUD_COLORS[name], label=name)
        reach.append(distances[-1])
    for name, level, color in sets:
        panel.axvline(np.sqrt(level), color=color, linestyle="--", label=name)
    if 0 < 30 * min(reach) < max(reach):
        panel.set_xscale("log", nonpositive="mask")
        panel.set_xlim(max(panel.get_xlim()[0], min(reach) / 100), 2 * max(reach))
    else:
        panel.set_xlim(0, 1.08 * max(reach) or 1)
    panel.set(xlabel="distance from the centre, √V", ylabel="samples within that distance, %")
    panel.grid(axis="y", color=DATA, alpha=0.25)
    add_legend(figure, panel)
    caption = "<strong>In all variables at once.</strong>" + (
        " Samples to the left of a dashed line are inside that set." * bool(sets)
    )
    alt = "The share of the samples within each distance from the centre of the proof."
    return embedded(figure, 3.8, alt, caption)
