"""The positive class: an epidemic, stiff kinetics, competing species, pelts, and short reactions.

python benchmarks/positive.py DATA [CASE ...]
"""

import sys

import numpy as np
from common import Targets, timed_solve
from records import lynx_hare, misfit
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import quadkeras as qk


def kinetics(names, *reactions):
    """The system of mass-action `reactions`, each like `("A B", "C", rate)`."""
    n, names = len(names), list(names)
    tensor = np.zeros((n, n + 1, n + 1))
    for used, made, rate in reactions:
        i, j = ([0, 0] + [1 + names.index(name) for name in used.split()])[-2:]
        for name, count in [(x, -1) for x in used.split()] + [(x, 1) for x in made.split()]:
            tensor[names.index(name), i, j] += count * rate
    return qk.QuadraticSystem(tensor[:, 0, 1:], tensor[:, 1:, 1:], tensor[:, 0, 0], names=names)


def run(system, x0, times):
    """By SciPy, so that the truth does not rest on the package's own integrator."""
    options = {"method": "LSODA", "t_eval": times, "rtol": 1e-10, "atol": 1e-14}
    return solve_ivp(lambda _, x: system.rhs(x), times[[0, -1]], x0, **options).y.T


def fit(states, times, system, **options):
    data = qk.Trajectories(states, times, names=system.names)
    return timed_solve(qk.Problem(data, stability="positive", **options))


def noisy(x, share, seed):
    return x + share * x.std(axis=0) * np.random.default_rng(seed).normal(size=x.shape)


def is_exact(solution, system):
    return np.array_equal(solution.system.coefficients != 0, system.coefficients != 0)


def epidemic(targets, _):
    system = kinetics("SIR", ("S I", "I I", 0.3 / 1e6), ("I", "R", 0.1))
    times = np.arange(161.0)
    x = run(system, [1e6 - 100, 100, 0], times)
    for share in (0, 0.01, 0.05):
        solution, seconds = fit(noisy(x, share, 0), times, system, sparse=True)
        proof, terms = solution.certificate, np.count_nonzero(solution.system.coefficients)
        targets.check(
            f"SIR, {share:.0%} noise: {terms} terms, weights {proof.weights}, level {proof.level}, "
            f"{seconds:.0f} s",
            is_exact(solution, system) and proof.level == 0 and (proof.weights == 1).all(),
        )


def robertson(targets, _):
    system = kinetics("ABC", ("A", "B", 0.04), ("B B", "B C", 3e7), ("B C", "A C", 1e4))
    for first, last, count in (-5, 5, 200), (-4, 3, 60), (-6, 6, 100):
        times = np.append(0, np.logspace(first, last, count))
        x = run(system, [1.0, 0, 0], times)
        for sparse in (False, True):
            solution, seconds = fit(x, times, system, sparse=sparse)
            errors = abs(solution.simulate(x[0], times) - x).max(axis=0) / np.ptp(x, axis=0)
            targets.check(
                f"Robertson, {count} times to 1e{last}, {sparse=}: worst error {errors.max():.2g} "
                f"of a range, level {solution.certificate.level}, {seconds:.0f} s",
                errors.max() <= 0.05,
            )


def competition(targets, _):
    """May and Leonard's three species, each of which outcompetes the next, from three starts."""
    H = np.zeros((3, 3, 3))
    for k in range(3):
        H[k, k] = -np.roll([1.0, 0.6, 1.3], k)
    system = qk.QuadraticSystem(np.eye(3), H, names="xyz")
    times, good = np.linspace(0, 40, 201), 0
    runs = [run(system, x0, times) for x0 in ([0.1, 0.8, 0.2], [0.05, 0.02, 0.1], [1.2, 0.3, 0.9])]
    for seed in range(10):
        states = np.split(noisy(np.vstack(runs), 0.05, seed), 3)
        solution, _ = fit(states, times, system, sparse=True)
        good += is_exact(solution, system) and solution.certificate.level is not None
    targets.check(f"competition, 5% noise: exact and bounded on {good} of 10 seeds", good >= 9)


def pelts(targets, folder):
    data = lynx_hare(folder)
    x, times = data.states[0], data.times[0]
    for sparse in (False, True):
        solution, seconds = timed_solve(qk.Problem(data, stability="positive", sparse=sparse))

        def errors(logs, solution=solution):
            return ((solution.simulate(np.exp(logs), times) - x) / x.std(axis=0)).ravel()

        start = np.exp(least_squares(errors, np.log(x[0])).x)
        found = misfit(solution.simulate(start, times), x)
        long = solution.simulate(start, np.linspace(0, 1000, 10_001))
        targets.check(
            f"lynx and hare, {sparse=}: misfit {found:.2f}, from {long.min():.2g} to "
            f"{long.max():.3g} in 1000 years, level {solution.certificate.level}, {seconds:.0f} s",
            found <= 0.25 and long.min() > 0,
        )


# For each: the system, its start, and the end of the measurements.
REACTIONS = {
    "decay": (kinetics("A", ("A", "", 0.02)), [5.0], 200),
    "dimer": (kinetics("AB", ("A A", "B", 2.0), ("B", "A A", 0.3)), [1.0, 0], 3),
    "chain": (kinetics("ABC", ("A", "B", 0.5), ("B", "C", 0.2)), [100.0, 0, 0], 20),
    "ester": (kinetics("ABC", ("A B", "C", 0.8), ("C", "A B", 0.05)), [1.0, 0.6, 0], 10),
    "cracking": (kinetics("AB", ("A A", "A B", 12), ("A A", "A", 2), ("B", "", 8)), [1.0, 0], 1),
    "autocatalysis": (kinetics("AB", ("A B", "B B", 1.5)), [0.95, 0.05], 5),
    "enzyme": (
        kinetics("SECP", ("S E", "C", 2.0), ("C", "S E", 0.5), ("C", "E P", 1.0)),
        [2.0, 0.8, 0, 0],
        10,
    ),
    "branches": (
        kinetics("ABCDE", *[(*p, k) for p, k in zip(
            ["AB", "AC", "CD", "CE", "EC"], [6e-4, 3e-4, 2e-4, 3e-3, 4e-4], strict=True)]),
        [100.0, 0, 0, 0, 0],
        3600,
    ),
}  # fmt: skip


def reactions(targets, _):
    """With 3% noise and lengthening steps. The misfit is to the truth, also between the samples."""
    for sparse in (False, True):
        for count in (6, 10, 20):
            found, bounded, exact = {}, 0, 0
            for name, (system, x0, end) in REACTIONS.items():
                times, fine = end * np.linspace(0, 1, count) ** 1.6, np.linspace(0, end, 100)
                x = noisy(run(system, x0, times), 0.03, count)
                solution, _ = fit(np.vstack([x0, x[1:]]), times, system, sparse=sparse)
                found[name] = misfit(solution.simulate(x0, fine), run(system, x0, fine))
                bounded += solution.certificate.level is not None
                exact += is_exact(solution, system)
            worst = max(found, key=found.get)
            targets.check(
                f"{len(found)} reactions, {count} samples, {sparse=}: median misfit "
                f"{np.median(list(found.values())):.2g}, worst {found[worst]:.2g} ({worst}), "
                f"{bounded} bounded, {exact} with exact terms",
                found[worst] <= 0.25,
            )


CASES = {case.__name__: case for case in (epidemic, robertson, competition, pelts, reactions)}

if __name__ == "__main__":
    targets = Targets()
    for name in sys.argv[2:] or CASES:
        CASES[name](targets, sys.argv[1])
    targets.finish()
