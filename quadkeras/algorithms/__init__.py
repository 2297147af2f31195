"""Ways to fit a model. They chain with `>>`, each starting from the last one's weights."""

from quadkeras.algorithms.adam import Adam
from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.rollout import RollOut

__all__ = ["Adam", "Algorithm", "ConvexStart", "RollOut"]
