"""A certificate in words. Every number is rounded in the direction that keeps it true."""

import textwrap
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.systems.driven import GeneralSystem
from quadkeras.systems.naming import all_names

# A list of states is cut short after this many.
_SHOWN_STATES = 6
_LINE_WIDTH = 100
# For each kind, what it promises and what it does not.
_CLAIMS = {
    "global": ("every start goes to the equilibrium at the centre", ""),
    "conserved": (
        "V keeps its value along every trajectory, so each stays bounded",
        "that anything decays or attracts, ",
    ),
    "marginal": (
        "V never rises, so every trajectory stays within the level of its start",
        "that anything decays or attracts, ",
    ),
    "trapping": (
        "every start approaches the set V <= {level}, and none leaves it",
        "what happens inside the set, ",
    ),
    "guarded": (
        "every start approaches the set V <= {level}, and none leaves it",
        "anything about the equations without their guard, what happens inside the set, ",
    ),
    "local_trapping": (
        "every start with V < {basin} approaches the set V <= {level}, and none leaves it",
        "anything about starts farther out (they may diverge), what happens inside the set, ",
    ),
    "local": (
        "every start with V < {basin} goes to the equilibrium at the centre",
        "anything about starts farther out (they may diverge), ",
    ),
}


def describe(proof: Claim) -> str:
    """Return what a proof promises and what it does not, as wrapped text."""
    if proof.center is None:
        return wrapped(["No guarantee (none): simulations may diverge.", proof.reason or ""])

    template, not_promised = _CLAIMS[proof.kind]
    promise = template.format(level=_up(proof.level), basin=_down(proof.basin_level))
    # Adding 0 turns -0.0 into 0.0.
    center = short_list([f"{value + 0:.6g}" for value in proof.center])
    lines = [
        f"Proven ({proof.kind}): {promise}.",
        drift_note(proof),
        _drives_note(proof),
        f"V = (x - c)' Q (x - c), with the centre c = ({center}).",
        f"On that set: {_state_ranges(proof, proof.level)}." if proof.level else "",
        guard_note(proof),
        _decay_note(proof),
        _tolerance(proof),
        f"Not promised: {not_promised}that the model is accurate, or that a fixed-step solver "
        "stays stable.",
        proof.reason or "",
    ]
    return wrapped(lines)


def guard_note(proof: Claim) -> str:
    """Say that a model is guarded, and where. For another model, the text is empty."""
    if proof.guard is None:
        return ""
    inner = proof.guard.inner
    return (
        f"Guarded: the equations hold in the ellipsoid V <= {_down(inner)} round the "
        f"data, which spans {_state_ranges(proof, inner)}. Beyond it a guard pulls the "
        "state back."
    )


def input_limits(proof: Claim) -> str:
    """Word the sizes of the inputs that the proof covers, such as `|u1| <= 2, |u2| <= 0.1`."""
    limits = limited_inputs(proof)
    return ", ".join(f"|{name}| <= {_within(bound, _down)}" for name, bound in limits)


def limited_inputs(proof: Claim) -> list[tuple[str, float]]:
    """Return the name and the bound of each input that the proof needs a bound on."""
    limits = list(zip(_drive_names(proof), proof.input_bound or (), strict=False))
    return limits[:-1] if holds_at_any_time(proof) else limits


def holds_at_any_time(proof: Claim) -> bool:
    """Say whether the last input is the time, and stands only inside bounded terms."""
    system = proof.system
    if not (isinstance(system, GeneralSystem) and system.layout.timed):
        return False
    time = system.n + len(system.layout.inputs) - 1
    used = np.flatnonzero(system.coefficients.any(axis=0))
    return all(time not in system.layout.library.terms[column] for column in used)


def drift_note(proof: Claim) -> str:
    """Say how far a conserved or marginal proof falls short of being exact, if it does."""
    drift = drift_rate(proof, "r")
    if not drift:
        return ""
    return (
        f"That holds but for rounding in the coefficients: r = sqrt(V) may drift by up to {drift} "
        "per unit of time."
    )


def drift_rate(proof: Claim, symbol: str) -> str:
    """Write how fast a supposed constant may change, as a polynomial in `symbol`, if it may."""
    powers = ("", f" {symbol}", f" {symbol}^2")
    terms = zip(proof._drift or (), powers, strict=False)
    return " + ".join(_up(factor, 2) + power for factor, power in terms if factor)


def _drive_names(proof: Claim) -> list[str]:
    """Return the names of the inputs, and then of the parameters."""
    system = proof.system
    if not isinstance(system, GeneralSystem):
        return []
    return list(all_names(system.names, system.layout, system.drive_names)[system.n :])


def _drives_note(proof: Claim) -> str:
    """Say which inputs and parameters the proof covers, if the system has any."""
    if not _drive_names(proof):
        return ""
    if proof.guard:
        return "It holds whatever the inputs and parameters are."
    covered = []
    if input_limits(proof):
        covered.append(f"every input signal with {input_limits(proof)}")
    n_inputs = len(proof.input_bound or ())
    parameter_names = _drive_names(proof)[n_inputs:]
    for name, (low, high) in zip(parameter_names, proof.parameter_ranges or (), strict=True):
        covered.append(f"every {name} in {inner_interval(low, high)}")
    return f"It holds for {' and '.join(covered)}." if covered else ""


def _state_ranges(proof: Claim, level: float) -> str:
    """Word the range of each state on the set `V ≤ level`, rounded outward."""
    n = np.asarray(proof.center).size
    lows, highs = proof.bounds_of(np.eye(n), level=level)
    given_names = None if proof.system is None else proof.system.names
    names = given_names or [f"x{i + 1}" for i in range(n)]
    ranges = [
        f"{name} in [{_down(low, 4)}, {_up(high, 4)}]"
        for name, low, high in zip(names, lows, highs, strict=True)
    ]
    return short_list(ranges)


def _decay_note(proof: Claim) -> str:
    if not proof.decay_rate:
        return ""
    slower = ", falling to 0 at the basin's edge" if proof.kind.startswith("local") else ""
    return f"Decay rate: at least {_down(proof.decay_rate, 4)} per unit of time{slower}."


def _tolerance(proof: Claim) -> str:
    """Say how far out a proof for every start holds, if rounding in `H` limits it."""
    if proof.kind.startswith("local") or proof.basin_level == np.inf:
        return ""
    return (
        "H is lossless to within rounding, so the stored numbers are proven for starts with "
        f"V < {_down(proof.basin_level)}."
    )


def wrapped(lines: list[str]) -> str:
    """Join the lines that are not empty, each wrapped with a hanging indent."""
    filled = [textwrap.fill(line, _LINE_WIDTH, subsequent_indent="  ") for line in lines if line]
    return "\n".join(filled)


def short_list(items: list[str], separator: str = ", ") -> str:
    """Join the first few items, and mark it if there are more."""
    if len(items) > _SHOWN_STATES:
        items = [*items[:_SHOWN_STATES], "..."]
    return separator.join(items)


def inner_interval(low: float, high: float) -> str:
    """Write `[low, high]`, rounded inward so that the proof covers all that is shown."""
    return f"[{_within(low, _up)}, {_within(high, _down)}]"


def _within(value: float, round_inward: Callable[[float], str]) -> str:
    """Write an end of a range. One like 0.1, which six digits hold, is shown as it was typed."""
    text = f"{value:.6g}"
    return text if float(text) == value else round_inward(value)


def _up(value: float | None, digits: int = 6) -> str:
    """Write `value`, rounded towards +∞ to so many significant digits. None counts as 0."""
    return _rounded(value, digits, ROUND_CEILING)


def _down(value: float | None, digits: int = 6) -> str:
    """Write `value`, rounded towards −∞ to so many significant digits. None counts as 0."""
    return _rounded(value, digits, ROUND_FLOOR)


def _rounded(value: float | None, digits: int, direction: str) -> str:
    decimal = Context(digits, direction).create_decimal(value or 0)
    return f"{float(decimal):.6g}"
