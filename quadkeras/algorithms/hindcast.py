"""A check on held-out errors: how a model forecasts the runs that it was fitted to."""

import numpy as np

from quadkeras.algorithms.stages import Stage
from quadkeras.algorithms.task import FAR_BEHIND, GOOD_FIT, Fit, Task
from quadkeras.fitting.admm import is_large


def hindcast_error(task: Task, fit: Fit) -> float:
    """The relative error on the fitted parts of runs whose ends were held out; else 0.

    An end may lie on a limit cycle, which even a model that misses the way there can follow.
    """
    material, judge = task.material, task.material.judge
    shared = {run.index for run in material.runs} & {part.index for part in judge.forecasts}
    # A large model's windows would take gigabytes.
    if not shared or is_large(material.layout):
        return 0.0
    length = min(judge.horizon, max(map(len, material.runs)) - 1)
    return float(Stage(length, 0.0).misfit(task, fit) * np.sqrt(material.layout.n))


def least_error(task: Task, fit: Fit) -> float:
    """The least held-out error that can be believed of `fit`; 0 if its hindcasts are good."""
    share = hindcast_error(task, fit) / FAR_BEHIND
    return share if share > GOOD_FIT else 0.0
