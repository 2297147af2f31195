import runpy
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk

FILE = Path(__file__).with_name("finite_differences.py")
FiniteDifferences = runpy.run_path(str(FILE))["FiniteDifferences"]


def miss(algorithm, damped):
    """The largest error in a coefficient, of a fit that must end with a proof."""
    data, truth = damped
    solution = qk.solve(qk.Problem(data, stability="global"), algorithm, progress=False)
    assert solution.certificate.kind == "global"
    return np.abs(solution.system.coefficients - truth.coefficients).max()


def test_it_fits_alone_and_starts_a_chain(damped):
    alone = miss(FiniteDifferences(), damped)
    assert alone < 1e-2
    assert miss(FiniteDifferences() >> qk.algorithms.RollOut(), damped) < alone / 10


@pytest.mark.long
def test_it_corrects_a_poor_start_and_keeps_a_better_one(damped):
    poor = qk.QuadraticSystem(-np.eye(3), np.zeros((3, 9)))
    assert miss(qk.algorithms.StartFrom(poor) >> FiniteDifferences(), damped) < 1e-2
    assert miss(qk.algorithms.StartFrom(damped[1]) >> FiniteDifferences(), damped) < 1e-6
