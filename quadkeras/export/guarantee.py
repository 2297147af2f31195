"""Which proof a file's steps keep, and what holds for it in its own precision."""

from dataclasses import replace
from typing import Any

from quadkeras.certificates import Certificate, certify
from quadkeras.export.snapshot import Snapshot
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.arguments import one_of

METHODS = ("auto", "bounded", "rk4")
# The kinds of proof that an exported step can keep.
KEPT = ("global", "conserved", "marginal", "trapping", "guarded", "positive")
# The fields of a certificate that limit the drives which it covers.
_DRIVE_RANGES = ("input_bound", "parameter_ranges")


def proof_to_keep(model: Snapshot, method: str) -> Certificate | None:
    """Return the certificate that the exported step is built on, or None for Runge–Kutta alone."""
    if one_of("method", method, METHODS) == "rk4":
        return None
    proof = model.proof
    if proof.kind not in KEPT and method == "bounded":
        raise ValueError(
            f"The bounded step needs a proof of one of the kinds {', '.join(KEPT)}, but this "
            f"model's is {proof.kind!r}. Use qk.guard(model, data), or the method 'rk4'."
        )
    return proof if proof.kind in KEPT else None


def rounded_proof(proof: Certificate, system: System, rounded: System) -> Certificate:
    """Find a fresh proof for the `rounded` operators, in the metric of the `system`'s `proof`."""
    if proof.kind == "guarded":  # It holds for any operators.
        return proof
    if proof.kind == "none":
        return replace(proof, reason="The model had no proof before it was rounded.")
    drive_names = getattr(system, "drive_names", None)
    with_hints = system_from(
        rounded.coefficients,
        layout_of(system),
        drive_names,
        names=system.names,
        Q=proof.Q,
        center=proof.center,
    )
    return certify(with_hints, Q=proof.Q, positive=proof.kind == "positive")


def guarantee(
    proof: Certificate, file_proof: Certificate, precision: str, bounded: bool
) -> dict[str, Any]:
    """Describe, for a file's metadata, what is proven of its operators and of its steps.

    Args:
        proof: the model's own.
        file_proof: that of the operators as the file holds them.
        precision: the file's.
        bounded: whether the file's steps keep `proof`.

    Returns:
        The `guarantee` in words, the file's `certificate`, and its `step_bound` or None.
    """
    lines = _operator_lines(proof, file_proof, precision)
    if bounded:
        lines.append(step_promise(proof, precision))
    elif proof.kind != "none":
        lines.append("The file's Runge-Kutta steps are not held to a proof.")
    if proof.kind == "guarded":
        lines.append("The output `guarded` is true from the time when the guard first acts.")
    return {
        "guarantee": "\n".join(lines),
        "certificate": file_proof.to_dict(),
        "step_bound": _step_bound(proof) if bounded else None,
    }


def _operator_lines(proof: Certificate, file_proof: Certificate, precision: str) -> list[str]:
    """Say what is proven of the file's operators."""
    if precision != "float32" or proof.kind in ("none", "guarded"):
        return [str(file_proof)]
    heading = f"The model's proof is {proof.kind}. With its operators rounded to float32:"
    if file_proof.kind == "none":  # The search's advice is not for an exported file.
        return [heading, "No proof was found (none). ONNX in float64 keeps it."]
    return [heading, str(file_proof)]


def step_promise(proof: Certificate, precision: str) -> str:
    """Say what the steps that keep `proof` do."""
    starts = "any start"
    if proof.kind == "conserved":
        rule = "keep V"
    elif proof.kind == "positive":
        starts = "any start at or above 0"
        rule = "keep each sign" if proof.level is None else "keep each sign and the sum's bound"
    elif proof.level:
        rule = "never raise V outside the proven set"
    else:
        rule = "never raise V"
    promise = (
        f"The file's own steps, of any length and from {starts}, {rule},\n"
        f"  up to the {precision} rounding of the state"
    )
    fields = proof.to_dict()
    if proof.kind != "guarded" and any(key in fields for key in _DRIVE_RANGES):
        promise += ",\n  within the proof's ranges"
    return promise + "."


def _step_bound(proof: Certificate) -> dict[str, Any]:
    """Return the numbers that the steps are held to."""
    fields = proof.to_dict()
    keys = ("Q", "center", "weights", *_DRIVE_RANGES)
    bound = {key: fields[key] for key in keys if key in fields}
    if proof.kind == "positive":
        bound["level"] = proof.level  # None says that the sum has no bound.
    else:
        bound["level"] = proof.level or 0.0
    bound["conserved"] = proof.kind == "conserved"
    return bound
