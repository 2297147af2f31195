"""What the benchmarks share: quiet imports, measures, and a table of targets."""

import os
import sys
import time

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import numpy as np

import quadkeras as qk


def timed_solve(problem, algorithm=None, seed=0):
    """The solution and the seconds that it took, without the import of TensorFlow."""
    solve = qk.solve
    start = time.perf_counter()
    solution = solve(problem, algorithm, seed=seed, progress=False)
    return solution, time.perf_counter() - start


def relative(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def floor(solution, data):
    """The error of merely projecting `data` on the solution's basis."""
    return np.mean([relative(solution.decode(solution.encode(x)), x) for x in data.states])


def forecast_error(solution, data):
    """The solution's error on `data`; infinite if it diverges."""
    try:
        return solution.error(data)
    except qk.SimulationError:
        return np.inf


class Targets:
    """Prints each result beside its target. `finish` exits with 1 if one was missed."""

    def __init__(self):
        self.missed = 0

    def check(self, text, met):
        self.missed += not met
        print(f"{'met   ' if met else 'MISSED'} {text}", flush=True)

    def finish(self):
        sys.exit(1 if self.missed else 0)
