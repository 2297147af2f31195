"""Forecasts beside the data."""

from typing import Any

import numpy as np

from quadkeras import plots
from quadkeras.data.grid import unpacked
from quadkeras.plots.figure import plain
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject
from quadkeras.report.trials import Trial, forecast_path
from quadkeras.results import excerpts


def training_run(subject: Subject) -> Trial:
    """The model on the run that it keeps."""
    example = subject.kept["example"]
    drives = {key: example.get(key) for key in ("inputs", "parameters")}
    times, start, shown = (np.array(example[key]) for key in ("times", "start", "columns"))
    _, y, failure = forecast_path(subject.predictor, start, times, **drives)
    record = {key: example[key] for key in ("times", "columns", "states")}
    record["forecast"] = excerpts.decoded(subject.basis, y, shown)
    if example.get("field") and not failure:
        record["last"] = times[-1], unpacked(example["field"]), subject.basis.decode(y[-1])
    return Trial(0, record, failure=failure)


def typical_and_worst(trials: list[Trial]) -> list[Trial]:
    def error(trial: Trial) -> float:
        return np.inf if trial.failure or not trial.record else trial.record["error"]

    order = sorted(trials, key=error)
    return order if len(order) < 2 else [order[(len(order) - 1) // 2], order[-1]]


def draw(subject: Subject, record: dict[str, Any], title: str, failure: str | None) -> Image:
    truth, path = np.array(record["states"], float), np.array(record["forecast"], float)
    names = [subject.state(k) for k in record["columns"]]
    figure = plots.forecast(record["times"], truth, path)
    for panel, state, known, made in zip(figure.axes, names, truth.T, path.T, strict=True):
        panel.set_ylabel("")
        panel.set_title(plain(label(state)), fontsize="medium", pad=3)
        low, high = np.fmin.reduce(known), np.fmax.reduce(known)
        room = 3 * (high - low)
        if failure and room > 0 and ((made < low - room) | (made > high + room)).any():
            panel.set_ylim(low - room, high + room)  # or the blow-up would flatten the data
    alt = f"{title}: the data and the forecast of {', '.join(names)} against time."
    return embedded(figure, 1.3 + 0.95 * len(names), alt)


def is_blank(record: dict[str, Any]) -> bool:
    return bool(np.isnan(np.array(record["forecast"], float)).all())
