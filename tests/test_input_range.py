"""The warning for inputs outside the range of the training, or of the proof."""

import warnings

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.cli import main

TIMES = np.arange(3.0)


def heated(inputs, noise=0.0):
    """A run of `x' = u − x`, whose input is held."""
    x = np.zeros(len(inputs))
    decay = np.exp(-0.2)
    for k in range(len(x) - 1):
        x[k + 1] = decay * x[k] + (1 - decay) * inputs[k]
    x += noise * np.random.default_rng(1).normal(size=len(x))
    return qk.Trajectories(
        x[:, None], 0.2, inputs=inputs, interpolation="hold", names=["x"], input_names=["heat"]
    )


@pytest.fixture(scope="module")
def data():
    levels = np.append([0, 1], np.random.default_rng(0).uniform(0, 1, 8))
    return heated(np.repeat(levels, 20), noise=1e-3)


@pytest.fixture(scope="module")
def solution(data):
    return qk.solve(qk.Problem(data, sparse=True), progress=False)


def said_by(call):
    with warnings.catch_warnings(record=True, action="always") as said:
        call()
    return said


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.simulate([0.0], TIMES, inputs=np.full(3, 50.0)),
        lambda s: s.simulate([[0.0], [1.0]], TIMES, inputs=[np.ones(3), np.full(3, 50.0)]),
        lambda s: s.simulate([0.0], [0, 2], inputs=lambda t: 50 * t * (2 - t)),
        lambda s: s.simulate([0.0], [0, 2], inputs=(TIMES, [0, 50, 0])),
        lambda s: s.forecast([[0.0], [0.0]], TIMES, inputs=[0, 50, 50]),
        lambda s: s.forecast_band([0.0], TIMES, inputs=np.full(3, 50.0), count=3),
        lambda s: s.error(heated(np.full(10, 50.0))),
    ],
)
def test_each_call_warns_once_of_a_far_input(solution, call):
    (warning,) = said_by(lambda: call(solution))
    assert "input heat reaches 50, outside its training range [0, 1]" in str(warning.message)
    assert "does not cover these inputs, but only |heat| <= 1" in str(warning.message)
    assert warning.filename == __file__


def test_the_proof_may_cover_an_input_outside_the_training_range(solution):
    with pytest.warns(UserWarning, match=r"reaches -0\.5, .* still covers"):
        solution.simulate([0.0], TIMES, inputs=lambda _: -0.5)


def test_inputs_of_the_training_or_a_hair_outside_get_no_warning(solution, data):
    assert not said_by(lambda: solution.error(data))
    assert not said_by(lambda: solution.simulate([0.0], TIMES, inputs=[-0.01, 1.01, 1]))
    unused = ([0, 1, 2, 3], [0, 1, 1, 50])
    assert not said_by(lambda: solution.simulate([0.0], TIMES, inputs=unused))


def test_the_command_warns(solution, tmp_path, capsys):
    solution.save(tmp_path / "model.keras")
    (tmp_path / "run.csv").write_text("t,x,heat\n0,0,50\n1,31.6,50\n2,43.2,50\n")
    main(["simulate", str(tmp_path / "model.keras"), str(tmp_path / "run.csv")])
    assert capsys.readouterr().err.count("The input heat reaches 50") == 1
