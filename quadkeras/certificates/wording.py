"""A certificate in words. Every number is rounded in the direction that keeps it true."""

import textwrap
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from quadkeras.certificates.claim import Claim
from quadkeras.systems import DrivenSystem
from quadkeras.systems.naming import all_names

_SHOWN_STATES = 6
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
    if proof.center is None:
        lines = ["No guarantee (none): simulations may diverge.", proof.reason or ""]
    else:
        promise, gaps = _CLAIMS[proof.kind]
        promise = promise.format(level=_up(proof.level), basin=_down(proof.basin_level))
        center = _listed([f"{value + 0:.6g}" for value in proof.center])
        lines = [
            f"Proven ({proof.kind}): {promise}.",
            drift_note(proof),
            _drives(proof),
            f"V = (x - c)' Q (x - c), with the centre c = ({center}).",
            f"On that set: {_ranges(proof, proof.level)}." if proof.level else "",
            guard_note(proof),
            _rate(proof),
            _tolerance(proof),
            f"Not promised: {gaps}that the model is accurate, or that a fixed-step solver stays "
            "stable.",
            proof.reason or "",
        ]
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines if line)


def guard_note(proof: Claim) -> str:
    """That a model is guarded, and where; or nothing."""
    if proof.guard is None:
        return ""
    return (
        f"Guarded: the equations hold in the ellipsoid V <= {_down(proof.guard.inner)} round the "
        f"data, which spans {_ranges(proof, proof.guard.inner)}. Beyond it a guard pulls the "
        "state back."
    )


def input_limits(proof: Claim) -> str:
    """The sizes of the inputs that the proof covers, such as `|u1| <= 2, |u2| <= 0.1`."""
    limits = zip(_drive_names(proof), proof.input_bound or (), strict=False)
    return ", ".join(f"|{name}| <= {_within(bound, _down)}" for name, bound in limits)


def _drive_names(proof: Claim) -> list[str]:
    system = proof.system
    if not isinstance(system, DrivenSystem):
        return []
    return list(all_names(system.names, system.layout, system.drive_names)[system.n :])


def _drives(proof: Claim) -> str:
    if not isinstance(proof.system, DrivenSystem):
        return ""
    if proof.guard:
        return "It holds whatever the inputs and parameters are."
    parts = [f"every input signal with {input_limits(proof)}"] if proof.input_bound else []
    parameters = _drive_names(proof)[len(proof.input_bound or ()) :]
    for name, (low, high) in zip(parameters, proof.parameter_ranges or (), strict=True):
        parts.append(f"every {name} in [{_within(low, _up)}, {_within(high, _down)}]")
    return f"It holds for {' and '.join(parts)}."


def _within(value: float, inward: Callable[[float], str]) -> str:
    """An end of a range. One like 0.1 is shown as it was typed."""
    return f"{value:.6g}" if float(f"{value:.6g}") == value else inward(value)


def _ranges(proof: Claim, level: float) -> str:
    bounds = proof.bounds_of(np.eye(np.asarray(proof.center).size), level=level)
    names = proof.system and proof.system.names
    ranges = [
        f"{names[i] if names else f'x{i + 1}'} in [{_down(low, 4)}, {_up(high, 4)}]"
        for i, (low, high) in enumerate(zip(*bounds, strict=True))
    ]
    return _listed(ranges)


def _rate(proof: Claim) -> str:
    if not proof.decay_rate:
        return ""
    slower = ", falling to 0 at the basin's edge" if proof.kind.startswith("local") else ""
    return f"Decay rate: at least {_down(proof.decay_rate, 4)} per unit of time{slower}."


def drift_note(proof: Claim) -> str:
    """How far a conserved or marginal proof falls short of being exact; or nothing."""
    drift = drift_rate(proof, "r")
    if not drift:
        return ""
    return (
        f"That holds but for rounding in the coefficients: r = sqrt(V) may drift by up to {drift} "
        "per unit of time."
    )


def _tolerance(proof: Claim) -> str:
    if proof.kind.startswith("local") or proof.basin_level == np.inf:
        return ""
    return (
        "H is lossless to within rounding, so the stored numbers are proven for starts with "
        f"V < {_down(proof.basin_level)}."
    )


def drift_rate(proof: Claim, symbol: str) -> str:
    """How fast what should be constant may change, as a polynomial in `symbol`; or nothing."""
    powers = ("", f" {symbol}", f" {symbol}^2")
    parts = zip(proof._drift or (), powers, strict=False)
    return " + ".join(_up(factor, 2) + power for factor, power in parts if factor)


def _listed(items: list[str], between: str = ", ") -> str:
    return between.join(items[:_SHOWN_STATES] + ["..."] * (len(items) > _SHOWN_STATES))


def _up(value: float | None, digits: int = 6) -> str:
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(value or 0)):.6g}"


def _down(value: float | None, digits: int = 6) -> str:
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(value or 0)):.6g}"
