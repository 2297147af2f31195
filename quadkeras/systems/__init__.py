"""Quadratic systems in NumPy: operators, monomials, equations and simulation."""

from quadkeras.systems.failure import SimulationError
from quadkeras.systems.system import QuadraticSystem

__all__ = ["QuadraticSystem", "SimulationError"]
