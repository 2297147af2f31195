"""The guard, on the quadratic chaotic flows of the dysts package and on Burgers' equation.

python benchmarks/guard.py [--cache FOLDER] [--no-fit] [burgers | flows | a flow's name ...]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import Targets, qk
from flows import fitted, noisy_run, quadratic_flows

STARTS = 4
targets = Targets()


def simulated(solution, x0, times, rtol=1e-6):
    """The path, and whether it met the guard."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = solution.simulate(x0, times, rtol=rtol)
    return x, any("met the guard" in str(each.message) for each in caught)


def far_starts(proof, x, factor):
    """Starts in random directions, `factor` times as far out in `V` as the farthest sample."""
    rays = np.random.default_rng(factor).normal(size=(STARTS, len(proof.center)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    rays = np.linalg.solve(np.linalg.cholesky(proof.Q).T, rays.T).T
    return proof.center + factor * np.sqrt(proof.V(x).max()) * rays


def fate(solution, start, period, periods):
    """Whether the path stays bounded, and whether it is inside in the second half."""
    proof, times = solution.certificate, np.linspace(0, periods * period, 30 * periods + 1)
    try:
        V = proof.V(simulated(solution, start, times, 1e-4)[0])
    except qk.SimulationError:
        return False, False
    allowed = np.maximum(V[0] * np.exp(-2 * proof.decay_rate * times), proof.level)
    return (1.01 * allowed >= V).all(), V[len(V) // 2 :].max() <= proof.guard.inner


def cost(guarded, plain, x0, times):
    """The ratio of the least processor times in two alternating runs; NaN if the guard acts."""
    seconds = np.zeros((2, 2))
    for i, j in np.ndindex(seconds.shape):
        begin = time.process_time()
        if simulated((guarded, plain)[j], x0, times, 1e-9)[1]:
            return np.nan
        seconds[i, j] = time.process_time() - begin
    return seconds[:, 0].min() / seconds[:, 1].min()


def flow(name, system, start, period, cache):
    data = noisy_run(system, start, period)
    is_fitted, x = not args.no_fit or (cache / f"{name}.keras").exists(), data.states[0]
    guarded = qk.guard(fitted(name, data, cache) if is_fitted else system, data)
    plain = qk.Solution(guarded.model.with_guard(None))
    proof, (low, high) = guarded.certificate, guarded.bounds
    near, far = (
        np.array([fate(guarded, x0, period, periods) for x0 in far_starts(proof, x, factor)])
        for factor, periods in ((5, 40), (1000, 12))
    )
    idle = not simulated(guarded, x[len(x) // 2], [0, 100 * period])[1]
    times = data.times[0][:300]
    row = {
        "fitted": is_fitted,
        "proven": proof.kind == "guarded" and proof.basin_level == np.inf,
        "idle": idle,
        "bounded": near[:, 0].sum() + far[:, 0].sum(),
        "back": near[:, 1].sum(),
        "box": np.median((high - low) / np.ptp(x, axis=0)),
        "cost": cost(guarded, plain, x[len(x) // 2], times) if idle else np.nan,
        "batch": cost(guarded, plain, x[::20], times[:100]) if idle else np.nan,
    }
    print(f"{name:18}", *(f"{key} {value:.3g}" for key, value in row.items()), flush=True)
    return row


def flows(names, cache):
    rows = [flow(*each, cache) for each in quadratic_flows() if {"flows", each[0]} & set(names)]
    found, count = {key: np.array([row[key] for row in rows]) for key in rows[0]}, len(rows)
    proven, idle, bounded, back = (found[k].sum() for k in ("proven", "idle", "bounded", "back"))
    box, starts = np.median(found["box"]), STARTS * count
    print(f"{found['fitted'].sum()} of the {count} models are fitted, and the rest true equations")
    targets.check(f"{proven} of {count} have a proof for every start (all)", proven == count)
    targets.check(f"idle over 100 periods on {idle} (all but 5)", idle >= count - 5)
    targets.check(f"{bounded} of {2 * starts} far starts stay bounded (all)", bounded == 2 * starts)
    targets.check(f"{back} of {starts} come back and stay (9 in 10)", back >= 0.9 * starts)
    targets.check(f"the box is {box:.2f} times the data's range (at most 3.5)", box <= 3.5)
    for key, what in (("cost", "one start"), ("batch", "100 starts")):
        ratio = np.nanmedian(found[key])
        targets.check(f"a simulation of {what} costs {ratio:.2f} times (at most 1.2)", ratio <= 1.2)


def burgers():
    example = qk.examples.burgers_neumann()
    train, test = example.train, example.test
    plain = qk.solve(qk.Problem(train, stability="local", basis=qk.POD(20)), progress=False)
    guarded, coverage = qk.guard(plain, train), plain.summary()["basin_coverage"]
    before, after, (low, high) = plain.error(test), guarded.error(test), guarded.bounds
    targets.check(
        f"Burgers, Neumann: {plain.certificate.kind}, for {coverage:.0%} of the data, error "
        f"{before:.3e}; {guarded.certificate.kind}, error {after:.3e}, within "
        f"[{low.min():.3g}, {high.max():.3g}] for data within "
        f"[{np.min(train.states):.3g}, {np.max(train.states):.3g}]",
        guarded.certificate.kind == "guarded" and after <= 1.01 * before,
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=["burgers", "flows"])
parser.add_argument("--cache", type=Path, help="a folder that keeps the fits")
parser.add_argument("--no-fit", action="store_true", help="take true equations where none is kept")
args = parser.parse_args()
if "burgers" in args.names:
    burgers()
if set(args.names) - {"burgers"}:
    with tempfile.TemporaryDirectory() as scratch:
        flows(args.names, args.cache or Path(scratch))
targets.finish()
