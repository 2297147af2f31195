"""What an updated model says beyond any fit's warnings."""

from quadkeras.api.noise import NO_GUARANTEE
from quadkeras.api.preparing import Prepared
from quadkeras.api.sparse import TERMS_IN_DOUBT
from quadkeras.api.update_problem import UpdateProblem
from quadkeras.fitting.imposing import implying
from quadkeras.results.fitted import FittedModel

# A held-out misfit gets a warning if it grows by this factor, and is then above the second number.
_CLEARLY_WORSE = 2.0
_SMALL_MISFIT = 0.05
_UPDATED = "Updated from an earlier model, whose form it keeps. Only `solve` chooses a form anew."
_MAY_FLATTER = (
    "It is not known which samples the earlier model has seen, so the held-out error may flatter."
)
_STILL_IN_DOUBT = (
    f"{TERMS_IN_DOUBT}, or could not when these were chosen. An update keeps the terms, so solve "
    "the problem on all the data."
)


def add_update_warnings(solution: FittedModel, problem: UpdateProblem, data: Prepared) -> None:
    """Add notes and warnings to the metadata of a `solution`, which has updated the `problem`."""
    metadata = solution.model.metadata
    metadata["notes"].append(_UPDATED)
    if problem.recipe.marks is None and data.held:
        metadata["notes"].append(_MAY_FLATTER)

    earlier = problem.earlier
    warnings = metadata["warnings"]
    samples = metadata["data"]["samples"]
    earlier_samples = earlier.model.metadata.get("data", {}).get("samples", 0)
    if samples < earlier_samples:
        warnings.append(
            f"These data have {samples:,} samples, and the earlier model's had "
            f"{earlier_samples:,}. An update fits only what it is given, so give the earlier runs "
            "too, unless the system has changed."
        )
    if not metadata["prediction"]:  # Misfits over shortened horizons cannot be compared.
        warnings += _of_misfit(earlier.held_out_misfit, solution.held_out_misfit)
    if any(text.startswith(TERMS_IN_DOUBT) for text in earlier.warnings):
        warnings.append(_STILL_IN_DOUBT)
    if problem.stability == "auto" and solution.stability == "none":
        warnings += [] if NO_GUARANTEE in warnings else [NO_GUARANTEE]
    elif solution.model.guard is None:
        warnings += _of_proof(earlier.certificate.kind, solution.certificate.kind)


def _of_misfit(before: float | None, after: float | None) -> list[str]:
    """Warn if the held-out misfit has clearly risen."""
    if before is None or after is None or after <= max(_CLEARLY_WORSE * before, _SMALL_MISFIT):
        return []
    return [
        f"The held-out misfit has risen from {before:.2g} to {after:.2g}. The new samples may be "
        "noisier, or show what this form of model lacks. Compare a new `solve` on all the data."
    ]


def _of_proof(before: str, after: str) -> list[str]:
    """Warn if the kind of proof has changed, and is not simply stronger."""
    if before in ("none", "guarded", after) or after in implying(before):
        return []
    return [f"The earlier model's proof was {before}, but this one's is {after}."]
