"""Free simulations of stretches of data, as a search needs them by the thousand."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.integrate import RK45

from quadkeras.fitting.adaptive import AdaptiveField
from quadkeras.fitting.native import compiled, evaluate_terms, factors_of, plain
from quadkeras.fitting.rosenbrock import Work
from quadkeras.fitting.runs import Run, Runs, travel
from quadkeras.fitting.settings import Settings
from quadkeras.systems import QuadraticSystem, SimulationError
from quadkeras.systems.driven import GeneralSystem, System, layout_of
from quadkeras.systems.simulate import SMALLEST_BATCH
from quadkeras.systems.transform import transform
from quadkeras.utils.threads import in_threads, shares
from quadkeras.utils.typing import Array

# Dormand and Prince's pair of orders 5 and 4 (1980). The seventh stage is at the step's end.
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_NODES = np.append(RK45.C, 1.0)
_ERRORS = np.array(RK45.E)
# How the compiled integrator ends.
_DONE, _DIVERGED, _STIFF = range(3)
# Steps that only stability keeps short may cost this many products, or this many slopes for each
# unit of a path's length if that is more. Then LSODA is quicker.
_STIFF_WORK = 2e7
_STIFF_STAGES_A_LENGTH = 600
# The scaled length of all paths together, up to which they are short.
_SHORT_PATHS = 100.0
# About the slopes that a unit of that length takes.
_STAGES_A_LENGTH = 100
_STEPS_A_SAMPLE = 100
# The weak modes of a turbulent field may decay hundreds of times faster than the data move.
_STEPS_A_LENGTH = 400


def simulate(system: System, parts: Runs, rtol: float, budget: float | None = None) -> list[Array]:
    """Simulate each of the `parts` from its first sample.

    Args:
        system: in the parts' units. If it has functions, those must be scaled ones.
        parts: stretches of data.
        rtol: the error allowed in a step.
        budget: the most steps of a part; by default, far more than the data's motion needs.

    Returns:
        The path of each part. All are infinite if one diverges or runs out of steps.
    """
    lengths = [travel(part)[-1] for part in parts[:4]]
    layout = layout_of(system)
    if budget and layout.inputs:  # As in a user's simulation, each sample of an input adds to it.
        budget += _STEPS_A_SAMPLE * max(map(len, parts))
    budget = budget or 6000 + _STEPS_A_LENGTH * max(lengths)
    way = Settings.of(layout).forecasts
    if isinstance(system, QuadraticSystem) and way == "together" and _are_alike(parts):
        return _together(system, parts, rtol=rtol, max_steps=budget)
    travelled = len(parts) * (1 + np.mean(lengths))
    paths: list[Array | None] = [None] * len(parts)
    if layout.functions:
        paths = _by_rosenbrock_steps(system, rtol, parts)
    elif not (travelled < _SHORT_PATHS and layout.is_plain and way == "short"):
        work = _STAGES_A_LENGTH * travelled * system.coefficients.size
        groups = [parts[share] for share in shares(len(parts), work)]
        paths = list(chain(*in_threads(partial(_by_compiled_steps, system, rtol, budget), groups)))
    if any(path is not None and _has_diverged(path) for path in paths):
        return _all_infinite(parts, system.n)
    found = []
    for part, path in zip(parts, paths, strict=True):
        if path is None:  # LSODA holds Python's lock, so threads would not help.
            path = _by_lsoda(system, part, rtol=rtol, max_steps=budget)
        if _has_diverged(path):
            return _all_infinite(parts, system.n)
        found.append(path)
    return found


def _has_diverged(path: Array) -> bool:
    return not np.isfinite(path[-1]).all()


def _all_infinite(parts: Runs, n: int) -> list[Array]:
    return [np.full((len(part), n), np.inf) for part in parts]


def _by_compiled_steps(
    system: System, rtol: float, budget: float, parts: Runs
) -> list[Array | None]:
    """Return the paths up to one that diverges, and None from one that is left to LSODA."""
    layout = layout_of(system)
    # The runs give their drives divided by the layout's scales.
    table = plain(system.coefficients * (1.0 if layout.is_plain else layout.term_scales))
    factors = factors_of(layout.library)
    found: list[Array | None] = [None] * len(parts)
    for k, part in enumerate(parts):
        if part.knots is None:
            break
        times, drives, rows = part.knots
        path = np.empty((len(times), system.n))
        path[0] = part.guess[0]
        length = np.nan_to_num(travel(part)[-1])
        stiff_budget = max(_STIFF_WORK / (table.size + 50), _STIFF_STAGES_A_LENGTH * length)
        outcome = _explicit(table, factors, times, drives, path, rtol, float(budget), stiff_budget)
        if outcome == _STIFF:
            break
        if outcome == _DIVERGED:
            found[k] = np.full((1, system.n), np.inf)
            break
        found[k] = path[rows]
    return found


def _by_rosenbrock_steps(system: System, rtol: float, parts: Runs) -> list[Array | None]:
    """Return the paths of a scaled system with functions, or None where they are left to LSODA."""
    field = AdaptiveField.of(layout_of(system).library, system.coefficients[None])
    work = Work.of(rtol, np.ones(system.n))
    found: list[Array | None] = []
    for part in parts:
        if part.knots is None:
            found.append(None)
            continue
        times, drives, rows = part.knots
        ends, _ = field.paths(work, part.guess[:1], np.diff(times)[None], drives[None])
        found.append(np.vstack([part.guess[:1], ends[0]])[rows])
    return found


def _are_alike(parts: Runs) -> bool:
    """Say whether the parts are many, and share their times, so that they can go as a batch."""
    t = parts[0].t - parts[0].t[0]
    same = (len(p) == len(t) and abs(p.t - p.t[0] - t).max() <= 1e-10 * t[-1] for p in parts)
    return len(parts) >= SMALLEST_BATCH and all(same)


def _together(system: QuadraticSystem, parts: Runs, **solver: Any) -> list[Array]:
    starts = np.array([part.guess[0] for part in parts])
    try:
        return list(system.simulate(starts, parts[0].t - parts[0].t[0], **solver))
    except SimulationError:
        return _all_infinite(parts, system.n)


def _by_lsoda(system: System, part: Run, **solver: Any) -> Array:
    """Simulate as a user does, which serves stiff systems and inputs that are functions."""
    drive = part.drive
    try:
        if drive is None:
            return system.simulate(part.guess[0], part.t - part.t[0], **solver)
        assert isinstance(system, GeneralSystem)
        # Inputs need the user's time.
        unit = (part.clock[-1] - part.clock[0]) / (part.t[-1] - part.t[0])
        moved = transform(system, time_scale=unit, layout=replace(drive.layout, n=system.n))
        return moved.simulate(
            part.guess[0], part.clock, inputs=drive.signal, parameters=drive.parameters, **solver
        )
    except SimulationError:
        return np.full((1, system.n), np.inf)


@compiled
def _explicit(
    table: Array,
    factors: Array,
    times: Array,
    drives: Array,
    path: Array,
    rtol: float,
    budget: float,
    stiff_budget: float,
) -> int:
    """Fill in `path` from its first row, by adaptive steps that end at each of the `times`.

    `drives` are those at both ends of each interval. Steps that are kept short by stability are
    paid from `stiff_budget`, and other steps that end before a time from `budget`.
    """
    n, size = table.shape
    count = drives.shape[2]
    variables = np.ones((1 + n + count, 1))
    terms = np.empty((size, 1))
    slopes = np.zeros((7, n))
    previous_stage = np.zeros(n)
    peaks = np.zeros(n)  # A state's error is a share of the largest that it has been.
    wanted = times[1] - times[0]
    first_stage = 0  # It is 1 while the last step's final slope serves as this one's first.
    for k in range(len(times) - 1):
        span = times[k + 1] - times[k]
        done = 0.0
        for i in range(n):
            path[k + 1, i] = path[k, i]
        if count:  # An input may have jumped.
            first_stage = 0
        while done < span:
            last = 1.05 * wanted >= span - done
            h = span - done if last else wanted
            for stage in range(first_stage, 7):
                for i in range(n):
                    previous_stage[i] = variables[1 + i, 0]
                    total = 0.0
                    for m in range(stage):
                        total += _STAGES[stage, m] * slopes[m, i]
                    variables[1 + i, 0] = path[k + 1, i] + h * total
                share = (done + _NODES[stage] * h) / span
                for a in range(count):
                    variables[1 + n + a, 0] = (1 - share) * drives[k, 0, a] + share * drives[
                        k, 1, a
                    ]
                evaluate_terms(factors, variables, terms, 1)
                for i in range(n):  # For one small product, BLAS costs more than it saves.
                    total = 0.0
                    for q in range(size):
                        total += table[i, q] * terms[q, 0]
                    slopes[stage, i] = total
            first_stage = 1

            largest = 1e-150
            for i in range(n):
                peaks[i] = max(peaks[i], abs(path[k + 1, i]))
                largest = max(largest, peaks[i], abs(variables[1 + i, 0]))
            error = 0.0
            # The last two stages are at one time, so their differences show the fastest rate.
            state_gap = 0.0
            slope_gap = 0.0
            for i in range(n):
                new = variables[1 + i, 0]
                total = 0.0
                for m in range(7):
                    total += _ERRORS[m] * slopes[m, i]
                error += (h * total / max(peaks[i], abs(new), 1e-6 * largest)) ** 2
                state_gap += (new - previous_stage[i]) ** 2
                slope_gap += (h * (slopes[6, i] - slopes[5, i])) ** 2
            error = np.sqrt(error / n) / rtol

            growth = min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 5.0) if error < 1e10 else 0.1
            # A step that was cut to end at a time says nothing against the one that was wanted.
            wanted = max(wanted, h * growth) if last and growth > 1 else h * growth
            if slope_gap > 4 * state_gap:
                stiff_budget -= 6
            elif not (last and error <= 1):
                budget -= 1
            if error <= 1:
                done = span if last else done + h
                for i in range(n):
                    path[k + 1, i] = variables[1 + i, 0]
                    slopes[0, i] = slopes[6, i]
            if budget < 0 or done + wanted == done:
                return _DIVERGED
            if stiff_budget < 0:
                return _STIFF
    return _DONE
