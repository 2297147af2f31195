"""Selecting the terms anew, where the noise is not the white noise that `discovery.py` assumes."""

import numpy as np

from quadkeras.algorithms.sparse.discovery import Discovery
from quadkeras.algorithms.sparse.terms import Terms
from quadkeras.fitting import selection
from quadkeras.fitting.likelihood.estimation import Estimate
from quadkeras.fitting.likelihood.samples import Samples
from quadkeras.fitting.runs import Runs
from quadkeras.fitting.selection import placed
from quadkeras.systems.driven import System

# The most turns of selection and refit.
_ROUNDS = 4


def reselect(terms: Terms, estimate: Estimate) -> tuple[Discovery, Estimate]:
    """Select terms on the filter's likelihood, and prove the result.

    Args:
        terms: those that are allowed or required, and the class.
        estimate: of all allowed terms, with its noise.

    Returns:
        The sparse model, and its estimate.

    Raises:
        ArithmeticError: if the filter has lost its track on the way.
    """
    allowed = terms.allowed
    price = selection.term_price(len(estimate.filtered.errors))
    model = estimate.quadratic
    # No term is dropped at a higher cost than its price.
    highest_cost = estimate.cost + price * allowed.sum()
    chosen = None
    for _ in range(_ROUNDS):
        choice = terms.choose(model, price)
        if chosen is not None and np.array_equal(choice, chosen):
            break
        chosen = choice
        keep = placed(chosen, allowed)
        terms.task.search.progress.done(f"under that noise, {chosen.sum()} of {len(chosen)} terms")
        estimate = _refit(terms, estimate.at(terms.likeliest(model.on(chosen), keep), keep))
        model = estimate.at(estimate.system, allowed).quadratic

    if estimate.cost > highest_cost:
        raise ArithmeticError("the filter has lost its track")
    chosen = estimate.system.coefficients[allowed] != 0
    replaceable = selection.stand_ins(model, chosen, terms.required[allowed], price)
    proven = terms.prove(estimate.system, model, price)
    final = estimate.at(proven.system, proven.system.coefficients != 0)

    def refit(runs: Runs) -> System:
        samples = Samples.of(runs, final.filtered.samples.steps.max())
        return _refit(terms, final.on(samples)).system

    found = Discovery(
        proven,
        covariance=np.linalg.inv(final.quadratic.information),
        noise=final.filtered.observation.noise,
        refit=refit,
        replaceable=np.flatnonzero(allowed)[replaceable].tolist(),
    )
    return found, final


def _refit(terms: Terms, start: Estimate) -> Estimate:
    """Fit the terms of `start` and its noise, with the signs that the class asks for."""
    best = start.improved()
    return best.at(terms.likeliest(best.quadratic, best.keep)) if best.keep.any() else best
