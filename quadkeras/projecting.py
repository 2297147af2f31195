"""A problem's runs in the coordinates of its basis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from quadkeras.fitting.drive import Drive
from quadkeras.fitting.runs import Run
from quadkeras.problem import Problem


def in_coordinates(problem: Problem) -> Iterator[Run]:
    data, basis = problem._data, problem._basis
    slopes = data.derivatives or [None] * len(data)
    for k, (x, t, slope) in enumerate(zip(data.states, data.times, slopes, strict=True)):
        run = Run(x, t, slope, norms=np.nansum(x**2, axis=1))
        if not problem._layout.is_plain:
            parameters = None if data.parameters is None else data.parameters[k]
            run = replace(
                run,
                drive=Drive(problem._layout, data.inputs[k] if data.inputs else None, parameters),
            )
        if basis is not None:
            z = basis.encode(x)
            lost = np.nansum((x - basis.decode(z)) ** 2, axis=1)
            slope = None if slope is None else basis.encode_slopes(x, slope)
            run = replace(run, x=z, slopes=slope, lost=lost)
        yield run
