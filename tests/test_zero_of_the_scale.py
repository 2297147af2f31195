"""No default fit depends on where a scale has its zero, or is much worse than the data's mean."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk

TIMES = np.linspace(0, 15, 226)


def drive(t):
    return np.sin(0.7 * t) + np.sin(1.9 * t)


def oscillator(seed, noise, gain=0.0):
    """A run of a random oscillator with one well or two, which no quadratic model fits."""
    rng = np.random.default_rng(seed)
    spring, hardening, damping = rng.uniform([-1, 0.3, 0.05], [1, 1, 0.3])

    def rates(t, x):
        return [x[1], -spring * x[0] - hardening * x[0] ** 3 - damping * x[1] + gain * drive(t)]

    x = solve_ivp(rates, TIMES[[0, -1]], [0, rng.uniform(0.5, 2)], t_eval=TIMES, rtol=1e-9).y.T
    return x + noise * x.std(axis=0) * rng.normal(size=x.shape)


def fit(states, times=TIMES, **drives):
    return qk.solve(qk.Problem(qk.Trajectories(states, times, **drives)), progress=False)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_offsets_of_the_states_leave_the_misfit(seed, noise):
    x = oscillator(seed, noise)
    plain, *shifted = [fit(x + zero).misfit for zero in (0, [2, -1], [0, 273.15], 1e5)]
    assert shifted == pytest.approx([shifted[0]] * 3, rel=0.05)
    assert plain / 1.5 < shifted[0] < min(1.5 * plain, 1.2)


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_an_offset_of_the_input_leaves_the_misfit(noise):
    x = oscillator(4, noise, gain=0.2)
    plain, near, far = [fit(x, inputs=drive(TIMES) + zero).misfit for zero in (0, 3, 273.15)]
    assert near / 1.5 < far < 1.5 * near
    # Without an offset these data rest at the origin, which may end in another inexact model.
    assert plain / 2 < far < 2 * plain


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("rate", [0.01, 0.5])
def test_data_that_head_for_the_origin_keep_their_proof_about_it(noise, rate):
    x = np.exp(-rate * TIMES[:, None] * [1, 2])
    x += noise * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)
    proof = fit(x).certificate
    assert proof.kind == "global"
    assert proof.center == pytest.approx([0, 0], abs=1e-4 + noise / 10)


@pytest.mark.parametrize("feed", [2.5, 3, 4])
def test_a_model_that_strays_gives_way_to_one_among_the_data(feed):
    def rates(_, x):
        return [1 + x[0] ** 2 * x[1] - (feed + 1) * x[0], feed * x[0] - x[0] ** 2 * x[1]]

    times = np.linspace(0, 30, 601)
    x = solve_ivp(rates, (0, 30), [1, 1], t_eval=times, rtol=1e-9).y.T
    assert fit(x, times).misfit < 1.3
