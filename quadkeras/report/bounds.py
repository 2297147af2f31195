"""What the proof says of each of the user's states."""

import numpy as np

from quadkeras.fitting.runs import spread
from quadkeras.plots.figure import ALARM, DATA, MODEL, add_legend, new_panel
from quadkeras.report.figures import Image, embedded
from quadkeras.report.subject import Subject
from quadkeras.utils.typing import Array

_MOST_STATES = 256
# The colour and the opacity of each range.
_BAND_STYLES = {"proven": (MODEL, 0.15), "unguarded": (ALARM, 0.1), "data": (DATA, 0.7)}


def ranges(subject: Subject, level: float | None) -> tuple[Array, dict[str, Array], Array | None]:
    """Collect, for some of the user's states, what is proven and what the data span.

    Args:
        subject: the model and its data.
        level: that of the proof's `V` whose bounds to give, if any.

    Returns:
        The indices of the `K` states to show; by title, their values `(1, K)` or their ranges
        `(2, K)`; and the proven range of all states together, or None without a `level`.
    """
    proof = subject.proof
    predictor = subject.predictor
    present = np.flatnonzero(~subject.basis.missing)
    shown = present[spread(len(present), _MOST_STATES)]
    curves = {}
    overall_range = None
    if proof.center is not None and not proof.level:
        curves["equilibrium"] = subject.decoded(proof.center[None], shown)
    if level:
        low, high = predictor.bounds(proof, level)
        curves["proven"] = np.array([low[shown], high[shown]])
        overall_range = np.array([low[present].min(), high[present].max()])
    if proof.guard:
        low, high = predictor.bounds(proof, proof.guard.inner)
        curves["unguarded"] = np.array([low[shown], high[shown]])
    # The samples are of the system's states, so they lack what the inputs add.
    if subject.samples is not None and not predictor.feeds_through:
        x = subject.decoded(subject.samples, shown)
        curves["data"] = np.array([x.min(axis=0), x.max(axis=0)])
    return shown, curves, overall_range


def profile(shown: Array, curves: dict[str, Array]) -> Image:
    """Draw the `curves` of `ranges` against the states' numbers: a line, or a band for a range."""
    figure, panel = new_panel()
    numbers = shown + 1
    for name, rows in curves.items():
        if len(rows) == 1:
            panel.plot(numbers, rows[0], color="black", linewidth=1, label=name)
        else:
            low, high = rows
            color, alpha = _BAND_STYLES[name]
            panel.fill_between(
                numbers, low, high, facecolor=(color, alpha), edgecolor=color, label=name
            )
    panel.set(xlabel="state number", ylabel="value")
    panel.margins(x=0)
    add_legend(figure, panel)
    return embedded(figure, 3.0, f"For each state, its range or value: {', '.join(curves)}.")
