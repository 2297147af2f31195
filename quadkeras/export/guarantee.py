"""What holds for a file that runs, in its own precision."""

from dataclasses import replace
from typing import Any

import numpy as np

from quadkeras.certificates import Certificate, certify
from quadkeras.systems.driven import System, layout_of, system_from


def rounded_proof(proof: Certificate, rounded: System) -> Certificate:
    """A fresh proof for the rounded operators, in the metric of the model's `proof`."""
    if proof.kind == "none":
        return replace(proof, reason="The model had no proof before it was rounded.")
    hinted = system_from(rounded.coefficients, layout_of(rounded), Q=proof.Q, center=proof.center)
    return certify(hinted, Q=proof.Q)


def guarantee(
    proof: Certificate, held: Certificate, precision: str, bounded: bool
) -> dict[str, Any]:
    """For a file's metadata: the proof `held` by its operators, and the bound of its steps."""
    if proof.kind == "none":
        text = "The model has no proof of stability."
    elif precision == "float64":
        text = f"The operators have a {_named(held)}."
    elif held.kind == "none":
        text = f"Rounded to float32, the operators lose their {proof.kind} proof: none was found."
    else:
        text = f"The model's proof is {proof.kind}. Rounded to float32, the operators have a "
        text += f"{_named(held)}."
    bound = None
    if bounded:
        fields, conserved = proof.to_dict(), proof.kind == "conserved"
        level = proof.level or 0.0
        bound = {"Q": fields["Q"], "center": fields["center"], "level": level}
        bound["conserved"] = conserved
        rule = f"V ≤ max(V before, {level:.6g})" if level else "V from rising"
        text += (
            f" Steps of any length keep {'V constant' if conserved else rule}, "
            f"up to the {precision} rounding of the state."
        )
    elif proof.kind != "none":
        text += " Runge–Kutta steps follow the operators, but are not held to a proof."
    return {"guarantee": text, "certificate": held.to_dict(), "step_bound": bound}


def _named(proof: Certificate) -> str:
    parts = [f"level {proof.level:.6g}"] if proof.level else []
    if proof.basin_level is not None and np.isfinite(proof.basin_level):
        parts.append(f"for starts with V < {proof.basin_level:.3g}")
    return f"{proof.kind} proof" + (f" ({', '.join(parts)})" if parts else "")
