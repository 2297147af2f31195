"""The coordinates in which a model is learned."""

from quadkeras.coordinates.pod import POD, Basis

__all__ = ["POD", "Basis"]
