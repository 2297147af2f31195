import json

import numpy as np
import pytest
import tensorflow as tf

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


@pytest.mark.long
def test_one_sensor_goes_from_its_file_to_a_report_and_a_saved_forecast(command, folder):
    for name in ("train", "test"):  # The same runs, with the valve logged when it acts.
        header, *rows = (folder / f"{name}.csv").read_text().splitlines()
        table = np.loadtxt(rows, delimiter=",")
        table[2:, 1] = table[:-2, 1].copy()
        np.savetxt(folder / f"{name}2.csv", table, delimiter=",", header=header, comments="")
    columns = "--states 2 --inputs 1 --hold"
    status, out, err = command(f"fit train2.csv {columns} --hidden 1 -o fit.keras --json")
    assert status == 0, err
    fitted = json.loads(out)
    assert (fitted["states"], fitted["hidden"]) == (1, 1) and fitted["misfit"] < 1e-3
    assert fitted["certificate"]["kind"] in ("global", "trapping")

    assert command("report fit.keras test2.csv")[0] == 0
    assert "the data and the forecast of level [m]" in (folder / "fit.html").read_text("utf-8")
    ahead = json.loads(command("simulate fit.keras test2.csv --past 15 --json")[1])
    assert ahead["misfit"] < 1e-2

    assert command("export fit.keras -o saved")[0] == 0
    saved = tf.saved_model.load(str(folder / "saved"))
    states = saved.forecast(table[None, :15, 2:3], table[:, 0], table[None, :, 1:2])
    np.testing.assert_allclose(states[0], ahead["states"], atol=1e-4)
