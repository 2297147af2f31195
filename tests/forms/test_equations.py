"""`equations=`: constants, hidden states, outputs, free terms, and the doubts about them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.cli import main

TIMES = np.linspace(0, 20, 400)
PENDULUM = "a' = w; w' = -g*sin(a) - c*w"


def solved(data, equations, **options):
    return qk.solve(qk.Problem(data, equations=equations, **options), progress=False)


def assert_holds(solution, truth, widest=0.05):
    """Each true constant is within 4 standard errors, and those are small."""
    assert set(solution.constants) == set(truth)
    for name, (value, error) in solution.constants.items():
        assert abs(value - truth[name]) < 4 * error < 4 * widest * abs(truth[name]), name


def doubts(solution):
    return [each for each in solution.warnings if not each.startswith("No guarantee")]


@pytest.fixture(scope="module")
def angles(swings):
    return qk.Trajectories([x[:, :1] for x in swings.states], TIMES, names=["a"])


def test_a_hidden_state_keeps_its_name_and_its_meaning(angles, swings):
    solution = solved(angles, PENDULUM)
    assert_holds(solution, {"g": 4, "c": 0.3})
    assert solution.system.names == ("a", "w") and solution.names == ("a",)
    assert not doubts(solution)
    assert solution.summary()["constants"]["g"]["value"] == solution.constants["g"].value
    np.testing.assert_allclose(
        solution.system.simulate([2.5, 0], TIMES), swings.states[0], atol=0.1
    )


def test_outputs_friction_and_a_frequency_need_no_guess(rig):
    solution, data = rig
    assert_holds(solution, {"k": 2, "c": 0.5, "f": 0.3, "g": 2, "A": 0.5, "w": 1.7, "d": 0.3})
    assert "speed = abs(v)" in solution.equations()
    assert str(solution.equations(form="sympy")[-1]) == "Eq(speed(t), Abs(v(t)))"
    assert not solution.warnings
    assert solution.error(data) < 0.02


def test_forecasts_go_through_the_outputs(rig):
    solution, data = rig
    y, drives = data.states[0], {"inputs": data.inputs[0]}
    np.testing.assert_allclose(solution.forecast(y[:40], TIMES, **drives), y, atol=0.03)
    np.testing.assert_allclose(solution.predict(data)[0][20:], y[20:], atol=0.04)
    low, high = np.quantile(solution.ensemble(y[:40], TIMES, **drives), [0.05, 0.95], axis=0)
    assert 0.8 < np.mean((low < y) & (y < high)) < 0.97
    lowest, highest = solution.bounds
    assert lowest[0] < y[:, 0].min() and lowest[1] == 0 and (y.max(axis=0) < highest).all()


def test_a_sensor_with_two_branches_is_followed_on_the_right_one(swings):
    y = [1.5 * np.sin(x[:, :1]) for x in swings.states]
    solution = solved(qk.Trajectories(y, TIMES, names=["y"]), f"{PENDULUM}; y = L*sin(a)")
    assert solution.constants["L"].value == pytest.approx(1.5, rel=0.01)
    np.testing.assert_allclose(solution.forecast(y[0][:50], TIMES), y[0], atol=0.1)


def test_drawn_systems_keep_the_structure(runs_of):
    path = runs_of(lambda S, I: [-2e-3 * S * I, 2e-3 * S * I - 0.4 * I], [[990, 5]], TIMES, 0.02)  # noqa: E741
    data = qk.Trajectories(path.states[0][:, 1:], TIMES, names=["I"])
    solution = solved(data, "S' = -b*S*I; I' = b*S*I - g*I")
    assert_holds(solution, {"b": 2e-3, "g": 0.4})
    tables = np.array([each.coefficients for each in solution.sample(30)])
    np.testing.assert_array_equal(tables[:, 0, 4], -tables[:, 1, 4])
    assert tables[:, 0, 4].std() == pytest.approx(solution.constants["b"].error, rel=0.4)


def test_the_dots_find_the_missing_term(angles):
    solution = solved(angles, "a' = w; w' = -c*w + ...", terms="auto")
    assert_holds(solution, {"c": 0.3})
    assert np.count_nonzero(solution.system.coefficients) == 3
    assert "sin(a)" in solution.equations()


def test_a_missing_term_is_warned_of(angles):
    solution = solved(angles, "a' = w; w' = -g*a - c*w")
    assert any("do not explain" in each and "+ ..." in each for each in solution.warnings)


def test_constants_that_cannot_be_told_apart_are_named(angles):
    solution = solved(angles, "a' = w; w' = -g/L*sin(a) - c*w + e*max(a - 9, 0)")
    constants = solution.constants
    assert constants["g"].value / constants["L"].value == pytest.approx(4, rel=1e-3)
    assert [name for name in constants if constants[name].error == np.inf] == ["g", "L", "e"]
    assert any("constants g and L apart" in each for each in solution.warnings)
    assert any("nothing of the constant e" in each for each in solution.warnings)


def test_the_free_scale_of_a_hidden_state_is_found_out(angles):
    solution = solved(angles, "a' = s*w; w' = -g*sin(a) - c*w")
    assert any("constants s and g apart" in each for each in solution.warnings)
    assert solution.constants["c"].error < 0.01


def test_a_bound_holds_and_is_warned_of(angles):
    solution = solved(angles, PENDULUM, guess={"c": (0.35, 1)})
    assert solution.constants["c"].value == 0.35
    assert any("c is at its bound" in each for each in solution.warnings)


def test_stiff_equations_take_rough_guesses():
    def rates(_, x):
        fast, slow = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-fast, fast - slow, slow]

    times = np.append(0, np.geomspace(1e-5, 1e4, 100))
    x = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-9, atol=1e-13).y.T
    x += 0.01 * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)
    equations = "A' = -p*A + r*B*C; B' = p*A - r*B*C - q*B^2; C' = q*B^2"
    guess = {"p": 0.1, "q": 1e7, "r": 3e3}
    solution = solved(qk.Trajectories(x, times, names=list("ABC")), equations, guess=guess)
    assert_holds(solution, {"p": 0.04, "q": 3e7, "r": 1e4})


def test_disturbances_are_told_from_sensor_noise():
    rng, x = np.random.default_rng(0), [np.array([2.0, 0.0])]
    for _ in range(20 * 999):
        a, w = x[-1]
        w += 0.0025 * (-4 * np.sin(a) - 0.3 * w) + 0.2 * 0.05 * rng.normal()
        x.append(np.array([a + 0.0025 * w, w]))
    angle = np.array(x)[::20, :1] + 0.005 * rng.normal(size=(1000, 1))
    solution = solved(qk.Trajectories(angle, 0.05, names=["a"]), PENDULUM)
    assert_holds(solution, {"g": 4, "c": 0.3}, widest=0.2)
    assert "disturbances" in solution.summary()["noise_kinds"]


def test_a_class_that_the_constants_lack_is_refused(runs_of):
    data = runs_of(lambda x: [0.1 * x], [[1]], TIMES, names=["x"])
    with pytest.raises(ValueError, match=r'no global proof\. Use stability="bounded"'):
        solved(data, "x' = k*x", stability="global")


def test_equations_may_be_positive(runs_of):
    data = runs_of(lambda x: [x - 0.5 * x**2], [[0.1]], TIMES, 0.01, names=["x"])
    solution = solved(data, "x' = r*x - c*x^2", stability="positive")
    assert solution.certificate.kind == "positive"
    with pytest.raises(ValueError, match="hidden states"):
        qk.Problem(data, equations="x' = r*x*h; h' = -h", stability="positive")


def test_leaving_a_functions_domain_is_warned_of(runs_of):
    data = runs_of(lambda x: [-0.5 * np.log(x)], [[3]], TIMES, names=["x"])
    solution = solved(data, "x' = -k*log(x)", stability="bounded")
    with pytest.warns(UserWarning) as caught:
        assert np.isfinite(solution.simulate([-5.0], TIMES)).all()
    assert any("log(x) has no value" in str(each.message) for each in caught)


def test_a_time_limit_and_a_checkpoint_give_models(angles, tmp_path):
    problem = qk.Problem(angles, equations=PENDULUM)
    with pytest.warns(UserWarning, match="time limit"):
        early = qk.solve(problem, time_limit=1e-6, progress=False)
    assert any("not final" in each for each in early.warnings)
    first, again = (qk.solve(problem, checkpoint=tmp_path / "c", progress=False) for _ in range(2))
    assert first.constants == again.constants


def test_the_command_takes_a_file_of_equations(angles, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = np.column_stack([TIMES, angles.states[0]])
    np.savetxt("run.csv", table, delimiter=",", header="t,a", comments="")
    lines = "# A pendulum\r\na' = w\r\nw' = -g*sin(a) - c*w\r\n"
    (tmp_path / "eq.txt").write_text(lines, encoding="utf-8-sig")
    fit = "fit run.csv -o m.keras --quiet "
    assert main((fit + "--equations eq.txt --guess c=0: --stability bounded").split()) == 0
    assert "g = 4.0" in capsys.readouterr().out.replace("3.99", "4.0")
    assert main(["report", "m.keras", "run.csv"]) == 0
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    assert "Standard error" in page and "mean nothing" not in page
    assert qk.load("m.keras").certificate.kind == "guarded"

    assert main([*fit.split(), "--terms", "a, max(a, 0)"]) == 0
    assert "max(a, 0)" in capsys.readouterr().out
    (tmp_path / "eq.txt").write_text(lines, encoding="utf-16")
    assert main((fit + "--equations eq.txt").split()) != 0
    assert "not UTF-8" in capsys.readouterr().err
