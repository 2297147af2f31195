"""`stabilize`: the nearest proven model, without data."""

from typing import Any

import numpy as np

from quadkeras.certificates import certify
from quadkeras.fitting.imposing import implying
from quadkeras.fitting.projection import project
from quadkeras.io.operators.sources import as_system
from quadkeras.layers import CLASSES
from quadkeras.layers.classes.registry import class_name
from quadkeras.systems import QuadraticSystem, terms
from quadkeras.systems.driven import layout_of, midway
from quadkeras.systems.transform import transform


def stabilize(system: Any, stability: str = "trapping") -> QuadraticSystem:
    """A system of a stability class whose coefficients are near those of `system`.

    States are measured in one unit, in which the linear and the quadratic term are equally large.
    With data at hand, `algorithms.StartFrom` measures nearness where it matters.

    Args:
        system: anything that `certify` takes. One that is proven in the class comes back as it is.
        stability: the class.
    """
    layer_class = CLASSES[class_name(stability)]
    constraints = layer_class.constraints
    given = as_system(system)
    if not layout_of(given).is_quadratic:
        raise ValueError("The classes hold for quadratic terms alone. Use quadkeras.guard instead.")
    if not isinstance(given, QuadraticSystem):
        raise ValueError(
            "stabilize takes no inputs or parameters. Refit with algorithms.StartFrom."
        )
    if not (constraints._has_Q or constraints.positive):
        return given
    if certify(given, positive=constraints.positive).kind in implying(stability):
        return given

    size, rate = _natural_units(given)
    scaled = transform(given, 1 / size, time_scale=rate)
    equal_weights = np.eye(terms.term_count(given.n))
    # The layer adds the margin that rounding needs.
    layer = layer_class(given.n)
    layer.assign(project(scaled, constraints, equal_weights))

    stable = transform(midway(layer.system()), size, time_scale=1 / rate)
    return QuadraticSystem(
        stable.A, stable.H, stable.B, names=given.names, Q=stable.Q, center=stable.center
    )


def _natural_units(system: QuadraticSystem) -> tuple[float, float]:
    """Return a size of the states and a rate, in whose units the largest operators have norm 1."""
    linear = float(np.linalg.norm(system.A))
    quadratic = float(np.linalg.norm(system.H))
    constant = float(np.linalg.norm(system.B))

    # Each fall-back is for a system that lacks the operators before it.
    rate = max(linear, np.sqrt(quadratic * constant)) or quadratic or constant or 1.0
    if quadratic:
        return rate / quadratic, rate
    return constant / rate or 1.0, rate
