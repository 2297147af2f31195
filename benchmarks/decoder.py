"""The quadratic decoder's test error, over the linear floor and over the linear decoder's.

python benchmarks/decoder.py [burgers] [neumann] [pulse]
"""

import sys

import numpy as np
from common import Targets, floor, forecast_error, timed_solve

import quadkeras as qk


def pulse():
    """A pulse that travels round a ring and spreads, from random places, heights and widths."""
    times, waves = np.linspace(0, 1.5, 150)[:, None], 2 * np.pi * np.arange(129)
    runs = []
    for place, height, width in np.random.default_rng(0).uniform(size=(16, 3)):
        spread = (0.03 + 0.01 * width) ** 2 / 2 + 2e-4 * times
        modes = (10 + 5 * height) * np.exp(-spread * waves**2 - 1j * waves * (place + times))
        runs.append(np.fft.irfft(2 * modes))
    return qk.Trajectories(runs[:12], times[:, 0]), qk.Trajectories(runs[12:], times[:, 0])


def example(make, *arguments):
    return lambda: ((experiment := make(*arguments)).train, experiment.test)


# The data, the class, and for each rank the target over the floor, if there is one.
CASES = {
    "burgers": (
        example(qk.examples.burgers_dirichlet, 10),
        "global",
        {8: 0.45, 14: 0.45, 20: 0.25},
    ),
    "neumann": (example(qk.examples.burgers_neumann), "local", {4: None, 8: None}),
    "pulse": (pulse, "auto", {5: None, 9: None, 15: None}),
}

if __name__ == "__main__":
    targets = Targets()
    for name in sys.argv[1:] or CASES:
        make, stability, ranks = CASES[name]
        train, test = make()
        for rank, most in ranks.items():
            linear, quadratic = (
                timed_solve(qk.Problem(train, stability=stability, basis=basis))[0]
                for basis in (qk.POD(rank), qk.POD(rank, quadratic=True))
            )
            least = floor(linear, test)
            before, after = (forecast_error(each, test) / least for each in (linear, quadratic))
            targets.check(
                f"{name}, rank {rank}: floor {least:.3g}; linear {before:.3f} and quadratic "
                f"{after:.3f} times that (at most {most or 1.05 * before:.3f})",
                after <= min(most or np.inf, 1.05 * before),
            )
            print("      ", quadratic.summary()["notes"][-1])
    targets.finish()
