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

# About what a state's name and shift take.
_BYTES_PER_STATE = 100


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
        """Fit a basis with no decoder yet. Raises `Unchecked` if lazy data need a survey."""
        n = data.n_states
        check_room(_BYTES_PER_STATE * n, f"A basis of {n:,} states", "Use fewer.")
        names = data.names or [f"x{k + 1}" for k in range(n)]
        identity = Basis(np.zeros(n), names=tuple(names))
        return self._extend(identity, data)

    def __rshift__(self, other: "Part") -> "Part":
        if not isinstance(other, Part):
            return NotImplemented
        return PartChain((*self._parts(), *other._parts()))

    def _parts(self) -> tuple["Part", ...]:
        return (self,)

    @abstractmethod
    def _extend(self, basis: Basis, data: Trajectories) -> Basis:
        """Return `basis` followed by this part, fitted to `data`."""


@dataclass(frozen=True, repr=False)
class PartChain(Part):
    """Parts that apply one after another, as `>>` makes them."""

    _members: tuple[Part, ...]

    def __post_init__(self) -> None:
        for first, second in pairwise(self._members):
            earliest_place = first._place if first._repeats else first._place + 1
            if second._place < earliest_place:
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
