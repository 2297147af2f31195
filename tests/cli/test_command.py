import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import quadkeras as qk
from quadkeras.api.problem import STABILITIES
from quadkeras.cli import main

# x' = −x / 2 + 2 y − x y and y' = −2 x − y / 2 + x², which is globally stable.
OPERATORS = {"A": [[-0.5, 2], [-2, -0.5]], "H": [[0, -1, 0, 0], [1, 0, 0, 0]], "B": [0, 0]}
TIMES = np.linspace(0, 5, 251)


def truth(start, times=TIMES):
    return qk.QuadraticSystem(**OPERATORS).simulate(start, times)


def process(*arguments, cwd):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("command")
    for k, start in enumerate([[2, 1], [-1, 2], [0.5, -2]]):
        table = np.column_stack([TIMES, truth(start)])
        np.savetxt(folder / f"run{k}.csv", table, delimiter=",", header="t,u,v", comments="")
    arguments = "fit run*.csv --stability global -o model.keras --json --quiet"
    return folder, process("-m", "quadkeras", *arguments.split(), cwd=folder)


@pytest.fixture
def command(capsys):
    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def beside_model(fitted, monkeypatch):
    monkeypatch.chdir(fitted[0])
    return fitted[0]


def test_fit_prints_its_result_and_no_chatter(fitted):
    done = fitted[1]
    assert (done.returncode, done.stderr) == (0, "")
    assert "run2.csv: 251 samples of 2 states (u, v)" in json.loads(done.stdout)["source"]


def test_simulate_from_numbers(beside_model, command):
    status, out, _ = command("simulate model.keras --start -1e0,1.5 --until 1 --dt 0.3")
    header, *rows = out.splitlines()
    table = np.loadtxt(rows, delimiter=",")
    assert (status, header, table[:, 0].tolist()) == (0, "t,u,v", [0, 0.3, 0.6, 0.9, 1])
    np.testing.assert_allclose(table[:, 1:], truth([-1, 1.5], table[:, 0]), atol=1e-2)


def test_simulate_along_a_file_reports_the_true_error(beside_model, command):
    status, out, err = command("simulate model.keras run1.csv -o out.csv --json")
    data, forecast = qk.read("run1.csv").states[0], qk.read("out.csv").states[0]
    error = np.linalg.norm(forecast - data) / np.linalg.norm(data)
    assert (status, json.loads(out)["error"]) == (0, pytest.approx(error, rel=1e-3, abs=1e-8))
    assert "time from column 't'" in err


def test_simulate_refuses_states_that_are_not_the_models(beside_model, command):
    (beside_model / "swapped.csv").write_text("t,v,u\n0,1,2\n1,2,3")
    for rest, cause in [("swapped.csv", "same order"), ("--start 1,2,3 --until 1", "2 states")]:
        status, out, err = command(f"simulate model.keras {rest}")
        assert (status, out) == (2, "")
        assert cause in err


def test_simulate_refuses_a_file_of_several_runs(beside_model, command):
    (beside_model / "two.csv").write_text("run,t,u,v\n1,0,1,2\n1,1,2,3\n2,0,0,1\n2,1,1,1")
    status, out, err = command("simulate model.keras two.csv --run run")
    assert (status, out) == (2, "")
    assert "holds 2 runs" in err


def test_certify_and_export(beside_model, command):
    import tensorflow as tf

    status, out, _ = command("certify model.keras --json")
    assert (status, json.loads(out)["kind"]) == (0, "global")
    assert command("export model.keras") == (0, "Wrote the SavedModel model\n", "")
    served = tf.saved_model.load("model")
    states = served.simulate(np.array([[1.0, 1.0]]), TIMES)
    np.testing.assert_allclose(states[0], truth([1, 1]), atol=1e-2)


def test_a_lifted_pendulum_is_learned_in_its_own_variables(tmp_path, monkeypatch, command):
    def swing(start):
        def rhs(_, x):
            return [x[1], -np.sin(x[0] - 1) - 0.3 * x[1]]

        return solve_ivp(rhs, (0, 5), start, t_eval=TIMES, rtol=1e-10, atol=1e-12).y.T

    monkeypatch.chdir(tmp_path)
    for k, start in enumerate([[3, 1], [-1.5, 0], [1, -2], [0, 2.5]]):
        table = np.column_stack([TIMES, swing(start)])
        np.savetxt(f"run{k}.csv", table, delimiter=",", header="t,a,w", comments="")
    lifting = "--shift 1,0 --lift sin:a --lift cos:0"
    status, out, _ = command(f"fit run*.csv {lifting} --stability none -o m.keras --quiet")
    assert (status, "2 states lifted to 4" in out) == (0, True)
    solution = qk.load("m.keras")
    assert (solution.names, solution.system.names[2:]) == (("a", "w"), ("sin(a-1)", "cos(a-1)"))
    np.testing.assert_allclose(solution.simulate([2.5, 0], TIMES), swing([2.5, 0]), atol=1e-2)


@pytest.mark.long
def test_demo_shows_why_the_guarantee_matters(tmp_path, command):
    status, out, _ = command(f"demo -o {tmp_path} --json")
    result = json.loads(out)
    stable, free = result["models"]["global"], result["models"]["none"]
    assert (status, stable["certificate"]["kind"], stable["blown_up"]) == (0, "global", 0)
    assert free["blown_up"] > 0
    assert result["floor"] < stable["test_error"] < 1.1 * result["floor"]
    assert qk.load(tmp_path / "burgers.keras").system.n == 20
    assert (tmp_path / "burgers" / "saved_model.pb").exists()
    assert (tmp_path / "stability.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def clutter(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("good.csv", np.column_stack([TIMES, truth([1, 1])]))
    np.savez("stable.npz", **OPERATORS)
    np.savez("unstable.npz", A=[[1.0]], H=[[0.0]], B=[0.0])
    np.savez("misnamed.npz", A=[[-1.0]], H=[[0.0]], b=[1.0])
    (tmp_path / "back.csv").write_text("t,x\n0,1\n2,2\n1,3")
    shutil.copy(Path(__file__).parents[1] / "formats" / "version_1.keras", "old.keras")
    (tmp_path / "text.keras").write_text("text")
    (tmp_path / "text.npz").write_text("text")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "thesis").write_text("mine")
    (tmp_path / "papers" / "burgers").mkdir()
    (tmp_path / "papers" / "burgers" / "saved_model.pb").write_text("mine")
    (tmp_path / "papers" / "run.csv").write_text("t,x\n0,1\n1,2")
    return tmp_path


REFUSALS = {
    "fit back.csv -o old.keras": "go back",
    "fit absent.csv -o old.keras": "No file matches",
    "fit good.csv -o old.keras --rank 3": "at most 2",
    "fit good.csv -o old.keras --stability stable": "trapping",
    "fit good.csv -o old.keras --dt -1": "positive",
    "fit good.csv -o old.keras --blocks 2": "--rank",
    "fit good.csv -o old.keras --blocks 3 --rank 3": "divides 2",
    "fit good.csv -o old.keras --shift 1,2,3": "3 values",
    "fit good.csv -o old.keras --lift tan": "Unknown function",
    "fit good.csv -o old.keras --lift 2:w": "no state 'w'",
    "fit good.csv -o old.keras --lift product:0": "two or more",
    "fit good.csv -o old.h5": ".keras",
    "fit good.csv -o good.csv/a.keras": "not a folder",
    "simulate text.keras --start 1 --until 1": "not a whole .keras",
    "simulate old.keras --start 1": "--until",
    "simulate old.keras --start 1,nan --until 1": "finite",
    "simulate old.keras --start 1 --until 1e300 --dt 1e-300": "rows",
    "simulate old.keras good.csv -o good.csv": "replace the data",
    "simulate old.keras --start 1 --until 1 --past 5": "rows of a data FILE",
    "simulate old.keras good.csv --past 999": "smaller --past",
    "simulate old.keras good.csv --past 0": "above 0",
    "fit good.csv -o old.keras --hidden -1": "nor auto",
    "certify misnamed.npz": "lacks B",
    "certify text.npz": "not a whole .npz",
    "certify absent.npz": "No such file",
    "export old.keras -o papers": "did not write",
    "simulate old.keras papers -o papers/run.csv": "replace the data",
    "demo -o papers": "did not write",
    "demo -o good.csv": "not a folder",
}


@pytest.mark.parametrize("line", REFUSALS)
def test_a_refusal_is_one_line_and_changes_nothing(clutter, command, line):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in clutter.rglob("*")}

    before = files()
    status, out, err = command(f"{line} --quiet")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert REFUSALS[line] in err
    assert files() == before


def test_certify_operators(clutter, command):
    for name, expected in [("stable", (0, "global")), ("unstable", (1, "none"))]:
        status, out, _ = command(f"certify {name}.npz --json")
        assert (status, json.loads(out)["kind"]) == expected


def test_help_refusals_and_operators_need_no_tensorflow(clutter):
    script = """
import contextlib, sys
from quadkeras.cli import main
for line in sys.argv[1:]:
    with contextlib.suppress(SystemExit):
        main(line.split())
print("loaded:", {"keras", "tensorflow"} & set(sys.modules))
"""
    done = process("-c", script, "fit --help", "certify stable.npz", *REFUSALS, cwd=clutter)
    assert done.stdout.endswith("loaded: set()\n")
    assert done.stderr.count("error:") == len(REFUSALS)
    assert all(name in done.stdout for name in STABILITIES)
