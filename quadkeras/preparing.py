"""From a problem's data to the scaled runs that algorithms fit."""

import numpy as np

from quadkeras.fitting.nearest import is_small
from quadkeras.fitting.regression import Regression, equations
from quadkeras.fitting.runs import Run, Runs, complete
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.smoothing import is_rough, with_guesses
from quadkeras.problem import Problem
from quadkeras.projecting import in_coordinates

# The share of the slopes that quadrature across an input's jumps may leave unexplained.
_KINKED = 0.01


def prepare(problem: Problem, prunes: bool) -> tuple[list[Run], Scaling]:
    """The scaled runs, with smooth guesses where they are noisy or gappy, and their scaling."""
    basis, runs = problem._basis, list(in_coordinates(problem))
    if is_rough(runs) and not _only_kinked(runs):
        runs = with_guesses(runs)
    if not any(complete(run.guess[:-1]).any() for run in runs):
        raise ValueError(
            "The states are never all measured near the same time, so no run has a start. "
            "Leave out the states that are mostly missing."
        )
    scaling = Scaling.of(
        runs,
        same_units=basis is not None and basis.reduces,
        shift=not (prunes or problem.sparse),
        unit_free=problem.sparse,
        reach=1.0 if basis is None else basis.weights,
    )
    if basis is None and not (prunes or problem.sparse) and is_small(problem._layout):
        scaling = scaling.unmixed([scaling.apply(run) for run in runs])
    return [scaling.apply(run) for run in runs], scaling


def _only_kinked(runs: Runs) -> bool:
    """Whether inputs explain the roughness: noise would leave the slopes unexplained."""
    if not runs[0].layout.inputs or any(np.isnan(run.x).any() for run in runs):
        return False
    scaling = Scaling.of(runs, same_units=False, shift=True)
    scaled = [scaling.apply(run) for run in runs]
    regression = Regression.of(scaled).with_ridge(1e-10)
    table = np.linalg.solve(regression.gram, regression.moments.T)
    sums = [(np.sum((f @ table - s) ** 2), np.sum(s**2)) for f, s in equations(scaled)]
    unexplained, total = np.sum(sums, axis=0)
    return bool(unexplained < _KINKED**2 * total)
