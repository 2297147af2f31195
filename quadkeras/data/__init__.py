"""Trajectories, in memory or streamed, and the windows that training takes from them."""

from quadkeras.data.trajectories import Trajectories

__all__ = ["Trajectories"]
