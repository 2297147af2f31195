"""Moving a given system into a stability class, with the least change of its slopes."""

import numpy as np

from quadkeras.certificates.search import best_candidate
from quadkeras.fitting import starts
from quadkeras.fitting.frame import WEAK_RATE, Frame, bounded
from quadkeras.fitting.nearest import FREE, fit_best
from quadkeras.fitting.regression import Regression
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.driven import System, layout_of, midway
from quadkeras.utils.typing import Array

# How many guesses at `Q` and the centre are tried. Each costs a whole fit.
_MAX_STARTS = 3


def project(system: System, constraints: Constraints, gram: Array) -> System:
    """Find a member of a class whose slopes differ little from those of `system`.

    The problem is convex only for a given `Q` and centre, so the result is the best of a few local
    optima.

    Args:
        system: any system.
        constraints: those of the class.
        gram: `(terms, terms)`, the mean products of the terms over the states that matter.

    Returns:
        A system of the class, with the `Q` and the centre that prove it.
    """
    if constraints == Constraints():
        return system
    # The regression whose exact solution is `system`.
    regression = Regression(gram, system.coefficients @ gram, layout_of(system))
    identity_frame = Frame(np.eye(system.n), np.zeros(system.n))
    if constraints.positive:
        return fit_best(regression, constraints, identity_frame, FREE)

    Q, center = best_candidate(midway(system))
    frames = [
        Frame.of(bounded(Q), center),
        *starts.plain_frames(regression, constraints, identity_frame),
    ]
    fits = [
        fit_best(regression, constraints, Frame(frame.T, frame.center, WEAK_RATE), FREE)
        for frame in frames[:_MAX_STARTS]
    ]
    return min(fits, key=regression.loss)
