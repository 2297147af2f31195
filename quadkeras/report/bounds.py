"""What the proof says of each of the user's states."""

import numpy as np

from quadkeras.fitting.runs import spread
from quadkeras.plots.figure import ALARM, DATA, MODEL, add_legend, new_panel
from quadkeras.report.figures import Image, embedded
from quadkeras.report.subject import Subject
from quadkeras.utils.typing import Array

_ROWS = 256


def ranges(subject: Subject, level: float | None) -> tuple[Array, dict[str, Array], Array | None]:
    """The states to show; for each title their values or ranges; and the range of all states."""
    proof, predictor = subject.proof, subject.predictor
    present = np.flatnonzero(~subject.basis.missing)
    shown, curves, whole = present[spread(len(present), _ROWS)], {}, None
    if proof.center is not None and not proof.level:
        curves["equilibrium"] = subject.decoded(proof.center[None], shown)
    if level:
        low, high = predictor.bounds(proof, level)
        curves["proven"] = np.array([low[shown], high[shown]])
        whole = np.array([low[present].min(), high[present].max()])
    if proof.guard:
        curves["unguarded"] = np.array(predictor.bounds(proof, proof.guard.inner))[:, shown]
    # The samples are of the system's states, so they lack what the inputs add.
    if subject.samples is not None and not predictor.feedthrough.any():
        x = subject.decoded(subject.samples, shown)
        curves["data"] = np.array([x.min(axis=0), x.max(axis=0)])
    return shown, curves, whole


def profile(shown: Array, curves: dict[str, Array]) -> Image:
    figure, panel = new_panel()
    for name, y in curves.items():
        if len(y) == 1:
            panel.plot(shown + 1, y[0], color="black", linewidth=1, label=name)
        else:
            color, alpha = {
                "proven": (MODEL, 0.15),
                "unguarded": (ALARM, 0.1),
                "data": (DATA, 0.7),
            }[name]
            panel.fill_between(shown + 1, *y, facecolor=(color, alpha), edgecolor=color, label=name)
    panel.set(xlabel="state number", ylabel="value")
    panel.margins(x=0)
    add_legend(figure, panel)
    return embedded(figure, 3.0, f"For each state, its range or value: {', '.join(curves)}.")
