"""Fitting one class or several, and choosing among them."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.task import Fit, Task

# "auto" takes the first class whose error is within this factor of the best one's.
TOLERANCE = 1.5


def choose(tasks: list[Task], algorithm: Algorithm) -> tuple[Task, Fit, dict[str, float]]:
    """The first of `tasks` that is about as good as the best, its fit, and each class's error.

    The classes advance through the chain together, the most promising first, so that work which
    cannot change the choice is skipped.
    """
    judge = tasks[0].material.judge
    fits: dict[Task, Fit] = {}

    def error(task: Task) -> float:
        return task.error(fits[task]) if task in fits else np.inf

    for stage in algorithm._stages:
        for task in sorted(tasks, key=error):
            if task not in tasks:
                continue
            others = min((error(other) for other in tasks if other is not task), default=np.inf)
            preferred = tasks.index(task) <= tasks.index(min(tasks, key=error))
            racing = replace(task, useless_above=TOLERANCE * others, preferred=preferred)
            fits[task] = stage._run(racing, fits.get(task))
            # No model beats the floor, so no later class can displace one that is near it.
            if error(task) <= TOLERANCE * judge.floor:
                tasks = tasks[: tasks.index(task) + 1]
    chosen = first_good({task: error(task) for task in tasks})
    return chosen, fits[chosen], {task.kind.stability: error(task) for task in fits}


def first_good(errors: dict[Task, float]) -> Task:
    """The first task whose error is about as low as any."""
    return next(task for task in errors if errors[task] <= TOLERANCE * min(errors.values()))
