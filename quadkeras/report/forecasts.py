"""Forecasts beside the data, each said to be held out only if it was."""

from typing import Any

import numpy as np

from quadkeras import plots
from quadkeras.data.trajectories import counted
from quadkeras.plots.figure import plain
from quadkeras.report import markup
from quadkeras.report.figures import embedded, label
from quadkeras.report.markup import columns, folded, number, paragraph, percent, table
from quadkeras.report.subject import Subject
from quadkeras.report.trials import forecast_path
from quadkeras.results import excerpts

_ERROR = "An error is the size of the miss over the size of the data, in all states together."


def section(subject: Subject) -> str:
    measured = subject.measured
    if measured.get("held_out") and measured.get("forecasts"):
        own = _held_out(subject)
    else:
        own = paragraph(_why_none(subject)) + _training(subject)
    if subject.trials:
        return own + _given(subject)
    return own + paragraph(
        "To test the model on runs of your own, add their files to <code>quadkeras report</code>."
    )


def _held_out(subject: Subject) -> str:
    measured, count = subject.measured, subject.measured["forecast_count"]
    records = measured["forecasts"]
    if "uncertainty" in measured:
        seen = "The terms were chosen on all the data, these included"
    else:
        seen = "These data also served to choose among the candidate fits"
    if measured["error"] is None:
        result, titles = "At least one forecast diverged.", ["Held out"]
    else:
        result = (
            f"On {counted(count, 'forecast')} over a time of up to {number(measured['horizon'], 3)}"
            f", the error is <strong>{percent(measured['error'])}</strong>. {_ERROR}"
        )
        titles = ["Held out, typical", "Held out, worst"] if len(records) > 1 else ["Held out"]
    method = paragraph(
        "Part of the data was set aside. Coefficients were fitted to the rest, and that model ran "
        "freely from the start of each stretch that it had not seen.",
        result,
    )
    caveat = paragraph(
        f"{seen}{', and the basis was built from all the data' * subject.basis.reduces}, so the "
        "error may be a little too kind.",
        "The model on this page may differ from the one drawn here, since the final fit used all "
        "the data." * (not measured.get("interrupted")),
    )
    figures = [_figure(subject, *pair) for pair in zip(records, titles, strict=False)]
    drawn = columns(*figures) + caveat if len(figures) > 1 else columns(*figures, caveat)
    return f"<h3>Held-out data</h3>{method}{drawn}"


def _why_none(subject: Subject) -> str:
    if not subject.kept:
        return (
            "This model was not fitted by <code>solve</code>, so it keeps no held-out forecasts "
            "and no errors."
        )
    if not subject.measured:
        return (
            "The weights have changed since the fit, so its forecasts and errors no longer apply, "
            "and are left out."
        )
    error = percent(subject.measured["error"])
    if not subject.measured["held_out"]:
        return f"Nothing was held out in this fit. Error on the training data: {error}. {_ERROR}"
    return (
        f"Held-out error of the fit: <strong>{error}</strong>, on forecasts over a time of up to "
        f"{number(subject.measured['horizon'], 3)}. {_ERROR} The file does not keep those "
        "forecasts. Earlier versions of quadkeras kept none: fit again to see them here."
    )


def _training(subject: Subject) -> str:
    if not (example := subject.kept.get("example")):
        return ""
    drives = {key: example.get(key) for key in ("inputs", "parameters")}
    times, start = np.array(example["times"]), np.array(example["start"])
    _, path, failure = forecast_path(subject.solution, start, times, **drives)
    shown = np.array(example["columns"])
    record = {
        "times": times,
        "columns": shown,
        "states": example["states"],
        "forecast": excerpts.decoded(subject.basis, path, shown),
    }
    return "<h3>A training run</h3>" + columns(
        _figure(subject, record, "Training data", failure),
        paragraph(
            "The model was fitted to this run, so agreement here does not show that it predicts.",
            "In a chaotic system even the true equations part from the data after a while.",
        ),
    )


def _given(subject: Subject) -> str:
    assert subject.data is not None
    data, rows = subject.data, []
    tried = [(trial, trial.record) for trial in subject.trials if trial.record]
    for trial, record in tried:
        span = number(record["times"][-1] - record["times"][0], 3)
        rows.append([str(trial.run + 1), span, trial.failure or percent(record["error"])])
    tried.sort(key=lambda pair: np.inf if pair[0].failure else pair[1]["error"])
    shown = {len(tried) - 1: "Given data"} if len(tried) == 1 else {}
    if len(tried) > 1:
        shown = {(len(tried) - 1) // 2: "Given data, typical", len(tried) - 1: "Given data, worst"}
    figures = [_figure(subject, tried[k][1], shown[k], tried[k][0].failure) for k in shown]
    errors = table(["Run", "Time span", "Error"], rows)
    horizon = subject.measured.get("horizon", np.inf)
    longer = any(record["times"][-1] - record["times"][0] > 2 * horizon for _, record in tried)
    source = data.source and "".join(
        paragraph(markup.text(line)) for line in data.source.split("\n")[:50]
    )
    return (
        "<h3>Given data</h3>"
        + paragraph(
            "The model on this page ran freely from the first complete sample of each given run.",
            "<strong>This page cannot know whether these runs were used in the fit.</strong> "
            "They test the model only if they were not.",
            f"Of {len(data):,} runs, {len(subject.trials)} evenly spread ones were tried."
            * (len(data) > len(subject.trials)),
            "Errors of large runs come from evenly spread samples."
            * any(trial.thinned for trial in subject.trials),
            "They are longer than the forecasts that judged the fit. In a chaotic system even the "
            "true equations part from the data after a while." * longer,
        )
        + (columns(*figures, errors) if rows else "")
        + (folded("What was read as what", source) if source else "")
    )


def _figure(
    subject: Subject, record: dict[str, Any], title: str, failure: str | None = None
) -> str:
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
    run = f" Run {record['run'] + 1}." if "run" in record else ""
    if failure or np.isnan(path).all():
        outcome = f" The forecast {failure or 'diverged, so only the data are drawn'}."
    else:
        outcome = f" Error: {percent(record['error'])}." if "error" in record else ""
    total = subject.basis.n_states
    part = f" {len(names)} of {total:,} states are drawn." * (total > len(names))
    alt = f"{title}: the data and the forecast of {', '.join(names)} against time."
    caption = f"<strong>{title}.</strong>{run}{outcome}{part}"
    return embedded(figure, 1.3 + 0.95 * len(names), alt, caption)
