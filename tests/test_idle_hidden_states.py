"""`hidden="auto"` does without hidden states that make the forecasts worse."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.api import searching, solving

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]


def test_chaos_with_friction_gets_the_default_fit(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    problems = importlib.import_module("noise_problems")
    data = problems.make_case("chaotic", "load", 4, "nonlinear").training
    asked = []

    def is_outdone(*arguments):
        asked.append(arguments)
        return searching.is_outdone(*arguments)

    monkeypatch.setattr(solving, "is_outdone", is_outdone)
    problem = qk.Problem(data, hidden="auto")
    checkpoint = tmp_path / "fit.checkpoint"
    solution = qk.solve(problem, progress=False, checkpoint=checkpoint)
    default = qk.solve(qk.Problem(data), progress=False)
    assert solution.system.n == 3
    np.testing.assert_allclose(solution.system.coefficients, default.system.coefficients)

    resumed = qk.solve(problem, progress=False, checkpoint=checkpoint)
    np.testing.assert_array_equal(resumed.system.coefficients, solution.system.coefficients)

    # The same hidden states would have stood, had their residuals passed every test.
    outcome, contenders = asked[0]
    assert not searching.is_outdone(replace(outcome, findings=[]), contenders)
