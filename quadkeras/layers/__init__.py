"""Keras layers: one stability class a file, time stepping, and coordinates."""

from quadkeras.layers import backend  # noqa: F401
from quadkeras.layers.classes.conserved import Conserved
from quadkeras.layers.classes.driven import Driven
from quadkeras.layers.classes.globally_stable import GloballyStable
from quadkeras.layers.classes.locally_stable import LocallyStable
from quadkeras.layers.classes.lossless import Lossless
from quadkeras.layers.classes.marginal import Marginal
from quadkeras.layers.classes.operators import Operators
from quadkeras.layers.classes.positive import Positive
from quadkeras.layers.classes.registry import CLASSES, register
from quadkeras.layers.classes.trapping import Trapping
from quadkeras.layers.classes.unconstrained import Unconstrained
from quadkeras.layers.coordinates import Decoder, Encoder
from quadkeras.layers.guard import Guard
from quadkeras.layers.stepping.bounded_step import BoundedStep
from quadkeras.layers.stepping.rk4 import RK4
from quadkeras.systems.constraints import Constraints

__all__ = [
    "CLASSES",
    "RK4",
    "BoundedStep",
    "Conserved",
    "Constraints",
    "Decoder",
    "Driven",
    "Encoder",
    "GloballyStable",
    "Guard",
    "LocallyStable",
    "Lossless",
    "Marginal",
    "Operators",
    "Positive",
    "Trapping",
    "Unconstrained",
    "register",
]
