"""Imports and pickles that name a module of release 0.1 find the name in its present home."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# Each old module, with the present homes of its names. A public home is the least likely to move.
MOVED = {
    "coordinates.parts": {"Chain": "coordinates.parts.PartChain"},
    "data": {"read": "read"},
    "data.reading": {"read": "read"},
    "data.streaming.fields": {"Field": "data.streaming.fields.StoredRun"},
    "layers.bounded_step": {"BoundedStep": "layers.BoundedStep"},
    "layers.classes": {"CLASSES": "layers.CLASSES"},
    "layers.conserved": {"Conserved": "layers.Conserved"},
    "layers.driven": {"Driven": "layers.Driven"},
    "layers.globally_stable": {"GloballyStable": "layers.GloballyStable"},
    "layers.locally_stable": {"LocallyStable": "layers.LocallyStable"},
    "layers.marginal": {"Marginal": "layers.Marginal"},
    "layers.operators": {"Operators": "layers.Operators"},
    "layers.rk4": {"RK4": "layers.RK4"},
    "layers.trapping": {"Trapping": "layers.Trapping"},
    "layers.unconstrained": {"Unconstrained": "layers.Unconstrained"},
    "problem": {"Problem": "Problem"},
    "results.solution": {"Solution": "Solution", "load": "load"},
    "solution": {"Solution": "Solution", "load": "load"},
    "solving": {"solve": "solve"},
    "stabilizing": {"stabilize": "stabilize"},
}


def moved_from(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that still exists, but has lost names or modules."""
    old = module.partition(".")[2]

    def find(name: str) -> Any:
        if name in MOVED.get(old, ()):
            return resolve_name(f"quadkeras.{MOVED[old][name]}")
        if f"{old}.{name}".lstrip(".") in MOVED:
            return import_module(f"{module}.{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Gone(MetaPathFinder, Loader):
    """Stands in for the old modules that have no file any more. Python asks it last."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == "quadkeras" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = list(MOVED[module.__name__.partition(".")[2]])
        vars(module).update(__getattr__=moved_from(module.__name__), __all__=names)


sys.meta_path.append(_Gone())
