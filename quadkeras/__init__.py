"""Learn quadratic differential equations from data, stable by construction."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quadkeras.utils.moved import moved_from as _moved_from

__version__ = "0.1.0"

# Names load on first use, so that data, systems and proofs never wait for TensorFlow.
_HOMES = {
    "Certificate": "certificates",
    "CyclicLR": "callbacks",
    "DrivenSystem": "systems",
    "Lift": "coordinates",
    "POD": "coordinates",
    "Problem": "api.problem",
    "Projection": "coordinates",
    "QuadraticSystem": "systems",
    "Shift": "coordinates",
    "SimulationError": "systems",
    "Solution": "api.solution",
    "SparsityThreshold": "callbacks",
    "Trajectories": "data",
    "build_model": "models",
    "certify": "certificates",
    "guard": "api.guarding",
    "load": "api.solution",
    "read": "io.reading",
    "register_format": "io.formats.registry",
    "solve": "api.solving",
    "stabilize": "api.stabilizing",
}
_SUBPACKAGES = ("algorithms", "examples", "layers", "plots")

__all__ = list(_HOMES)

if TYPE_CHECKING:
    from quadkeras import algorithms as algorithms
    from quadkeras import examples as examples
    from quadkeras import layers as layers
    from quadkeras import plots as plots
    from quadkeras.api.guarding import guard as guard
    from quadkeras.api.problem import Problem as Problem
    from quadkeras.api.solution import Solution as Solution
    from quadkeras.api.solution import load as load
    from quadkeras.api.solving import solve as solve
    from quadkeras.api.stabilizing import stabilize as stabilize
    from quadkeras.callbacks import CyclicLR as CyclicLR
    from quadkeras.callbacks import SparsityThreshold as SparsityThreshold
    from quadkeras.certificates import Certificate as Certificate
    from quadkeras.certificates import certify as certify
    from quadkeras.coordinates import POD as POD
    from quadkeras.coordinates import Lift as Lift
    from quadkeras.coordinates import Projection as Projection
    from quadkeras.coordinates import Shift as Shift
    from quadkeras.data import Trajectories as Trajectories
    from quadkeras.io.formats.registry import register_format as register_format
    from quadkeras.io.reading import read as read
    from quadkeras.models import build_model as build_model
    from quadkeras.systems import DrivenSystem as DrivenSystem
    from quadkeras.systems import QuadraticSystem as QuadraticSystem
    from quadkeras.systems import SimulationError as SimulationError


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    return _moved_from(__name__)(name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES])
