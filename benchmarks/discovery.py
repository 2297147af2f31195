"""Finding equations in noise, beside PySINDy with the threshold that suits it best.

The peers' thresholds and window widths are chosen by the true coefficients, as no user can.
"""

import argparse
import itertools
import warnings

import numpy as np
from common import Targets, relative, timed_solve

import quadkeras as qk
from quadkeras.systems import terms


def system_of(rhs, n):
    """The quadratic system with this right-hand side."""
    x = np.random.default_rng(0).normal(size=(4 * terms.term_count(n), n))
    table = np.linalg.lstsq(terms.monomials(x), np.array([rhs(*row) for row in x]))[0].T
    return qk.QuadraticSystem.from_coefficients(np.where(abs(table) < 1e-10, 0, table))


def ring(*x):
    x = np.array(x)
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def with_noise(rhs, starts, end, samples):
    """A maker of data with 5% noise."""
    system, times = system_of(rhs, len(starts[0])), np.linspace(0, end, samples)

    def make(seed):
        x = system.simulate(starts, times, rtol=1e-11)
        noise = 0.05 * x.std(axis=(0, 1)) * np.random.default_rng(seed).normal(size=x.shape)
        return qk.Trajectories(x + noise, times), system

    return make


def from_example(generator, noise):
    def make(seed):
        experiment = generator(noise=noise, seed=seed)
        return experiment.train, experiment.system

    return make


def lorenz84(x, y, z):
    return [-y * y - z * z - x / 4 + 2, x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z]


def mean_field(x, y, z):
    return [0.1 * x - y - x * z, x + 0.1 * y - y * z, x * x + y * y - z]


def rossler(x, y, z):
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]


def prey(x, y):
    return [x - 0.5 * x * y, 0.3 * x * y - y]


# Each case: its data, its class, the share of exact fits and the mean error that it must reach.
CASES = {
    "lorenz-0.1": (from_example(qk.examples.lorenz, 0.1), "auto", 1.0, 6e-4),
    "lorenz-1": (from_example(qk.examples.lorenz, 1), "auto", 1.0, 7e-3),
    "lorenz-2": (from_example(qk.examples.lorenz, 2), "auto", 1.0, 1.5e-2),
    "lorenz-4": (from_example(qk.examples.lorenz, 4), "auto", 0.9, np.inf),
    "mhd": (from_example(qk.examples.mhd, 0.05), "conserved", 1.0, np.inf),
    "predator-prey": (with_noise(prey, [[2, 1], [6, 1]], 30, 600), "auto", 0.9, "peers"),
    "rossler": (with_noise(rossler, [[1, 5, 0]], 100, 4000), "auto", 0.9, "peers"),
    "lorenz-84": (with_noise(lorenz84, [[1, 1, 0]], 60, 3000), "auto", 0.9, "peers"),
    "mean-field": (
        with_noise(mean_field, [[0.05, 0, 0.5], [0.8, 0, 0]], 50, 1000),
        "auto",
        0.9,
        "peers",
    ),
    "lorenz-96-5": (with_noise(ring, [[1, 4, -2, 0, 6]], 30, 3000), "auto", 0.9, "peers"),
    "lorenz-96-8": (with_noise(ring, [[1, 4, -2, 0, 6, 3, 1, -1]], 20, 2000), "auto", 0.9, "peers"),
}


def peers(data, truth):
    """For STLSQ and the weak form: whether the terms are exact, and the coefficient error."""
    import pysindy as ps

    states, times = [np.array(x) for x in data.states], np.array(data.times[0])
    smooth = ps.SmoothedFiniteDifference()
    strong = (
        np.vstack([terms.monomials(x) for x in states]),
        np.vstack([smooth(x, times) for x in states]),
    )
    weak = []
    for width in (times[-1] / 40, times[-1] / 160):
        library = ps.WeakPDELibrary(
            ps.PolynomialLibrary(2), spatiotemporal_grid=times, H_xt=width, K=600 // len(states)
        ).fit(states)
        slopes = [library.convert_u_dot_integral(x) for x in states]
        weak.append((np.vstack(library.transform(states)), np.vstack(slopes)))
    results = []
    for regressions in ([strong], weak):
        tried = []
        for pair, threshold in itertools.product(regressions, np.geomspace(0.003, 1.5, 14)):
            found = ps.STLSQ(threshold, alpha=0).fit(*map(np.asarray, pair)).coef_
            tried.append((not np.array_equal(found != 0, truth != 0), relative(found, truth)))
        wrong, error = min(tried)
        results += [not wrong, error]
    return results


def run(name, seeds, with_peers):
    """Check one case, and return whether each true coefficient lay in its 95% interval."""
    make, stability, share, limit = CASES[name]
    rows, covered, kinds = [], [], set()
    for seed in range(seeds):
        data, system = make(seed)
        solution, seconds = timed_solve(qk.Problem(data, stability=stability, sparse=True))
        found, truth = solution.system.coefficients, system.coefficients
        rows.append([seconds, np.array_equal(found != 0, truth != 0), relative(found, truth)])
        np.random.seed(seed)  # noqa: NPY002, since PySINDy draws its weak form's windows from it
        with warnings.catch_warnings(action="ignore"):
            rows[-1] += peers(data, truth) if with_peers else [0, np.inf] * 2
        covered += list((abs(found - truth) <= 1.96 * solution.standard_errors)[truth != 0])
        kinds.add(solution.certificate.kind)
    seconds, exact, error, strong, strong_error, weak, weak_error = np.mean(rows, axis=0)
    targets.check(
        f"{name}: exact {exact:.0%}, error {error:.1e}, covered {np.mean(covered):.0%}, "
        f"proof {'/'.join(sorted(kinds))}, {seconds:.1f} s; "
        f"STLSQ {strong:.0%}, {strong_error:.1e}; "
        f"weak form {weak:.0%}, {weak_error:.1e}",
        exact >= share and error <= (min(strong_error, weak_error) if limit == "peers" else limit),
    )
    return covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-peers", action="store_true")
    args, targets = parser.parse_args(), Targets()
    hits = [hit for name in args.names or CASES for hit in run(name, args.seeds, not args.no_peers)]
    coverage = np.mean(hits)
    targets.check(f"95% intervals cover {coverage:.1%} of {len(hits)}", 0.9 <= coverage <= 0.99)
    targets.finish()
