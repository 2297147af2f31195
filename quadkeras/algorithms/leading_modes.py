"""A fit's data in only some of a basis's modes. The others count as lost by the basis."""

from dataclasses import replace

import numpy as np

from quadkeras.algorithms.task import Search, Task
from quadkeras.fitting.roughness import is_rough
from quadkeras.fitting.runs import Run, Runs
from quadkeras.fitting.training import TrainingData
from quadkeras.fitting.validator import Validator
from quadkeras.utils.typing import Array


def truncated_task(task: Task, modes: Array, search: Search) -> Task:
    """Return `task` in the `modes` with these indices, as a part of another `search`."""
    full = task.training.scaling
    scaling = replace(
        full, scale=full.scale[modes], offset=full.offset[modes], reach=full.reach[modes]
    )
    training = TrainingData(_truncated_runs(task.training.runs, modes, full.weights), scaling)
    return Task(search, training, task.kind)


def truncated_validator(full: Validator, modes: Array) -> Validator:
    """Return the validator of fits in the `modes` with these indices."""
    weights = full.weights.diagonal()
    return replace(
        full,
        runs=_truncated_runs(full.runs, modes, weights),
        held=_truncated_runs(full.held, modes, weights),
        whole=_truncated_runs(full.whole, modes, weights),
        weights=np.diag(weights[modes]),
    )


def _truncated_runs(runs: Runs, modes: Array, weights: Array) -> list[Run]:
    truncated = [
        replace(
            run,
            x=run.x.take(modes, axis=1),
            slopes=None if run.slopes is None else run.slopes.take(modes, axis=1),
            smooth=None if run.smooth is None else run.smooth.take(modes, axis=1),
            lost=run.lost + np.nansum(np.delete(run.x * weights, modes, axis=1) ** 2, axis=1),
        )
        for run in runs
    ]
    # Often only the weak modes were noisy, or too fast for the samples.
    if runs and runs[0].smooth is not None and is_rough(truncated, same_units=True):
        return truncated
    return [replace(run, smooth=None) for run in truncated]
