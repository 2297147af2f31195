"""The linear model that a fit is compared with: `x' = b + A x + G u`, by least squares."""

import numpy as np

from quadkeras.fitting.regression import Regression
from quadkeras.systems.driven import System, layout_of, midway_field, system_from
from quadkeras.utils.typing import Array


def linear_model(regression: Regression, like: System | None = None) -> System:
    """Return the system of constant and linear terms that best explains some slopes.

    Args:
        regression: has the states, and the data's own slopes.
        like: a system whose slopes at those states take the place of the data's.
    """
    layout = regression.layout
    is_affine = layout.degrees.sum(axis=0) <= 1
    gram = regression.gram[:, is_affine]
    moments = regression.moments[:, is_affine] if like is None else like.coefficients @ gram
    table = np.zeros_like(regression.moments)
    table[:, is_affine] = np.linalg.lstsq(gram[is_affine], moments.T)[0].T
    return system_from(table, layout)


def without_growth(system: System, mean: Array) -> System | None:
    """Move a linear system's growing poles to the imaginary axis, or return None if it has none.

    Its rates stay the same at the state `mean`.
    """
    poles, modes = np.linalg.eig(midway_field(system).jacobian(mean))
    growth = np.maximum(poles.real, 0.0)
    if not growth.any():
        return None
    excess = ((modes * growth) @ np.linalg.pinv(modes)).real
    table = system.coefficients.copy()
    table[:, 0] += excess @ mean
    table[:, 1 : system.n + 1] -= excess
    return system_from(table, layout_of(system))
