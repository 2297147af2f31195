"""Comparing a fitted model with measured runs, which may be too large for memory."""

from typing import TYPE_CHECKING, Any

import numpy as np

from quadkeras.coordinates.projection import misses
from quadkeras.data import Trajectories
from quadkeras.data.survey import first_complete
from quadkeras.data.trajectories import counted, listed
from quadkeras.fitting.roughness import is_rough
from quadkeras.fitting.runs import Run
from quadkeras.fitting.settings import Settings
from quadkeras.results import excerpts
from quadkeras.results.ensemble import FIGURE_LEVEL, figure_band
from quadkeras.results.fitted import FittedModel
from quadkeras.results.past import coordinates_of, start_length
from quadkeras.results.predictor import Predictor
from quadkeras.systems.driven import layout_of
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Noise is looked for in this many of a run's first samples, and no more than this many values.
_EXAMINED_SAMPLES = 100
_EXAMINED_VALUES = 1 << 22


def error(solution: FittedModel, predictor: Predictor, data: Trajectories) -> float:
    """Compute `Solution.error`. Of the simulations, only the basis's coordinates are held."""
    _check_order(solution, data)
    solution._warn_of_extrapolation(data.parameters, stacklevel=4)
    firsts = []
    paths = []
    for run in range(len(data)):
        first, path = _simulate_run(predictor, data, run)
        firsts.append(first)
        paths.append(path)

    squared_errors, squared_sizes = misses(solution._basis, data.states, paths)
    relative_errors = []
    for run, first in enumerate(firsts):
        distance = np.sqrt(squared_errors[run][first:].sum())
        size = np.sqrt(squared_sizes[run][first:].sum())
        # A run that rests at 0 has no size, and may still be simulated exactly.
        relative_errors.append(0.0 if distance == 0 else distance / size)
    return float(np.mean(relative_errors))


def plot(solution: FittedModel, predictor: Predictor, data: Trajectories | None) -> "Figure":
    """Draw `Solution.plot`. Only the states that are drawn are read and decoded."""
    from quadkeras.plots.forecasts import add_band, forecast  # Matplotlib is slow to load.

    if data is None:
        example = solution.model.metadata.get("example")
        if example is None:
            raise ValueError("This model keeps no data of its own. Pass some: plot(data).")
        times = example["times"]
        columns = example["columns"]
        truth = example["states"]
        drives = {key: example[key] for key in ("inputs", "parameters")}
        first = 0
        start = example["start"]
        names = solution.names
    else:
        _check_order(solution, data)
        drives = drives_of(data, 0)
        solution._warn_of_extrapolation(drives["parameters"], stacklevel=4)
        times = data.times[0]
        columns = solution._basis._shown()
        truth = excerpts.cells(data.states[0], np.arange(len(times)), columns)
        first, start = _required_start(predictor, data, 0)
        names = data.names or solution.names

    _, path = predictor.path(start, times[first:], **drives)
    figure = forecast(
        times,
        np.array(truth, dtype=float),
        excerpts.decoded(solution._basis, _after_gap(path, first), columns),
        names=[names[k] if names else f"x{k + 1}" for k in columns],
    )
    band = figure_band(solution, start, times[first:], columns, **drives)
    if band is not None:
        add_band(figure, times[first:], *band, FIGURE_LEVEL)
    if data is not None and data.n_states > len(columns):
        title = f"{len(columns)} of {data.n_states} states"
        figure.axes[0].set_title(title, loc="left", fontsize="medium")
    return figure


def start_of(predictor: Predictor, data: Trajectories, run: int) -> tuple[int, Array] | None:
    """Find where a simulation of a run can start.

    Returns:
        The index of its first complete sample, and the system's state there, which is estimated if
        the run is noisy or states are hidden. It is `None` if no sample before the last is
        complete.
    """
    states = data.states[run]
    times = data.times[run]
    drives = drives_of(data, run)
    first = first_complete(states[:-1], predictor.basis.encode)
    if first is None:
        return None
    count = start_length(len(times), predictor.system.n)
    if predictor.is_partly_seen:
        past = coordinates_of(predictor.basis, np.asarray(states[first : first + count], float))
    else:
        past = _noisy_beginning(predictor, states[first:], times[first:])[:count]
    if len(past):
        return first, predictor.estimate(past, times[first:], **drives)[0]

    signals = predictor.acting(drives["inputs"], times)
    inputs = signals[0](times[first]) if signals else None
    return first, predictor.encode(states[first], inputs)


def _noisy_beginning(predictor: Predictor, states: Array, times: Array) -> Array:
    """Return a run's first coordinates if its start should be estimated from them, and else none.

    It should if they have noise or gaps, and the model is small and was fitted by `solve`.
    """
    nothing = np.empty((0, predictor.basis.n))
    if predictor.observation is None or not Settings.of(layout_of(predictor.system)).second_order:
        return nothing
    count = min(_EXAMINED_SAMPLES, max(_EXAMINED_VALUES // states.shape[1], 1))
    coordinates = predictor.basis.encode(np.asarray(states[:count], float))
    is_noisy = is_rough([Run(coordinates, times[:count])], predictor.basis.reduces)
    return coordinates if is_noisy else nothing


def drives_of(data: Trajectories, run: int) -> dict[str, Any]:
    """Return a run's `inputs` and `parameters` as keyword arguments. Either may be `None`."""
    return {
        "inputs": data.inputs[run] if data.inputs else None,
        "parameters": None if data.parameters is None else data.parameters[run],
    }


def _simulate_run(predictor: Predictor, data: Trajectories, run: int) -> tuple[int, Array]:
    """Simulate a run from its first complete sample.

    Returns:
        That sample's index, and the basis's coordinates at all of the run's times, NaN before it.
    """
    first, z0 = _required_start(predictor, data, run)
    _, path = predictor.path(z0, data.times[run][first:], **drives_of(data, run))
    return first, _after_gap(path, first)


def _required_start(predictor: Predictor, data: Trajectories, run: int) -> tuple[int, Array]:
    start = start_of(predictor, data, run)
    if start is None:
        raise ValueError(f"Run {run} has no complete sample to start from. Leave it out.")
    return start


def _after_gap(path: Array, rows: int) -> Array:
    return np.pad(path, ((rows, 0), (0, 0)), constant_values=np.nan)


def check_data(solution: FittedModel, data: Trajectories) -> None:
    """Refuse data whose states, inputs or parameters are not the model's."""
    _check_order(solution, data)
    input_count = data.inputs[0].k if data.inputs else 0
    parameter_count = 0 if data.parameters is None else data.parameters.shape[1]
    for what, expected, given in (
        ("state", solution._basis.n_states, data.n_states),
        ("input", len(solution.input_names), input_count),
        ("parameter", len(solution.parameter_names), parameter_count),
    ):
        if given != expected:
            raise ValueError(
                f"The model has {counted(expected, what)}, but the data have {given}. "
                f"Give the {what}s that it was fitted on."
            )
    if data.names and solution.names and data.names != solution.names:
        raise _wrong_states_error(solution.names, data.names)


def _check_order(solution: FittedModel, data: Trajectories) -> None:
    """Refuse data on another grid, or with the model's columns in another order.

    Columns under names that the model does not know are accepted.
    """
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"The data are a {type(data).__name__}. Open files with quadkeras.read, or wrap "
            "arrays in quadkeras.Trajectories(states, times)."
        )
    if data.grid and solution.grid:
        difference = solution.grid._difference(data.grid)
        if difference:
            raise ValueError(
                f"Unlike in the model's data, {difference}. Give data on the model's grid."
            )
    if data.names and solution.names and _is_reordered(solution.names, data.names):
        raise _wrong_states_error(solution.names, data.names)

    given_inputs = data.input_names or [""] * len(solution.input_names)
    given_parameters = data.parameter_names or [""] * len(solution.parameter_names)
    given = (*given_inputs, *given_parameters)
    expected = (*solution.input_names, *solution.parameter_names)
    if _is_reordered(expected, given):
        raise ValueError(
            f"The data are driven by {listed(given)}, but the model by {listed(expected)}. "
            "Give them in the model's order."
        )


def _is_reordered(expected: tuple[str, ...], given: tuple[str, ...]) -> bool:
    """Return whether an expected name is given in another's place."""
    if len(given) != len(expected):
        return False  # that has its own message
    known = set(expected)
    return any(name in known and name != own for name, own in zip(given, expected, strict=True))


def _wrong_states_error(expected: tuple[str, ...], given: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"The data have the states {listed(given)}, but the model has {listed(expected)}. "
        "Give the same columns in the same order."
    )
