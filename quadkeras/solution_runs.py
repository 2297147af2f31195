"""A solution's simulations beside recorded runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from quadkeras.data import Trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from quadkeras.solution import Solution


def error(solution: "Solution", data: Trajectories) -> float:
    """`Solution.error`."""
    errors = []
    for k, (x, t) in enumerate(zip(data.states, data.times, strict=True)):
        whole = np.flatnonzero(np.isfinite(x[:-1]).all(axis=1))
        if not len(whole):
            raise ValueError(f"Run {k} has no complete sample to start from. Leave it out.")
        x, t = x[whole[0] :], t[whole[0] :]
        known = np.isfinite(x)
        wrong = np.linalg.norm((solution.simulate(x[0], t, **_drives(data, k)) - x)[known])
        errors.append(wrong and wrong / np.linalg.norm(x[known]))
    return float(np.mean(errors))


def plot(solution: "Solution", data: Trajectories | None) -> "Figure":
    """`Solution.plot`."""
    from quadkeras.plots import forecast

    if data is not None:
        x, t = data.states[0], data.times[0]
        path = solution.simulate(x[0], t, **_drives(data, 0))
        return forecast(t, x, path, names=data.names or solution.names)
    example = solution.model.metadata.get("example")
    if example is None:
        raise ValueError("This model keeps no data of its own. Pass some: plot(data).")
    t, columns = example["times"], example["columns"]
    states = solution._path(
        solution.system, example["start"], t, example["inputs"], example["parameters"]
    )[:, columns]
    names = [solution.names[k] if solution.names else f"x{k + 1}" for k in columns]
    return forecast(t, np.array(example["states"], dtype=float), states, names=names)


def _drives(data: Trajectories, run: int) -> dict[str, Any]:
    return {
        "inputs": data.inputs[run] if data.inputs else None,
        "parameters": None if data.parameters is None else data.parameters[run],
    }
