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
from quadkeras.systems.driven import midway
from quadkeras.systems.transform import transform


def stabilize(system: Any, stability: str = "trapping") -> QuadraticSystem:
    """A system of a stability class whose coefficients are near those of `system`.

    States are measured in one unit, in which the linear and the quadratic term are equally large.
    With data at hand, `algorithms.StartFrom` measures nearness where it matters.

    Args:
        system: anything that `certify` takes. One that is proven in the class comes back as it is.
        stability: the class.
    """
    kind, given = CLASSES[class_name(stability)], as_system(system)
    if not isinstance(given, QuadraticSystem):
        raise ValueError(
            "stabilize takes no inputs or parameters. Refit with algorithms.StartFrom."
        )
    positive = kind.constraints.positive
    free = kind.constraints.damping == "free" and not positive
    if free or certify(given, positive=positive).kind in implying(stability):
        return given
    A, H, B = (float(np.linalg.norm(part)) for part in (given.A, given.H, given.B))
    rate = max(A, np.sqrt(H * B)) or H or B or 1.0
    size = rate / H if H else (B / rate or 1.0)
    scaled = transform(given, 1 / size, time_scale=rate)
    # The layer adds the margin that rounding needs.
    layer = kind(given.n)
    layer.assign(project(scaled, kind.constraints, np.eye(terms.term_count(given.n))))
    back = transform(midway(layer.system()), size, time_scale=1 / rate)
    return QuadraticSystem(back.A, back.H, back.B, names=given.names, Q=back.Q, center=back.center)
