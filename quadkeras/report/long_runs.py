"""For a model of chaos: the spectra and the distributions of its long runs, beside the data's."""

from typing import Any

import numpy as np

from quadkeras.plots.figure import DATA, MODEL, add_legend, new_figure, plain
from quadkeras.report.figures import Image, embedded, label
from quadkeras.report.subject import Subject
from quadkeras.results import long_runs
from quadkeras.results.scaled import Record
from quadkeras.utils.typing import Array

# So many runs are drawn, each as long as this many of the spectrum's stretches after a first one.
_RUNS = 8
_STRETCHES = 4
_LEAST_SAMPLES = 400
# A distribution is drawn with a bar for each so many quantiles.
_QUANTILES_A_BAR = 6


def compared(subject: Subject) -> tuple[Image, Image] | None:
    """Draw the spectra and the distributions. None if a long run diverges, or has no start."""
    of_data = subject.measured["data_statistics"]
    runs = _long_runs(subject, of_data["step"], of_data["stretch"])
    if runs is None or not np.isfinite(runs).all():
        return None
    of_model = long_runs.statistics(list(runs), of_data["step"], of_data["stretch"])
    names = [plain(label(name, 16)) for name in subject.sensors[: len(of_data["power"][0])]]
    series = {"data": (of_data, DATA, 2.5), "model": (of_model, MODEL, 1.1)}
    return _spectra(series, names), _distributions(series, names)


def _long_runs(subject: Subject, step: float, stretch: int) -> Array | None:
    """Return draws `(runs, T, r)` of the measured coordinates, once they have left their start."""
    example = subject.measured.get("example")
    if example is None:
        return None
    uncertainty = subject.solution._uncertainty
    model = uncertainty.drawn_model
    times = step * np.arange(max((1 + _STRETCHES) * stretch, _LEAST_SAMPLES))
    parameters = example["parameters"] and np.array(example["parameters"])
    first = Record(np.full((1, subject.basis.n), np.nan), times[:1], None, parameters)
    tables = model.system.coefficients[None]
    paths = uncertainty.paths(model, tables, _RUNS, np.random.default_rng(0))
    draws = paths.from_state(np.array(example["start"]), first, times)
    return draws[:, len(times) // (1 + _STRETCHES) :]


def _spectra(series: dict[str, Any], names: list[str]) -> Image:
    figure = new_figure(1, 1)
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for k, (panel, name) in enumerate(zip(panels, names, strict=True)):
        for source, (found, color, width) in series.items():
            power = np.array(found["power"])[:, k]
            panel.loglog(found["frequencies"], power, color=color, lw=width, label=source)
        panel.set_ylabel(f"power of {name}")
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1].set_xlabel("cycles per unit of time")
    add_legend(figure, panels[0])
    return embedded(figure, 1.0 + 1.2 * len(names), "Power spectra of the data and of the model.")


def _distributions(series: dict[str, Any], names: list[str]) -> Image:
    figure = new_figure(1, 1)
    panels = figure.subplots(len(names), squeeze=False)[:, 0]
    shares = np.diff(long_runs.LEVELS[::_QUANTILES_A_BAR])
    for k, (panel, name) in enumerate(zip(panels, names, strict=True)):
        for source, (found, color, width) in series.items():
            edges = np.array(found["quantiles"])[::_QUANTILES_A_BAR, k]
            with np.errstate(divide="ignore"):  # A state may rest at one value.
                densities = np.nan_to_num(shares / np.diff(edges), posinf=0.0)
            panel.stairs(densities, edges, color=color, lw=width, label=source)
        panel.set(xlabel=name, ylabel="density")
        panel.spines[["top", "right"]].set_visible(False)
    add_legend(figure, panels[0])
    return embedded(figure, 1.0 + 1.2 * len(names), "Distributions of the data and of the model.")
