from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.filtering import (
    StateSpace,
    estimate,
    iterated_smoother,
    kalman_filter,
    likeliest,
)
from quadkeras.systems.layout import Layout
from quadkeras.systems.observation import Observation, delayed, measure
from quadkeras.systems.signals import Signal


def lorenz():
    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -1, 1
    return QuadraticSystem([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], H)


def observed(z, noise, drift=0.0, feedthrough=None, delay=()):
    feedthrough = np.zeros((len(noise), len(delay))) if feedthrough is None else feedthrough
    drift = np.full(z.shape[1], drift)
    parts = feedthrough, delay, z.mean(axis=0), np.atleast_2d(np.cov(z.T)), noise, drift
    return Observation(*(np.array(part, float) for part in parts))


@pytest.fixture(scope="module")
def chaos():
    t = np.arange(2000) * 0.02
    return t, lorenz().simulate([1.0, 5.0, 20.0], t)


@pytest.mark.parametrize("first", range(100, 1900, 200))
@pytest.mark.parametrize(("noise", "allowed"), [(0.0, 2e-3), (0.3, 1.0)])
def test_one_noisy_channel_with_gaps_gives_all_of_lorenz(chaos, first, noise, allowed):
    (t, z), rng = chaos, np.random.default_rng(first)
    truth = z[first : first + 60]
    past = truth[:, :1] + noise * rng.normal(size=(60, 1))
    past[20:30] = past[-2:] = np.nan
    found = estimate(lorenz(), observed(z, [noise]), past, t)
    assert abs(found - truth)[10:].max() < allowed


def test_a_linear_system_gets_the_exact_posterior_mean():
    rng, t = np.random.default_rng(0), np.arange(12) * 0.05
    system = QuadraticSystem([[-0.2, 1], [-1, -0.1]], np.zeros((2, 4)))
    prior = observed(rng.normal(size=(9, 2)) + 1, [0.3, 0.5], drift=0.4)
    past = rng.normal(size=(12, 2))
    past[3], past[5:9, 1] = np.nan, np.nan
    F = system.simulate(np.eye(2), t[:2])[:, 1].T
    root, seen = np.linalg.cholesky(np.linalg.inv(prior.covariance)).T, np.isfinite(past).ravel()
    defects = (np.kron(np.eye(12)[1:], np.eye(2)) - np.kron(np.eye(12)[:-1], F)) / 0.02**0.5
    rows = [root @ np.eye(2, 24), np.diag(np.tile(1 / prior.noise, 12))[seen], defects]
    right = [root @ prior.mean, (past / prior.noise).ravel()[seen], np.zeros(22)]
    best = np.linalg.lstsq(np.vstack(rows), np.concatenate(right))[0].reshape(12, 2)
    np.testing.assert_allclose(estimate(system, prior, past, t), best, atol=1e-5)


@pytest.mark.parametrize("form", ["hold", "linear", "function"])
def test_dead_time_feedthrough_and_parameters(form):
    rng, t = np.random.default_rng(1), np.arange(40) * 0.1
    layout = Layout(2, ((-1, 1), (-1, 1)), ((0, 1),), bilinear=True)
    table = 0.1 * rng.normal(size=(2, layout.size))
    table[:, 1:3], table[:, 6:8] = [[-0.3, 2], [-2, -0.3]], np.eye(2)
    system, delay = DrivenSystem(table, layout), np.array([0.3, 0.137])
    if form == "function":
        signal = Signal(lambda s: [np.sin(3 * s), np.cos(s)], t)
    else:
        signal = Signal(rng.uniform(-1, 1, (40, 2)), t, form)
    late, s = delayed(signal, delay), np.r_[t, rng.uniform(0, 3.9, 50)]
    for a in range(2):
        np.testing.assert_allclose(late(s)[:, a], signal((s - delay[a]).clip(0))[:, a], atol=1e-12)
    z = system.simulate([1.0, -0.5], t, inputs=late, parameters=[0.4])
    observation = observed(z, [1e-9], feedthrough=[[0.5, -2.0]], delay=delay)
    y = measure(observation, z, late(t))
    np.testing.assert_allclose(estimate(system, observation, y, t, signal, [0.4]), z, atol=2e-4)


def test_stiff_kinetics_on_a_logarithmic_grid_with_a_singular_prior():
    A, H = np.zeros((3, 3)), np.zeros((3, 3, 3))
    A[:2, 0], H[:2, 1, 2], H[1:, 1, 1] = [-0.04, 0.04], [1e4, -1e4], [-3e7, 3e7]
    system, t = QuadraticSystem(A, H), np.r_[0, np.logspace(-4, 3, 20)]
    z = system.simulate([1.0, 0, 0], t)
    found = estimate(system, observed(z, [0.0, 0.0]), z[:, :2], t)
    assert (abs(found - z).max(axis=0) < 0.01 * np.ptp(z, axis=0)).all()


def test_a_model_that_blows_up_between_samples_still_gives_numbers():
    past = np.array([[5.0], [6.0], [np.nan], [4.0]])
    observation = observed(past[:2], [0.01])
    found = estimate(QuadraticSystem([[0.0]], [[1.0]]), observation, past, np.arange(4.0))
    np.testing.assert_allclose(found[[0, 1, 3]], past[[0, 1, 3]], atol=0.01)
    assert np.isfinite(found).all()


def test_one_exact_sample_gives_the_likeliest_state(chaos):
    t, z = chaos
    observation = observed(z, [0.0])
    expected = [np.polyval(np.polyfit(z[:, 0], z[:, k], 1), 7.0) for k in range(3)]
    np.testing.assert_allclose(likeliest(observation, np.array([7.0])), expected, atol=1e-4)
    found = estimate(lorenz(), observation, np.array([[7.0]]), t)
    np.testing.assert_allclose(found, [expected], atol=1e-4)


def rotation_in_noise(rng, count, batch):
    """A linear model that is no `System` at all, with measurements that are drawn from it."""
    F = 0.95 * np.array([[0.8, 0.6], [-0.6, 0.8]])
    v = np.empty((count, batch, 2))
    v[0] = rng.normal(size=(batch, 2))
    for k in range(1, count):
        v[k] = v[k - 1] @ F.T + 0.2 * rng.normal(size=(batch, 2))
    y = v + [0.3, 0.1] * rng.normal(size=v.shape)

    def dynamics(states, first):
        return states @ F.T, np.broadcast_to(F, (*states.shape, 2))

    process_noise = np.full((count - 1, batch, 2), 0.04)
    return F, StateSpace(dynamics, y, np.eye(2), np.array([0.09, 0.01]), process_noise)


def test_the_innovations_give_the_exact_likelihood_of_a_linear_model_with_gaps():
    F, model = rotation_in_noise(np.random.default_rng(0), count=6, batch=1)
    model.y[2] = model.y[4, 0, 1] = np.nan
    filtered = kalman_filter(model)
    assert np.array_equal(np.isnan(filtered.innovations), np.isnan(model.y))
    found = 0.0
    for e, S in zip(filtered.innovations[:, 0], filtered.innovation_covariances[:, 0], strict=True):
        present = np.isfinite(e)
        if present.any():
            found += multivariate_normal(cov=S[present][:, present]).logpdf(e[present])

    # All states are a linear function of the first one and of the process noise.
    response = np.linalg.inv(np.eye(12) - np.kron(np.eye(6, k=-1), F))
    covariance = response @ np.diag([1, 1] + [0.04] * 10) @ response.T + np.diag([0.09, 0.01] * 6)
    present = np.isfinite(model.y.ravel())
    joint = multivariate_normal(cov=covariance[present][:, present])
    assert found == pytest.approx(joint.logpdf(model.y.ravel()[present]), rel=1e-10)


def test_the_runs_of_a_batch_are_independent_though_one_diverges():
    _, linear = rotation_in_noise(np.random.default_rng(0), count=8, batch=3)

    def dynamics(states, first):
        ends, jacobians = linear.dynamics(states, first)
        return np.where(abs(states) < 20, ends, np.inf), jacobians

    model = replace(linear, dynamics=dynamics)
    model.y[3, 1] = 100.0
    assert not kalman_filter(model).predicted_means[4, 1].any()  # It starts afresh.
    together = iterated_smoother(model)
    for run in range(3):
        alone = replace(model, y=model.y[:, run], process_noise=model.process_noise[:, run])
        np.testing.assert_allclose(together[:, run], iterated_smoother(alone), atol=1e-9)


def test_the_smoother_reaches_the_optimum_of_a_map_that_is_no_polynomial():
    def step(v):
        return np.stack([v[..., 0] + 0.3 * v[..., 1], v[..., 1] - 0.3 * np.sin(v[..., 0])], -1)

    def dynamics(states, first):
        jacobians = np.tile([[1, 0.3], [0, 1.0]], (len(states), 1, 1))
        jacobians[:, 1, 0] = -0.3 * np.cos(states[:, 0])
        return step(states), jacobians

    truth = [np.array([1.5, 0.0])]
    for _ in range(11):
        truth.append(step(truth[-1]))
    y = np.array(truth)[:, :1] + 0.05 * np.random.default_rng(0).normal(size=(12, 1))

    def residuals(flat):
        v = flat.reshape(12, 2)
        return np.r_[v[0], (v[:, 0] - y[:, 0]) / 0.05, (v[1:] - step(v[:-1])).ravel() / 0.01]

    best = least_squares(residuals, np.ravel(truth), xtol=1e-14, ftol=1e-14).x.reshape(12, 2)
    model = StateSpace(dynamics, y, np.eye(2), np.array([0.05**2]), np.full((11, 2), 0.01**2))
    np.testing.assert_allclose(iterated_smoother(model), best, atol=1e-6)
