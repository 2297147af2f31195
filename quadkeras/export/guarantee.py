"""Which proof a file's steps keep, and what holds for it in its own precision."""

from dataclasses import replace
from typing import Any

from quadkeras.certificates import Certificate, certify
from quadkeras.export.snapshot import Snapshot
from quadkeras.systems.driven import System, layout_of, system_from
from quadkeras.utils.arguments import one_of

METHODS = ("auto", "bounded", "rk4")
KEPT = ("global", "conserved", "marginal", "trapping", "guarded", "positive")


def proof_to_keep(model: Snapshot, method: str) -> Certificate | None:
    """The certificate that the exported step is built on, or None for Runge–Kutta alone."""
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
    """A fresh proof for the `rounded` operators, in the metric of the `system`'s `proof`."""
    if proof.kind == "guarded":  # It holds for any operators.
        return proof
    if proof.kind == "none":
        return replace(proof, reason="The model had no proof before it was rounded.")
    names = getattr(system, "drive_names", None)
    hints = {"names": system.names, "Q": proof.Q, "center": proof.center}
    held = system_from(rounded.coefficients, layout_of(system), names, **hints)
    return certify(held, Q=proof.Q, positive=proof.kind == "positive")


def guarantee(
    proof: Certificate, held: Certificate, precision: str, bounded: bool
) -> dict[str, Any]:
    """For a file's metadata: the proof `held` by its operators, and the bound of its steps."""
    lines, bound = [str(held)], None
    if precision == "float32" and proof.kind not in ("none", "guarded"):
        lines.insert(
            0, f"The model's proof is {proof.kind}. With its operators rounded to float32:"
        )
        if held.kind == "none":  # the search's advice is not for an exported file
            lines[1] = "No proof was found (none). ONNX in float64 keeps it."
    if bounded:
        fields, conserved = proof.to_dict(), proof.kind == "conserved"
        covered = "input_bound", "parameter_ranges"
        bound = {key: fields[key] for key in ("Q", "center", "weights", *covered) if key in fields}
        bound |= {"level": proof.level or 0.0, "conserved": conserved}
        rule = "never raise V outside the proven set" if proof.level else "never raise V"
        if proof.kind == "positive":
            bound["level"] = proof.level
            rule = "keep each sign" + " and the sum's bound" * (proof.level is not None)
        limited = proof.kind != "guarded" and any(key in fields for key in covered)
        drives = ",\n  within the proof's ranges" * limited
        lines.append(
            f"The file's own steps, of any length and from any start"
            f"{' at or above 0' * (proof.kind == 'positive')}, "
            f"{'keep V' if conserved else rule},\n  up to the {precision} rounding of the state"
            f"{drives}."
        )
    elif proof.kind != "none":
        lines.append("The file's Runge-Kutta steps are not held to a proof.")
    if proof.kind == "guarded":
        lines.append("The output `guarded` is true from the time when the guard first acts.")
    return {"guarantee": "\n".join(lines), "certificate": held.to_dict(), "step_bound": bound}
