"""Moving a given system into a class."""

import numpy as np

from quadkeras.certificates.search import best_candidate
from quadkeras.fitting import starts
from quadkeras.fitting.frame import WEAK_RATE, Frame, bounded
from quadkeras.fitting.nearest import FREE, fit_best
from quadkeras.fitting.regression import Regression
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.utils.typing import Array


def project(system: System, constraints: Constraints, gram: Array) -> System:
    """A member of the class whose slopes differ little from `system`'s.

    `gram` holds the mean products of the monomials over the states that matter. The problem is
    convex only for a given `Q` and centre, so this is the best of a few local optima.
    """
    if constraints == Constraints():
        return system
    regression = Regression(gram, system.coefficients @ gram, layout_of(system))
    plain = Frame(np.eye(system.n), np.zeros(system.n))
    if constraints.positive:
        return fit_best(regression, constraints, plain, FREE)
    Q, center = best_candidate(midway(system))
    frames = [
        Frame.of(bounded(Q), center),
        *starts.plain_frames(regression, constraints, plain),
    ]
    fits = (
        fit_best(regression, constraints, Frame(frame.T, frame.center, WEAK_RATE), FREE)
        for frame in frames[:3]
    )
    return min(fits, key=regression.loss)
