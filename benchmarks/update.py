"""`solution.update` beside a fresh fit of the same data, on generated problems of every kind.

    python benchmarks/update.py [--seeds FROM TO] [FAMILY ...]

The earlier model has 60% of the data, and is saved and loaded. Errors are shares of the test runs'
motion.
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import equations
import generated_rigs
import hard_problems
import numpy as np
from common import Targets, qk, timed_solve
from honesty_problems import grid
from rules_problems import Trial, fronts, noisy_plant, onset, oscillator, predation
from scipy.stats import gmean

EARLIER_SHARE = 0.6
# Errors below this count as equal.
EXACT = 1e-4


def random_system(n, runs, noise, seed):
    system = hard_problems.random_system(n, np.random.default_rng([n, seed]))
    return Trial(*hard_problems.sampled(system, runs, grid(60, 0.1), 1.0, noise))


def burgers(rank, seed):
    experiment = qk.examples.burgers_dirichlet(10)
    order = np.random.default_rng(seed).permutation(len(experiment.train))
    return Trial(experiment.train[order], experiment.test, {"basis": qk.POD(rank)})


def rig(family, seed, **options):
    record = generated_rigs.draw(family, seed, samples=1200)
    return Trial(record.train, record.test, options, record.past)


def known_equations(family, seed):
    """The training run is also the test run, so this compares fits and not forecasts."""
    problem, _ = equations.FAMILIES[family].draw(seed)
    return Trial(problem.data, problem.data, {"equations": problem.equations}, past=50)


def with_options(make, seed, **options):
    return replace(make(seed), options=options)


chaos = partial(noisy_plant, "chaotic", "white")
prey = partial(predation, runs=5, samples=60, noise=0.03)
ALL_OF_A_RIG = {"hidden": "auto", "terms": "auto", "stability": "bounded"}
FAMILIES = {
    "clean": partial(random_system, 5, 10, 0.0),
    "noisy": partial(random_system, 5, 10, 0.03),
    "wide": partial(random_system, 16, 30, 0.01),
    "chaos": chaos,
    "coloured": partial(noisy_plant, "stable", "coloured"),
    "disturbed": partial(noisy_plant, "oscillating", "disturbances"),
    "onset": partial(onset, rank=7, noise=0.0),
    "fronts": lambda seed: fronts(2.6 + 0.1 * (seed % 5), 6 + seed % 7, 8),
    "burgers": partial(burgers, 14),
    "positive": partial(with_options, prey, stability="positive"),
    "sparse": partial(with_options, chaos, sparse=True),
    "terms": partial(with_options, partial(oscillator, noise=0.02, zero=0.0), terms="auto"),
    "pendulum": partial(known_equations, "pendulum"),
    "friction": partial(known_equations, "friction"),
    "hidden": partial(rig, "bilinear", hidden="auto"),
    "linear-rig": partial(rig, "several", **ALL_OF_A_RIG),
    "hammerstein": partial(rig, "hammerstein", **ALL_OF_A_RIG),
    "wiener": partial(rig, "wiener", **ALL_OF_A_RIG),
}


def earlier_data(data):
    """Return the first of many runs, or the beginning of each of a few."""
    if len(data) >= 5:
        return data[: round(EARLIER_SHARE * len(data))]
    ends = [round(EARLIER_SHARE * len(times)) for times in data.times]
    return qk.Trajectories(
        [x[:end] for x, end in zip(data.states, ends, strict=True)],
        [times[:end] for times, end in zip(data.times, ends, strict=True)],
        inputs=data.inputs and list(data.inputs),
        interpolation=data.interpolation,
        names=data.names,
        input_names=data.input_names,
    )


def compared(name, seed, folder):
    """Print one problem's figures, and return the update's time and error over a fresh fit's."""
    trial = FAMILIES[name](seed)
    first, _ = timed_solve(qk.Problem(earlier_data(trial.train), **trial.options))
    first.save(folder / "first.keras")
    first = qk.load(folder / "first.keras")

    start = time.perf_counter()
    fresh, _ = timed_solve(qk.Problem(trial.train, **trial.options))
    middle = time.perf_counter()
    updated = first.update(trial.train, progress=False)
    seconds = time.perf_counter() - middle

    with warnings.catch_warnings(action="ignore"):
        before, after, best = map(trial.error, (first, updated, fresh))
    ratios = seconds / (middle - start), max(after, EXACT) / max(best, EXACT)
    print(
        f"{name}, seed {seed}: {seconds:.2f} s, {ratios[0]:.2f} of a fresh fit's; error "
        f"{before:.2g} before, {after:.2g} after, {best:.2g} afresh; {updated.certificate.kind}, "
        f"{len(updated.warnings)} warnings against {fresh.certificate.kind}, {len(fresh.warnings)}",
        flush=True,
    )
    return *ratios, middle - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=", ".join(FAMILIES))
    parser.add_argument("--seeds", type=int, nargs=2, default=(200, 203), metavar=("FROM", "TO"))
    args = parser.parse_args()

    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in args.families or FAMILIES:
            results[name] = [compared(name, seed, Path(folder)) for seed in range(*args.seeds)]
    for name, rows in results.items():
        times, errors, seconds = gmean(rows)
        print(f"{name}: time {times:.2f} of {seconds:.1f} s, error {errors:.2f}")

    times, errors, _ = np.concatenate(list(results.values())).T
    targets = Targets()
    targets.check(
        f"time over a fresh fit's: {gmean(times):.2f} in the geometric mean (at most 1/3), and "
        f"within that in {np.sum(times <= 1 / 3)} of {len(times)}",
        gmean(times) <= 1 / 3,
    )
    targets.check(
        f"error over a fresh fit's: {gmean(errors):.2f} in the geometric mean (at most 1.1), "
        f"{np.median(errors):.2f} in the median and {errors.max():.2f} at worst",
        gmean(errors) <= 1.1,
    )
    targets.finish()


if __name__ == "__main__":
    main()
