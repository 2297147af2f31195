"""Chaotic fields, randomly forced indices and onsets. Name parts to run only those.

forecasts   Kuramoto–Sivashinsky: the valid time, the proof and the largest Lyapunov exponent
speed       the same with the class named, beside opinf's own ridge search
optimum     the convex fits of 20 states, beside Clarabel's
statistics  Kolmogorov flow: the variance of drawn runs
enso        ten climate indices, which need --data
onsets      generated flows that leave a steady state, at each rank
"""

import argparse
import time
import warnings

import cvxpy as cp
import numpy as np
import onset_problems
import peers
import records
from common import Targets, timed_solve
from scipy import fft, sparse

import quadkeras as qk
from quadkeras.api.preparing import prepare
from quadkeras.examples.turbulence import kuramoto_sivashinsky_steps
from quadkeras.fitting import admm, dual, starts
from quadkeras.fitting.regression import Regression
from quadkeras.systems.lossless import triads

RANKS = (20, 24, 30)
ONSET_RANKS = (6, 10, 14, 17, 20, 24, 30)


def valid_time(simulate, data):
    """The median time over the test runs until the error reaches half the field's fluctuation."""
    limit = 0.5 * np.sqrt(np.concatenate(data.train.states).var(axis=0).sum())
    times = []
    for x, t in zip(data.test.states, data.test.times, strict=True):
        forecast = simulate(x[0], t)  # opinf's ends where it diverges.
        is_valid = np.linalg.norm(forecast - x[: len(forecast)], axis=1) <= limit
        times.append(t[min(np.append(is_valid, False).argmin(), len(t) - 1)])
    return float(np.median(times))


def true_exponent(length, start):
    """The full equation's largest, from 16 pairs of neighbouring runs over a time of 2000."""
    steps = kuramoto_sivashinsky_steps(length)
    v = fft.rfft(start[:16])
    gap = np.roll(v, 1, axis=0)
    growths = []
    for _ in range(210):
        gap *= 1e-6 / np.linalg.norm(gap, axis=1, keepdims=True)
        v, neighbour = steps.after(np.array([v, v + gap]), 80)
        gap = neighbour - v
        growths.append(np.log(np.linalg.norm(gap, axis=1) / 1e-6))
    return np.mean(growths[10:]) / 10


def forecasts(args, targets):
    data = qk.examples.kuramoto_sivashinsky(args.length, seed=args.seed)
    truth = true_exponent(args.length, np.array([x[0] for x in data.test.states]))
    for rank in RANKS:
        problem = qk.Problem(data.train, basis=qk.POD(rank), stability="bounded")
        solution, seconds = timed_solve(problem)
        valid = valid_time(solution.simulate, data)
        kind = solution.certificate.kind
        targets.check(
            f"rank {rank}: valid for {valid:.0f} (80), {kind}, {seconds:.0f} s",
            valid >= 80 and kind in ("global", "trapping", "guarded"),
        )
        (largest,) = solution.lyapunov_exponents(1)
        targets.check(
            f"rank {rank}: largest exponent {largest:.4f}, against {truth:.4f} (within 15%)",
            abs(largest / truth - 1) <= 0.15,
        )


def speed(args, targets):
    data = qk.examples.kuramoto_sivashinsky(args.length, seed=args.seed)
    for rank in RANKS:
        start = time.perf_counter()
        timed_solve(qk.Problem(data.train, basis=qk.POD(rank), stability="lossless"))
        ours = time.perf_counter() - start
        start = time.perf_counter()
        rom = peers.opinf_search(data.train, rank)
        theirs = time.perf_counter() - start
        valid = valid_time(lambda x, t, rom=rom: rom.predict(x, t).T, data)
        targets.check(
            f"rank {rank}: {ours:.1f} s, {ours / theirs:.2f} of opinf's {theirs:.1f} s (0.5); "
            f"opinf is valid for {valid:.0f}",
            ours <= theirs / 2,
        )


def by_clarabel(regression, constraints, frame):
    """The least loss of a lossless class, in a frame whose `Q` is the identity."""
    inside = regression.inside(frame)
    n, size = inside.moments.shape
    # Clarabel fails unless the unknowns are scaled.
    sizes = np.sqrt(inside.gram.diagonal())
    scaled = cp.Variable((n, size))
    triad = triads(n).ravel()
    sums = sparse.csr_array((np.ones(triad.size), (triad, np.arange(triad.size))))
    weights = sums.multiply(np.tile(1 / sizes[n + 1 :], n))
    weights = sparse.diags_array(1 / weights.sum(axis=1)) @ weights
    rules = [weights @ cp.vec(scaled[:, n + 1 :], order="C") == 0]
    rules += [scaled[:, 0] == 0] * constraints.equilibrium
    if constraints.damping == "definite":
        A = scaled[:, 1 : n + 1] @ np.diag(1 / sizes[1 : n + 1])
        rules.append((A + A.T) / 2 << -frame.least_damping(constraints) * np.eye(n))
    gram = cp.psd_wrap(inside.gram / np.outer(sizes, sizes))
    squares = sum(cp.quad_form(row, gram) for row in scaled)
    loss = squares - 2 * cp.sum(cp.multiply(scaled, inside.moments / sizes)) + inside.total
    return cp.Problem(cp.Minimize(loss), rules).solve(cp.CLARABEL)


def optimum(args, targets):
    data = qk.examples.kuramoto_sivashinsky(args.length, seed=args.seed)
    prepared = prepare(qk.Problem(data.train, basis=qk.POD(20)), prunes=False)
    regression = Regression.of(prepared.runs).with_ridge(1e-8)
    for name in ("lossless", "trapping", "global"):
        constraints = qk.layers.CLASSES[name].constraints
        frame = starts.plain_frames(regression, constraints, prepared.scaling.frame)[-1]
        best = by_clarabel(regression, constraints, frame)
        exact, iterated = (
            regression.loss(fit(regression, constraints, frame)) / best
            for fit in (dual.fit_dual, admm.fit_convex)
        )
        targets.check(
            f"{name}: {exact:.5f} times Clarabel's loss (1.001); ADMM has {iterated:.3g}",
            exact <= 1.001,
        )


def statistics(args, targets):
    data = qk.examples.kolmogorov(args.reynolds, seed=args.seed)
    solution, seconds = timed_solve(qk.Problem(data.train, basis=qk.POD(20), stability="bounded"))
    x, times = data.test.states[0], data.test.times[0]
    draws = solution.encode(solution.ensemble(x[:3], times, count=20)[:, 500:])
    variance = np.concatenate(draws).var(axis=0).sum()
    for name, runs in (("training", data.train), ("test", data.test)):
        ratio = variance / solution.encode(np.concatenate(runs.states)).var(axis=0).sum()
        targets.check(
            f"drawn runs have {ratio:.2f} times the variance of the {name} runs (0.8 to 1.25); "
            f"{solution.certificate.kind}, {seconds:.0f} s",
            0.8 <= ratio <= 1.25,
        )


def enso(args, targets):
    if not args.data:
        targets.check("ENSO: not measured, for want of --data", False)
        return
    train, test = np.split(records.enso(args.data), [384])
    solution, _ = timed_solve(qk.Problem.auto(qk.Trajectories(train, 1.0)))
    months = np.arange(12.0)
    windows = np.array([test[first : first + 12] for first in range(len(test) - 11)])
    pasts, futures = windows[:, :6], windows[:, 6:]

    mean = train.mean(axis=0)
    one_month = np.linalg.lstsq(train[:-1] - mean, train[1:] - mean)[0]
    linear = (pasts[:, -1] - mean) @ np.linalg.matrix_power(one_month, 6)
    ours, theirs = (
        np.corrcoef(forecast[:, 0], futures[:, -1, 0])[0, 1]
        for forecast in (solution.forecast(pasts, months)[:, -1], linear)
    )
    targets.check(
        f"six-month correlation {ours:.3f} (0.74, or the linear model's {theirs:.3f})",
        ours >= min(0.74, theirs),
    )
    long_runs = solution.ensemble(pasts[0], np.arange(1200.0), count=20)[:, 200:]
    ratio = long_runs[..., 0].var() / train[:, 0].var()
    targets.check(f"long-run variance {ratio:.2f} (0.7 to 1.4)", 0.7 <= ratio <= 1.4)
    draws = solution.ensemble(pasts, months)[:, :, 6:]
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    held = np.mean((low <= futures) & (futures <= high))
    targets.check(f"90% bands hold {held:.0%} (80% to 97%)", 0.8 <= held <= 0.97)


def onsets(args, targets):
    for name, make in onset_problems.FAMILIES.items():
        train, test = make(args.seed)
        x, times = test.states[0], test.times[0]
        errors = []
        for rank in ONSET_RANKS:
            solution, seconds = timed_solve(qk.Problem(train, basis=qk.POD(rank)))
            errors.append(records.rmse(solution.simulate(x[0], times), x) / x.std())
            print(f"       {name}, rank {rank}: {errors[-1]:.2g}, {seconds:.0f} s", flush=True)
        worst = np.max(errors / np.minimum.accumulate(errors))
        targets.check(f"{name}: at worst {worst:.2g} times a smaller rank's error (2)", worst <= 2)


PARTS = {part.__name__: part for part in (forecasts, speed, optimum, statistics, enso, onsets)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="by default all")
    parser.add_argument("--data", help="the folder of the public records")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--length", type=float, default=22.0)
    parser.add_argument("--reynolds", type=float, default=40.0)
    arguments = parser.parse_args()
    checks = Targets()
    with warnings.catch_warnings(action="ignore"):
        for part in arguments.parts or PARTS:
            PARTS[part](arguments, checks)
    checks.finish()
