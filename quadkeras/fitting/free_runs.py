"""Free simulations of stretches of data, as a search needs them by the thousand."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.integrate import RK45

from quadkeras.fitting.native import compiled, factors_of, plain
from quadkeras.fitting.runs import Run, Runs, travel
from quadkeras.fitting.settings import Settings
from quadkeras.systems import QuadraticSystem, SimulationError
from quadkeras.systems.driven import System, layout_of
from quadkeras.systems.simulate import SMALLEST_BATCH
from quadkeras.systems.transform import transform
from quadkeras.utils.threads import in_threads, shares
from quadkeras.utils.typing import Array

# Dormand and Prince's pair of orders 5 and 4 (1980). The seventh stage is at the step's end.
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_NODES, _ERRORS = np.append(RK45.C, 1.0), np.array(RK45.E)
_DONE, _DIVERGED, _STIFF = range(3)
# Steps that only stability keeps short may cost this many products. Then LSODA is quicker.
_STIFF_WORK = 2e7
# The scaled length of all paths together, up to which they are short.
_SHORT_PATHS = 100.0
# About the slopes that a unit of that length takes.
_STAGES_A_LENGTH = 100


def simulate(system: System, parts: Runs, rtol: float, budget: float | None = None) -> list[Array]:
    """Free simulations of `parts` from their first samples; all infinite if one diverges.

    So are they if one needs more steps than the `budget`: by default, far more than the data's
    motion does.
    """
    lengths = [travel(part)[-1] for part in parts[:4]]
    budget = budget or 6000 + 100 * max(lengths)
    layout = layout_of(system)
    way = Settings.of(layout).forecasts
    if isinstance(system, QuadraticSystem) and way == "together" and _are_alike(parts):
        return _together(system, parts, rtol=rtol, max_steps=budget)
    travelled = len(parts) * (1 + np.mean(lengths))
    paths: list[Array | None] = [None] * len(parts)
    if not (travelled < _SHORT_PATHS and layout.is_plain and way == "short"):
        work = _STAGES_A_LENGTH * travelled * system.coefficients.size
        each = [parts[share] for share in shares(len(parts), work)]
        paths = list(chain(*in_threads(partial(_by_compiled_steps, system, rtol, budget), each)))
    lost = any(path is not None and not np.isfinite(path[-1]).all() for path in paths)
    found = []
    for part, path in zip(parts, paths, strict=True):
        if path is None and not lost:  # LSODA holds Python's lock, so threads would not help
            path = _as_users_do(system, part, rtol=rtol, max_steps=budget)
        if lost or path is None or not np.isfinite(path[-1]).all():
            return [np.full((len(part), system.n), np.inf) for part in parts]
        found.append(path)
    return found


def _by_compiled_steps(
    system: System, rtol: float, budget: float, parts: Runs
) -> list[Array | None]:
    """The paths up to one that diverges, and None from one that is left to LSODA."""
    layout, found = layout_of(system), list[Array | None]([None] * len(parts))
    table = plain(system.coefficients * (1.0 if layout.is_plain else layout.term_scales))
    limits = rtol, float(budget), _STIFF_WORK / (table.size + 50)
    for k, part in enumerate(parts):
        if part.knots is None:
            break
        times, drives, rows = part.knots
        path = np.empty((len(times), system.n))
        path[0] = part.guess[0]
        outcome = _explicit(table, factors_of(layout), times, drives, path, *limits)
        if outcome != _STIFF:
            found[k] = path[rows] if outcome == _DONE else np.full((1, system.n), np.inf)
        if outcome != _DONE:
            break
    return found


def _are_alike(parts: Runs) -> bool:
    """Whether they can go as a batch."""
    t = parts[0].t - parts[0].t[0]
    same = (len(p) == len(t) and abs(p.t - p.t[0] - t).max() <= 1e-10 * t[-1] for p in parts)
    return len(parts) >= SMALLEST_BATCH and all(same)


def _together(system: QuadraticSystem, parts: Runs, **solver: Any) -> list[Array]:
    starts, t = np.array([part.guess[0] for part in parts]), parts[0].t - parts[0].t[0]
    try:
        return list(system.simulate(starts, t, **solver))
    except SimulationError:
        return [np.full((len(t), system.n), np.inf) for _ in parts]


def _as_users_do(system: System, part: Run, **solver: Any) -> Array:
    """For stiff systems, and inputs that are functions. Inputs need the user's time."""
    try:
        if isinstance(system, QuadraticSystem):
            return system.simulate(part.guess[0], part.t - part.t[0], **solver)
        drive = part.drive
        assert drive is not None
        unit = (part.clock[-1] - part.clock[0]) / (part.t[-1] - part.t[0])
        moved = transform(system, time_scale=unit, layout=replace(drive.layout, n=system.n))
        given: dict[str, Any] = {"inputs": drive.signal, "parameters": drive.parameters}
        return moved.simulate(part.guess[0], part.clock, **given, **solver)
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
    """Fill in `path` from its first row, by steps that end at each of the `times`."""
    (n, p), count = table.shape, drives.shape[2]
    values, terms, slopes = np.ones(1 + n + count), np.empty(p), np.zeros((7, n))
    sizes, before, wanted, first = np.zeros(n), np.zeros(n), times[1] - times[0], 0
    for k in range(len(times) - 1):
        span, done = times[k + 1] - times[k], 0.0
        for i in range(n):
            path[k + 1, i] = path[k, i]
        first *= count == 0  # an input may have jumped
        while done < span:
            last = 1.05 * wanted >= span - done
            h = span - done if last else wanted
            for s in range(first, 7):
                for i in range(n):
                    before[i], total = values[1 + i], 0.0
                    for m in range(s):
                        total += _STAGES[s, m] * slopes[m, i]
                    values[1 + i] = path[k + 1, i] + h * total
                share = (done + _NODES[s] * h) / span
                for a in range(count):
                    values[1 + n + a] = (1 - share) * drives[k, 0, a] + share * drives[k, 1, a]
                for q in range(p):
                    terms[q] = values[factors[q, 0]] * values[factors[q, 1]]
                for m in range(2, factors.shape[1]):
                    for q in range(p):
                        terms[q] *= values[factors[q, m]]
                for i in range(n):
                    total = 0.0
                    for q in range(p):
                        total += table[i, q] * terms[q]
                    slopes[s, i] = total
            # A state's error is a share of the largest that it has been.
            first, largest, error, apart, parting = 1, 1e-150, 0.0, 0.0, 0.0
            for i in range(n):
                sizes[i] = max(sizes[i], abs(path[k + 1, i]))
                largest = max(largest, sizes[i], abs(values[1 + i]))
            for i in range(n):
                total = 0.0
                for m in range(7):
                    total += _ERRORS[m] * slopes[m, i]
                error += (h * total / max(sizes[i], abs(values[1 + i]), 1e-6 * largest)) ** 2
                apart += (values[1 + i] - before[i]) ** 2
                parting += (h * (slopes[6, i] - slopes[5, i])) ** 2
            error = np.sqrt(error / n) / rtol
            growth = min(max(0.9 * (error + 1e-10) ** -0.2, 0.2), 5.0) if error < 1e10 else 0.1
            wanted = max(wanted, h * growth) if last and growth > 1 else h * growth
            # The last two stages are at one time, so they show the fastest rate.
            if parting > 4 * apart:
                stiff_budget -= 6
            elif not (last and error <= 1):
                budget -= 1
            if error <= 1:
                done = span if last else done + h
                for i in range(n):
                    path[k + 1, i], slopes[0, i] = values[1 + i], slopes[6, i]
            if budget < 0 or done + wanted == done:
                return _DIVERGED
            if stiff_budget < 0:
                return _STIFF
    return _DONE
