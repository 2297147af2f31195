"""From a problem's data to the scaled runs that algorithms fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from quadkeras.fitting.nearest import MAX_STATES
from quadkeras.fitting.runs import Run, complete
from quadkeras.fitting.scaling import Scaling
from quadkeras.fitting.smoothing import is_rough, with_guesses
from quadkeras.problem import Problem


def prepare(problem: Problem, sparse: bool) -> tuple[list[Run], Scaling]:
    """The scaled runs, with smooth guesses where they are noisy or gappy, and their scaling."""
    basis, runs = problem._basis, list(_in_coordinates(problem))
    if is_rough(runs):
        runs = with_guesses(runs)
    if not any(complete(run.guess[:-1]).any() for run in runs):
        raise ValueError(
            "The states are never all measured near the same time, so no run has a start. "
            "Leave out the states that are mostly missing."
        )
    scaling = Scaling.of(
        runs,
        same_units=basis is not None and basis.reduces,
        sparse=sparse,
        reach=1.0 if basis is None else basis.weights,
    )
    if basis is None and not sparse and problem.data.n_states <= MAX_STATES:
        scaling = scaling.unmixed([scaling.apply(run) for run in runs])
    return [scaling.apply(run) for run in runs], scaling


def _in_coordinates(problem: Problem) -> Iterator[Run]:
    data, basis = problem._data, problem._basis
    slopes = data.derivatives or [None] * len(data)
    for x, t, slope in zip(data.states, data.times, slopes, strict=True):
        run = Run(x, t, slope, norms=np.nansum(x**2, axis=1))
        if basis is not None:
            z = basis.encode(x)
            lost = np.nansum((x - basis.decode(z)) ** 2, axis=1)
            slope = None if slope is None else basis.encode_slopes(x, slope)
            run = replace(run, x=z, slopes=slope, lost=lost)
        yield run
