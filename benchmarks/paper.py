"""The paper's experiments, by the default, by `Adam()` and by the paper's protocol.

Name experiments to run only those. `--default-only` leaves out the last two, which are slow.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
from common import Targets, floor, forecast_error, relative, timed_solve

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, RollOut, paper_protocol

# The paper's weight is on an unsquared norm, so it has no exact counterpart here.
PENALTY = 1e-3
FIGURES = Path(__file__).parents[1] / "docs" / "figures"
targets = Targets()


def surrogate(label, data, stability, basis, algorithm=None):
    """The solution, its test error, the floor, and a line that reports them."""
    problem = qk.Problem(data.train, stability=stability, basis=basis)
    solution, seconds = timed_solve(problem, algorithm)
    error, least = forecast_error(solution, data.test), floor(solution, data.test)
    line = (
        f"{label}, {stability}: error {error:.2e}, {error / least:.2f} × floor {least:.2e}, "
        f"proof {solution.certificate.kind}, {seconds:.0f} s"
    )
    return solution, error, least, line


def by_adam(label, data, stability, basis):
    if not args.default_only:
        line = surrogate(label, data, stability, basis, Adam(l1=PENALTY))[3]
        print(f"       Adam(): {line}", flush=True)


def dirichlet():
    for amplitude in (1, 10):
        data, label = qk.examples.burgers_dirichlet(amplitude), f"Dirichlet ×{amplitude}, rank 20"
        _, error, least, line = surrogate(label, data, "global", qk.POD(20))
        targets.check(f"{line} (at most 1.1 times)", error <= 1.1 * least)
        by_adam(label, data, "global", qk.POD(20))


def ranks():
    data, sweep, errors, floors = qk.examples.burgers_dirichlet(10), range(16, 31, 2), [], []
    for rank in sweep:
        _, error, least, line = surrogate(
            f"Dirichlet ×10, rank {rank}", data, "global", qk.POD(rank)
        )
        targets.check(f"{line} (at most 1.5 times)", error <= 1.5 * least)
        errors.append(error)
        floors.append(least)
    figure = qk.plots.error_by_rank(sweep, {"global": errors}, floor=floors)
    figure.savefig(FIGURES / "error_by_rank.png", dpi=80)


def penalties():
    data, ridges, errors = qk.examples.burgers_dirichlet(10), 10.0 ** np.arange(-14, -1, 2), {}
    for stability, ridge in itertools.product(("none", "local", "global"), ridges):
        label = f"ridge {ridge:g}"
        _, error, least, line = surrogate(label, data, stability, qk.POD(20), ConvexStart(ridge))
        errors.setdefault(stability, []).append(error)
        print(f"       {line}", flush=True)
    figure = qk.plots.error_by_penalty(ridges, errors, floor=least)
    figure.savefig(FIGURES / "error_by_penalty.png", dpi=80)


def neumann():
    data, label, basis = qk.examples.burgers_neumann(), "Neumann, rank 20", qk.POD(20)
    solution, error, _, line = surrogate(label, data, "local", basis)
    targets.check(f"{line} (at most 2e-4)", error <= 2e-4 and solution.certificate.kind == "local")
    by_adam(label, data, "local", basis)
    solution, *_, line = surrogate(label, data, "global", basis)
    targets.check(f"{line}; warns", any("does not fit" in note for note in solution.warnings))
    solution, *_, line = surrogate(label, data, "auto", basis)
    targets.check(f"{line}; picks {solution.stability}", solution.stability != "global")


def lifted(rank):
    return qk.Shift(1.0) >> qk.Lift(power=2, factor=0.5) >> qk.POD(rank)


def chafee():
    data = qk.examples.chafee_infante(1e-3)
    for rank in (7, 9):
        _, error, least, line = surrogate(
            f"Chafee–Infante, rank {rank}", data, "local", lifted(rank)
        )
        targets.check(f"{line} (at most 1.2 times)", error <= 1.2 * least)
        _, error, _, line = surrogate(f"Chafee–Infante, rank {rank}", data, "global", lifted(rank))
        targets.check(f"{line} (at most 4e-3)", error <= 4e-3)
    for stability in ("local", "global"):
        by_adam("Chafee–Infante, rank 7", data, stability, lifted(7))


def stiff():
    data, label = qk.examples.chafee_infante(), "Chafee–Infante as printed, rank 5"
    _, error, _, line = surrogate(label, data, "local", lifted(5))
    targets.check(f"{line} (at most 1e-2)", error <= 1e-2)
    by_adam(label, data, "local", lifted(5))


def pruned(data, stability, adam):
    """A fit pruned by the callback, whether its terms are the true ones, and a line on it."""
    gentle = Adam(1500, rates=(1e-6, 1e-3), period=1500, window=10, threshold=0.1)
    algorithm = Adam(threshold=0.1) if adam else ConvexStart() >> RollOut() >> gentle
    solution, seconds = timed_solve(qk.Problem(data.train, stability=stability), algorithm)
    found, true = solution.system.coefficients, data.system.coefficients
    line = (
        f"{stability}: {np.count_nonzero(found)} terms for {np.count_nonzero(true)}, coefficient "
        f"error {relative(found, true):.1e}, proof {solution.certificate.kind}, {seconds:.0f} s"
    )
    return solution, bool(((found != 0) == (true != 0)).all()), line


def fates(solution, data):
    """For each test start, whether the model ends on the attractor, elsewhere, or diverges."""
    attractor, results = data.train.states[0], []
    for x in data.test.states:
        try:
            end = solution.simulate(x[0], np.linspace(0, 100, 1000))[200:]
        except qk.SimulationError:
            results.append("diverges")
            continue
        gap = np.linalg.norm(end[:, None] - attractor, axis=-1).min(axis=1).mean()
        spread = end.std(axis=0) / attractor.std(axis=0)
        near = gap < 0.1 * np.linalg.norm(attractor.std(axis=0)) and spread.min() > 0.5
        results.append("attractor" if near else "elsewhere")
    return results


def lorenz():
    for scaled in (False, True):
        data = qk.examples.lorenz(scaled=scaled)
        label = f"Lorenz, {'shifted' if scaled else 'original'} variables"
        solution, exact, line = pruned(data, "trapping", adam=False)
        ends = fates(solution, data)
        targets.check(
            f"{label}, {line}; {ends}",
            exact and set(ends) == {"attractor"} and not solution.warnings,
        )
    for stability in () if args.default_only else ("trapping", "none"):
        solution, _, line = pruned(data, stability, adam=True)
        print(f"       Adam(): {label}, {line}; {fates(solution, data)}", flush=True)


def drift(solution, data):
    try:
        x = solution.simulate(data.test.states[0][0], data.test.times[0], rtol=1e-10)
    except qk.SimulationError:
        return np.inf
    energy = (x**2).sum(axis=1)
    return np.ptp(energy) / energy[0]


def mhd():
    data = qk.examples.mhd()
    solution, exact, line = pruned(data, "conserved", adam=False)
    change = drift(solution, data)
    targets.check(f"MHD, {line}; energy drifts by {change:.0e}", exact and change < 1e-7)
    for stability in () if args.default_only else ("conserved", "none"):
        solution, _, line = pruned(data, stability, adam=True)
        print(f"       Adam(): MHD, {line}; energy drifts by {drift(solution, data):.0e}")


def by_protocol(data, stability, **options):
    start = time.perf_counter()
    solution = qk.Solution(paper_protocol(data.train, stability, **options))
    return solution, f"proof {solution.certificate.kind}, {time.perf_counter() - start:.0f} s"


def protocol_surrogate(label, data, stability, most):
    solution, line = by_protocol(data, stability, basis=qk.POD(20))
    error = forecast_error(solution, data.test)
    targets.check(f"protocol: {label}, error {error:.2e} (at most {most}), {line}", error <= most)


def protocol_dirichlet():
    protocol_surrogate("Dirichlet ×10, global", qk.examples.burgers_dirichlet(10), "global", 2.2e-2)


def protocol_neumann():
    protocol_surrogate("Neumann, local", qk.examples.burgers_neumann(), "local", 4e-3)


def protocol_lorenz():
    data = qk.examples.lorenz(scaled=True)
    solution, line = by_protocol(data, "trapping", l1=1e-6, rate=1e-3, threshold=0.1)
    found, true = solution.system.coefficients, data.system.coefficients
    targets.check(
        f"protocol: Lorenz, {np.count_nonzero(found)} terms for its 8, coefficient error "
        f"{relative(found, true):.1e}, {line}; {fates(solution, data)}",
        ((found != 0) == (true != 0)).all(),
    )


DEFAULTS = dirichlet, ranks, penalties, neumann, chafee, stiff, lorenz, mhd
EXPERIMENTS = {
    f.__name__: f for f in (*DEFAULTS, protocol_dirichlet, protocol_neumann, protocol_lorenz)
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=", ".join(EXPERIMENTS))
parser.add_argument("--default-only", action="store_true")
args = parser.parse_args()
if unknown := set(args.names) - set(EXPERIMENTS):
    parser.error(f"unknown: {', '.join(unknown)}")
for name in args.names or list(EXPERIMENTS)[: len(DEFAULTS) if args.default_only else None]:
    EXPERIMENTS[name]()
targets.finish()
