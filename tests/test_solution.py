import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk

FORMATS = Path(__file__).parent / "formats"


@pytest.fixture(scope="module")
def field(damped):
    """The damped system, seen in seven states."""
    lift = np.linalg.qr(np.random.default_rng(0).normal(size=(7, 3))).Q
    return qk.Trajectories(
        [x @ lift.T for x in damped[0].states],
        damped[0].times,
        names=["a", "b", "c", "d", "e", "f", "g"],
    )


@pytest.fixture(scope="module")
def solution(field):
    return qk.solve(qk.Problem(field, basis=qk.POD(3)), progress=False)


def test_simulate_works_in_the_users_states(solution, field):
    states = solution.simulate([x[0] for x in field.states], field.times[0])
    assert np.allclose(states, field.states, atol=1e-4)
    with pytest.raises(ValueError, match="Expected 7 states"):
        solution.simulate([1, 2, 3], field.times[0])


def test_a_saved_solution_opens_whole(solution, tmp_path):
    solution.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras")
    assert (loaded.system.coefficients == solution.system.coefficients).all()
    assert json.dumps(loaded.summary(), allow_nan=False) == json.dumps(solution.summary())
    assert loaded.names == tuple("abcdefg")
    data, model = loaded.plot().axes[0].lines
    assert np.allclose(data.get_ydata(), model.get_ydata(), atol=1e-4)


def test_further_training_updates_the_system_and_retires_the_errors(solution, field, tmp_path):
    solution.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras")
    before = loaded.system.A
    loaded.model.compile("adam")
    loaded.model.fit(field.windows(), verbose=0)
    assert (before != loaded.system.A).any()
    assert loaded.held_out_error is None
    assert "weights have changed" in loaded.warnings[0]


def test_a_failed_save_leaves_the_earlier_file(solution, tmp_path, monkeypatch):
    def fail(path):
        Path(path).write_text("half")
        raise OSError("disk full")

    target = tmp_path / "m.keras"
    solution.save(target)
    earlier = target.read_bytes()
    monkeypatch.setattr(solution.model, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        solution.save(target)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_damaged_and_newer_files_get_clear_errors(solution, tmp_path):
    solution.save(good := tmp_path / "m.keras")
    (cut := tmp_path / "cut.keras").write_bytes(good.read_bytes()[:-200])
    with pytest.raises(ValueError, match="cut short"):
        qk.load(cut)
    with zipfile.ZipFile(good) as old, zipfile.ZipFile(newer := tmp_path / "n.keras", "w") as new:
        config = json.loads(old.read("config.json"))
        config["config"]["format_version"] = 99
        for name in old.namelist():
            new.writestr(name, json.dumps(config) if name == "config.json" else old.read(name))
    with pytest.raises(ValueError, match="format version 99"):
        qk.load(newer)


def test_format_version_1_still_opens(field):
    loaded = qk.load(FORMATS / "version_1.keras")
    assert loaded.certificate.kind == "global"
    assert loaded.names == tuple("abcdefg")
    assert loaded.held_out_error < 1e-4
    assert loaded.error(field) < 1e-4
