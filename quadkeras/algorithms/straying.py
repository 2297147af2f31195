"""A last check on the choice of a class: its replays must not be much worse than the data's mean.

Where no model follows whole runs, fits are ranked by short forecasts. The winner may then leave the
data altogether, and a model that stays among them is of more use.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from quadkeras.algorithms.search import first_good
from quadkeras.algorithms.task import Fit, Task
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.runs import some_states


@dataclass(frozen=True)
class StrayingRules:
    """The errors over whole runs that are too large. The data's mean has 1.

    Attributes:
        lost: for a model that keeps track at no horizon.
        tracking: for one that does at a short horizon, or whose data are turbulent. Two paths on
            one chaotic attractor are √2 apart.
    """

    lost: float = 1.2
    tracking: float = 2.0


_RULES = StrayingRules()


def among_the_data(winner: Task, fits: Mapping[Task, Fit]) -> tuple[Task, Fit]:
    """Return the `winner` and its fit, or if that strays from the data, one that does not.

    Args:
        winner: the class that short forecasts have chosen.
        fits: the fit of each class, in the order of preference. If the first is damped, it may
            also just relax to the mean.
    """
    if not _strays(winner, fits[winner]):
        return winner, fits[winner]
    options = list(fits.items())
    first = options[0][0]
    if first.constraints.damping == "definite":
        options.append((first, _relaxing(first)))
    least = min(fit.score[0] for _, fit in options)
    limit = _RULES.lost * max(least, 1.0)
    if fits[winner].score[0] <= limit:
        return winner, fits[winner]
    staying = [(task, fit) for task, fit in options if fit.score[0] <= limit]
    return first_good(staying, lambda option: winner.error(option[1]), winner.settings.tolerance)


def _strays(task: Task, fit: Fit) -> bool:
    """Say whether `fit` is much worse than the mean, in a way that the true model would not be."""
    error = task.error(fit)
    if error <= task.settings.good + task.settings.tolerance * task.noise:
        return False
    keeps_track = error <= task.search.validator.limit(task.search.level)
    # An unstable plant that a controller held in place leaves the data when it is replayed.
    if task.training.layout.inputs and (keeps_track or task.training.is_rough):
        return False
    is_out_of_phase = keeps_track or task.search.validator.is_turbulent
    limit = _RULES.tracking if is_out_of_phase else _RULES.lost
    return fit.score[0] > limit and task.training.validator.error(fit.system) > limit


def _relaxing(task: Task) -> Fit:
    """Return the model `x' = mean − x`, in scaled units."""
    layout = task.training.layout
    n = layout.n
    mean = some_states(task.training.runs).mean(axis=0)
    coefficients = np.zeros((n, layout.size))
    coefficients[:, 0] = mean
    coefficients[:, 1 : n + 1] = -np.eye(n)
    return task.scored(Frame(np.eye(n), mean).system(coefficients, layout), _relaxing)
