import re

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond.*:UserWarning")
KINDS = {
    "linear": "linear",
    "valve": "linear, with a static curve at the input",
    "sensor": "linear, with a static curve at the output",
    "signless": "linear, read by a sensor without a sign",
}


@pytest.mark.long
@pytest.mark.parametrize("name", KINDS)
def test_a_rig_gets_its_kind_of_model_with_a_proof_and_a_band(name, solved, record, misfit):
    solution, new = solved(name), record(name, seed=1, size=0.9)
    assert solution.summary()["cross_validation"]["kind"] == KINDS[name]
    assert misfit(solution, new) < 0.06
    assert solution.certificate.kind in ("trapping", "guarded")

    y = new.states[0]
    draws = solution.ensemble(y[:20], new.times[0], inputs=new.inputs[0])
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert 0.75 < np.mean((low <= y) & (y <= high)) < 0.995
    low, high = solution.bounds
    assert low < y.min() and y.max() < high
    assert high - low <= 10 * np.ptp(record(name).states[0])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The input u reaches")
def test_an_integrator_gets_usable_bounds_that_leave_its_forecasts_alone(record, misfit):
    def integrated(data):
        y = np.cumsum(data.states[0], axis=0)
        return qk.Trajectories(y, 0.5, inputs=data.inputs[0], interpolation="hold")

    data = integrated(record("linear"))
    solution = qk.solve(qk.Problem.auto(data), progress=False)
    assert solution.certificate.kind == "guarded"
    assert 5 < np.ptp(solution.bounds) / np.ptp(data.states[0]) <= 10
    assert misfit(solution, integrated(record("linear", seed=1, size=1.5))) < 0.2


def test_a_linear_model_is_what_it_is_compared_with(solved):
    solution = solved("valve")
    assert solution.linear_misfit > 5 * solution.held_out_misfit
    assert "The best linear one" in " ".join(str(solution).split())


@pytest.mark.parametrize("name", KINDS)
def test_a_longer_past_does_no_harm(name, solved, record, misfit):
    new = record(name, seed=2, size=0.9)
    short, long = (misfit(solved(name), new, past, begin=300) for past in (20, 300))
    assert long < 1.1 * short


def test_the_printed_call_repeats_the_fit(solved, record):
    solution = solved("signless")
    call = 'Problem(data, hidden="auto", terms="auto", stability="bounded")'
    assert solution.summary()["notes"][-1].endswith(f"{call}.")
    problem = qk.Problem(record("signless"), hidden="auto", terms="auto", stability="bounded")
    again = qk.solve(problem, progress=False)
    assert np.array_equal(again.system.coefficients, solution.system.coefficients)


@pytest.mark.filterwarnings("ignore:The model is guarded")
@pytest.mark.parametrize("name", ["valve", "sensor"])
def test_it_is_saved_and_exported(name, solved, record, tmp_path):
    solution, new = solved(name), record(name, seed=1, samples=100, size=0.9)
    past, times, inputs = new.states[0][:20], new.times[0], new.inputs[0]
    expected = solution.forecast(past, times, inputs=inputs)
    solution.save(tmp_path / "model.keras")
    loaded = qk.load(tmp_path / "model.keras")
    assert np.allclose(loaded.forecast(past, times, inputs=inputs), expected, atol=1e-8)
    assert str(loaded) == str(solution)
    solution.export(tmp_path / "model.npz")
    assert qk.certify(tmp_path / "model.npz").kind == "trapping"


@pytest.mark.long
def test_hidden_states_alone_stay_linear_or_quadratic(record):
    solution = qk.solve(
        qk.Problem(record("signless"), hidden="auto", bilinear=True), progress=False
    )
    assert solution.summary()["cross_validation"]["kind"] in ("linear", "quadratic")
    assert solution.system.H.shape[0] == solution.system.n


def test_a_slow_motion_that_the_record_leaves_open_is_damped_and_warned_of():
    """A controller holds a mass against a drifting load, so no free simulation can follow it."""
    rng = np.random.default_rng(0)
    position = speed = load = 0.0
    rows = []
    for target in np.repeat(rng.uniform(-1, 1, 24), 30):
        force = target - position - 12 * speed
        rows.append((position + 0.01 * rng.normal(), force))
        load = 0.95 * load + 0.08 * rng.normal()
        speed += 0.01 * (force + load)
        position += speed
    y, u = np.transpose(rows)
    data = qk.Trajectories(y[:300], 1.0, inputs=u[:300], interpolation="hold")
    solution = qk.solve(qk.Problem(data, hidden="auto"), progress=False)
    assert any("damped until they agree" in warning for warning in solution.warnings)
    forecast = solution.forecast(y[300:320], np.arange(420.0), inputs=u[300:])
    error = np.std(forecast[:, 0] - y[300:])
    assert error < 1.5 * y.std()
    draws = solution.ensemble(y[300:320], np.arange(420.0), inputs=u[300:])
    assert 0.5 * error < draws[:, 20:].std(axis=0).mean() < 2 * error


def test_a_clean_system_gets_its_equations(runs_of):
    times = np.arange(0, 25, 0.05)
    data = runs_of(lambda x, v: [v, 1.5 * (1 - x * x) * v - x], [[0.3, 0]], times, noise=0.01)
    solution = qk.solve(qk.Problem.auto(data), progress=False)
    assert np.count_nonzero(solution.system.coefficients) == 4
    assert solution.certificate.kind == "guarded"


def test_one_sensor_of_an_oscillation_gets_a_hidden_state():
    times = np.arange(0, 20, 0.1)
    data = qk.Trajectories(np.exp(-0.1 * times) * np.cos(2 * times), times)
    solution = qk.solve(qk.Problem.auto(data), progress=False)
    assert solution.summary()["hidden"] >= 1
    assert solution.held_out_misfit < 1e-3


def test_a_field_gets_the_modes_that_it_has():
    times = np.arange(0, 10, 0.05)
    motion = np.exp(-0.1 * times[:, None]) * np.column_stack([np.cos(times), np.sin(times)])
    data = qk.Trajectories(motion @ np.random.default_rng(0).normal(size=(2, 40)), times)
    solution = qk.solve(qk.Problem.auto(data), progress=False)
    assert solution.summary()["rank"] == 2
    assert solution.system.n == 2
    assert 'basis=POD("auto"), stability="bounded"' in solution.summary()["notes"][-1]


def test_keywords_override_and_bad_ones_are_refused(record):
    data = record("linear")
    assert qk.Problem.auto(data, hidden=1, stability="none").hidden == 1
    assert qk.Problem.auto(data, terms=3).hidden == 0
    with pytest.raises(ValueError, match="stability"):
        qk.Problem.auto(data, stability="stable")
    with pytest.raises(TypeError, match="Trajectories"):
        qk.Problem.auto(np.ones((9, 2)))


def test_the_command_fits_and_reports(record, tmp_path, capsys):
    data = record("signless")
    table = np.column_stack([data.times[0], data.inputs[0](data.times[0]), data.states[0]])
    np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="t,u,y", comments="")
    model = str(tmp_path / "model.keras")
    arguments = ["fit", str(tmp_path / "rig.csv"), "--auto", "--inputs", "u", "--hold", "-o", model]
    assert main(arguments) == 0
    assert "without a sign" in " ".join(capsys.readouterr().out.split())
    assert main(["report", model, str(tmp_path / "rig.csv")]) == 0
    page = " ".join((tmp_path / "model.html").read_text().split())
    assert "without a sign" in page
    # No linear model can follow a reading that has lost its sign.
    assert 70 < float(re.search(r"linear model's misfit: ([\d.]+)", page)[1]) < 110


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.long
def test_an_update_keeps_the_kind_and_covers_larger_inputs(name, solved, record, misfit):
    earlier = solved(name)
    runs = record(name), record(name, seed=3, size=1.5)
    states = [run.states[0] for run in runs]
    inputs = [run.inputs[0] for run in runs]
    later = earlier.update(qk.Trajectories(states, 0.5, inputs=inputs), progress=False)
    assert later.summary()["cross_validation"]["kind"] == KINDS[name]
    assert later.system.n == earlier.system.n and later.names == ("y",)
    assert later.certificate.kind in ("trapping", "guarded")
    assert later.certificate.input_bound[0] > 1.4
    assert misfit(later, record(name, seed=1, size=1.3)) < 0.08
