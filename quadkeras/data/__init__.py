"""Trajectories, the files they come from, and the windows that training takes from them."""

from quadkeras.data.reading import read
from quadkeras.data.trajectories import Trajectories

__all__ = ["Trajectories", "read"]
