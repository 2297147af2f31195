"""What a solution says of itself: warnings, text and JSON."""

import textwrap
from typing import Any

import numpy as np

from quadkeras.certificates import wording
from quadkeras.data.trajectories import counted
from quadkeras.results.excerpts import listed
from quadkeras.results.fitted import FittedModel
from quadkeras.systems.naming import symbols

# The most measurements whose feedthrough is spelled out.
_LISTED = 6


def summary(solution: FittedModel) -> dict[str, Any]:
    measured, basis, bounds = solution._measured, solution._basis, solution.bounds
    predictor = solution._predictor
    return {
        "misfit": measured.get("misfit"),
        "noise_misfit": measured.get("noise_misfit"),
        "chaos": measured.get("chaos"),
        "stability": solution.stability,
        "states": basis.n_states,
        "hidden": predictor.hidden,
        "dead_time": predictor.delay.tolist(),
        "rank": basis.n if basis.reduces else None,
        "held_out_error": measured["error"] if measured.get("held_out") else None,
        "horizon": measured.get("horizon"),
        "projection_error": solution.projection_error,
        "class_errors": measured.get("class_errors"),
        "basin_coverage": measured.get("basin_coverage"),
        "equations": solution.equations() if "uncertainty" in measured else None,
        "bounds": None if bounds is None else [listed(side) for side in bounds],
        "certificate": solution.certificate.to_dict(),
        "notes": list(measured.get("notes") or ()),
        "warnings": list(solution.warnings),
    }


def describe(solution: FittedModel) -> str:
    measured, basis, proof = solution._measured, solution._basis, solution.certificate
    changes = ["lifted"] * bool(basis._features) + ["reduced"] * basis.reduces
    size = counted(basis.n_states, "state")
    size += f" ({basis.missing.sum()} masked)" * bool(basis.missing.any())
    size += f" {' and '.join(changes)} to {basis.n}" * bool(changes)
    predictor, hidden = solution._predictor, solution._predictor.hidden
    size += f" and {hidden} hidden" * bool(hidden)
    lines = [
        f"Quadratic model of {size}, class {solution.stability!r}{', guarded' * bool(proof.guard)}."
    ]
    lines += [_filled(line) for line in (_misfit(solution), *observation(solution)) if line]
    if "uncertainty" in measured:
        lines.append(solution.equations().partition("\nGuarded: ")[0])  # the proof says that
    lines.append(str(proof))
    if (basis.reduces or predictor.feedthrough.any()) and proof.level:
        lines.append(_filled(_measured_range(solution)))
    if measured.get("basin_coverage") == 1:
        lines.append("The proof covers all of the data.")
    if measured:
        error = np.inf if measured["error"] is None else measured["error"]
        lines.append(
            f"{'Held-out' if measured['held_out'] else 'Training'} error: {error:.3g}, "
            f"on forecasts over a time of {measured['horizon']:.3g}."
        )
        if basis.reduces:
            least = "the least possible" + " with a linear decoder" * (basis.correction is not None)
            lines.append(f"Projection error: {solution.projection_error:.3g}, {least}.")
        if basis.mass is not None:
            lines.append("Errors weigh each state by the POD's weights.")
    lines += [_filled(note) for note in measured.get("notes") or ()]
    lines += [_filled(f"Warning: {note}") for note in solution.warnings]
    return "\n".join(lines)


def observation(solution: FittedModel) -> list[str]:
    """What stands between the system's equations and the measurements."""
    predictor, inputs = solution._predictor, solution.input_names
    late = [f"{x} by {d:.4g}" for x, d in zip(inputs, predictor.delay, strict=True) if d]
    lines, D = [f"Dead time delays {', '.join(late)}."] * bool(late), predictor.feedthrough
    if D.any() and (len(D) > _LISTED or solution.model.encoder is not None):
        return [*lines, "The inputs also add to the measurements at once."]
    for name, row in zip(solution.names or symbols(None, len(D)), D, strict=False):
        parts = [
            f"{'-+'[d > 0]} {abs(d):.4g} {x}"
            for x, d in zip(inputs, row.tolist(), strict=True)
            if d
        ]
        lines += [f"The measured {name} is its state {' '.join(parts)}."] * bool(parts)
    return lines


def _measured_range(solution: FittedModel) -> str:
    """The proven range of the user's states, which are not the system's own."""
    proof = solution.certificate
    low, high = solution._predictor.bounds(proof)
    span = f"from {wording._down(np.nanmin(low), 4)} to {wording._up(np.nanmax(high), 4)}"
    if not solution._predictor.feedthrough.any():
        return f"In that set, each of your states lies {span}."
    return (
        f"In that set, and while {wording.input_limits(proof)}, each measurement lies {span}. "
        "A larger input adds to it at once, without limit."
    )


def _misfit(solution: FittedModel) -> str:
    misfit, measured = solution.misfit, solution._measured
    if misfit is None:
        return ""
    if misfit == np.inf:
        return "Misfit: infinite, since the model diverges on its training runs."
    where, noise = "replaying the training runs", measured.get("noise_misfit")
    if chaos := measured.get("chaos"):
        where = f"on forecasts over a time of {chaos['horizon']:.3g}, since the data are chaotic"
    return f"Misfit: {misfit:.3g} of the data's motion, {where}." + (
        f" Noise alone accounts for {noise:.2g}." if noise else ""
    )


def _filled(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ")
