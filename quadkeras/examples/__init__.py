"""Systems from the paper, as generators of training and test data."""

from quadkeras.examples.burgers import burgers_dirichlet
from quadkeras.examples.experiment import Experiment
from quadkeras.examples.lorenz63 import lorenz

__all__ = ["Experiment", "burgers_dirichlet", "lorenz"]
