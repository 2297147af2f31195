"""Fitting one class or several, and choosing among them."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.ridges import unconstrained
from quadkeras.algorithms.task import GOOD_FIT, Fit, Task
from quadkeras.fitting.admm import is_large
from quadkeras.fitting.judge import LOST
from quadkeras.fitting.nearest import is_small

# "auto" takes the first class whose error is within this factor of the best one's.
TOLERANCE = 1.5


def choose(tasks: list[Task], algorithm: Algorithm) -> tuple[Task, Fit, dict[str, float]]:
    """The first of `tasks` that is about as good as the best, its fit, and each class's error.

    The classes advance through the chain together, the most promising first, so that work which
    cannot change the choice is skipped.
    """
    fits: dict[Task, Fit] = {}

    def error(task: Task) -> float:
        return task.error(fits[task]) if task in fits else np.inf

    for stage in algorithm._stages:
        waiting = list(tasks)
        while waiting := [task for task in waiting if task in tasks]:
            waiting.remove(task := first_good({one: error(one) for one in waiting}))
            others = min((error(other) for other in tasks if other is not task), default=np.inf)
            if len(tasks) > 1 and is_large(task.material.layout):
                others = min(others, task.error(unconstrained(task)[1]))
            preferred = tasks.index(task) <= tasks.index(min(tasks, key=error))
            racing = replace(task, useless_above=TOLERANCE * others, preferred=preferred)
            fits[task] = stage._run(racing, fits.get(task))
            if task is not tasks[-1] and _is_unbeatable(task, error(task)):
                tasks = tasks[: tasks.index(task) + 1]
    chosen = first_good({task: error(task) for task in tasks})
    return chosen, fits[chosen], {task.kind.stability: error(task) for task in fits}


def _is_unbeatable(task: Task, error: float) -> bool:
    """Whether no later class is likely to displace one with this `error`."""
    judge = task.material.judge
    if error <= TOLERANCE * judge.floor:
        return True
    # Small systems are quick to fit, and their training gains too much to be foreseen.
    if is_small(task.material.layout):
        return False
    if error <= TOLERANCE * judge.noise:
        return True
    good = LOST if is_large(task.material.layout) else GOOD_FIT
    return error <= good and error <= TOLERANCE * task.error(unconstrained(task)[1])


def first_good(errors: dict[Task, float]) -> Task:
    """The first task whose error is about as low as any."""
    return next(task for task in errors if errors[task] <= TOLERANCE * min(errors.values()))
