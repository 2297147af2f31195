"""What the proof says of each of the user's states."""

import numpy as np

from quadkeras.certificates import wording
from quadkeras.fitting.runs import spread
from quadkeras.plots.figure import DATA, MODEL, add_legend, new_panel
from quadkeras.report import markup
from quadkeras.report.figures import embedded
from quadkeras.report.markup import columns, folded, number, paragraph, quantity, table
from quadkeras.report.subject import Subject
from quadkeras.results import excerpts
from quadkeras.utils.typing import Array

_OPEN_ROWS, _ROWS = 24, 256


def section(subject: Subject) -> str:
    proof, basis = subject.proof, subject.basis
    if proof.center is None:
        return ""
    level, meaning = _level(subject)
    shown = spread(basis.n_states, _ROWS)
    cells = {"State": [markup.name(subject.state(k)) for k in shown]}
    curves: dict[str, Array] = {}
    if not proof.level:
        curves["equilibrium"] = excerpts.decoded(basis, proof.center[None], shown)
        cells["Equilibrium"] = [number(x, 6) for x in curves["equilibrium"][0]]
    if level:
        low, high = proof.bounds_of(basis._decoding.T, basis.shift, level=level)
        curves["proven"] = np.array([low[shown], high[shown]])
        cells["Proven"] = [_outward(*pair) for pair in curves["proven"].T]
        if basis.n_states > _OPEN_ROWS:
            meaning += f" All of them lie from {_outward(low.min(), high.max())}."
    if subject.samples is not None:
        x = excerpts.decoded(basis, subject.samples, shown)
        curves["data"] = np.array([x.min(axis=0), x.max(axis=0)])
        cells["Data"] = [_outward(*pair) for pair in curves["data"].T]
        projected = ", projected on the basis" * basis.reduces
        meaning += f" The data's range is that of {len(x)} samples{projected}."
    rows = table(list(cells), zip(*cells.values(), strict=True))
    if basis.n_states <= _OPEN_ROWS:
        return paragraph(meaning) + rows
    some = f"{len(shown)} evenly spread states" if len(shown) < basis.n_states else "all states"
    return columns(_profile(shown, curves), paragraph(meaning)) + folded(f"Table of {some}", rows)


def _level(subject: Subject) -> tuple[float | None, str]:
    """The level of `V` to give bounds on, and what they mean."""
    proof, outward = subject.proof, "Bounds are rounded outward."
    if proof.level:
        return proof.level, (
            "A run that is inside the proven set keeps each state within these bounds for all "
            f"time. One that starts outside it may exceed them on its way there. {outward}"
        )
    if subject.held_level:
        return subject.held_level, (
            f"A run that starts at V ≤ {quantity(wording._down(subject.held_level))}, the level of "
            f"the farthest sample, keeps each state within these bounds. {outward}"
        )
    if proof.kind == "local" and proof.basin_level and proof.basin_level < np.inf:
        return proof.basin_level, (
            "A run that starts inside the proven basin keeps each state within these bounds. A "
            f"start within the bounds need not be inside the basin. {outward}"
        )
    return None, "The bounds of a run depend on its start: V never rises above its first value."


def _outward(low: float, high: float) -> str:
    digits = 4 if high - low > 0.1 * max(abs(low), abs(high)) else 6
    ends = (quantity(wording._down(low, digits)), quantity(wording._up(high, digits)))
    return " to ".join(f'<span class="term">{end}</span>' for end in ends)


def _profile(shown: Array, curves: dict[str, Array]) -> str:
    figure, panel = new_panel()
    for name, y in curves.items():
        if len(y) == 1:
            panel.plot(shown + 1, y[0], color="black", linewidth=1, label=name)
        else:
            color, alpha = (MODEL, 0.15) if name == "proven" else (DATA, 0.7)
            panel.fill_between(shown + 1, *y, facecolor=(color, alpha), edgecolor=color, label=name)
    panel.set(xlabel="state number", ylabel="value")
    panel.margins(x=0)
    add_legend(figure, panel)
    alt = f"For each state, its range or value: {', '.join(curves)}."
    return embedded(figure, 3.0, alt, "<strong>State by state.</strong>")
