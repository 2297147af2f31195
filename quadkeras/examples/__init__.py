"""Systems from the paper, driven ones and chaotic fields, as training and test data."""

from quadkeras.examples.burgers import (
    burgers_dirichlet,
    burgers_forced,
    burgers_neumann,
    burgers_viscosity,
)
from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lorenz63 import lorenz, lorenz_family
from quadkeras.examples.plasma import mhd
from quadkeras.examples.reaction import chafee_infante
from quadkeras.examples.turbulence import kolmogorov, kuramoto_sivashinsky

__all__ = [
    "Experiment",
    "burgers_dirichlet",
    "burgers_forced",
    "burgers_neumann",
    "burgers_viscosity",
    "chafee_infante",
    "kolmogorov",
    "kuramoto_sivashinsky",
    "lorenz",
    "lorenz_family",
    "mhd",
]
