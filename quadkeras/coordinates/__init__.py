"""The coordinates in which a model is learned."""

from quadkeras.coordinates.basis import Basis
from quadkeras.coordinates.lift import Lift
from quadkeras.coordinates.modes import Projection
from quadkeras.coordinates.parts import Part
from quadkeras.coordinates.pod import POD
from quadkeras.coordinates.shift import Shift

__all__ = ["POD", "Basis", "Lift", "Part", "Projection", "Shift"]
