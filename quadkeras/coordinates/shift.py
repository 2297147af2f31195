"""A change of origin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.features import bracketed
from quadkeras.coordinates.parts import Part
from quadkeras.data import Trajectories
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class Shift(Part):
    """Fit the model to `x − value`, for instance to put a known equilibrium at the origin.

    Args:
        value: a number, or one a state.
    """

    value: float | Sequence[float] | Array
    _place = 0

    def __post_init__(self) -> None:
        value = np.asarray(self.value)
        if value.dtype.kind not in "iuf" or value.ndim > 1 or not np.isfinite(value).all():
            raise ValueError(
                f"The shift must be one finite number, or one a state, but got {self.value!r}."
            )
        numbers = value.astype(float).tolist()
        object.__setattr__(self, "value", tuple(numbers) if value.ndim else numbers)

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        if np.shape(self.value) not in ((), (data.n_states,)):
            raise ValueError(
                f"The shift has {np.size(self.value)} values, but the data {data.n_states} states. "
                "Give one number, or one a state."
            )
        shift = np.full(data.n_states, self.value)
        pairs = zip(basis.names or (), shift, strict=True)
        return Basis(shift, names=tuple(_shifted_name(name, value) for name, value in pairs))


def _shifted_name(name: str, shift: float) -> str:
    """Return the formula of a shifted state, such as `x-2`."""
    if shift == 0:
        return name
    return f"{bracketed(name)}{-shift:+.12g}"
