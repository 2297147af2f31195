"""Quadratic systems in NumPy: operators, monomials, equations and simulation."""

from quadkeras.systems.driven import DrivenSystem
from quadkeras.systems.failure import SimulationError
from quadkeras.systems.system import QuadraticSystem

__all__ = ["DrivenSystem", "QuadraticSystem", "SimulationError"]
