"""A positive proof in words."""

import textwrap

from quadkeras.certificates.claim import Claim
from quadkeras.certificates.wording import _down, _listed, _up, _within, drift_rate
from quadkeras.systems.driven import layout_of
from quadkeras.systems.naming import all_names


def describe(proof: Claim) -> str:
    first, *others = promises(proof)
    lines = [f"Proven (positive): {first}", *others, f"Not promised: {', '.join(limits(proof))}."]
    if proof.reason:
        lines.append(proof.reason)
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def promises(proof: Claim) -> list[str]:
    system = proof.system
    assert system is not None
    names = all_names(system.names, layout_of(system), getattr(system, "drive_names", None))
    found = ["if all states start at or above 0, none goes below it."]
    if proof.weights is not None:
        parts = zip(proof.weights, names, strict=False)
        total = _listed([f"{_in_full(w)} {x}".removeprefix("1 ") for w, x in parts], " + ")
        rule = f"exceeds the larger of {_up(proof.level)} and its start" if proof.level else "rises"
        drift = drift_rate(proof, "s")
        if drift:
            found.append(
                f"The sum {total} never {rule}, but for rounding in the coefficients: at the value "
                f"s, it may drift by up to {drift} per unit of time."
            )
        else:
            found.append(f"The sum {total} never {rule}, so every such run stays bounded.")
    if proof.bounds is not None:
        tops = [f"{x} <= {_up(top, 4)}" for x, top in zip(names, proof.bounds[1], strict=False)]
        found.append(f"Within that level: {_listed(tops)}.")
    drives = iter(names[system.n :])
    ranges = [
        f"{next(drives)} "
        + (">= 0" if proof.weights is None else f"in [0, {_within(bound, _down)}]")
        for bound in proof.input_bound or ()
    ]
    ranges += [
        f"{next(drives)} in [{_within(low, _up)}, {_within(high, _down)}]"
        for low, high in proof.parameter_ranges or ()
    ]
    return found + [f"It holds for {', '.join(ranges)}."] * bool(ranges)


def limits(proof: Claim) -> list[str]:
    drifts = any(proof._drift or ())
    return [
        *["any bound (none was found, so states may grow without limit)"] * (proof.level is None),
        *["that the sum never drifts (terms of the sum's rate cancel only to rounding)"] * drifts,
        "anything about negative starts",
        "or that the model is accurate",
    ]


def _in_full(weight: float) -> str:
    """A rounded weight would name another sum than the one that is proven."""
    return repr(float(weight)).removesuffix(".0")
