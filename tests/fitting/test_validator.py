import numpy as np
import pytest

import quadkeras as qk
from quadkeras.fitting.chaos import chaos
from quadkeras.fitting.runs import Run
from quadkeras.fitting.training import emphasised
from quadkeras.fitting.validator import Validator
from quadkeras.systems.transform import transform

T = np.linspace(0, 100, 1025)
CIRCLE = np.column_stack([np.cos(T), np.sin(T)])


def rotation(speed, center=0.0):
    system = qk.QuadraticSystem([[0, -speed], [speed, 0]], np.zeros((2, 4)))
    return transform(system, 1.0, center)


def replaying(x, t=T):
    runs = [Run(x, t, clock=t)]
    return Validator(runs, [], runs, np.eye(x.shape[1]))


@pytest.mark.parametrize("offset", [0.0, 5.0])
def test_an_offset_explains_nothing(offset):
    # A phase error of 0.001 t has the mean square 0.1² / 3.
    error = replaying(CIRCLE + offset).error(rotation(1.001, offset))
    assert error == pytest.approx(0.1 / np.sqrt(3), rel=0.02)


def test_a_score_does_not_depend_on_the_models_before():
    validator = replaying(CIRCLE)
    rough = validator.score(rotation(1.01))
    assert rough[0] > 0.5 and validator.level(rough) == 1
    assert validator.score(rotation(1.0)) == pytest.approx((1e-6,))
    assert validator.score(rotation(1.01)) == rough


def test_a_model_that_diverges_cannot_win_by_short_horizons():
    t = np.linspace(0, 100, 200)
    assert replaying(1 + 0.01 * t[:, None], t).score(qk.QuadraticSystem([[0]], [[0.02]])) == (
        np.inf,
    )


def test_a_good_end_does_not_excuse_a_missed_beginning():
    x = CIRCLE * np.minimum(0.01 * np.exp(0.2 * T), 1)[:, None]
    whole = Run(x, T)
    assert Validator([whole], [whole[800:]], [], np.eye(2)).error(rotation(1.0)) < 1e-5
    assert Validator([whole], [whole[800:]], [whole], np.eye(2)).error(rotation(1.0)) > 0.9


def test_only_growth_is_emphasised():
    grown = emphasised(Run(CIRCLE * np.minimum(0.001 * np.exp(0.2 * T), 1)[:, None], T)).emphasis
    assert grown[0] == pytest.approx(50) and grown[-1] == 1
    assert emphasised(Run(CIRCLE * np.exp(-0.1 * T)[:, None], T)).emphasis is None


def test_missing_values_leave_the_floor_finite():
    x = np.where(np.arange(1025)[:, None] % 7 == 3, np.nan, CIRCLE)
    assert replaying(x).floor() == pytest.approx(1e-6)


@pytest.fixture(scope="module")
def lorenz():
    system = transform(qk.examples.lorenz().system, 1 / 15, time_scale=6)
    t = np.linspace(0, 150, 1500)
    return system, Run(system.simulate([-0.5, 0.5, 1.8], t), t, clock=t)


def test_chaos_needs_a_chaotic_model_and_data_that_do_not_repeat(lorenz):
    system, run = lorenz
    assert chaos(system, run, run.x[0]) == 0
    assert chaos(qk.QuadraticSystem(np.eye(3) / 40, np.zeros((3, 9))), run, run.x[0]) is None
    cycle = Run(np.column_stack([CIRCLE, CIRCLE[:, 0]]), T, clock=T)
    assert chaos(system, cycle, run.x[0]) is None
    neutral = qk.QuadraticSystem(
        np.zeros((3, 3)), np.outer([1, -2, 1], np.ones(9)) * np.eye(9)[[5, 2, 1]]
    )
    assert chaos(neutral, run, run.x[0]) is None


def test_chaos_with_other_statistics_is_told(lorenz):
    system, run = lorenz
    assert chaos(transform(system, 2.0), run, 2 * run.x[0]) > 1
