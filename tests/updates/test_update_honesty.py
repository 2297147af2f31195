"""What an update holds out, warns of, and refuses."""

import json
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.fitting import holdout
from quadkeras.fitting.runs import Run

TIMES = np.linspace(0, 6, 150)


@pytest.fixture(scope="module")
def earlier(damped):
    return qk.solve(qk.Problem(damped[0][:3]), progress=False)


def wandering(index, samples):
    """Every run starts at the same state and time, as those of a rig at rest do."""
    steps = np.random.default_rng(index).normal(size=(samples, 2))
    x = steps.cumsum(axis=0) - steps[0]
    t = np.arange(samples, dtype=float)
    return Run(x, t, norms=np.sum(x**2, axis=1), clock=t, index=index)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ([60], [100]),
        ([95], [100]),
        ([50] * 6, [50] * 10),
        ([50] * 6, [50] * 7),
        ([9, 40], [70] * 3),
    ],
)
def test_only_unseen_samples_are_held_out(before, after):
    runs = [wandering(k, samples) for k, samples in enumerate(after)]
    marks = holdout.run_marks([run[:samples] for run, samples in zip(runs, before, strict=False)])
    seen = holdout.seen_until(runs, marks)
    assert seen == {k: samples - 1 for k, samples in enumerate(before)}
    kept, held = holdout.split_unseen(runs, seen)
    assert all(part.clock[0] >= seen.get(part.index, 0) for part in held)
    assert sum(len(part) - 1 for part in kept + held) == sum(after) - len(after)
    assert bool(held) == (sum(after) - sum(before) >= 10)


def test_a_run_is_known_without_its_beginning_and_not_by_its_rest():
    run = wandering(0, 100)
    assert holdout.seen_until([run[40:]], holdout.run_marks([run[:60]])) == {0: 59}
    t = np.arange(100.0)
    first, second = (Run(t[:, None], t, norms=(1 + size * np.exp(-t)) ** 2) for size in (1, 2))
    assert holdout.seen_until([second], holdout.run_marks([first])) == {}


def test_the_held_out_forecasts_are_of_new_runs(earlier, damped):
    later = earlier.update(damped[0], progress=False)
    assert {each["run"] for each in later.model.metadata["forecasts"]} <= {3, 4}
    assert later.held_out_misfit < 1e-3


def test_the_same_data_again_leave_nothing_to_hold_out(earlier, damped):
    later = earlier.update(damped[0][:3], progress=False)
    assert later.held_out_misfit is None
    assert later.warnings == ("Nothing was held out, so the error is that on the training data.",)


def test_the_new_runs_alone_get_a_warning(earlier, damped):
    (warning,) = earlier.update(damped[0][3:], progress=False).warnings
    assert "300 samples" in warning and "450" in warning and "give the earlier runs" in warning


def test_data_that_refute_the_class_get_warnings(earlier, runs_of):
    def lorenz(x, y, z):
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3]

    data = runs_of(lorenz, [[1, 1, 20], [-5, 2, 30], [3, 8, 15]], TIMES / 3)
    later = earlier.update(data, progress=False)
    assert later.certificate.kind == earlier.certificate.kind == "global"
    assert any("The class 'global' does not fit" in text for text in later.warnings)
    assert any("held-out misfit has risen" in text for text in later.warnings)


def test_a_doubt_about_the_terms_outlives_updates(damped):
    data = damped[0]
    solution = qk.solve(qk.Problem(data[:3], sparse=True), progress=False)
    solution.model.metadata["warnings"].append("The data cannot tell some terms apart: x y.")
    twice = solution.update(data[:4], progress=False).update(data, progress=False)
    (warning,) = twice.warnings
    assert "An update keeps the terms" in warning


def test_other_data_are_refused_by_name(earlier, damped, plant):
    x = damped[0].states[0]
    with pytest.raises(TypeError, match=r"quadkeras\.Trajectories"):
        earlier.update(x)
    with pytest.raises(ValueError, match="has 3 states, but the data have 2"):
        earlier.update(qk.Trajectories(x[:, :2], TIMES))
    with pytest.raises(ValueError, match="y, x, z"):
        earlier.update(qk.Trajectories(x, TIMES, names=["y", "x", "z"]))
    solution, data = plant
    ramped = qk.Trajectories(data.states[0], 0.06, inputs=data.inputs[0](data.times[0]))
    with pytest.raises(ValueError, match='interpolation="hold"'):
        solution.update(ramped)


def test_equations_that_a_file_does_not_hold_are_refused():
    solution = qk.load(Path(__file__).parents[1] / "formats" / "version_6_equations.keras")
    columns = np.random.default_rng(0).normal(size=(50, len(solution.names)))
    drives = {"interpolation": solution.model.interpolation}
    if solution.input_names:
        drives["inputs"] = np.sin(np.arange(50.0))
    with pytest.raises(ValueError, match="does not hold the terms= or equations="):
        solution.update(qk.Trajectories(columns, 0.1, **drives))


def test_the_command_updates_a_file_in_place(earlier, damped, tmp_path, capsys):
    files = []
    for k, x in enumerate(damped[0].states):
        files.append(str(tmp_path / f"run{k}.csv"))
        table = np.column_stack([TIMES, x])
        np.savetxt(files[-1], table, "%.9g", ",", header="t,x,y,z", comments="")
    model = str(tmp_path / "m.keras")
    earlier.save(model)
    assert main(["update", model, *files, "-o", model, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["held_out_misfit"] < 1e-3
    metadata = qk.load(model).model.metadata
    assert metadata["data"]["runs"] == 5
    assert {each["run"] for each in metadata["forecasts"]} <= {3, 4}
