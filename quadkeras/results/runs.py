"""A solution's simulations beside recorded runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from quadkeras.coordinates.projection import misses
from quadkeras.data import Trajectories
from quadkeras.data.survey import first_complete
from quadkeras.data.trajectories import counted, listed
from quadkeras.results import excerpts
from quadkeras.results.fitted import FittedModel
from quadkeras.results.past import coordinates_of, start_length
from quadkeras.results.predictor import Predictor
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def error(solution: FittedModel, predictor: Predictor, data: Trajectories) -> float:
    """`Solution.error`. Only the coordinates of the runs are held."""
    _check_places(solution, data)
    solution._warn_outside(data.parameters, 4)
    firsts, paths = zip(*(_follow(predictor, data, k) for k in range(len(data))), strict=True)
    errors = []
    for first, *sums in zip(firsts, *misses(solution._basis, data.states, paths), strict=True):
        wrong, size = (np.sqrt(each[first:].sum()) for each in sums)
        errors.append(wrong and wrong / size)
    return float(np.mean(errors))


def plot(solution: FittedModel, predictor: Predictor, data: Trajectories | None) -> "Figure":
    """`Solution.plot`. Only the states that are drawn are read and decoded."""
    from quadkeras.plots import forecast

    if data is not None:
        _check_places(solution, data)
        solution._warn_outside(drives_of(data, 0)["parameters"], 4)
        t, columns = data.times[0], solution._basis._shown()
        path = _follow(predictor, data, 0)[1]
        truth = excerpts.cells(data.states[0], np.arange(len(t)), columns)
    elif (example := solution.model.metadata.get("example")) is not None:
        t, columns, truth = (example[key] for key in ("times", "columns", "states"))
        drives = {key: example[key] for key in ("inputs", "parameters")}
        path = predictor.path(example["start"], t, **drives)[1]
    else:
        raise ValueError("This model keeps no data of its own. Pass some: plot(data).")
    names = (data and data.names) or solution.names
    figure = forecast(
        t,
        np.array(truth, dtype=float),
        excerpts.decoded(solution._basis, path, columns),
        names=[names[k] if names else f"x{k + 1}" for k in columns],
    )
    if data is not None and data.n_states > len(columns):
        title = f"{len(columns)} of {data.n_states} states"
        figure.axes[0].set_title(title, loc="left", fontsize="medium")
    return figure


def check_data(solution: FittedModel, data: Trajectories) -> None:
    """Refuse data whose states, inputs or parameters are not the model's."""
    _check_places(solution, data)
    inputs = data.inputs[0].k if data.inputs else 0
    parameters = 0 if data.parameters is None else data.parameters.shape[1]
    for what, size, count in (
        ("state", solution._basis.n_states, data.n_states),
        ("input", len(solution.input_names), inputs),
        ("parameter", len(solution.parameter_names), parameters),
    ):
        if size != count:
            raise ValueError(
                f"The model has {counted(size, what)}, but the data have {count}. "
                f"Give the {what}s that it was fitted on."
            )
    if data.names and solution.names and data.names != solution.names:
        raise _other_states(solution.names, data.names)


def _check_places(solution: FittedModel, data: Trajectories) -> None:
    """Columns may stand in for the model's under other names, but not under each other's."""
    if not isinstance(data, Trajectories):
        raise TypeError(
            f"The data are a {type(data).__name__}. Open files with quadkeras.read, or wrap "
            "arrays in quadkeras.Trajectories(states, times)."
        )
    if data.grid and (grid := solution.grid) and (why := grid._difference(data.grid)):
        raise ValueError(f"Unlike in the model's data, {why}. Give data on the model's grid.")
    if data.names and solution.names and _swapped(solution.names, data.names):
        raise _other_states(solution.names, data.names)
    inputs, parameters = solution.input_names, solution.parameter_names
    given = (
        *(data.input_names or [""] * len(inputs)),
        *(data.parameter_names or [""] * len(parameters)),
    )
    if _swapped(wanted := (*inputs, *parameters), given):
        raise ValueError(
            f"The data are driven by {listed(given)}, but the model by {listed(wanted)}. "
            "Give them in the model's order."
        )


def _swapped(wanted: tuple[str, ...], given: tuple[str, ...]) -> bool:
    """Whether a name is in another's place. A wrong number of them has its own message."""
    known, pairs = set(wanted), zip(given, wanted, strict=False)
    return len(given) == len(wanted) and any(name in known and name != own for name, own in pairs)


def _other_states(wanted: tuple[str, ...], given: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"The data have the states {listed(given)}, but the model has {listed(wanted)}. "
        "Give the same columns in the same order."
    )


def start_of(predictor: Predictor, data: Trajectories, run: int) -> tuple[int, Array] | None:
    """A run's first complete sample, and the system's state there. `None` if it has none."""
    x, t, drives = data.states[run], data.times[run], drives_of(data, run)
    if (first := first_complete(x[:-1], predictor.basis.encode)) is None:
        return None
    if not predictor.hidden:
        signals = predictor.acting(drives["inputs"], t)
        return first, predictor.encode(x[first], signals[0](t[first]) if signals else None)
    count = start_length(len(t), predictor.system.n)
    y = coordinates_of(predictor.basis, np.asarray(x[first : first + count], float))
    return first, predictor.estimate(y, t[first:], **drives)[0]


def drives_of(data: Trajectories, run: int) -> dict[str, Any]:
    return {
        "inputs": data.inputs[run] if data.inputs else None,
        "parameters": None if data.parameters is None else data.parameters[run],
    }


def _follow(predictor: Predictor, data: Trajectories, run: int) -> tuple[int, Array]:
    """A run's first complete sample, and the basis's coordinates from it, NaN before it."""
    if (start := start_of(predictor, data, run)) is None:
        raise ValueError(f"Run {run} has no complete sample to start from. Leave it out.")
    first, z0 = start
    path = predictor.path(z0, data.times[run][first:], **drives_of(data, run))[1]
    return first, np.pad(path, ((first, 0), (0, 0)), constant_values=np.nan)
