"""Are the bands, the error bars and the warnings honest, on generated plants under real noise?

The parts:
    right   plants that a quadratic model can be: bands, intervals, and false warnings
    wrong   plants with a fault: missed warnings, and the cause that is named
    advice  whether following the advice of a warning helps
    time    beside another checkout, on clean and on noisy data, and by the record's length

Each seed gives a plant of each family under each kind of noise. Seeds below 100 served for
development.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import Targets, timed_solve
from noise_problems import FAMILIES, FAULTS, NOISES, make_case
from scipy.signal import lfilter

import quadkeras as qk

PARTS = ("right", "wrong", "advice", "time")
PAST = 100
FORECASTS = 8
DIVERGED = 1e9  # where a draw is taken to be once it has diverged
# Warnings about the proof say nothing of the fit. Every other one counts.
OF_THE_PROOF = re.compile("proof is only local|proven basin|No guarantee fits|could be proven")
CAUSES = {
    "nonlinear": "not a quadratic one",
    "missing state": "states are missing",
    "dead time": "act late",
}


def fitted(case, **options):
    """The solution, and its warnings about the fit."""
    solution, _ = timed_solve(qk.Problem(case.training, **options))
    return solution, [text for text in solution.warnings if not OF_THE_PROOF.search(text)]


def forecasts(case, solution):
    """On later data: the share in the 90% band, and its width and error over the true plant's."""
    rng = np.random.default_rng(0)
    length = PAST + case.horizon
    times = case.plant.dt * np.arange(length)
    unit = case.readings.std(axis=0)
    firsts = np.linspace(case.samples, len(case.readings) - length, FORECASTS).astype(int)
    inside, widths, errors = [], [], []
    for seed, first in enumerate(firsts):
        past, later = np.split(case.readings[first : first + length], [PAST])
        inputs = case.inputs[first : first + length] if case.inputs.size else None
        try:
            ours = solution.ensemble(past, times, inputs=inputs, seed=seed)[:, PAST:]
        except qk.SimulationError:  # The band is then no use, and holds nothing.
            ours = np.full((1, *later.shape), np.nan)
        ours = np.nan_to_num(ours, nan=DIVERGED)
        true = case.true_ensemble(first, PAST, rng)
        bands = [np.quantile(draws, [0.05, 0.5, 0.95], axis=0) for draws in (ours, true)]
        low, _, high = bands[0]
        inside.append(np.mean((low <= later) & (later <= high)))
        widths.append([np.mean((high - low) / unit) for low, _, high in bands])
        errors.append([np.mean(((middle - later) / unit) ** 2) for _, middle, _ in bands])
    return {
        "inside": np.mean(inside),
        "width": np.divide(*np.mean(widths, axis=0)),
        "error": np.sqrt(np.divide(*np.mean(errors, axis=0))),
    }


def right_case(key):
    case = make_case(*key)
    solution, said = fitted(case)
    plant = case.plant
    truth = np.hstack([qk.QuadraticSystem(plant.A, plant.H, plant.B).coefficients, plant.G])
    held = abs(solution.system.coefficients - truth) <= 1.96 * solution.standard_errors
    return {
        **forecasts(case, solution),
        "held": held.mean(),
        "kinds": solution.summary()["noise_kinds"],
        "proof": solution.certificate.kind,
        "said": said,
    }


def wrong_case(key, advised=False):
    case = make_case(*key)
    solution, said = fitted(case)
    result = {**forecasts(case, solution), "said": said}
    if advised and any('hidden="auto"' in text for text in said):
        result["advised"] = forecasts(case, fitted(case, hidden="auto")[0])["error"]
    return result


def quietly(measure, key):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return measure(key)


def measured(measure, keys):
    """The result for each key, from several processes."""
    results = {}
    with ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool:
        for key, result in zip(keys, pool.map(partial(quietly, measure), keys), strict=True):
            results[key] = result
            if args.each:
                shown = {k: round(v, 2) if isinstance(v, float) else v for k, v in result.items()}
                print("      ", *key, json.dumps(shown, ensure_ascii=False), flush=True)
    return results


def right():
    results = measured(right_case, [(f, n, s) for s, n, f in product(seeds, NOISES, FAMILIES)])
    for noise in NOISES:
        own = [result for key, result in results.items() if key[1] == noise]
        inside = np.mean([result["inside"] for result in own])
        width = np.exp(np.mean([np.log(result["width"] + 1e-300) for result in own]))
        held = np.mean([result["held"] for result in own])
        chosen = np.mean([set(result["kinds"] or ()) == {"white", noise} for result in own])
        print(f"       {noise}: just that noise is chosen for {chosen:.0%} of {len(own)} plants")
        targets.check(
            f"{noise}: 90% bands hold {inside:.1%} (85% to 95%), "
            f"at {width:.2f} times the true width (1.3)",
            0.85 <= inside <= 0.95 and width <= 1.3,
        )
        targets.check(f"{noise}: 95% intervals hold {held:.1%} (88%)", held >= 0.88)
    blamed = sum(bool(result["said"]) for result in results.values())
    text = f"{blamed} of {len(results)} right models get a warning (1 in 20)"
    targets.check(text, 20 * blamed <= len(results))


def faulty_keys():
    """A plant of each family with each fault, for each seed. The kinds of noise take turns."""
    keys = []
    for seed, fault, family in product(seeds, FAULTS, FAMILIES):
        if (fault, family) != ("dead time", "chaotic"):  # It has no inputs.
            keys.append((family, NOISES[len(keys) % len(NOISES)], seed, fault))
    return keys


def wrong():
    results = measured(wrong_case, faulty_keys())
    bad = [result for result in results.values() if not result["error"] < 2]
    silent = sum(not result["said"] for result in bad)
    text = f"{silent} of {len(bad)} models that err twice as much as the truth get no warning"
    targets.check(f"{text} (1 in 20)", 20 * silent <= len(bad))
    named = {fault: [] for fault in FAULTS}
    for (*_, fault), result in results.items():
        if result["said"]:
            named[fault].append(any(CAUSES[fault] in text for text in result["said"]))
    for fault, hits in named.items():
        print(f"       {fault}: named in {sum(hits)} of {len(hits)} warned models")
    hits = [hit for of_fault in named.values() for hit in of_fault]
    targets.check(f"{np.mean(hits):.0%} of warnings name the cause (80%)", np.mean(hits) >= 0.8)


def advice():
    results = measured(partial(wrong_case, advised=True), faulty_keys())
    for fault in FAULTS:
        own = [each for key, each in results.items() if key[3] == fault and "advised" in each]
        ratios = np.array([each["advised"] / each["error"] for each in own])
        targets.check(
            f"{fault}: the advice helps {np.sum(ratios < 1)} of {len(own)} models, "
            f"and leaves a median of {np.median(ratios):.2f} of the error",
            np.median(ratios) < 1,
        )


def seconds_alone():
    """Print the times of the fits, as a process of either checkout takes them."""
    times = {"clean": [], "noisy": []}
    for seed, noise, family in product([0, *seeds], (None, *NOISES), FAMILIES):
        if seed == 0 and (family, noise) not in (("stable", None), ("loop", "load")):
            continue
        _, seconds = timed_solve(qk.Problem(make_case(family, noise, seed, later=0).training))
        if seed:  # The first fits load the compiled loops.
            times["noisy" if noise else "clean"].append(seconds)
    print(json.dumps(times))


def long_record(samples):
    """A disturbed first-order plant, which is quick to make at any length."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, samples // 20), 20)
    x = lfilter([0, 0.1], [1, -0.9], u + 0.2 * rng.standard_normal(samples))
    y = x + 0.01 * rng.standard_normal(samples)
    return qk.Trajectories(y[:, None], 0.1, inputs=u, interpolation="hold")


def time():
    def of(checkout):
        command = [sys.executable, __file__, "--alone", "--seeds", *map(str, args.seeds)]
        env = {**os.environ, "PYTHONPATH": str(checkout)}
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=env)
        return json.loads(done.stdout)

    theirs = of(args.release)
    ours = of(Path(__file__).resolve().parents[1])
    for kind, limit in (("clean", 1), ("noisy", 2)):
        ratio = sum(ours[kind]) / sum(theirs[kind])
        worst = max(np.divide(ours[kind], theirs[kind]))
        text = f"{len(ours[kind])} {kind} fits take {ratio:.2f} times as long in all ({limit})"
        targets.check(f"{text}, and the worst {worst:.1f} times", ratio <= limit)
    _, *seconds = (timed_solve(qk.Problem(long_record(10**power)))[1] for power in (3, 4, 5, 6))
    growth = max(np.divide(seconds[1:], seconds[:-1]))
    text = ", ".join(f"{each:.1f} s" for each in seconds)
    targets.check(f"10⁴, 10⁵ and 10⁶ samples take {text} (at most linear)", growth <= 10)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:2])
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 110), metavar=("FIRST", "END"))
    parser.add_argument("--release", help="the checkout that the part `time` compares with")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--each", action="store_true", help="print each problem's figures")
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    seeds = range(*args.seeds)
    if args.alone:
        sys.exit(seconds_alone())
    if "time" in args.parts and not args.release:
        parser.error("the part `time` needs --release")
    targets = Targets()
    for part in args.parts:
        globals()[part]()
    targets.finish()
