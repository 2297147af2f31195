"""What `hidden="auto"` returns when the quadratic search's best model fails on long forecasts."""

import numpy as np
import pytest
from scipy.linalg import expm

import quadkeras as qk
from quadkeras.api import rigs


def test_an_unstable_plant_in_a_loop_does_not_give_way_to_a_stable_linear_model():
    # The plant is x' = x + u, and its input acts one sample late.
    rng = np.random.default_rng(0)
    step = expm(0.1 * np.array([[1.0, 1.0], [0.0, 0.0]]))[0]
    wanted = np.repeat(rng.uniform(-1, 1, 40), 20)
    noise = 0.01 * rng.standard_normal(800)
    x = np.zeros(801)
    u = np.zeros(800)
    for k in range(800):
        u[k] = wanted[k] - 3 * (x[k] + noise[k])
        x[k + 1] = step @ [x[k], u[max(k - 1, 0)]]
    y = x[:-1] + noise
    data = qk.Trajectories(y[:600], 0.1, inputs=u[:600], interpolation="hold")

    solution = qk.solve(qk.Problem(data, hidden="auto"), progress=False)
    rest = min(solution.equilibria(inputs=[0.0]), key=lambda each: abs(each.x[0]))
    assert rest.eigenvalues.real.max() == pytest.approx(1, abs=0.1)
    forecast = solution.forecast(y[600:650], 0.1 * np.arange(65), inputs=u[600:665])
    assert np.std(forecast[50:, 0] - x[650:665]) < 0.1 * x.std()


def test_the_measured_states_contend_if_the_hidden_ones_fail_their_folds(monkeypatch):
    # A quadratic drag, with a slight lag at the input that only a hidden state can follow.
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 2, 30), 20)
    x = np.zeros(601)
    lagged = 0.0
    for k in range(600):
        for _ in range(10):
            lagged += 0.1 * (u[k] - lagged)
            x[k] += 0.01 * (lagged - 0.1 * x[k] - x[k] ** 2)
        x[k + 1] = x[k]
    y = np.r_[0, x[:599]] + 0.001 * rng.standard_normal(600)
    data = qk.Trajectories(y, 0.1, inputs=u, interpolation="hold")
    validation_of = rigs._validation_of
    failed = []

    def failing_with_hidden_states(task, fit, search):
        if fit.observation is None:
            return validation_of(task, fit, search)
        failed.append(fit)
        return None

    monkeypatch.setattr(rigs, "_validation_of", failing_with_hidden_states)
    solution = qk.solve(qk.Problem(data, hidden="auto"), progress=False)
    assert failed
    assert solution.summary()["cross_validation"]["kind"] == "quadratic"
    assert solution.system.n == 1
    assert solution.system.H.item() == pytest.approx(-1, abs=0.3)
