import numpy as np
import pytest
from scipy.signal import lfilter

import quadkeras as qk
from quadkeras.fitting.inverse_model import is_randomly_forced
from quadkeras.fitting.runs import Run


def test_randomly_forced_indices_get_a_linear_model_with_their_variance_and_a_band(indices):
    x, step = indices
    solution = qk.solve(qk.Problem.auto(qk.Trajectories(x[:600], 1.0)), progress=False)
    assert solution.certificate.kind == "global"
    assert not solution.warnings
    assert abs(solution.system.H).max() < 1e-12

    windows = x[600:1000].reshape(-1, 8, 8)
    pasts, futures, times = windows[:, :4], windows[:, 4:], np.arange(8.0)
    ideal = 5 + (pasts[:, -1] - 5) @ np.linalg.matrix_power(step, 4).T
    found = solution.forecast(pasts, times)[:, -1]
    errors = [np.std((each - futures[:, -1]) / x.std(axis=0)) for each in (found, ideal)]
    assert errors[0] < 1.08 * errors[1]
    low, high = np.quantile(solution.ensemble(pasts, times)[:, :, 4:], [0.05, 0.95], axis=1)
    assert 0.83 < np.mean((low <= futures) & (futures <= high)) < 0.95
    long_runs = solution.ensemble(x[:1], np.arange(300.0), count=30)[:, 50:]
    assert long_runs.std(axis=(0, 1)) == pytest.approx(x[:600].std(axis=0), rel=0.15)


def test_sensor_noise_hidden_states_and_chaos_are_no_random_forcing(indices, flame):
    def verdict(x):
        return is_randomly_forced([Run(x, np.arange(len(x), dtype=float))])

    rng = np.random.default_rng(0)
    waves = np.sin(np.outer(np.arange(1000), rng.uniform(0.1, 0.4, 8)))
    logistic = [rng.uniform(size=8)]
    for _ in range(999):
        logistic.append(3.9 * logistic[-1] * (1 - logistic[-1]))
    assert verdict(indices[0])
    assert not verdict(waves + 0.2 * rng.normal(size=waves.shape))
    assert not verdict(lfilter([1], [1, -1.2, 0.7], rng.normal(size=(1000, 8)), axis=0))
    assert not verdict(np.array(logistic))
    assert not verdict(flame.train.states[0][:, ::8])


def test_an_update_of_a_linear_inverse_model_is_that_of_all_the_data(indices):
    x, _ = indices
    first, fresh = (
        qk.solve(qk.Problem(qk.Trajectories(x[:end], 1.0)), progress=False) for end in (500, None)
    )
    later = first.update(qk.Trajectories(x, 1.0), progress=False)
    np.testing.assert_allclose(later.system.A, fresh.system.A, rtol=1e-6)
    assert not np.allclose(later.system.A, first.system.A, rtol=0.01)
    assert later.summary()["variance_ratio"] == pytest.approx(1, abs=0.3)
