"""A positive proof in words."""

from collections.abc import Sequence

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.wording import (
    _down,
    _up,
    _within,
    drift_rate,
    inner_interval,
    short_list,
    wrapped,
)
from quadkeras.systems.driven import layout_of
from quadkeras.systems.naming import all_names


def describe(proof: Claim) -> str:
    """Return what a positive proof promises and what it does not, as wrapped text."""
    first, *others = promises(proof)
    lines = [f"Proven (positive): {first}", *others, f"Not promised: {', '.join(limits(proof))}."]
    if proof.reason:
        lines.append(proof.reason)
    return wrapped(lines)


def promises(proof: Claim) -> list[str]:
    """Return a sentence for each promise. The first is a clause, to follow a colon."""
    system = proof.system
    assert system is not None
    names = all_names(system.names, layout_of(system), getattr(system, "drive_names", None))
    state_names = names[: system.n]

    sentences = ["if all states start at or above 0, none goes below it."]
    if proof.weights is not None:
        sentences.append(_sum_promise(proof, state_names))
    if proof.bounds is not None:
        highs = zip(state_names, proof.bounds[1], strict=True)
        inequalities = [f"{name} <= {_up(high, 4)}" for name, high in highs]
        sentences.append(f"Within that level: {short_list(inequalities)}.")
    ranges = _drive_ranges(proof, names[system.n :])
    if ranges:
        sentences.append(f"It holds for {', '.join(ranges)}.")
    return sentences


def _sum_promise(proof: Claim, names: Sequence[str]) -> str:
    assert proof.weights is not None
    summands = [
        f"{_in_full(weight)} {name}".removeprefix("1 ")
        for weight, name in zip(proof.weights, names, strict=True)
    ]
    total = short_list(summands, " + ")
    rule = "rises"
    if proof.level:
        rule = f"exceeds the larger of {_up(proof.level)} and its start"

    drift = drift_rate(proof, "s")
    if not drift:
        return f"The sum {total} never {rule}, so every such run stays bounded."
    return (
        f"The sum {total} never {rule}, but for rounding in the coefficients: at the value "
        f"s, it may drift by up to {drift} per unit of time."
    )


def _drive_ranges(proof: Claim, names: Sequence[str]) -> list[str]:
    """Word the range of each input, and then of each parameter, that the proof covers."""
    conditions = []
    for bound in proof.input_bound or ():
        # The signs hold for inputs of any size. Only the sum's level needs their bound.
        if proof.weights is None:
            conditions.append(">= 0")
        else:
            conditions.append(f"in [0, {_within(bound, _down)}]")
    for low, high in proof.parameter_ranges or ():
        conditions.append(f"in {inner_interval(low, high)}")
    return [f"{name} {condition}" for name, condition in zip(names, conditions, strict=False)]


def limits(proof: Claim) -> list[str]:
    """Return a phrase for each thing that the proof does not promise."""
    phrases = []
    if proof.level is None:
        phrases.append("any bound (none was found, so states may grow without limit)")
    if any(proof._drift or ()):
        phrases.append(
            "that the sum never drifts (terms of the sum's rate cancel only to rounding)"
        )
    return [*phrases, "anything about negative starts", "or that the model is accurate"]


def _in_full(weight: float) -> str:
    """Write all of a weight's digits. A rounded one would name another sum than the proven one."""
    return repr(float(weight)).removesuffix(".0")
