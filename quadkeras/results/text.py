"""What printing a solution shows, as text and as JSON."""

import textwrap
from typing import Any

import numpy as np

from quadkeras.certificates import wording
from quadkeras.data.trajectories import counted
from quadkeras.results.excerpts import listed
from quadkeras.results.fitted import FittedModel, prediction_of, recorded_error
from quadkeras.results.noise_text import noise_sentence
from quadkeras.systems.equations import with_error
from quadkeras.systems.naming import symbols

# The most measurements whose feedthrough is spelled out.
_MOST_SPELLED_OUT = 6
# Why a fit was judged on less than whole runs, by the name that its record gives.
REASONS = {
    "chaos": "the data are chaotic",
    "instability": "the plant is unstable",
    "disturbances": "disturbances act on the plant",
    "sensitivity": "small errors in a start grow quickly",
    "unresolved motion": "what the basis misses keeps the field in motion",
}
# What each kind of proof says of runs that are drawn with a closure.
_OF_DRAWS = {
    "guarded": "Their coordinates stay in the proven set.",
    **dict.fromkeys(
        ("global", "trapping", "conserved", "marginal"),
        "Their coordinates stay bounded, but may leave the proven set.",
    ),
}


def summary(solution: FittedModel) -> dict[str, Any]:
    """Return the dictionary of `Solution.summary`."""
    record = solution._measured
    basis = solution._basis
    predictor = solution._predictor
    bounds = solution.bounds
    return {
        "held_out_misfit": record.get("held_out_misfit"),
        "linear_misfit": record.get("linear_misfit"),
        "misfit": record.get("misfit"),
        "noise_misfit": record.get("noise_misfit"),
        "chaos": record.get("chaos"),
        "prediction": prediction_of(record),
        "valid_time": record.get("valid_time"),
        "variance_ratio": record.get("variance_ratio"),
        "cross_validation": record.get("cross_validation"),
        "noise_kinds": record.get("noise_kinds"),
        "stability": solution.stability,
        "states": basis.n_states,
        "hidden": predictor.hidden,
        "dead_time": predictor.delay.tolist(),
        "rank": basis.n if basis.reduces else None,
        "held_out_error": record["error"] if record.get("held_out") else None,
        "horizon": record.get("horizon"),
        "projection_error": solution.projection_error,
        "class_errors": record.get("class_errors"),
        "basin_coverage": record.get("basin_coverage"),
        "equations": solution.equations() if solution._has_chosen_terms else None,
        "constants": {
            name: {"value": value, "error": listed(error)}
            for name, (value, error) in solution.constants.items()
        },
        "bounds": None if bounds is None else [listed(side) for side in bounds],
        "certificate": solution.certificate.to_dict(),
        "notes": list(record.get("notes") or ()),
        "warnings": list(solution.warnings),
    }


def describe(solution: FittedModel) -> str:
    """Return the text of `print(solution)`."""
    record = solution._measured
    lines = [_heading(solution)]
    if solution.held_out_misfit is not None:
        lines.append(_wrapped(_held_out_sentence(solution)))
    if solution.misfit is not None:
        lines.append(_wrapped(_misfit_sentence(solution.misfit, record)))
    lines += [_wrapped(sentence) for sentence in long_run_sentences(solution)]
    lines += [_wrapped(sentence) for sentence in observation(solution)]
    if solution._has_chosen_terms:
        # The proof, which comes next, has the note on the guard.
        equations, _, _ = solution.equations().partition("\nGuarded: ")
        lines.append(equations)
    if solution.constants:
        lines.append("Constants, with standard errors:")
        lines += [f"  {name} = {with_error(*each)}" for name, each in solution.constants.items()]

    lines.append(str(solution.certificate))
    predictor = solution._predictor
    has_other_states = solution._basis.reduces or predictor.feeds_through or predictor.readout
    if has_other_states and solution.certificate.level:
        lines.append(_wrapped(_range_sentence(solution)))
    if record.get("basin_coverage") == 1:
        lines.append("The proof covers all of the data.")
    seen = solution.model.observation
    if seen and seen.load and solution.certificate.kind not in ("none", "guarded"):
        lines.append("A forecast adds the load to the rates, and may then pass the proof's bounds.")

    if record:
        lines += _error_sentences(solution)
    lines += [_wrapped(note) for note in record.get("notes") or ()]
    lines += [_wrapped(f"Warning: {warning}") for warning in solution.warnings]
    return "\n".join(lines)


def long_run_sentences(solution: FittedModel) -> list[str]:
    """Return sentences on the valid time of a model of chaos, and on any closure."""
    record = solution._measured
    inside = ", inside the basis" if solution._basis.reduces else ""
    sentences = []
    if "valid_time" in record:
        sentences.append(
            f"Valid time: {record['valid_time']:.3g}, until a typical forecast errs by half the "
            f"motion{inside}."
        )
    closure = solution._uncertainty.closure if "closure" in record else None
    if closure is not None:
        memory = (
            f"a memory of {counted(closure.memory, 'sample')}" if closure.memory else "no memory"
        )
        promise = _OF_DRAWS.get(solution.certificate.kind, "Nothing is proven of them.")
        sentences.append(
            f"`ensemble` adds a stochastic closure with {memory}. Long drawn runs have "
            f"{record['variance_ratio']:.2f} times the data's variance{inside}. {promise}"
        )
    return sentences


def observation(solution: FittedModel) -> list[str]:
    """Return sentences on a rig's kind of model, the noise, and how the inputs show."""
    predictor = solution._predictor
    input_names = solution.input_names
    sentences = []
    if "cross_validation" in solution._measured:
        sentences.append(_cross_validation_sentence(solution._measured["cross_validation"]))

    kinds = solution._measured.get("noise_kinds")
    if kinds and predictor.observation is not None and "closure" not in solution._measured:
        names = symbols(solution.system.names, solution.system.n)
        if predictor.readout is not None:  # It then has only the sensors' noise.
            names = symbols(solution.names, predictor.observation.measured)
        sentences.append(noise_sentence(predictor.observation, kinds, names))

    delays = [
        f"{name} by {delay:.4g}"
        for name, delay in zip(input_names, predictor.delay, strict=False)
        if delay
    ]
    if delays:
        sentences.append(f"Dead time delays {', '.join(delays)}.")

    feedthrough = predictor.feedthrough
    if not feedthrough.any():
        return sentences
    if len(feedthrough) > _MOST_SPELLED_OUT or solution.model.encoder is not None:
        return [*sentences, "The inputs also add to the measurements at once."]
    state_names = solution.names or symbols(None, len(feedthrough))
    for state_name, gains in zip(state_names, feedthrough, strict=False):
        terms = []
        for input_name, gain in zip(input_names, gains, strict=True):
            if gain:
                sign = "+" if gain > 0 else "-"
                terms.append(f"{sign} {abs(gain):.4g} {input_name}")
        if terms:
            sentences.append(f"The measured {state_name} is its state {' '.join(terms)}.")
    return sentences


def _heading(solution: FittedModel) -> str:
    """Return the first line, which gives the model's size and class."""
    basis = solution._basis
    readout = solution._predictor.readout
    size = counted(basis.n_states if readout is None else readout.n, "state")
    if basis.missing.any():
        size += f" ({basis.missing.sum()} masked)"

    changes = []
    if basis._features:
        changes.append("lifted")
    if basis.reduces:
        changes.append("reduced")
    if changes:
        size += f" {' and '.join(changes)} to {basis.n}"

    hidden = solution._predictor.hidden
    if readout is not None:
        size += f" and {counted(basis.n_states, 'output')}"
    elif hidden:
        size += f" and {hidden} hidden"
    guarded = ", guarded" if solution.certificate.guard else ""
    return f"{kind_of_terms(solution)} model of {size}, class {solution.stability!r}{guarded}."


def kind_of_terms(solution: FittedModel) -> str:
    """Return a word for the model's terms."""
    layout = solution.model.layout
    if "cross_validation" in solution._measured and solution._predictor.readout is not None:
        return "Nonlinear"
    if not layout.is_quadratic:
        return "Nonlinear" if layout.functions else "Polynomial"
    is_used = solution.system.coefficients.any(axis=0)
    is_linear = "form" in solution._measured and not layout.nonlinear_terms[is_used].any()
    return "Linear" if is_linear else "Quadratic"


def _held_out_sentence(solution: FittedModel) -> str:
    """Give the misfit on the held-out parts, beside a linear model's."""
    misfit = solution.held_out_misfit
    linear = solution.linear_misfit
    horizon = solution._measured["horizon"]
    if misfit == np.inf:
        sentence = "Held-out misfit: infinite, since a forecast diverges."
    else:
        sentence = (
            f"Held-out misfit: {misfit:.3g} of the data's motion, on forecasts over a time of "
            f"{horizon:.3g}."
        )
    if linear is None:
        return sentence
    if linear == np.inf:
        return f"{sentence} A linear model diverges."
    return f"{sentence} A linear model has {linear:.3g}."


def _cross_validation_sentence(found: dict[str, Any]) -> str:
    """Say which kind of model has won, and by how much."""
    misfit, linear = (recorded_error(found[name]) for name in ("misfit", "linear_misfit"))
    sentence = f"Cross-validation chose a model that is {found['kind']}: misfit {misfit:.3g}."
    if misfit == linear:
        return sentence
    states = counted(found["linear_states"], "state")
    return f"{sentence} The best linear one, of {states}, has {linear:.3g}."


def _misfit_sentence(misfit: float, record: dict[str, Any]) -> str:
    if misfit == np.inf:
        return "Misfit: infinite, since the model diverges on its training runs."
    prediction = prediction_of(record)
    if prediction:
        cause = REASONS[prediction["reason"]]
        how = f"on training stretches over a time of {prediction['horizon']:.3g}, since {cause}"
    else:
        how = "replaying the training runs"
    sentence = f"Misfit: {misfit:.3g} of the data's motion, {how}."
    noise = record.get("noise_misfit")
    if noise:
        sentence += f" Noise alone accounts for {noise:.3g}."
    if prediction and prediction["reason"] in ("disturbances", "sensitivity"):
        free_misfit = recorded_error(prediction["free_misfit"])
        sentence += f" A free simulation of whole runs misses by {free_misfit:.3g}."
    return sentence


def _range_sentence(solution: FittedModel) -> str:
    """Give the proven range of the user's states, where those are not the system's own."""
    proof = solution.certificate
    predictor = solution._predictor
    low, high = predictor.bounds(proof)
    span = f"from {wording._down(np.nanmin(low), 4)} to {wording._up(np.nanmax(high), 4)}"
    if not predictor.feeds_through:
        return f"In that set, each of your states lies {span}."
    return (
        f"In that set, and while {wording.input_limits(proof)}, each measurement lies {span}. "
        "A larger input adds to it at once, without limit."
    )


def _error_sentences(solution: FittedModel) -> list[str]:
    """Give the error of the fit's forecasts, and the least that its basis allows."""
    record = solution._measured
    basis = solution._basis
    data = "Held-out" if record["held_out"] else "Training"
    error = recorded_error(record["error"])
    sentences = [
        f"{data} error: {error:.3g} of the data's size, on forecasts over a time of "
        f"{record['horizon']:.3g}."
    ]
    if basis.reduces:
        least = "the least possible"
        if basis.correction is not None:
            least = "with a linear decoder, which the quadratic one can beat"
        sentences.append(f"Projection error: {solution.projection_error:.3g} of it, {least}.")
    if basis.mass is not None:
        sentences.append("Errors weigh each state by the POD's weights.")
    return sentences


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ")
