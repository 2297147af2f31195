"""A model is chosen by the forecasts that its user will get."""

import numpy as np
import pytest

from quadkeras.algorithms.estimator.forecasts import forecaster
from quadkeras.fitting.runs import Drive, Run, past_length
from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.filtering import estimate
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, delayed, measure
from quadkeras.systems.signals import Signal

T = 0.1 * np.arange(200)
LAYOUT = Layout(2, ((-1.0, 1.0),))
# The columns are 1, x, v, x², x v, v² and u.
RESONATOR = DrivenSystem([[0, -0.2, 2, 0, 0, 0.4, 0], [0, -2, -0.3, 0, -0.4, 0, 1]], LAYOUT)


@pytest.mark.parametrize("noise", [1e-4, 0.02])
def test_selection_starts_where_the_users_smoother_does(noise):
    rng = np.random.default_rng(0)
    prior = np.array([0.1, 0.0]), np.array([[0.3, 0.1], [0.1, 0.5]])
    observation = Observation(
        np.array([[0.5]]), np.array([0.3]), *prior, np.array([noise]), np.zeros(2)
    )
    runs, expected = [], []
    for length, start in [(200, [1.0, -1.0]), (60, [-0.5, 1.0]), (3, [0.2, 0.4])]:
        t = T[:length]
        signal = Signal(rng.uniform(-1, 1, length), t, "hold")
        acting = delayed(signal, observation.delay)
        y = measure(observation, RESONATOR.simulate(start, t, inputs=acting), acting(t))
        y += noise * rng.normal(size=y.shape)
        y[4:7] = np.nan
        runs.append(Run(y, t, drive=Drive(LAYOUT, signal, None), clock=t))
        z = estimate(RESONATOR, observation, y[: past_length(runs[-1], 2)], t, signal)
        expected.append(measure(observation, RESONATOR.simulate(z[0], t, inputs=acting), acting(t)))

    found = forecaster(RESONATOR, observation)(runs, 1e-6)
    for own, users in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, users, atol=0.01 * noise + 2e-4)


def test_a_model_that_blows_up_gives_a_forecast_that_shows_it():
    system = QuadraticSystem([[0.0]], [[1.0]])
    observation = Observation(
        np.zeros((1, 0)), np.zeros(0), np.zeros(1), np.eye(1), np.full(1, 0.01), np.zeros(1)
    )
    (forecast,) = forecaster(system, observation)([Run(np.full((200, 1), 30.0), T)], 1e-6)
    assert np.isfinite(forecast[0]).all() and not np.isfinite(forecast[-1]).any()
