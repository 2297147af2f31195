"""A problem's runs in the coordinates of its basis."""

from collections.abc import Iterator
from dataclasses import replace

from quadkeras.api.problem import Problem
from quadkeras.coordinates.projection import squares
from quadkeras.fitting.runs import Drive, Run


def in_coordinates(problem: Problem) -> Iterator[Run]:
    """Yield the runs to fit, not yet scaled. Without a basis, they share the data's arrays."""
    data = problem._data
    projections = problem._projected()
    for k, (states, times) in enumerate(zip(data.states, data.times, strict=True)):
        if projections is None:
            slopes = data.derivatives[k] if data.derivatives else None
            run = Run(states, times, slopes, norms=squares(states))
        else:
            projected = projections[k]
            run = Run(projected.z, times, projected.slopes, projected.lost, projected.norms)
        extra_terms = problem._layout.extra_terms
        yield replace(run, drive=_drive_of(problem, k), index=k, extra_terms=extra_terms)


def _drive_of(problem: Problem, k: int) -> Drive | None:
    """Return the inputs and parameters of run `k`, or None if the problem has neither."""
    if problem._layout.is_plain:
        return None
    data = problem._data
    inputs = data.inputs[k] if data.inputs else None
    parameters = None if data.parameters is None else data.parameters[k]
    return Drive(problem._layout, inputs, parameters)
