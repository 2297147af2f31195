"""Where a fit has its zero: at the user's origin if the data rest there, or else where they do.

The paper's form has its equilibrium at the origin, and ridges and perturbations are sized about it
too. But the zero of most scales, such as a temperature's, means nothing to the dynamics. So the
user's origin is used only if the data bear it out: by their slopes, or by being amounts. Otherwise
the data alone give the zero, and adding a constant to a state changes nothing but that constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import quick_fit
from quadkeras.fitting.regression import Regression
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import midway
from quadkeras.utils.typing import Array


@dataclass(frozen=True)
class RestRules:
    """When a point counts as the data's rest. Distances are in their spread about their mean.

    Attributes:
        near: an equilibrium farther from the mean than this is only an extrapolation.
        same: points this close together count as one.
        explained: the paper's form may lose this share of what a free fit explains.
        rounding: a loss below this share of the slopes is the error of their quadrature.
        ridge: that of the regressions.
        least_amount: the range of an amount's least value, as shares of its own range.
    """

    near: float = 5.0
    same: float = 0.1
    explained: float = 0.002
    rounding: float = 1e-6
    ridge: float = 1e-8
    least_amount: tuple[float, float] = (-0.03, 0.2)


_RULES = RestRules()
_PAPER_FORM = Constraints(lossless=True, damping="semidefinite", equilibrium=True)


def are_amounts(states: Array) -> bool:
    """Say whether all `states` `(samples, n)` come near 0 and stay above it, as counts do.

    Their origin is an equilibrium, even where noisy slopes cannot show that.
    """
    least = np.nanmin(states, axis=0)
    ranges = np.nanmax(states, axis=0) - least
    low, high = _RULES.least_amount
    return bool(np.all((low * ranges <= least) & (least <= high * ranges)))


def own_rest(regression: Regression, origin: Frame | None) -> Array | None:
    """Find where the data rest, unless that is the user's origin.

    Args:
        regression: of data that have the mean 0 and the spread 1.
        origin: the user's own `Q = I` and origin, or None if that is out of the question.

    Returns:
        A free fit's equilibrium near the data, or else their mean. It is None if that equilibrium
        is the origin, or if the paper's form explains the slopes about as well as the free fit.
    """
    n = regression.layout.n
    mean = np.zeros(n)
    ridged = regression.with_ridge(_RULES.ridge)
    free_fit = fit_convex(ridged, Constraints(), Frame(np.eye(n), mean))
    undriven = midway(free_fit)
    root = optimize.root(undriven.rhs, mean, jac=undriven.jacobian)
    is_found = root.success and np.linalg.norm(root.x) <= _RULES.near
    if origin is not None:
        if is_found and np.linalg.norm(root.x - origin.center) <= _RULES.same:
            return None
        if _has_paper_form(ridged, origin, ridged.loss(free_fit)):
            return None
    return root.x if is_found else mean


def _has_paper_form(regression: Regression, frame: Frame, free_loss: float) -> bool:
    """Say whether a lossless model that gains no energy in `frame` fits about as well as any."""
    cost = regression.loss(quick_fit(regression, _PAPER_FORM, frame)) - free_loss
    affordable = min(free_loss, _RULES.explained * (regression.total - free_loss))
    return cost <= affordable + _RULES.rounding * regression.total
