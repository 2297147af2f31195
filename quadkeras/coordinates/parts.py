"""What `Shift`, `Lift` and `POD` share: they chain with `>>`, and fit to a `Basis`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.quadratic import reconstructing
from quadkeras.data import Trajectories
from quadkeras.data.survey import check_unmasked, surveying
from quadkeras.utils.memory import check_room
from quadkeras.utils.moved import moved_from


class Part(ABC):
    """A step from the user's states towards a system's coordinates."""

    # Where in a chain the part belongs, and whether another of its kind may follow.
    _place: ClassVar[int]
    _repeats: ClassVar[bool] = False

    def fit(self, data: Trajectories) -> Basis:
        """Compute these coordinates for the data. `Problem` does so by itself.

        Args:
            data: the runs to compute them from.

        Returns:
            A `Basis`, whose `encode` and `decode` convert between the states and the coordinates.
        """
        if not isinstance(data, Trajectories):
            raise TypeError(
                f"The data are a {type(data).__name__}. "
                "Wrap arrays in quadkeras.Trajectories(states, times)."
            )
        basis = surveying(data, self._fit)
        if not basis.reduces:
            check_unmasked(data.states)
        return basis if basis._further is None else reconstructing(basis, data.states)

    def _fit(self, data: Trajectories) -> Basis:
        """Raises `Unchecked` if lazy data turn out to need a survey."""
        check_room(100 * data.n_states, f"A basis of {data.n_states:,} states", "Use fewer.")
        names = data.names or [f"x{k + 1}" for k in range(data.n_states)]
        return self._extend(Basis(np.zeros(data.n_states), names=tuple(names)), data)

    def __rshift__(self, other: "Part") -> "Part":
        if not isinstance(other, Part):
            return NotImplemented
        return PartChain((*self._parts(), *other._parts()))

    def _parts(self) -> tuple["Part", ...]:
        return (self,)

    @abstractmethod
    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        """`basis` followed by this part."""


@dataclass(frozen=True, repr=False)
class PartChain(Part):
    """Parts in a row."""

    _members: tuple[Part, ...]

    def __post_init__(self) -> None:
        for first, second in pairwise(self._members):
            if second._place < first._place + (not first._repeats):
                raise ValueError(
                    f"{type(second).__name__} cannot follow {type(first).__name__}. The order is "
                    "Shift >> Lift >> POD. Each is optional, and only Lift may repeat."
                )

    def _parts(self) -> tuple[Part, ...]:
        return self._members

    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        for part in self._members:
            basis = part._extend(basis, data)
        return basis

    def __repr__(self) -> str:
        return " >> ".join(map(repr, self._members))


__getattr__ = moved_from(__name__)
