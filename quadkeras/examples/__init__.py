"""Systems from the paper, and driven ones, as generators of training and test data."""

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

__all__ = [
    "Experiment",
    "burgers_dirichlet",
    "burgers_forced",
    "burgers_neumann",
    "burgers_viscosity",
    "chafee_infante",
    "lorenz",
    "lorenz_family",
    "mhd",
]
