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

# Variances are raised to this share of the largest, so that the covariance has an inverse.
_LEAST_VARIANCE = 1e-14


def summarise(system: System, covariance: Array) -> dict[str, Any]:
    """Return the `covariance` of the nonzero coefficients as JSON, to be saved with the model.

    Each entry is divided by its two coefficients, so that it holds in any units.
    """
    values = system.coefficients[system.coefficients != 0]
    return {"relative_covariance": (covariance / np.outer(values, values)).tolist()}


def standard_errors(system: System, summary: dict[str, Any]) -> Array:
    """Return the standard errors in a `summary`, shaped like the coefficients of `system`."""
    is_kept = system.coefficients != 0
    # Where terms cannot be told apart, a variance is all rounding, and may be negative.
    relative_variances = abs(np.diag(_relative_covariance(summary)))
    errors = np.zeros_like(system.coefficients)
    errors[is_kept] = np.sqrt(relative_variances) * abs(system.coefficients[is_kept])
    return errors


def draw(
    proof: Certificate,
    system: System,
    summary: dict[str, Any],
    scale: Array,
    time_scale: float,
    count: int,
    rng: np.random.Generator,
) -> list[System]:
    """Draw normally distributed coefficients, and move each draw to the nearest proven system.

    Args:
        proof: that of `system`. Each draw gets one of its kind, or is dropped.
        system: the mean of the draws. Its zero coefficients stay 0.
        summary: from `summarise`.
        scale: the size of each state. Draws are moved in these units, where terms are of one size.
        time_scale: likewise, the unit of time.
        count: how many systems to return.
        rng: the source of the draws.

    Returns:
        The systems, in the units and with the names of `system`.
    """
    layout = layout_of(system)
    hinted = system_from(system.coefficients, layout, Q=proof.Q, center=proof.center)
    scaled = transform(hinted, 1 / scale, 0.0, 1 / time_scale, layout.normalised())
    mean = scaled.coefficients[scaled.coefficients != 0]

    covariance = _relative_covariance(summary) * np.outer(mean, mean)
    variances, axes = np.linalg.eigh(covariance)
    variances = np.maximum(variances, _LEAST_VARIANCE * variances.max(initial=0))
    information = axes / variances @ axes.T

    systems: list[System] = []
    most_attempts = 5 * count + 20
    for _ in range(most_attempts):
        values = mean + axes @ (np.sqrt(variances) * rng.normal(size=len(mean)))
        proven = _nearest_proven(Quadratic(values, information), scaled, proof, scale)
        if proven is None:
            continue
        unscaled = transform(proven, scale, 0.0, time_scale, layout)
        named = system_from(
            unscaled.coefficients,
            layout,
            Q=unscaled.Q,
            center=unscaled.center,
            names=system.names,
            drive_names=getattr(system, "drive_names", None),
        )
        systems.append(named)
        if len(systems) == count:
            return systems
    raise ValueError(
        f"Only {len(systems)} of the sampled models could be proven {proof.kind}, since the "
        "coefficients are too uncertain. Fit more data."
    )


def _nearest_proven(
    distance: Quadratic, fitted: System, proof: Certificate, scale: Array
) -> System | None:
    """Minimise the `distance` from a draw, over systems with `fitted`'s terms and kind of proof."""
    from quadkeras.layers import CLASSES  # It loads TensorFlow.

    is_kept = fitted.coefficients != 0
    if proof.kind == "none":
        coefficients = fitted.coefficients.copy()
        coefficients[is_kept] = distance.estimate
        return system_from(coefficients, layout_of(fitted))
    if proof.kind == "positive":
        return positive.like(distance, fitted, proof, scale)
    constraints = CLASSES.get(proof.kind, CLASSES["none"]).constraints
    return impose(distance, is_kept, constraints, implying(proof.kind), fitted)


def _relative_covariance(summary: dict[str, Any]) -> Array:
    rows = summary["relative_covariance"]
    # The shape is given for a model without terms, whose list is empty.
    return np.array(rows, dtype=np.float64).reshape(len(rows), len(rows))
