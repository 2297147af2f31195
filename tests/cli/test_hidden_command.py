import json

import numpy as np
import pytest

import quadkeras as qk


@pytest.fixture(scope="module")
def folder(tmp_path_factory, plant):
    path, (solution, data) = tmp_path_factory.mktemp("hidden"), plant
    solution.save(path / "true.keras")
    for k, name in enumerate(["train", "test"]):
        t, x = data.times[k], data.states[k].copy()
        x[[0, 5]] = np.nan
        table = np.column_stack([t, data.inputs[k](t), x, np.cos(t)])
        header = "Time (s), valve (%), level [m], set point"
        np.savetxt(path / f"{name}.csv", table, delimiter=",", header=header, comments="")
    return path


def test_a_forecast_from_the_first_rows_is_scored_on_the_rest(command, plant):
    status, out, err = command("simulate true.keras test.csv --past 15 --json")
    result, x = json.loads(out), plant[1].states[1]
    np.testing.assert_allclose(result["states"], x, atol=1e-3)
    miss = np.linalg.norm((result["states"] - x)[15:]) / np.linalg.norm(x[15:] - x[15:].mean())
    assert (status, result["names"], result["misfit"]) == (0, ["level"], pytest.approx(miss))
    assert "Misfit against test.csv after row 15" in err


def test_a_past_of_all_rows_has_no_score(command):
    result = json.loads(command("simulate true.keras test.csv --past 300 --json")[1])
    assert result["misfit"] is None and np.isfinite(result["states"]).all()


def test_a_missing_start_names_the_past(command):
    status, _, err = command("simulate true.keras test.csv")
    assert status == 2 and "--past" in err


def test_columns_in_another_unit_are_refused(command, folder):
    solution = qk.load(folder / "true.keras")
    solution.model.metadata["names"] = ["level [cm]"]
    solution.save(folder / "other.keras")
    status, _, err = command("simulate other.keras test.csv --past 9 --states 2 --inputs 1")
    assert status == 2 and "level [cm]" in err
