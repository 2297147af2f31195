"""Forecasts beside the data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from quadkeras import plots
from quadkeras.data.grid import unpacked
from quadkeras.plots.figure import plain
from quadkeras.plots.forecasts import add_band, add_linear
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject
from quadkeras.report.trials import Trial, forecast_path
from quadkeras.results import excerpts
from quadkeras.results.ensemble import FIGURE_LEVEL, figure_band
from quadkeras.utils.typing import Array


def training_run(subject: Subject) -> Trial:
    """Forecast the training run that the model keeps an excerpt of."""
    example = subject.kept["example"]
    times = np.array(example["times"])
    _, y, failure = forecast_path(
        subject.predictor,
        np.array(example["start"]),
        times,
        inputs=example.get("inputs"),
        parameters=example.get("parameters"),
    )
    record = {key: example[key] for key in ("times", "columns", "states")}
    record["forecast"] = excerpts.decoded(subject.basis, y, np.array(example["columns"]))
    record["origin"] = {key: example.get(key) for key in ("start", "inputs", "parameters")}
    if example.get("field") and not failure:
        record["last"] = (times[-1], unpacked(example["field"]), subject.basis.decode(y[-1]))
    return Trial(0, record, failure=failure)


def typical_and_worst(trials: list[Trial]) -> list[Trial]:
    """Return the trials with the median and the largest error. A lone trial is returned once."""

    def error(trial: Trial) -> float:
        if trial.failure or not trial.record:
            return np.inf
        return trial.record["error"]

    best_first = sorted(trials, key=error)
    if len(best_first) < 2:
        return best_first
    median = best_first[(len(best_first) - 1) // 2]
    return [median, best_first[-1]]


def band(subject: Subject, record: dict[str, Any]) -> tuple[Array, Array] | None:
    """Return the edges of the band round the forecast in a `record`, if it can have one."""
    origin = record.get("origin")
    # A held-out forecast keeps no hidden states.
    if origin is None or len(origin["start"]) != subject.system.n or is_blank(record):
        return None
    inputs = origin["inputs"]
    if origin.get("input_times"):
        inputs = (origin["input_times"], inputs)
    return figure_band(
        subject.solution,
        origin["start"],
        record["times"],
        record["columns"],
        inputs=inputs,
        parameters=origin["parameters"],
    )


def draw(
    subject: Subject,
    record: dict[str, Any],
    title: str,
    failure: str | None,
    edges: tuple[Array, Array] | None,
) -> Image:
    """Draw the data, the forecast and any band of a `Trial`'s `record`, with a panel a state."""
    truth = np.array(record["states"], float)
    forecast = np.array(record["forecast"], float)
    names = [subject.state(k) for k in record["columns"]]
    figure = plots.forecast(record["times"], truth, forecast)
    for k, (panel, name) in enumerate(zip(figure.axes, names, strict=True)):
        panel.set_ylabel("")
        panel.set_title(plain(label(name)), fontsize="medium", pad=3)
        if failure:
            _limit_view(panel, truth[:, k], forecast[:, k])
    if "linear" in record:
        add_linear(figure, record["times"], record["linear"])
    if edges is not None:
        add_band(figure, record["times"], *edges, FIGURE_LEVEL)
    alt = f"{title}: the data and the forecast of {', '.join(names)} against time."
    return embedded(figure, 1.3 + 0.95 * len(names), alt)


def _limit_view(panel: Axes, truth: Array, forecast: Array) -> None:
    """Keep the vertical axis near the data, where a forecast's blow-up would flatten them."""
    low = np.fmin.reduce(truth)
    high = np.fmax.reduce(truth)
    margin = 3 * (high - low)
    is_outside = (forecast < low - margin) | (forecast > high + margin)
    if margin > 0 and is_outside.any():
        panel.set_ylim(low - margin, high + margin)


def is_blank(record: dict[str, Any]) -> bool:
    """Return whether the forecast has no value to draw."""
    forecast = np.array(record["forecast"], float)
    return bool(np.isnan(forecast).all())
