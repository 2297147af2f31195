"""The last check of every certificate, when it is made and when it is loaded.

The gate reads only a claim's own numbers and the stored coefficients of its system. It imports
nothing from the search, and trusts no factorisation or optimiser: it multiplies their results out
in interval or rational arithmetic. So a fault in the search can cost a proof, but not forge one.
"""

from dataclasses import replace

import numpy as np

from quadkeras.certificates.claim import SLACK, Claim
from quadkeras.certificates.gate.energy import verified_energy, verified_guard
from quadkeras.certificates.gate.outward import Unproven
from quadkeras.certificates.gate.positive import verified_positive
from quadkeras.systems.bounded_terms import quadratic_view
from quadkeras.systems.driven import layout_of


def verified(claim: Claim) -> Claim:
    """Return as much of `claim` as is proven, and never more than it.

    Where that is noticeably less, or nothing, the result's `reason` says why.
    """
    if claim.kind == "none":
        return claim
    verifiers = {"positive": verified_positive, "guarded": verified_guard}
    verify = verifiers.get(claim.kind, _verified_with_any_terms)
    try:
        with np.errstate(all="ignore"):
            proof = verify(claim)
    except (Unproven, np.linalg.LinAlgError) as fault:
        reason = f"A {claim.kind} proof was proposed, but failed its last check: {fault}."
        return Claim("none", reason=reason, system=claim.system, input_bound=claim.input_bound)
    losses = _losses(claim, proof)
    if not losses:
        return proof
    reason = f"The last check could not confirm {' or '.join(losses)}, so the proof claims less."
    return replace(proof, reason=reason)


def _verified_with_any_terms(claim: Claim) -> Claim:
    """Verify a claim about `V`. Bounded terms count as inputs, whose sizes are found anew here."""
    if claim.system is None or layout_of(claim.system).is_quadratic:
        return verified_energy(claim)
    view = quadratic_view(claim.system)
    if view is None:
        raise Unproven("the system has terms that are neither quadratic nor bounded")
    bounds = (*(claim.input_bound or ()), *view.sizes.tolist())
    proof = verified_energy(replace(claim, system=view.system, input_bound=bounds or None))
    return replace(proof, system=claim.system, input_bound=claim.input_bound)


def _losses(claim: Claim, proof: Claim) -> list[str]:
    """Name what `claim` states and `proof` does not, beyond a change in the last digits."""
    if proof.kind != claim.kind:
        return [f"the kind {claim.kind!r}"]
    losses = []
    if claim.level is not None and (proof.level is None or proof.level > claim.level * SLACK):
        losses.append(f"the level {claim.level:.6g}")
    for name in ("basin_level", "decay_rate"):
        claimed = getattr(claim, name)
        if claimed is not None and getattr(proof, name) * SLACK < claimed:
            losses.append(f"the {name} {claimed:.6g}")
    return losses
