"""What every example returns."""

from dataclasses import dataclass

from quadkeras.data import Trajectories
from quadkeras.systems.driven import System


@dataclass(frozen=True)
class Experiment:
    """Data to fit, and data to judge the fit by.

    Attributes:
        train: the runs to fit.
        test: runs from other starts, without noise.
        system: the true system, or `None` for a partial differential equation.
    """

    train: Trajectories
    test: Trajectories
    system: System | None = None
