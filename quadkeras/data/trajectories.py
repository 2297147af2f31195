"""`Trajectories`: the user's runs, checked once so that later code can rely on them."""

import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.data import checks, drives
from quadkeras.data.grid import Grid, of_shapes
from quadkeras.data.streaming.passes import any_lazy
from quadkeras.data.survey import loaded
from quadkeras.data.windows import windows
from quadkeras.systems.signals import as_signals, checked_interpolation
from quadkeras.utils.typing import Array

# A list of more names than this is shortened in a message.
_MOST_NAMES_SHOWN = 10


class Trajectories:
    """One or more runs of a system, as read-only float64 arrays.

    Example:
        >>> Trajectories([[1.0, 0.0], [0.9, 0.1], [0.8, 0.2]], 0.5, names=["x", "y"])
        Trajectories(1 run, 3 samples, 2 states (x, y), times 0 to 1)

    Args:
        states: one `(T, N)` array, a list of them of any lengths, or a `(runs, T, N)` array.
            NaN marks a missing value. HDF5 datasets, memory-mapped arrays and Dask arrays of more
            than 200 MB in all are not loaded, and their values are checked when first read.
        times: a step, one `(T,)` array for all runs, or a list with one array a run.
        inputs: for each run a `(T, k)` or `(T,)` array on its times, a tuple `(times, values)` on
            other times, or a function of time. Give a list of them, or one that all runs share.
        parameters: one vector, or one number, a run.
        interpolation: how sampled inputs behave between samples: `"linear"`, or `"hold"`.
        input_names: one name an input.
        parameter_names: one name a parameter.
        derivatives: the states' time derivatives where they are known, shaped like `states`.
        names: one name a state.
        time_axis: makes each array of states or derivatives one run, with time along this axis.
            Its other axes are flattened, the last fastest.

    Attributes:
        states: a tuple with one `(T, N)` array a run. So are `derivatives`, unless `None`.
        times: a tuple with one strictly increasing `(T,)` array a run.
        inputs: a tuple with one function of time a run, which gives `(..., k)`, or `None`.
        parameters: `(runs, count)`, or `None`.
        names: a tuple of `N` names, or `None`. Likewise `input_names` and `parameter_names`.
        source: for data from `read`, a text that says what was read as what. Otherwise `None`.
        grid: the `Grid` of states that were flattened from fields. Otherwise `None`.
    """

    grid: Grid | None = None

    def __init__(
        self,
        states: ArrayLike | Sequence[ArrayLike],
        times: ArrayLike | Sequence[ArrayLike],
        *,
        inputs: Any = None,
        parameters: ArrayLike | None = None,
        interpolation: str = "linear",
        input_names: Sequence[str] | None = None,
        parameter_names: Sequence[str] | None = None,
        derivatives: ArrayLike | Sequence[ArrayLike] | None = None,
        names: Sequence[str] | None = None,
        time_axis: int | None = None,
    ) -> None:
        if time_axis is None and _is_xarray_field(states):
            time_axis = 0
        self.states = checks.as_states(states, axis=time_axis)
        if time_axis is not None:
            self.grid = _grid_of(states, time_axis)
        self.times = checks.as_times(times, self.states)
        checks.check_alike(self.states)
        if not any_lazy(self.states):
            checks.check_motion(self.states)

        self.derivatives: tuple[Array, ...] | None = None
        if derivatives is not None:
            self.derivatives = checks.as_derivatives(derivatives, self.states, time_axis)
        self.names = None if names is None else checks.as_names(names, self.n_states)

        self.interpolation = checked_interpolation(interpolation)
        self.inputs = None if inputs is None else as_signals(inputs, self.times, interpolation)
        # Inputs that were taken from other Trajectories bring their own interpolation.
        if self.inputs and any(signal.hold for signal in self.inputs):
            self.interpolation = "hold"
        self.parameters: Array | None = None
        if parameters is not None:
            self.parameters = drives.as_parameters(parameters, len(self))

        n_inputs = self.inputs[0].k if self.inputs else 0
        n_parameters = 0 if self.parameters is None else self.parameters.shape[1]
        self.input_names = _optional_names(input_names, n_inputs, "input")
        self.parameter_names = _optional_names(parameter_names, n_parameters, "parameter")
        # No input or parameter may share a name with a state, or with each other.
        all_names = [*(self.names or ()), *(self.input_names or ()), *(self.parameter_names or ())]
        checks.as_names(all_names, len(all_names), "variable")

        self.source: str | None = None
        # A single run is as often one to test on, and its parameters cannot vary.
        if len(self) > 1:
            for message in drives.unvarying(self):
                warnings.warn(message, stacklevel=2)

    @property
    def n_states(self) -> int:
        """The number of states, `N`."""
        return self.states[0].shape[1]

    def windows(
        self,
        steps: int = 1,
        *,
        derivatives: bool = False,
        stride: int = 1,
        batch_size: int = 256,
        seed: int = 0,
    ) -> Any:
        """Cut the runs into short windows, for `model.fit`.

        Args:
            steps: the steps in a window.
            derivatives: fit the states' derivatives instead of their next values: those that were
                given, or else second-order differences.
            stride: the samples between the starts of two windows.
            batch_size: the most windows in a batch.
            seed: fixes the order of the windows.

        Returns:
            A finite `tf.data` set of batches `({"state": (batch, N), "dt": (batch, steps)},
            targets)`, whose targets are the next states `(batch, steps, N)`. With `derivatives`
            there is no `"dt"`, and the targets are `(batch, N)`. Driven data add `"inputs"` and
            `"parameters"`.
        """
        return windows(loaded(self), steps, derivatives, stride, batch_size, seed)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: int | slice | Sequence[int]) -> "Trajectories":
        """The chosen runs, which share their arrays with these."""
        chosen = np.atleast_1d(np.arange(len(self))[index])
        if not len(chosen):
            raise IndexError(f"{index} selects none of the {len(self)} run(s).")
        # A copy skips the checks: one run of good data may well rest at an equilibrium.
        part = copy(self)
        part.states = tuple(self.states[k] for k in chosen)
        part.times = tuple(self.times[k] for k in chosen)
        if self.derivatives is not None:
            part.derivatives = tuple(self.derivatives[k] for k in chosen)
        if self.inputs is not None:
            part.inputs = tuple(self.inputs[k] for k in chosen)
        if self.parameters is not None:
            part.parameters = drives.as_parameters(self.parameters[chosen], len(chosen))
        part.source = None
        return part

    def __iter__(self) -> Iterator["Trajectories"]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        states = counted(self.n_states, "state")
        first_time = min(times[0] for times in self.times)
        last_time = max(times[-1] for times in self.times)
        parts = [
            counted(len(self), "run"),
            counted(sum(map(len, self.times)), "sample"),
            f"{states} ({listed(self.names)})" if self.names else states,
            f"times {first_time:g} to {last_time:g}",
        ]
        if self.inputs is not None:
            parts.append(counted(self.inputs[0].k, "input"))
        if self.parameters is not None:
            parts.append(counted(self.parameters.shape[1], "parameter"))
        missing = sum(checks.missing(run) for run in self.states)
        if missing:
            parts.append(counted(missing, "missing value"))
        if self.derivatives is not None:
            parts.append("with derivatives")
        if any_lazy(self.states):
            parts.append("not loaded")
        return f"Trajectories({', '.join(parts)})"


def _is_xarray_field(states: Any) -> bool:
    """Return whether the first axis is named "time". In a plain 3-D array it would count runs."""
    dims = getattr(states, "dims", None)
    return isinstance(dims, tuple) and dims[:1] == ("time",)


def _optional_names(given: Sequence[str] | None, count: int, what: str) -> tuple[str, ...] | None:
    """Return the checked names, or None if there are none."""
    if given is None:
        return None
    return checks.as_names(given, count, what) or None


def _grid_of(states: Any, time_axis: int) -> Grid | None:
    """Return the grid of arrays whose axes were flattened, if all runs have the same."""
    runs = states if isinstance(states, list | tuple) else [states]
    fields = [run for run in runs if getattr(run, "ndim", 0) > 2]
    shapes = {tuple(np.delete(field.shape, time_axis).tolist()) for field in fields}
    if len(shapes) != 1:
        return None
    return of_shapes({"": shapes.pop()})


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `"1 run"` or `"2 runs"`."""
    plural = "" if count == 1 else "s"
    return f"{count} {noun}{plural}"


def listed(names: Sequence[str]) -> str:
    """Join names with commas. Of a long list, only the ends are shown."""
    if len(names) > _MOST_NAMES_SHOWN:
        names = [*names[:3], "...", names[-1]]
    return ", ".join(names)
