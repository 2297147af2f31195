"""A check on held-out errors: how a model forecasts the runs that it was fitted to."""

import numpy as np

from quadkeras.algorithms.stages import Stage
from quadkeras.algorithms.task import FAR_BEHIND, GOOD_FIT, Fit, Task
from quadkeras.fitting.admm import is_large
from quadkeras.fitting.shooting import legs, trimmed_root, window_errors
from quadkeras.fitting.windows import Windows
from quadkeras.systems.driven import System

# Chaos explains an error up to this many times the spread of the model's own forecasts.
_EXPLAINED = 1.5


def hindcast_error(task: Task, fit: Fit) -> float:
    """The relative error on the fitted parts of runs whose ends were held out; else 0.

    An end may lie on a limit cycle, which even a model that misses the way there can follow.
    """
    material, judge = task.material, task.material.judge
    shared = {run.index for run in material.runs} & {part.index for part in judge.forecasts}
    # A large model's windows would take gigabytes.
    if not shared or is_large(material.layout):
        return 0.0
    return float(_stage(task).misfit(task, fit) * np.sqrt(material.layout.n))


def least_error(task: Task, fit: Fit) -> float:
    """The least held-out error that can be believed of `fit`; 0 if its hindcasts are good.

    Chaos is no excuse here: it makes a low held-out error a matter of luck, which should not win.
    """
    share = hindcast_error(task, fit) / FAR_BEHIND
    return share if share > GOOD_FIT else 0.0


def is_chaos(task: Task, fit: Fit) -> bool:
    """Whether chaos explains the `hindcast_error`, so that the true model would make it too."""
    stage = _stage(task)
    return stage.misfit(task, fit) <= _EXPLAINED * _spread(fit.system, stage.windows(task, fit))


def _stage(task: Task) -> Stage:
    material = task.material
    return Stage(min(material.judge.horizon, max(map(len, material.runs)) - 1), 0.0)


def _spread(system: System, windows: Windows) -> float:
    """How far forecasts part when their starts move by as much as their first legs miss."""
    known = np.isfinite(windows.targets)
    with np.errstate(all="ignore"):
        paths = np.stack([x for x, _ in legs(system, windows)], axis=1)
        misses = (windows.weights * (paths - windows.targets))[:, 0] ** 2
    # A forecast that diverges has no excuse.
    usable = known[:, 0].any(axis=1) & np.isfinite(paths).all(axis=(1, 2))
    if not usable.any():
        return 0.0
    windows, paths, known = windows.pick(usable), paths[usable], known[usable]
    with np.errstate(all="ignore"):
        size = trimmed_root(misses[usable].mean(axis=1, where=known[:, 0]))
        moved = windows.starts + size * np.random.default_rng(0).normal(size=windows.starts.shape)
    twins = windows._replace(starts=moved, targets=np.where(known, paths, np.nan))
    # Chaos leaves two forecasts no further apart than two samples of the data are.
    apart = 2 * np.mean((windows.weights * windows.targets) ** 2, where=known)
    return trimmed_root(np.minimum(window_errors(system, twins), apart))
