"""Hard problems, fitted by this checkout and by release 0.1 in turn.

    git worktree add ../release d4dcf28
    python benchmarks/hard.py DATA ../release

With `--parts level` and a checkout of the last release, it checks that no fit has become slower.

Each fit has its own process. Its time leaves out imports, and the one compilation that an
installation needs, which is given apart. Errors are shares of the test runs' motion.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import Targets
from hard_problems import PROBLEMS, long_record, random_system, sampled

import quadkeras as qk

HERE = Path(__file__).parents[1]
targets = Targets()


def error(solution, test):
    given = [None] * len(test) if test.inputs is None else test.inputs
    runs = zip(test.states, test.times, given, strict=True)
    try:
        found = np.concatenate([solution.simulate(x[0], t, inputs=u) for x, t, u in runs])
    except qk.SimulationError:
        return np.inf
    truth = np.concatenate(test.states)
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth - truth.mean(axis=0)))


def from_truth(system):
    """The default estimator, from `system`, with no validator to hand that back."""
    from quadkeras.algorithms import Algorithm, MultipleShooting

    class FromTruth(Algorithm):
        def run(self, task, start):
            return MultipleShooting()._shoot(task, task.propose(system))

    return FromTruth()


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name, stability="auto", samples=None, true_start=False):
    hard = long_record(None, samples) if samples else PROBLEMS[name](args.data)
    solve, algorithm = qk.solve, from_truth(hard.truth) if true_start else None
    warnings.simplefilter("ignore")
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts anew
    before, start = memory("VmRSS"), time.perf_counter()
    problem = qk.Problem(hard.train, stability=stability, **hard.options)
    solution = solve(problem, algorithm, progress=False)
    seconds, added = time.perf_counter() - start, memory("VmHWM") - before
    found = {"seconds": seconds, "memory": added, "stability": solution.stability}
    return {**found, "kind": hard.kind, "error": error(solution, hard.test)}


@cache
def fitted(name, checkout=HERE, numba_cache=None, turn=0, **options):
    command = [
        sys.executable,
        __file__,
        args.data,
        checkout,
        "--alone",
        json.dumps([name, options]),
    ]
    env = {**os.environ, "PYTHONPATH": str(checkout)}
    env.update({"NUMBA_CACHE_DIR": numba_cache} if numba_cache else {})
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=env).stdout)


def first():
    with tempfile.TemporaryDirectory() as empty:
        cold = fitted("lynx_hare", numba_cache=empty)["seconds"]
    print(f"       the first fit of an installation: {cold:.1f} s for lynx_hare")


def release():
    ratios, worse = [], []
    for name in args.problems:
        new, old = fitted(name, turn=0), fitted(name, args.release)
        ratio = old["seconds"] / new["seconds"]
        least = 1 if new["kind"] == "easy" else 3 * (old["seconds"] > 30)
        ratios += [ratio] * (new["kind"] != "easy")
        worse += [name] * (new["error"] > 1.1 * old["error"])
        targets.check(
            f"{name} ({new['kind']}): {new['seconds']:.1f} s against {old['seconds']:.1f} s, "
            f"{ratio:.1f} times as quick{f' (at least {least})' * bool(least)}; error "
            f"{new['error']:.3g} against {old['error']:.3g}; {new['stability']}",
            ratio >= least,
        )
    mean = np.exp(np.log(ratios or [np.nan]).mean())
    targets.check(f"geometric mean of the hard ones: {mean:.1f} (at least 5)", mean >= 5)
    targets.check(f"errors more than 10% worse: {worse}", not worse)


def level():
    """Whether the fits are as quick as the checkout's, which is then the last release's."""
    ratios = []
    for name in args.problems:
        # The machine's speed drifts, so the two take turns, and the quickest of each counts.
        turns = [
            [fitted(name, each, turn=turn) for each in (HERE, args.release)] for turn in (0, 1)
        ]
        new, old = np.min([[fit["seconds"] for fit in pair] for pair in turns], axis=0)
        errors = " against ".join(f"{fit['error']:.3g}" for fit in turns[0])
        ratios.append(new / old)
        text = f"{name}: {new:.2f} s against {old:.2f} s (at most 1.1 times); error {errors}"
        targets.check(text, new <= 1.1 * old)
    mean = np.exp(np.log(ratios).mean())
    targets.check(f"geometric mean: {mean:.2f} times as long (at most 1.1)", mean <= 1.1)


def auto():
    for name in args.problems:
        kind = (chosen := fitted(name, turn=0))["stability"]
        # The machine's speed drifts, so close calls take turns, and the quickest of each counts.
        turns = []
        for turn in range(3 if chosen["seconds"] < 15 else 1):
            both = ({}, {"stability": kind})
            turns.append([fitted(name, turn=turn, **named)["seconds"] for named in both])
            if (ratio := np.divide(*np.min(turns, axis=0))) < 1.6:
                break
        targets.check(f"{name}: auto takes {ratio:.1f} times its class (at most 2)", ratio <= 2)


def growth():
    short, long = (fitted("long_record", samples=samples) for samples in (100_000, 1_000_000))
    for cost in ("seconds", "memory"):
        ratio = long[cost] / short[cost]
        targets.check(
            f"ten times the samples: {ratio:.1f} times the {cost} (at most 12)", ratio <= 12
        )


def truth():
    own = fitted("thirty_states", turn=0)["error"]
    best = fitted("thirty_states", stability="global", true_start=True)["error"]
    targets.check(
        f"thirty states: error {own:.3f}, {own / best:.1f} times that from the truth (at most 2)",
        own <= 2 * best,
    )


def passes():
    """One linearisation, against `JᵀJ` and the products that make `J`, at all cores' peak."""
    from quadkeras.algorithms.estimator.linearised import Linearised
    from quadkeras.algorithms.estimator.objective import Objective
    from quadkeras.fitting.runs import Run
    from quadkeras.fitting.windows import cut

    def quickest(job):
        return min(timeit.repeat(job, number=1, repeat=7))

    square = np.ones((2000, 2000))
    peak = len(square) ** 3 / quickest(lambda: square @ square)
    for n in (8, 14):
        system = random_system(n, np.random.default_rng(0))
        data = sampled(system, 8, np.linspace(0, 5, 250), 1.0)[0]
        objective = Objective(cut(list(map(Run, data.states, data.times)), 32, 64, 0.03))
        columns = np.arange(size := system.coefficients.size)
        errors = objective.reweigh(system, size)
        count, legs, each = objective.windows.steps.shape
        products = count * legs * n * size * (size / 2 + n + 4 * each)
        seconds = quickest(partial(Linearised, objective, system, columns, errors))
        ratio = seconds * peak / products
        targets.check(
            f"a pass at {n} states: {ratio:.1f} times its products (at most 3)", ratio <= 3
        )


PARTS = {part.__name__: part for part in (first, release, auto, growth, truth, passes)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", help="the folder that records.py describes")
parser.add_argument("release", type=Path, help="a checkout of d4dcf28, or of the last release")
parser.add_argument("--parts", nargs="+", choices=[*PARTS, "level"], default=list(PARTS))
parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
parser.add_argument("--alone", help=argparse.SUPPRESS)
args = parser.parse_args()
if args.alone:
    name, options = json.loads(args.alone)
    print(json.dumps(measure(name, **options)))
else:
    for part in args.parts:
        (PARTS | {"level": level})[part]()
    targets.finish()
