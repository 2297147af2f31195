"""All that an export needs to know of a model, as plain NumPy values."""

from dataclasses import dataclass
from typing import Any

from quadkeras.coordinates import Basis
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.layout import Layout
from quadkeras.systems.naming import all_names
from quadkeras.systems.observation import Observation
from quadkeras.utils.typing import Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A model at one moment of its training.

    Attributes:
        system: in the coordinates `z` and the user's units, with its names and hints.
        table: its coefficients for `w = (z − offset) / scale` and the time `t / time_scale`, in
            which exports take their steps. The drives keep the user's units.
        basis: between the user's states and the measured coordinates.
        observation: the model's own, or unless it `is_observed`, the default one.
        interpolation: of sampled inputs.
        state_names: of the user's states, if they have any.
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

    @property
    def layout(self) -> Layout:
        return layout_of(self.system)

    @property
    def format_version(self) -> int:
        """The oldest version that holds the model. A reader of 1 would ignore the observation."""
        return 1 if self.observation.is_direct else 2

    def labels(self) -> dict[str, Any]:
        """The names that the model has, and how it fills in its inputs."""
        system, k = self.system, len(self.layout.inputs)
        drives = all_names(system.names, self.layout, getattr(system, "drive_names", None))
        names = {
            "state_names": self.state_names,
            "coordinate_names": system.names,
            "input_names": drives[system.n :][:k],
            "parameter_names": drives[system.n :][k:],
        }
        labels: dict[str, Any] = {key: list(map(str, each)) for key, each in names.items() if each}
        return labels | ({"interpolation": self.interpolation} if k else {})
