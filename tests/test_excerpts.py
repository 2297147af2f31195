import json

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import ConvexStart

TIMES = np.linspace(0, 3, 61)


def kept(data, **options):
    problem = qk.Problem(data, stability="none", **options)
    return qk.solve(problem, ConvexStart(), progress=False).model.metadata


@pytest.mark.parametrize("sparse", [False, True])
def test_the_kept_forecast_is_by_a_model_that_never_saw_the_run(sparse):
    # Only the middle one of five runs is held out, and it alone decays at another rate.
    starts, rates = [1, -2, 3, -1, 2], [1, 1, 1.2, 1, 1]
    states = [x * np.exp(-rate * TIMES) for x, rate in zip(starts, rates, strict=True)]
    data = qk.Trajectories([x[:, None] for x in states], TIMES)
    (record,) = kept(data, sparse=sparse)["forecasts"]
    t = np.array(record["times"])
    assert record["run"] == 2
    np.testing.assert_allclose(np.ravel(record["states"]), 3 * np.exp(-1.2 * t), atol=1e-5)
    np.testing.assert_allclose(np.ravel(record["forecast"]), 3 * np.exp(-t), atol=1e-3)


def test_a_run_is_told_from_others_with_its_times_and_start():
    rates = [1, 1.5, 2, 2.5, 3]
    data = qk.Trajectories([np.exp(-k * TIMES)[:, None] for k in rates], TIMES, parameters=rates)
    (record,) = kept(data)["forecasts"]
    assert record["run"] == 2
    np.testing.assert_allclose(np.ravel(record["states"]), np.exp(-2 * TIMES), atol=1e-6)


def test_the_states_are_the_users_own_and_few(damped):
    rng = np.random.default_rng(0)
    modes = rng.normal(size=(3, 2000))
    data = qk.Trajectories([1e6 + x @ modes for x in damped[0].states], damped[0].times)
    metadata = kept(data, basis=qk.Shift(1e6) >> qk.POD(2))
    for record in metadata["forecasts"]:
        rows = data.times[0].searchsorted(record["times"])
        truth = data.states[record["run"]][rows][:, record["columns"]]
        np.testing.assert_allclose(record["states"], truth, rtol=0, atol=1e-5)
        assert 1e-3 < abs(record["forecast"] - truth).max() < 5  # the basis misses one mode
    values = np.linalg.svd(np.concatenate(data.states) - 1e6, compute_uv=False)
    np.testing.assert_allclose(metadata["singular_values"], values[:2])
    assert metadata["forecasts"] and len(json.dumps(metadata, allow_nan=False)) < 120_000


def test_the_run_that_diverges_is_the_one_kept(tmp_path):
    starts = [0.1, 0.2, 0.1, 0.3, 0.2, 0.1, 0.15, 5, 0.25, 0.05]
    # All but the eighth, which is held out, follow x' = −x + x². From 5 that blows up.
    states = [x / (x + (1 - x) * np.exp(TIMES)) if x < 1 else x * np.exp(-TIMES) for x in starts]
    problem = qk.Problem(qk.Trajectories([x[:, None] for x in states], TIMES), stability="none")
    solution = qk.solve(problem, ConvexStart(ridge=1e-12), progress=False)
    solution.report(tmp_path / "page.html")
    assert "Run 8. The forecast diverged" in (tmp_path / "page.html").read_text("utf-8")
    metadata = solution.model.metadata
    (record,) = metadata["forecasts"]
    assert (metadata["error"], record["error"], record["run"]) == (None, None, 7)
    assert not any(np.ravel(record["forecast"]))


def test_the_cloud_holds_the_farthest_sample(damped):
    solution = qk.solve(qk.Problem(damped[0], stability="global"), ConvexStart(), progress=False)
    V = solution.certificate.V
    farthest = V(np.concatenate(damped[0].states)).max()
    assert V(solution.model.metadata["cloud"]).max() == pytest.approx(farthest, rel=1e-5)
