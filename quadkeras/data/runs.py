"""The attributes of `Trajectories`, as a type for the modules that it imports itself."""

from typing import Protocol

from quadkeras.systems.signals import Signal
from quadkeras.utils.typing import Array


class RunSet(Protocol):
    """`Trajectories` describes each attribute."""

    states: tuple[Array, ...]
    times: tuple[Array, ...]
    derivatives: tuple[Array, ...] | None
    inputs: tuple[Signal, ...] | None
    parameters: Array | None
    input_names: tuple[str, ...] | None
    parameter_names: tuple[str, ...] | None
