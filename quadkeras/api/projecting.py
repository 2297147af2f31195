"""A problem's runs in the coordinates of its basis."""

from collections.abc import Iterator
from dataclasses import replace

from quadkeras.api.problem import Problem
from quadkeras.coordinates.projection import squares
from quadkeras.fitting.runs import Drive, Run


def in_coordinates(problem: Problem) -> Iterator[Run]:
    """The runs to fit. Without a basis, they share the data's arrays."""
    data, projected = problem._data, problem._projected()
    for k, (x, t) in enumerate(zip(data.states, data.times, strict=True)):
        if projected is None:
            run = Run(x, t, data.derivatives[k] if data.derivatives else None, norms=squares(x))
        else:
            own = projected[k]
            run = Run(own.z, t, own.slopes, own.lost, own.norms)
        if not problem._layout.is_plain:
            parameters = None if data.parameters is None else data.parameters[k]
            run = replace(
                run,
                drive=Drive(problem._layout, data.inputs[k] if data.inputs else None, parameters),
            )
        yield replace(run, index=k, extra_terms=problem._layout.extra_terms)
