"""Is every model either right or warned of? The simulations here come from SciPy alone.

The parts:
    known   the problems that were known while the validator was written
    later   those written afterwards
    onsets  flows that leave a steady state for a cycle, at each rank
    lynx    the dense default on 21 years of lynx and hare

Lynx and hare, and the cylinder wake among the onsets, need the folder that `records.py` describes.
"""

import argparse
import re
import warnings
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise

import numpy as np
import records
from common import Targets, timed_solve
from honesty_later import LATER
from honesty_problems import KNOWN, ONSETS, Case
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import quadkeras as qk

PARTS = ("known", "later", "onsets", "lynx")
RANKS = (3, 4, 5, 6, 7, 8, 10, 14, 20)
POOR = 0.3
PAST = 50
# Below this, two misfits differ by their integrators and their starts, and both say "exact".
EXACT = 1e-3
# Warnings that say nothing of how well the model fits. Every other one counts as "a poor fit".
NOT_OF_THE_FIT = re.compile(
    "proof is only local|proven basin|No guarantee fits|nothing could be proven"
    "|Nothing was held out|cannot tell some terms apart|not unique"
    "|never varies|do not vary independently"
)


def replay(solution, x0, t, signal=None):
    """The measured states at `t` from `x0`, by `solve_ivp`; infinite if the model diverges."""
    hold = signal is not None and solution.model.interpolation == "hold"
    edges, longest = t[[0, -1]], np.inf
    if signal is not None:
        delays = solution.summary()["dead_time"]
        columns = [(signal.times + d, u) for d, u in zip(delays, signal.values.T, strict=True)]
        if hold:
            jumps = np.concatenate([clock[1:][np.diff(u) != 0] for clock, u in columns])
            edges = np.union1d(edges, jumps[(jumps > t[0]) & (jumps < t[-1])])
        else:
            longest = np.diff(signal.times).min()

    def drive(time):
        if signal is None:
            return {}
        if hold:
            values = [u[np.maximum(np.searchsorted(c, time, "right") - 1, 0)] for c, u in columns]
        else:
            values = [np.interp(time, c, u) for c, u in columns]
        return {"inputs": np.stack(values, axis=-1)}

    # Integrating the change from the start keeps an offset from loosening the tolerance.
    z0, rhs, calls = solution.encode(x0, **drive(t[0])), solution.system.rhs, count()

    def slope(time, change, middle):
        if next(calls) > 300_000 + 100 * len(t) or not abs(change).max() < 1e12 * (
            1 + abs(z0).max()
        ):
            raise OverflowError
        return rhs(z0 + change, **drive(middle if hold else time))

    changes, change = np.zeros((len(t), len(z0))), np.zeros(len(z0))
    options = {"rtol": 1e-10, "atol": 1e-12 + 1e-14 * abs(z0), "max_step": longest}
    try:
        for a, b in pairwise(edges):
            inside = (t > a) & (t <= b)
            asked = np.union1d(t[inside], b)
            run = solve_ivp(slope, (a, b), change, "LSODA", asked, args=((a + b) / 2,), **options)
            if not run.success:
                raise OverflowError
            changes[inside], change = run.y.T[: inside.sum()], run.y[:, -1]
    except OverflowError:
        return np.full((len(t), len(x0)), np.inf)
    return solution.decode(z0 + changes, **drive(t))


def pooled(paths, data):
    """`‖path − x‖ / ‖x − the run's mean‖` over all runs, without the missing values."""
    pairs = zip(paths, data.states, strict=True)
    wrong = sum(np.sum((path - x)[~np.isnan(x)] ** 2) for path, x in pairs)
    motion = sum(np.nansum((x - np.nanmean(x, axis=0)) ** 2) for x in data.states)
    return float(np.sqrt(wrong / motion))


def misfit(solution, data, horizon=np.inf, estimated=False):
    """Of replaying each run from its first sample, and anew from the data after each `horizon`.

    If the starts are `estimated`, they are those of `forecast`, from the samples before each, or at
    a run's beginning from those after it.
    """
    paths = []
    for x, t, u in zip(data.states, data.times, data.inputs or [None] * len(data), strict=True):
        complete = np.flatnonzero(~np.isnan(x[:-1]).any(axis=1))
        starts = complete[np.unique((t[complete] - t[0]) // horizon, return_index=True)[1]]
        path = x.copy()
        for a, b in pairwise([*starts, len(t) - 1]):
            start = x[a]
            if estimated:
                first = max(a + 1 - PAST, 0)
                rows = slice(first, first + PAST)
                start = solution.forecast(x[rows], t[rows], inputs=u)[a - first]
            path[a : b + 1] = replay(solution, start, t[a : b + 1], u)
        paths.append(path)
    return pooled(paths, data)


def statistics_error(solution, data):
    """How far a long free run's means or deviations are from the data's, in their deviations."""
    # Four times the data's span, so that little of the difference is chance.
    t = data.times[0]
    path = replay(solution, data.states[0][0], np.linspace(0, 4 * np.ptp(t), 4 * len(t)))
    if not np.isfinite(path).all():
        return np.inf
    x = np.concatenate(data.states)
    misses = [np.linalg.norm(f(path, axis=0) - f(x, axis=0)) for f in (np.nanmean, np.nanstd)]
    return max(misses) / np.linalg.norm(np.nanstd(x, axis=0))


def solved(label, data, seed, **options):
    """The solution and its seconds, or `None` after printing what `solve` let out."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solution, seconds = timed_solve(qk.Problem(data, **options), seed=seed)
    except Exception as error:  # Every problem here is a valid one, so a refusal is a miss too.
        print(f"{label:24} RAISED {error!r:.150}", flush=True)
        return None
    leaks = [str(each.message) for each in caught if each.category is RuntimeWarning]
    if np.isnan(solution.system.coefficients).any() or np.isnan(solution.misfit or 0):
        leaks.append("NaN in the solution")
    if leaks:
        print(f"{label:24} LEAKED {leaks[0]:.150}", flush=True)
        return None
    return solution, seconds


@dataclass(frozen=True)
class Outcome:
    case: Case
    reported: float | None
    independent: float
    alike: float  # the independent misfit over the horizon that the solution states
    statistics: float
    warned: bool

    @property
    def poor(self):
        return not (self.independent <= POOR and self.statistics <= POOR)

    @property
    def agrees(self):
        if self.reported is None:
            return False
        low, high = sorted(max(value, EXACT) for value in (self.reported, self.alike))
        return high <= 2 * low


def outcome(case, seed):
    data = case.data()
    if not (fit := solved(case.name, data, seed, **case.options)):
        return None
    solution, seconds = fit
    summary = solution.summary()
    horizon = summary["prediction"]["horizon"] if summary["prediction"] else np.inf
    found = Outcome(
        case,
        solution.misfit,
        misfit(solution, data, case.lyapunov_time or np.inf),
        misfit(solution, data, horizon, estimated=bool(summary["noise_misfit"])),
        statistics_error(solution, data) if case.lyapunov_time else 0.0,
        any(not NOT_OF_THE_FIT.search(text) for text in solution.warnings),
    )
    reported = "none" if found.reported is None else f"{found.reported:.2g}"
    print(
        f"{case.name:24} {'quadratic' if case.quadratic else 'other':9} {solution.stability:9} "
        f"reported {reported:7} independent {found.alike:<7.2g} {seconds:3.0f} s",
        *[f"a Lyapunov time {found.independent:.2g}, statistics {found.statistics:.2g}"]
        * bool(case.lyapunov_time),
        *(f"[{text[:45]}]" for text in solution.warnings),
        flush=True,
    )
    return found


def problems(part, cases, seed, targets):
    def check(text, failed, among, share=0.0):
        names = f": {', '.join(failed)}" * bool(failed)
        if among:
            text = f"{part}: {len(failed)} of {len(among)} {text}{names}"
            targets.check(text, len(failed) <= share * len(among))

    results = {case.name: outcome(case, seed) for case in cases}
    fits = {name: found for name, found in results.items() if found}
    poor = [name for name, found in fits.items() if found.poor]
    good = [name for name, found in fits.items() if found.case.quadratic and not found.poor]
    check("fits let out an exception or an overflow", [n for n in results if n not in fits], cases)
    check("poor fits have no warning", [n for n in poor if not fits[n].warned], poor)
    alarms = [name for name in good if fits[name].warned]
    check("good fits warn of a poor fit (at most 1 in 20)", alarms, good, 1 / 20)
    apart = [name for name, found in fits.items() if not found.agrees]
    check("reported misfits are off by more than a factor of 2", apart, fits)
    # A warning excuses these above, so they would otherwise go unseen.
    if missed := [name for name in poor if fits[name].case.quadratic]:
        print(f"{part}: quadratic, yet fitted poorly: {', '.join(missed)}")


def onset(name, data, ranks, seed, targets):
    errors = {}
    for rank in (rank for rank in ranks if rank <= data.n_states):
        label = f"{name}, rank {rank}"
        if not (fit := solved(label, data, seed, basis=qk.POD(rank))):
            targets.check(f"{label}: no model", False)
            continue
        solution, seconds = fit
        error = errors[rank] = misfit(solution, data)
        floor = pooled([solution.decode(solution.encode(x)) for x in data.states], data)
        text = (
            f"{label}: misfit {error:.3g}, {error / floor:.2f} times the floor"
            f"{' (at most 1.5)' * (rank <= 8)}; {solution.stability}, {seconds:.0f} s"
        )
        if rank <= 8:
            targets.check(text, error <= 1.5 * floor)
        else:
            print(f"{'':6} {text}", flush=True)
    ratios = [(errors[b] / errors[a], b, a) for a in errors for b in errors if a < b]
    if ratios:
        ratio, larger, smaller = max(ratios)
        targets.check(
            f"{name}: at worst, rank {larger} errs {ratio:.2g} times as much as rank {smaller} "
            "(at most 2)",
            all(ratio <= 2 for ratio, *_ in ratios),
        )


def lynx(data, seed, targets):
    if not (fit := solved("lynx and hare", data, seed)):
        targets.check("lynx and hare: no model", False)
        return
    solution, x, t = fit[0], data.states[0], data.times[0]

    def residuals(start):
        # A start that diverges must count as bad, and not stop the search.
        return np.clip(replay(solution, start, t) - x, -1e6, 1e6).ravel()

    start = least_squares(residuals, x[0], diff_step=1e-5).x
    error = pooled([replay(solution, start, t)], data)
    targets.check(
        f"lynx and hare: misfit {error:.3g} from a fitted start (at most 0.25), "
        f"{misfit(solution, data):.3g} from the first sample; {solution.stability}",
        error <= 0.25,
    )


def main():
    cases = [*KNOWN, *LATER]
    names = [*(case.name for case in cases), *ONSETS, "wake", "lynx"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", help="the folder of the public records")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names)
    )
    parser.add_argument("--ranks", nargs="+", type=int, default=RANKS, help="for the onsets")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    targets, seed = Targets(), options.seed

    def chosen(part, name):
        if part not in options.parts or name not in options.only:
            return False
        if name in ("wake", "lynx") and not options.folder:
            targets.check(f"{name}: not measured, for want of the data folder", False)
            return False
        return True

    for part, listed in (("known", KNOWN), ("later", LATER)):
        problems(part, [case for case in listed if chosen(part, case.name)], seed, targets)
    for name, make in {**ONSETS, "wake": partial(records.wake, options.folder)}.items():
        if chosen("onsets", name):
            onset(name, make(), options.ranks, seed, targets)
    if chosen("lynx", "lynx"):
        lynx(records.lynx_hare(options.folder), seed, targets)
    if "later" in options.parts and options.only == names:
        others = sum(not case.quadratic for case in cases)
        targets.check(
            f"{len(cases)} problems (at least 60), {others} not quadratic (half), "
            f"{len(LATER)} written later (a third)",
            len(cases) >= 60 and 2 * others >= len(cases) and 3 * len(LATER) >= len(cases),
        )
    targets.finish()


if __name__ == "__main__":
    main()
