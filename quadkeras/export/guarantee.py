"""What holds for a file that runs, in its own precision."""

from dataclasses import replace
from typing import Any

from quadkeras.certificates import Certificate, certify
from quadkeras.systems.driven import System, layout_of, system_from


def rounded_proof(proof: Certificate, system: System, rounded: System) -> Certificate:
    """A fresh proof for the `rounded` operators, in the metric of the `system`'s `proof`."""
    if proof.kind == "none":
        return replace(proof, reason="The model had no proof before it was rounded.")
    names = getattr(system, "drive_names", None)
    hints = {"names": system.names, "Q": proof.Q, "center": proof.center}
    return certify(system_from(rounded.coefficients, layout_of(system), names, **hints), Q=proof.Q)


def guarantee(
    proof: Certificate, held: Certificate, precision: str, bounded: bool
) -> dict[str, Any]:
    """For a file's metadata: the proof `held` by its operators, and the bound of its steps."""
    lines, bound = [str(held)], None
    if precision == "float32" and proof.kind != "none":
        lines.insert(
            0, f"The model's proof is {proof.kind}. With its operators rounded to float32:"
        )
        if held.kind == "none":  # the search's advice is not for an exported file
            lines[1] = "No proof was found (none). ONNX in float64 keeps it."
    if bounded:
        fields, conserved = proof.to_dict(), proof.kind == "conserved"
        bound = {key: fields[key] for key in ("Q", "center")}
        bound |= {"level": proof.level or 0.0, "conserved": conserved}
        rule = "never raise V outside the proven set" if proof.level else "never raise V"
        lines.append(
            f"The file's own steps, of any length and from any start, "
            f"{'keep V' if conserved else rule},\n  up to the {precision} rounding of the state."
        )
    elif proof.kind != "none":
        lines.append("The file's Runge-Kutta steps are not held to a proof.")
    return {"guarantee": "\n".join(lines), "certificate": held.to_dict(), "step_bound": bound}
