"""Standard errors of a sparse model, and models drawn from them."""

from typing import Any

import numpy as np

from quadkeras.certificates import Certificate
from quadkeras.fitting import positive
from quadkeras.fitting.imposing import implying, impose
from quadkeras.fitting.selection import Quadratic
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.systems.transform import transform
from quadkeras.utils.typing import Array


def summarise(system: System, covariance: Array) -> dict[str, Any]:
    """The covariance of the nonzero coefficients, as JSON and free of units."""
    values = system.coefficients[system.coefficients != 0]
    return {"relative_covariance": (covariance / np.outer(values, values)).tolist()}


def standard_errors(system: System, summary: dict[str, Any]) -> Array:
    errors, keep = np.zeros_like(system.coefficients), system.coefficients != 0
    # Where terms cannot be told apart, a variance is all rounding, and may be negative.
    errors[keep] = np.sqrt(abs(np.diag(_relative(summary)))) * abs(system.coefficients[keep])
    return errors


def draw(
    proof: Certificate,
    system: System,
    summary: dict[str, Any],
    units: tuple[Array, float],
    count: int,
    rng: np.random.Generator,
) -> list[System]:
    """Systems with normally distributed coefficients, each moved back to a proof like `proof`.

    `units` are the scales of the states and of time, in which the moving is done.
    """
    from quadkeras.layers import CLASSES

    (scale, time), layout = units, layout_of(system)
    names = {"names": system.names, "drive_names": getattr(system, "drive_names", None)}
    hinted = system_from(system.coefficients, layout, Q=proof.Q, center=proof.center)
    scaled = transform(hinted, 1 / scale, 0.0, 1 / time, layout.normalised())
    table, keep = scaled.coefficients.copy(), scaled.coefficients != 0
    mean = table[keep]
    variances, axes = np.linalg.eigh(_relative(summary) * np.outer(mean, mean))
    variances = np.maximum(variances, 1e-14 * variances.max(initial=0))
    constraints = CLASSES.get(proof.kind, CLASSES["none"]).constraints
    found: list[System] = []
    for _ in range(5 * count + 20):
        table[keep] = mean + axes @ (np.sqrt(variances) * rng.normal(size=len(mean)))
        drawn: System | None = system_from(table, layout_of(scaled))
        model = Quadratic(table[keep], axes / variances @ axes.T)
        if proof.kind == "positive":
            drawn = positive.like(model, scaled, proof, scale)
        elif proof.kind != "none":
            drawn = impose(model, keep, constraints, implying(proof.kind), scaled)
        if drawn is not None:
            back = transform(drawn, scale, 0.0, time, layout)
            found.append(
                system_from(back.coefficients, layout, Q=back.Q, center=back.center, **names)
            )
        if len(found) == count:
            return found
    raise ValueError(
        f"Only {len(found)} of the sampled models could be proven {proof.kind}, since the "
        "coefficients are too uncertain. Fit more data."
    )


def _relative(summary: dict[str, Any]) -> Array:
    rows = summary["relative_covariance"]
    return np.array(rows, dtype=np.float64).reshape(len(rows), len(rows))
