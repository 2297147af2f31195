"""All terms up to degree 3, which the algorithms fit as they do the quadratic ones."""

import json
from functools import partial
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

import quadkeras as qk

CubicProblem = partial(qk.Problem, terms=3)
FORMATS = Path(__file__).parents[1] / "formats"
TIMES = np.linspace(0, 15, 376)
# The Van der Pol oscillator in Liénard's form.
# The terms are 1, x, y, x², x y, y², x³, and three more.
TRUTH = np.array([[0, 1.5, -1.5, 0, 0, 0, -0.5], [0, 1 / 1.5, 0, 0, 0, 0, 0]])
WITH_ALL_CUBES = np.pad(TRUTH, ((0, 0), (0, 3)))
START = np.array([-1.0, 2.0])


def van_der_pol(start, push=lambda t: 0.0):
    def rates(t, state):
        x, y = state
        return [1.5 * (x - x**3 / 3 - y), x / 1.5 + push(t)]

    return solve_ivp(rates, TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-11, atol=1e-11).y.T


def measured(noise=0.0):
    runs = np.array([van_der_pol(start) for start in ([0.2, 0], [3, 1], [-2.5, -2])])
    runs += noise * np.random.default_rng(0).normal(size=runs.shape)
    return qk.Trajectories(list(runs), TIMES, names=["x", "y"])


@pytest.fixture(scope="module")
def solution():
    return qk.solve(CubicProblem(measured()), progress=False)


def test_it_is_fitted_and_simulated(solution):
    np.testing.assert_allclose(solution.system.coefficients, WITH_ALL_CUBES, atol=1e-3)
    np.testing.assert_allclose(solution.simulate(START, TIMES), van_der_pol(START), atol=1e-2)
    assert "- 0.5 x^3" in solution.equations(3)
    assert "x^3" in solution.equations(form="latex")
    assert qk.solve(qk.Problem(measured()), progress=False).misfit > 100 * solution.misfit


def test_no_part_of_it_passes_for_the_whole(solution, tmp_path):
    assert not hasattr(solution.system, "A") and not hasattr(solution.system, "H")
    assert str(solution).startswith("Polynomial model of 2 states")
    assert solution.certificate.kind == "none"
    assert "more than quadratic terms" in solution.certificate.reason
    solution.export(tmp_path / "operators.npz")
    assert not {"A", "H", "B", "A_j"} & set(np.load(tmp_path / "operators.npz"))
    with pytest.raises(ValueError, match="quadratic terms alone"):
        CubicProblem(measured(), stability="trapping")
    with pytest.raises(ValueError, match="quadratic terms alone"):
        qk.layers.GloballyStable(solution.model.layout)


def test_it_is_saved_and_loaded(solution, tmp_path):
    solution.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert loaded.equations() == solution.equations()
    np.testing.assert_array_equal(loaded.simulate(START, TIMES), solution.simulate(START, TIMES))
    steps = {"state": START[None], "dt": np.diff(TIMES)[None]}
    np.testing.assert_allclose(loaded.model(steps)[0], van_der_pol(START)[1:], atol=1e-2)


def test_it_is_reported(solution, tmp_path):
    solution.report(tmp_path / "report.html", measured())
    assert "<sup>3</sup>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_it_is_exported(solution, tmp_path):
    solution.export(tmp_path / "exported")
    exported = tf.saved_model.load(str(tmp_path / "exported"))
    found = exported.simulate(START[None], TIMES)
    np.testing.assert_allclose(found[0], solution.simulate(START, TIMES), atol=1e-6)


def test_noise_and_a_sparse_search_leave_the_true_terms():
    found = qk.solve(CubicProblem(measured(0.02), sparse=True), progress=False)
    np.testing.assert_array_equal(found.system.coefficients != 0, WITH_ALL_CUBES != 0)
    np.testing.assert_allclose(found.system.coefficients, WITH_ALL_CUBES, atol=0.01)
    past = measured(0.02).states[1][:50]
    np.testing.assert_allclose(found.forecast(past, TIMES), van_der_pol([3, 1]), atol=0.1)


def test_it_takes_inputs_and_a_guard(tmp_path):
    runs = [van_der_pol(start, np.sin) for start in ([0.2, 0], [3, 1])]
    data = qk.Trajectories(runs, TIMES, inputs=np.sin)
    found = qk.solve(CubicProblem(data, stability="bounded"), progress=False)
    found.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert loaded.certificate.kind == "guarded"
    forecast = loaded.simulate(START, TIMES, inputs=np.cos)
    np.testing.assert_allclose(forecast, van_der_pol(START, np.cos), atol=1e-2)
    with pytest.warns(UserWarning, match="met the guard"):
        far = loaded.simulate([1e6, -1e6], 10 * TIMES, inputs=np.cos)
    assert loaded.certificate.V(far[-1]) <= loaded.certificate.level


@pytest.mark.parametrize("name", ["version_5_cubic.keras", "version_5_cubic.weights.h5"])
def test_files_of_format_5_still_open(name):
    loaded = qk.load(FORMATS / name)
    np.testing.assert_allclose(loaded.system.coefficients, TRUTH, atol=1e-15)
    np.testing.assert_allclose(loaded.simulate(START, TIMES), van_der_pol(START), atol=1e-6)


def test_a_negative_count_of_terms_does_not_hide_a_huge_model(tmp_path):
    with (
        ZipFile(FORMATS / "version_5_cubic.keras") as saved,
        ZipFile(tmp_path / "m.keras", "w") as new,
    ):
        config = json.loads(saved.read("config.json"))
        config["config"]["operators"]["config"].update(n=300, extra_terms=-(10**6))
        new.writestr("config.json", json.dumps(config))
        for name in ("metadata.json", "model.weights.h5"):
            new.writestr(name, saved.read(name))
    with pytest.raises(ValueError, match="negative count"):
        qk.load(tmp_path / "m.keras")
