"""Learn quadratic differential equations from data, stable by construction."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that data, systems and proofs never wait for TensorFlow.
_HOMES = {
    "Certificate": "certificates",
    "CyclicLR": "callbacks",
    "POD": "coordinates",
    "Problem": "problem",
    "QuadraticSystem": "systems",
    "SimulationError": "systems",
    "Solution": "solution",
    "SparsityThreshold": "callbacks",
    "Trajectories": "data",
    "build_model": "models",
    "certify": "certificates",
    "load": "solution",
    "read": "data",
    "solve": "solving",
}
_SUBPACKAGES = ("algorithms", "examples", "layers", "plots")

__all__ = list(_HOMES)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES])
