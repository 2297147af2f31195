"""Systems from the paper, as generators of training and test data."""

from quadkeras.examples.burgers import burgers_dirichlet, burgers_neumann
from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lorenz63 import lorenz
from quadkeras.examples.plasma import mhd
from quadkeras.examples.reaction import chafee_infante

__all__ = ["Experiment", "burgers_dirichlet", "burgers_neumann", "chafee_infante", "lorenz", "mhd"]
