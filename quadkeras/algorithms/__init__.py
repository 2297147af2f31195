"""Ways to fit a model. They chain with `>>`, each starting from the last one's weights."""

import quadkeras.layers  # noqa: F401  (checks the backend before Keras loads)
from quadkeras.algorithms.adam import Adam
from quadkeras.algorithms.base import Algorithm
from quadkeras.algorithms.convex import ConvexStart
from quadkeras.algorithms.multiple_shooting import MultipleShooting
from quadkeras.algorithms.paper import paper_protocol
from quadkeras.algorithms.rollout import RollOut
from quadkeras.algorithms.start_from import StartFrom

__all__ = [
    "Adam",
    "Algorithm",
    "ConvexStart",
    "MultipleShooting",
    "RollOut",
    "StartFrom",
    "paper_protocol",
]
