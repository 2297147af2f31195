"""The algorithm that is run unless the user gives another."""

from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.multiple_shooting import MultipleShooting
from quadkeras.algorithms.rollout import RollOut

DEFAULT = ConvexStart() >> MultipleShooting() >> RollOut()
