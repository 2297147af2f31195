"""`certify`: the strongest proof that the search finds, or the reason why there is none."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from quadkeras.certificates.certificate import Certificate
from quadkeras.certificates.claim import Claim, as_claimed
from quadkeras.certificates.corners import checked_bound
from quadkeras.certificates.gate import verified
from quadkeras.certificates.guarded import check_guard
from quadkeras.certificates.positive import prove
from quadkeras.certificates.search import ProofSearch
from quadkeras.io.operators.sources import as_system
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.guard import GuardField
from quadkeras.systems.system import checked_metric
from quadkeras.utils.files import PathLike
from quadkeras.utils.typing import Array

_ADVICE = "If you know a better Q or centre, give it as QuadraticSystem(..., Q=, center=)."
_NOT_QUADRATIC = (
    "The system has more than quadratic terms, and not only bounded ones. For a proof, use "
    "quadkeras.guard."
)
_ONLY_QUADRATIC_SIGNS = "A positive proof is for quadratic terms alone."
_NO_TRAPPING = (
    "With its bounded terms taken as inputs, the system has no trapping set that the search could "
    "find. For a proof, use quadkeras.guard."
)


def guarded_proof(
    system: System, guard: GuardField, input_bound: ArrayLike | None = None
) -> Certificate:
    """Return the proof for `system` under `guard`."""
    return _certificate(check_guard(system, guard, input_bound))


def _certificate(claim: Claim) -> Certificate:
    """Pass a claim through the gate, the exact last check, and return what that leaves of it."""
    return Certificate(**vars(verified(claim)))


def certify(
    system: System | PathLike | Any,
    *,
    Q: ArrayLike | None = None,
    input_bound: ArrayLike | None = None,
    positive: bool = False,
) -> Certificate:
    """Search for the strongest proof of stability of `system`, from its operators alone.

    It tries the system's hint, then searches for `Q` and the centre. The best candidate is then
    checked in interval or rational arithmetic. The kind `"none"` does not mean that no proof
    exists.

    The proof for a `DrivenSystem` holds for every value of the parameters in their ranges, and for
    every input signal within `input_bound`. Terms that are bounded, such as `sin` or `sign`, count
    as further inputs. Any other term beyond the quadratic ones leaves no proof.

    Example:
        >>> from quadkeras import QuadraticSystem
        >>> certify(QuadraticSystem([[-1.0]], [[1.0]])).kind  # x' = −x + x²
        'local'

    Args:
        system: a `QuadraticSystem`, a `DrivenSystem`, the path of an .npz, .mat or HDF5 file of
            operators, or a fitted opinf or PySINDy model. For a Keras model, pass `model.system()`.
        Q: a symmetric positive definite `(n, n)` matrix, to try in place of all others. The centre
            is still searched for.
        input_bound: the largest `|u|`, as one number or one an input. By default, the largest
            seen in training.
        positive: seek instead the proof that no state goes below 0, for starts and inputs that are
            not negative, with a bounded weighted sum of the states where one is found.

    Returns:
        A `Certificate`. If its kind is `"none"`, its `reason` says what was tried.
    """
    given = as_system(system)
    if not layout_of(given).is_quadratic:
        return _of_general_terms(given, Q, input_bound, positive)
    # The proof is about the operators as they are stored, so an offset's extra digits are dropped.
    stored = copy(given)
    vars(stored).pop("_field", None)
    metric = None if Q is None else checked_metric(Q, stored.n)
    bound = checked_bound(stored, input_bound)
    if positive and Q is not None:
        raise ValueError("A positive proof has no Q. Leave out Q, or positive=True.")

    with np.errstate(all="ignore"):  # An overflow fails the comparisons that a proof needs.
        if positive:
            return _certificate(prove(given, bound))
        search = ProofSearch(stored, metric, bound)
        search.run()
        best = search.trials.best()
        if best is not None:
            return _certificate(replace(best, system=given))

    reason = _reason_for_failure(search, bound)
    return Certificate("none", reason=reason, system=given, input_bound=as_claimed(bound))


def _of_general_terms(
    system: System, Q: ArrayLike | None, input_bound: ArrayLike | None, positive: bool
) -> Certificate:
    """Prove a system whose further terms are bounded, as a quadratic one with those as inputs."""
    bound = checked_bound(system, input_bound)
    view = quadratic_view(system)
    reason = _ONLY_QUADRATIC_SIGNS if positive else _NOT_QUADRATIC
    if view is not None and not positive:
        all_bounds = np.append(bound, view.sizes)
        proof = certify(view.system, Q=Q, input_bound=all_bounds if all_bounds.size else None)
        if proof.kind != "none":
            return _certificate(replace(proof, system=system, input_bound=as_claimed(bound)))
        reason = _NO_TRAPPING
    return Certificate("none", reason=reason, system=system, input_bound=as_claimed(bound))


def _reason_for_failure(search: ProofSearch, bound: Array) -> str:
    """Word why each hint was refused, what the search lacked, and what to try."""
    refusals = [
        f"With {', or '.join(hints)}, {why}." for why, hints in search.trials.refusals.items()
    ]
    if search.is_driven:
        findings = [
            "The search found no Q and centre that serve all inputs and parameters.",
            "Try a smaller input_bound." if bound.any() else "Try certify(system.at(parameters)).",
        ]
    else:
        findings = [*search.findings, _ADVICE]
    return " ".join([*refusals, *findings])
