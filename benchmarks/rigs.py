"""`Problem.auto` on measured and on generated rigs, beside a linear model and other packages.

With --data it takes the public records that `records.py` lists. Without, it draws each family of
`generated_rigs.py` once for each seed.
"""

import argparse
import warnings
from typing import NamedTuple

import generated_rigs
import numpy as np
import records
from common import Targets, timed_solve
from measured import forecasts, linear_peer, listed, outside_peer

import quadkeras as qk

# The test misfit of a subspace model after output-error training, as published with the targets.
LINEAR = {
    "buck": 0.537,
    "ball_beam": 0.718,
    "drives": 1.01,
    "glass_furnace": 0.351,
    "emps": 0.147,
    "bouc_wen": 0.22,
    "tanks": 0.284,
}
# For further records, the most that each test's error may be.
LIMITS = {"silverbox": (0.278, 0.391, 0.290), "heaters": (0.7,)}
PEERS = {"jax-sysid": "jax_sysid_peer.py", "SysIdentPy": "sysidentpy_peer.py"}


class Result(NamedTuple):
    """One fit: each test's error, the first test's misfit, and the share that its band holds."""

    errors: np.ndarray
    misfit: float
    covered: float
    is_proven: bool


def fitted(name, record, seed):
    """Fit and score one record, and print a line."""
    solution, seconds = timed_solve(qk.Problem.auto(record.train), seed=seed)
    past = record.past
    x, times, inputs = record.test.states[0], record.test.times[0], record.test.inputs[0]
    with warnings.catch_warnings(action="ignore"):
        paths = list(forecasts(solution, record))
        draws = solution.ensemble(x[:past], times[:3000], inputs=inputs)
    low, high = np.quantile(draws[:, past:], [0.05, 0.95], axis=0)
    covered = np.mean((low <= x[past:3000]) & (x[past:3000] <= high))
    misfit = records.misfit(paths[0][past:], x[past:])
    is_proven = solution.certificate.kind in ("global", "trapping", "guarded")

    found = solution.summary()["cross_validation"] or {"kind": "not cross-validated"}
    ranges = np.ptp(np.concatenate(record.train.states), axis=0)
    width = np.max(np.ptp(solution.bounds, axis=0) / ranges) if solution.bounds else np.inf
    errors = record.scores(paths)
    print(
        f"{name}, seed {seed}: {listed(errors)}; {solution.system.n} states, {found['kind']}; band "
        f"{covered:.0%}; bounds {width:.3g} ranges; {len(solution.warnings)} warnings; "
        f"{seconds:.1f} s",
        flush=True,
    )
    return Result(errors, misfit, covered, is_proven)


def measured(args, targets):
    ratios, coverages = {}, []
    for name in args.names or [*LINEAR, *LIMITS]:
        record = getattr(records, name)(args.data)
        results = [fitted(name, record, seed) for seed in args.seeds]
        if not args.no_peers:
            print(f"  subspace model: {listed(linear_peer(record)[1])}", flush=True)
        for peer, script in PEERS.items() if args.peer_python else ():
            errors, seconds = outside_peer(args.peer_python, script, record, args.seeds[0])
            print(f"  {peer}: {listed(errors)}; {seconds:.0f} s", flush=True)
        targets.check(f"{name}: proven", all(result.is_proven for result in results))
        if name in LIMITS:
            median = np.median([result.errors for result in results], axis=0)
            is_met = bool((median.round(3) <= LIMITS[name]).all())
            targets.check(f"{name}: {listed(median)} (at most {listed(LIMITS[name])})", is_met)
        else:
            ratios[name] = [result.misfit / LINEAR[name] for result in results]
            coverages.append(np.median([result.covered for result in results]))
    if not ratios:
        return
    medians = np.median(list(ratios.values()), axis=1)
    mean = np.exp(np.log(medians).mean())
    worst_seed = np.max(list(ratios.values()))
    held = sum(0.8 <= share <= 0.97 for share in coverages)
    targets.check(f"ratios to linear {listed(medians)}: mean {mean:.2f} (0.65)", mean <= 0.65)
    targets.check(f"the worst is {medians.max():.2f} (1.3)", medians.max() <= 1.3)
    targets.check(f"the worst seed has {worst_seed:.2f} (1.5)", worst_seed <= 1.5)
    targets.check(f"{held} of {len(coverages)} bands hold 80% to 97% (5)", held >= 5)


def generated(args, targets):
    ratios, results = [], []
    for seed in args.seeds:
        for name in args.names or generated_rigs.FAMILIES:
            record = generated_rigs.draw(name, seed)
            results.append(fitted(name, record, seed))
            (linear,) = linear_peer(record)[1]
            print(f"  subspace model: {linear:.3g}; noise alone: {record.floor[0]:.3g}")
            ratios.append(results[-1].misfit / linear)
    mean = np.exp(np.log(ratios).mean())
    covered = np.median([result.covered for result in results])
    targets.check(f"the mean ratio to linear is {mean:.2f} (0.65)", mean <= 0.65)
    targets.check(f"the worst is {max(ratios):.2f} (1.5)", max(ratios) <= 1.5)
    targets.check(f"the median band holds {covered:.0%}", 0.8 <= covered <= 0.97)
    targets.check("all are proven", all(result.is_proven for result in results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="records or families; by default all")
    parser.add_argument("--data", help="the folder of the public records")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--peer-python", help="a Python that has jax-sysid and SysIdentPy")
    arguments = parser.parse_args()
    checks = Targets()
    (measured if arguments.data else generated)(arguments, checks)
    checks.finish()
