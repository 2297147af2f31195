"""Trajectories, in memory or streamed, and the windows that training takes from them."""

from quadkeras.data.trajectories import Trajectories
from quadkeras.utils.moved import moved_from

__all__ = ["Trajectories"]

__getattr__ = moved_from(__name__)
