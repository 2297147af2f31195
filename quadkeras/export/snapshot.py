"""All that an export or a `Solution` needs to know of a model, as plain NumPy values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates import Certificate, certify
from quadkeras.certificates.choice import guarded_proof
from quadkeras.coordinates import Basis
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.guard import GuardField
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import all_names
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array

# The scaled time between samples, for a model that does not know its data's.
_TYPICAL_INTERVAL = 0.1


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A model at one moment of its training.

    Attributes:
        system: in the coordinates `z` and the user's units, with its names and hints.
        table: its coefficients for `w = (z − offset) / scale` and the time `t / time_scale`, in
            which exports take their steps. The drives keep the user's units.
        basis: between the user's states and the measured coordinates.
        observation: how the states are measured.
        is_observed: whether that is the model's own `observation`, and not the default one.
        interpolation: of sampled inputs.
        state_names: of the user's states, if they have any.
        guard: in the coordinates and units of `system`.
        positive: whether its class keeps the states' sign.
        interval: the scaled time between the training samples, if it is known.
    """

    system: System
    table: Array
    scale: Array
    offset: Array
    time_scale: float
    basis: Basis
    observation: Observation
    is_observed: bool
    interpolation: str
    state_names: tuple[str, ...]
    guard: GuardField | None
    positive: bool
    interval: float | None = None

    @cached_property
    def proof(self) -> Certificate:
        """The certificate of `system`."""
        return self.proof_of(self.system)

    def proof_of(self, system: System, input_bound: ArrayLike | None = None) -> Certificate:
        """Find the model's kind of proof for `system`, which may be its own at some parameters."""
        if self.guard is not None:
            return guarded_proof(system, self.guard, input_bound)
        return certify(system, input_bound=input_bound, positive=self.positive)

    @property
    def layout(self) -> Layout:
        """The system's states, drives and terms."""
        return layout_of(self.system)

    @property
    def sampling_time(self) -> float:
        """The user's time between the training samples, or a typical one if that is not known."""
        return (self.interval or _TYPICAL_INTERVAL) * self.time_scale

    def dead_time_warning(self, subject: str, argument: str = "its inputs") -> str:
        """Say that the user must delay the inputs of some `subject`, which keeps no history."""
        return (
            f"The model's inputs act after the dead times {self.observation.delay.tolist()}. "
            f"{subject} keeps no earlier inputs, so delay them yourself, and pass those as "
            f"{argument}."
        )

    @property
    def table_layout(self) -> Layout:
        """The terms of `table`."""
        return self.layout.rescaled(1 / self.scale)

    @property
    def sensor_units(self) -> tuple[Array, Array]:
        """The offset and the scale of the measurements, beside those of the states."""
        readout = self.observation.readout
        if readout is not None:
            return np.zeros(len(readout.deviation)), readout.deviation
        r = self.observation.measured
        return self.offset[:r], self.scale[:r]

    @property
    def format_version(self) -> int:
        """The oldest version that holds the model. Older readers would ignore what they lack."""
        if not self.layout.is_quadratic or self.layout.timed or self.observation.readout:
            return 5
        if self.observation.has_optional_noise:
            return 4
        if self.guard is not None or self.positive or self.basis._is_extended:
            return 3
        return 1 if self.observation.is_direct else 2

    def labels(self) -> dict[str, Any]:
        """Return the names that the model has, and how it interpolates any inputs."""
        system = self.system
        k = len(self.layout.inputs)
        variables = all_names(system.names, self.layout, getattr(system, "drive_names", None))
        drive_names = variables[system.n :]
        groups = {
            "state_names": self.state_names,
            "coordinate_names": system.names,
            "input_names": drive_names[:k],
            "parameter_names": drive_names[k:],
        }
        labels: dict[str, Any] = {}
        for key, names in groups.items():
            if names:
                labels[key] = [str(name) for name in names]
        if k:
            labels["interpolation"] = self.interpolation
        return labels
