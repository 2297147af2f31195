"""`certify`: the strongest proof that the search finds, or the reason why there is none."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.certificate import Certificate
from quadkeras.certificates.search import Search
from quadkeras.files import PathLike
from quadkeras.systems import QuadraticSystem
from quadkeras.systems.sources import as_system
from quadkeras.systems.system import checked_metric


def certify(system: QuadraticSystem | PathLike | Any, *, Q: ArrayLike | None = None) -> Certificate:
    """The strongest proof of stability found for `system`, from its operators alone.

    It tries the system's hint, then searches for `Q` and the centre. Every candidate is checked
    independently. The kind `"none"` does not mean that no proof exists.

    Example:
        >>> certify(QuadraticSystem([[-1.0]], [[1.0]])).kind  # x' = −x + x²
        'local'

    Args:
        system: a `QuadraticSystem`, the path of an .npz file with `A`, `H` and `B`, or a fitted
            opinf or PySINDy model. For a Keras model, pass `model.system()`.
        Q: a symmetric positive definite `(n, n)` matrix, to try in place of all others. The centre
            is still searched for.
    """
    system = as_system(system)
    search = Search(system, None if Q is None else checked_metric(Q, system.n))
    with np.errstate(all="ignore"):  # An overflow fails the comparisons that a proof needs.
        search.run()
        if proof := search.trials.best():
            return proof
    refusals = search.trials.refusals.items()
    causes = [f"With {', or '.join(tried)}, {why}." for why, tried in refusals]
    advice = "If you know a better Q or centre, give it as QuadraticSystem(..., Q=, center=)."
    return Certificate("none", reason=" ".join([*causes, *search.findings, advice]), system=system)
