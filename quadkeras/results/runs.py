"""A solution's simulations beside recorded runs."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.coordinates.projection import misses
from quadkeras.data import Trajectories
from quadkeras.data.survey import first_complete
from quadkeras.results import excerpts
from quadkeras.systems.driven import DrivenSystem, System
from quadkeras.systems.naming import shown_states
from quadkeras.utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from quadkeras.results.solution import Solution


def error(solution: "Solution", data: Trajectories) -> float:
    """`Solution.error`. Only the coordinates of the runs are held."""
    firsts, paths = zip(*(_follow(solution, data, k) for k in range(len(data))), strict=True)
    errors = []
    for first, *sums in zip(firsts, *misses(solution._basis, data.states, paths), strict=True):
        wrong, size = (np.sqrt(each[first:].sum()) for each in sums)
        errors.append(wrong and wrong / size)
    return float(np.mean(errors))


def plot(solution: "Solution", data: Trajectories | None) -> "Figure":
    """`Solution.plot`. Only the states that are drawn are read and decoded."""
    from quadkeras.plots import forecast

    if data is not None:
        t, columns, path = data.times[0], shown_states(data.n_states), _follow(solution, data, 0)[1]
        truth = excerpts.cells(data.states[0], np.arange(len(t)), columns)
    elif (example := solution.model.metadata.get("example")) is not None:
        t, columns, truth = (example[key] for key in ("times", "columns", "states"))
        drives = {key: example[key] for key in ("inputs", "parameters")}
        path = coordinate_path(solution, example["start"], t, **drives)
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


def coordinate_path(
    solution: "Solution",
    start: Array,
    times: ArrayLike,
    system: System | None = None,
    **options: Any,
) -> Array:
    """A simulation that stays in the coordinates of `system`, by default the solution's own."""
    system = solution.system if system is None else system
    if isinstance(system, DrivenSystem):
        options["interpolation"] = solution.model.interpolation
    return system.simulate(start, times, **options)


def _follow(solution: "Solution", data: Trajectories, run: int) -> tuple[int, Array]:
    """A run's first complete sample, and the path from it, which is NaN before it."""
    x, t, drives = data.states[run], data.times[run], _drives(data, run)
    if (first := first_complete(x[:-1])) is None:
        raise ValueError(f"Run {run} has no complete sample to start from. Leave it out.")
    solution._warn_outside(drives["parameters"])
    path = coordinate_path(solution, solution.encode(x[first]), t[first:], **drives)
    return first, np.pad(path, ((first, 0), (0, 0)), constant_values=np.nan)


def _drives(data: Trajectories, run: int) -> dict[str, Any]:
    return {
        "inputs": data.inputs[run] if data.inputs else None,
        "parameters": None if data.parameters is None else data.parameters[run],
    }
