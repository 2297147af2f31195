"""Keras layers: one stability class a file, time stepping, and coordinates."""

from quadkeras.layers.bounded_step import BoundedStep
from quadkeras.layers.classes import CLASSES
from quadkeras.layers.conserved import Conserved
from quadkeras.layers.coordinates import Decoder, Encoder
from quadkeras.layers.driven import Driven
from quadkeras.layers.globally_stable import GloballyStable
from quadkeras.layers.locally_stable import LocallyStable
from quadkeras.layers.marginal import Marginal
from quadkeras.layers.operators import Operators
from quadkeras.layers.rk4 import RK4
from quadkeras.layers.trapping import Trapping
from quadkeras.layers.unconstrained import Unconstrained

__all__ = [
    "CLASSES",
    "RK4",
    "BoundedStep",
    "Conserved",
    "Decoder",
    "Driven",
    "Encoder",
    "GloballyStable",
    "LocallyStable",
    "Marginal",
    "Operators",
    "Trapping",
    "Unconstrained",
]
