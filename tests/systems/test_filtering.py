import numpy as np
import pytest

from quadkeras.systems import DrivenSystem, QuadraticSystem
from quadkeras.systems.filtering import estimate, likeliest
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
