"""What a solution says of itself: warnings, text and JSON."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from quadkeras.results.solution import Solution


def notes(solution: "Solution") -> tuple[str, ...]:
    measured = solution._measured
    found = list(measured.get("warnings", ()))
    if "weights" in solution.model.metadata and not measured:
        found.append("The weights have changed since the fit, so its errors no longer apply.")
    if solution.certificate.kind == "none" and solution.stability != "none":
        found.append(f"The {solution.stability} class was fitted, but nothing could be proven.")
    if (coverage := measured.get("basin_coverage")) is not None and coverage < 1:
        # Rounded down, so that "100%" means all.
        found.append(
            f"The proven basin holds {int(100 * coverage)}% of the data. "
            "From starts outside it, nothing is promised."
        )
    return tuple(found)


def summary(solution: "Solution") -> dict[str, Any]:
    measured, basis, bounds = solution._measured, solution._basis, solution.bounds
    return {
        "stability": solution.stability,
        "states": basis.n_states,
        "rank": basis.n if basis.reduces else None,
        "held_out_error": measured["error"] if measured.get("held_out") else None,
        "horizon": measured.get("horizon"),
        "projection_error": solution.projection_error,
        "class_errors": measured.get("class_errors"),
        "basin_coverage": measured.get("basin_coverage"),
        "equations": solution.equations() if "uncertainty" in measured else None,
        "bounds": None if bounds is None else [side.tolist() for side in bounds],
        "certificate": solution.certificate.to_dict(),
        "warnings": list(solution.warnings),
    }


def describe(solution: "Solution") -> str:
    measured, basis, proof = solution._measured, solution._basis, solution.certificate
    changes = ["lifted"] * bool(basis._features) + ["reduced"] * basis.reduces
    size = f"{basis.n_states} states" + f" {' and '.join(changes)} to {basis.n}" * bool(changes)
    lines = [f"Quadratic model of {size}, class {solution.stability!r}."]
    if "uncertainty" in measured:
        lines.append(solution.equations())
    lines.append(str(proof))
    if basis.reduces and proof.level and (bounds := solution.bounds) is not None:
        low, high = bounds[0].min(), bounds[1].max()
        lines.append(f"In that set, each of your states lies from {low:.4g} to {high:.4g}.")
    if measured.get("basin_coverage") == 1:
        lines.append("The proof covers all of the data.")
    if measured:
        error = np.inf if measured["error"] is None else measured["error"]
        lines.append(
            f"{'Held-out' if measured['held_out'] else 'Training'} error: {error:.3g}, "
            f"on forecasts over a time of {measured['horizon']:.3g}."
        )
        if basis.reduces:
            lines.append(f"Projection error: {solution.projection_error:.3g}, the least possible.")
        if basis.mass is not None:
            lines.append("Errors weigh each state by the POD's weights.")
    lines += [
        textwrap.fill(f"Warning: {note}", 100, subsequent_indent="  ") for note in solution.warnings
    ]
    return "\n".join(lines)
