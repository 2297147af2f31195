"""Fitting and simulating, timed beside opinf, PySINDy, SciPy and the paper's protocol.

Name parts to run only those. The part `wake` needs `--wake` with the file that wake.py names.
"""

import argparse
import subprocess
import sys
import time
from functools import cache, partial

import numpy as np
import peers
from common import Targets, forecast_error, relative

import quadkeras as qk

# Every solver gets the loosest of these tolerances that reaches one and the same accuracy.
TOLERANCES, ACCURACY = 10.0 ** -np.arange(3, 12.1, 0.5), 1e-6
PROTOCOL_STEPS, TIMED_STEPS = 12_000, 500
STABILITIES = ("trapping", "auto")
targets = Targets()


def race(*jobs, rounds=5):
    """For each job, its last result and its median seconds. They take turns, to share any noise."""
    seconds, results = np.empty((rounds, len(jobs))), [None] * len(jobs)
    for turn, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        results[k] = jobs[k]()
        seconds[turn, k] = time.perf_counter() - start
    return list(zip(results, np.median(seconds, axis=0), strict=True))


def solve(data, seed=0, **options):
    return qk.solve(qk.Problem(data, **options), seed=seed, progress=False)


@cache
def burgers_data():
    return qk.examples.burgers_dirichlet(10)


def imports():
    def fresh(*arguments):
        command = [sys.executable, "-X", "importtime", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    for arguments, status in ((["--help"], 0), (["fit", __file__, "-o", "never.keras"], 2)):
        [(done, seconds)] = race(partial(fresh, "-m", "quadkeras", *arguments), rounds=3)
        targets.check(
            f"quadkeras {arguments[0]}{', refused' * bool(status)}: {seconds:.2f} s, no TensorFlow",
            done.returncode == status and "tensorflow" not in done.stderr,
        )
    for code in ("from quadkeras import solve", "import opinf", "import pysindy"):
        print(f"       {code}: {race(partial(fresh, '-c', code), rounds=3)[0][1]:.1f} s")


def burgers():
    data = burgers_data()
    basis = qk.POD(20).fit(data.train)
    reduced = qk.Trajectories([basis.encode(x) for x in data.train.states], data.train.times)
    (auto, ours), (rom, theirs), (_, inner) = race(
        partial(solve, data.train, basis=qk.POD(20)),
        partial(peers.opinf_search, data.train, 20),
        partial(peers.opinf_search, reduced),
    )
    runs = zip(data.test.states, data.test.times, strict=True)
    error = forecast_error(auto, data.test)
    peer_error = np.mean([relative(rom.predict(x[0], t).T, x) for x, t in runs])
    targets.check(
        f"Burgers: {ours:.2f} s, error {error:.2e}, {auto.certificate.kind}; opinf {theirs:.2f} s, "
        f"or {inner:.2f} s without its POD, error {peer_error:.2e}",
        ours <= inner and error < peer_error,
    )
    if not args.no_protocol:
        slow = kronecker_protocol(reduced)
        targets.check(
            f"the protocol in Kronecker form: {slow:.0f} s, {slow / ours:.0f} times as long "
            "(at least 100)",
            slow >= 100 * ours,
        )


def kronecker_protocol(data):
    """The seconds for the paper's protocol, scaled up from its first steps. Tracing counts once."""
    import keras
    from adam_step import Kronecker, step_times

    model = Kronecker(data.n_states)
    model.compile(optimizer="adam", loss=keras.losses.MeanSquaredError(dtype="float64"))
    start = time.perf_counter()
    steps = step_times(model, data.windows(batch_size=10**6), TIMED_STEPS)
    return (
        time.perf_counter() - start + (PROTOCOL_STEPS - TIMED_STEPS) * np.median(steps, axis=0)[0]
    )


def wake():
    if args.wake is None:
        print("       the wake is left out: give --wake FILE")
        return
    data = qk.read(args.wake)
    x, t = data.states[0], data.times[0]
    train, test = qk.Trajectories(x[:1800], t[:1800]), qk.Trajectories(x[1800:], t[1800:])
    # The three take turns, since the machine's speed drifts.
    peer_runs, *our_runs = zip(
        *(
            race(
                partial(peers.trapping_sr3, x[:1800], t[:1800]),
                *(partial(solve, train, seed, stability=stability) for stability in STABILITIES),
                rounds=1,
            )
            for seed in range(args.seeds)
        ),
        strict=True,
    )
    theirs = np.median([seconds for _, seconds in peer_runs])
    peer_error = relative(peer_runs[0][0].simulate(x[1800], t[1800:]), x[1800:])
    print(f"       TrappingSR3: {theirs:.0f} s, error {peer_error:.2f}")
    for stability, fits in zip(STABILITIES, our_runs, strict=True):
        errors = [forecast_error(solution, test) for solution, _ in fits]
        ours = np.median([seconds for _, seconds in fits])
        targets.check(
            f"wake, {stability}, {args.seeds} seeds: {ours:.1f} s, {theirs / ours:.1f} times "
            f"faster (at least 4); errors {np.round(errors, 4)} (at most 0.02); "
            f"{sorted({solution.certificate.kind for solution, _ in fits})}",
            4 * ours <= theirs and max(errors) <= 0.02,
        )


@cache
def systems():
    """Named systems, each with 1000 starts and its times."""
    rng, data = np.random.default_rng(0), burgers_data()
    solution = solve(data.train, basis=qk.POD(20), stability="global")
    known = solution.encode(np.array([x[0] for x in data.train.states]))
    mixed = known[rng.integers(len(known), size=1000)] * rng.uniform(0.5, 1.5, (1000, 1))
    lorenz, mhd = qk.examples.lorenz().system, qk.examples.mhd().system
    return {
        "Lorenz": (lorenz, rng.normal([0, 0, 25], 8, (1000, 3)), np.linspace(0, 5, 500)),
        "MHD": (mhd, rng.uniform(-0.5, 0.5, (1000, 6)), np.linspace(0, 10, 500)),
        "Burgers, rank 20": (solution.system, mixed, data.train.times[0]),
    }


def tuned(simulate, truth):
    """`simulate` at the loosest tolerance that reaches `ACCURACY` on the first starts."""
    for rtol in TOLERANCES:
        if relative(simulate(len(truth), rtol), truth) <= ACCURACY:
            break
    return partial(simulate, rtol=rtol)


def simulation(label, system, starts, times, peer, count, least):
    """Race `simulate` on `count` starts against the quickest of SciPy's methods in `peer`."""
    few = min(count, 50)
    truth = peers.scipy_loop(system, starts[:few], times, method="DOP853", rtol=1e-13, atol=1e-15)

    def own(count, rtol):
        return system.simulate(starts[:count], times, rtol=rtol)

    def other(method, count, rtol):
        return peer(starts[:count], times, method=method, rtol=rtol, atol=1e-3 * rtol)

    methods = ("RK45", "DOP853", "LSODA")
    (found, ours), *rivals = race(
        partial(tuned(own, truth), count),
        *(partial(tuned(partial(other, method), truth), few) for method in methods),
    )
    best = int(np.argmin([seconds for _, seconds in rivals]))
    theirs, default = rivals[best][1] * count / few, rivals[0][1] * count / few
    error = relative(found[:few], truth)
    targets.check(
        f"{label}: {1e3 * ours:.1f} ms, error {error:.0e}; with {methods[best]} {1e3 * theirs:.1f} "
        f"ms, error {relative(rivals[best][0], truth):.0e}: {theirs / ours:.1f} times faster "
        f"(at least {least}), and {default / ours:.1f} times the default RK45",
        theirs >= least * ours and error <= 2 * ACCURACY,
    )


def one():
    for name, (system, starts, times) in systems().items():
        model = peers.opinf_model(system)

        def predict(starts, times, model=model, **options):
            return model.predict(starts[0], times, **options).T[None]

        simulation(f"{name}, one start against opinf", system, starts, times, predict, 1, 1)


def many():
    for name, (system, starts, times) in systems().items():
        loop = partial(peers.scipy_loop, system)
        simulation(f"{name}, 1000 starts against solve_ivp", system, starts, times, loop, 1000, 20)


PARTS = {part.__name__: part for part in (imports, burgers, wake, one, many)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(PARTS))
parser.add_argument("--wake", metavar="FILE")
parser.add_argument("--seeds", type=int, default=5, help="for the wake")
parser.add_argument("--no-protocol", action="store_true", help="skip the slow Kronecker form")
args = parser.parse_args()
if unknown := set(args.names) - set(PARTS):
    parser.error(f"unknown: {', '.join(unknown)}")
qk.solve  # noqa: B018 (imports TensorFlow, whose time is given apart)
for name in args.names or PARTS:
    PARTS[name]()
targets.finish()
