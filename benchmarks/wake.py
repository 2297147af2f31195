"""Forecast the cylinder wake with a trapping model: five seeds, then other splits.

The file is `examples/data/vonKarman_pod/vonKarman_a.dat` of the PySINDy project.
"""

import argparse

from common import Targets, forecast_error, timed_solve

import quadkeras as qk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
wake = qk.read(parser.parse_args().file)
x, t = wake.states[0], wake.times[0]
targets = Targets()
cases = [(1800, seed, 0.03) for seed in range(5)]
cases += [(split, 0, 0.1) for split in range(1500, 2201, 100) if split != 1800]
for split, seed, limit in cases:
    problem = qk.Problem(qk.Trajectories(x[:split], t[:split]), stability="trapping")
    solution, seconds = timed_solve(problem, seed=seed)
    error = forecast_error(solution, qk.Trajectories(x[split:], t[split:]))
    kind = solution.certificate.kind
    targets.check(
        f"{split} rows, seed {seed}: error {error:.4f} (at most {limit}), {kind}, {seconds:.0f} s",
        error <= limit and kind == "trapping",
    )
targets.finish()
