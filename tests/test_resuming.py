import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, RollOut, rollout
from quadkeras.cli import main
from quadkeras.fitting import checkpoint
from quadkeras.fitting.checkpoint import Checkpoint

FORMATS = Path(__file__).parent / "formats"
pytestmark = pytest.mark.filterwarnings("ignore:The fit was interrupted")


@pytest.fixture
def stores(monkeypatch):
    """The steps that are stored. Ctrl-C arrives when there are `stores.limit` of them."""

    class Stores(list):
        limit = None

    seen, store = Stores(), Checkpoint.store

    def counting(self, step, arrays):
        store(self, step, arrays)
        seen.append(step)
        if len(seen) == seen.limit:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "INTERVAL", 0.0)
    monkeypatch.setattr(Checkpoint, "store", counting)
    return seen


@pytest.fixture(scope="module")
def cases(runs_of, damped):
    def pendulum(x, y):
        return [y, -np.sin(x) - 0.2 * y]

    def ring(*x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - np.sinh(x)

    rng, times = np.random.default_rng(0), np.linspace(0, 8, 120)
    starts = [[1.5, 0], [0, 1], [-1, -1]]
    noisy = runs_of(lambda *x: damped[1].rhs(x), rng.uniform(-1, 1, (3, 3)), times, 0.02)
    wide = runs_of(ring, rng.normal(size=(12, 15)), np.linspace(0, 2, 40))
    pruning = Adam(200, period=200, window=12, threshold=0.05, rounds=2)
    return {
        "roll-outs": (qk.Problem(runs_of(pendulum, starts, times), stability="global"), None),
        "shooting": (qk.Problem(noisy, stability="global"), None),
        "sparse": (qk.Problem(noisy, sparse=True), None),
        "Adam": (qk.Problem(damped[0], stability="global"), pruning),
        "large": (qk.Problem(wide, stability="global"), ConvexStart(1e-4) >> RollOut(1, 0.01)),
    }


@pytest.mark.parametrize("case", ["roll-outs", "shooting", "sparse", "Adam", "large"])
@pytest.mark.long
def test_an_interrupted_fit_resumes_to_the_same_model(case, cases, stores, tmp_path, monkeypatch):
    monkeypatch.setattr(rollout, "Stage", partial(rollout.Stage, adam_steps=16))

    def solve(name):
        stores.clear()
        return qk.solve(*cases[case], progress=False, checkpoint=name and tmp_path / name)

    whole = solve("whole")
    steps = list(stores)
    stores.limit = 3 * len(steps) // 5
    early = solve("cut")
    assert "interrupted" in early.warnings[0]
    assert np.isfinite(early.system.coefficients).all()
    assert case == "sparse" or early.certificate.kind != "none"

    done, stores.limit = stores.limit, None
    resumed = solve("cut")
    assert np.array_equal(resumed.system.coefficients, whole.system.coefficients)
    assert resumed.summary() == whole.summary()
    assert stores == steps[done:]

    assert np.array_equal(solve("cut").system.coefficients, whole.system.coefficients)
    assert not stores
    if case in ("sparse", "shooting"):
        assert np.array_equal(solve(None).system.coefficients, whole.system.coefficients)


def test_ctrl_c_keeps_the_best_model_and_not_the_last(damped, stores, tmp_path):
    problem = qk.Problem(damped[0], stability="global")
    good = qk.solve(problem, ConvexStart(), progress=False, checkpoint=tmp_path / "count")
    stores.limit = 2 * len(stores)
    ruinous = ConvexStart() >> Adam(10_000, rates=(0.5, 1))
    with pytest.warns(UserWarning, match="best model"):
        kept = qk.solve(problem, ruinous, progress=False, checkpoint=tmp_path / "fit")
    assert kept.held_out_error == pytest.approx(good.held_out_error, abs=1e-6)


def test_ctrl_c_before_any_model_is_raised(damped, stores, tmp_path):
    stores.limit = 1
    with pytest.raises(KeyboardInterrupt):
        qk.solve(qk.Problem(damped[0]), progress=False, checkpoint=tmp_path / "fit")


def test_another_fit_neither_uses_nor_erases_a_checkpoint(damped, stores, tmp_path, capsys):
    data, file = damped[0], tmp_path / "fit"
    qk.solve(qk.Problem(data), checkpoint=file)
    other = qk.Problem(qk.Trajectories(data.states[1:], data.times[1:]))
    found = qk.solve(other, checkpoint=file).system.coefficients
    assert "starting afresh" in capsys.readouterr().err
    assert np.array_equal(found, qk.solve(other).system.coefficients)
    stores.clear()
    qk.solve(qk.Problem(data), checkpoint=file)
    assert "resuming" in capsys.readouterr().err and not stores


def test_a_damaged_step_is_done_again(damped, stores, tmp_path):
    problem, file = qk.Problem(damped[0], stability="global"), tmp_path / "fit"
    whole = qk.solve(problem, progress=False, checkpoint=file)
    # By row, since the file's bytes also hold stale copies that nothing reads.
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        row, data = database.execute("SELECT rowid, data FROM steps").fetchone()
        data = bytearray(data)
        data[data.index(b"\x93NUMPY") + 130] ^= 1
        database.execute("UPDATE steps SET data = ? WHERE rowid = ?", (data, row))
    stores.clear()
    again = qk.solve(problem, progress=False, checkpoint=file)
    assert len(stores) == 1
    assert np.array_equal(again.system.coefficients, whole.system.coefficients)


def test_a_full_disk_does_not_end_the_fit(damped, stores, tmp_path, monkeypatch):
    def cramped(*args, **options):
        database = connect(*args, **options)
        database.execute("PRAGMA max_page_count = 3")
        return database

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", cramped)
    with pytest.warns(UserWarning, match="disk is full") as caught:
        solution = qk.solve(qk.Problem(damped[0]), progress=False, checkpoint=tmp_path / "fit")
    assert len(caught) == 1 and solution.certificate.kind == "global"


@pytest.mark.parametrize("kind", ["text", "byte", "cut", "database", "newer"])
def test_other_files_are_refused_and_kept(kind, damped, tmp_path):
    file, whole = tmp_path / "fit", (FORMATS / "version_1.checkpoint").read_bytes()
    contents = {"text": b"t,x\n0,1\n" * 99, "byte": b"1", "cut": whole[:5000], "newer": whole}
    file.write_bytes(contents.get(kind, b""))
    if change := {"database": "CREATE TABLE mine (a)", "newer": "PRAGMA user_version = 2"}.get(
        kind
    ):
        with closing(sqlite3.connect(file)) as database:
            database.execute(change)
    before = file.read_bytes()
    with pytest.raises(ValueError, match="newer" if kind == "newer" else "not a whole checkpoint"):
        qk.solve(qk.Problem(damped[0]), checkpoint=file)
    assert file.read_bytes() == before


def test_version_1_opens(tmp_path):
    kept = Checkpoint(shutil.copy(FORMATS / "version_1.checkpoint", tmp_path), "fit")
    count, table = kept.load("step.1")
    assert count == 7 and table.tolist() == [[0.1, 2.0], [-3.0, 4.0]]


def test_the_command_keeps_an_interrupted_model_and_finishes_later(
    damped, stores, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.savez("run.npz", t=damped[0].times[0], x=damped[0].states[0])
    fit = ["fit", "run.npz", "-o", "model.keras", "--stability", "global"]
    stores.limit = 4  # the first model and its forecasts take three
    assert main(fit) == 130
    assert "Run the same command" in capsys.readouterr().out
    assert "interrupted" in qk.load("model.keras").warnings[0]

    assert main(fit) == 0
    assert "resuming" in capsys.readouterr().err
    assert not Path("model.checkpoint").exists()
    finished = Path("model.keras").read_bytes()

    stores.clear()
    assert main(fit) == 130
    assert Path("model.keras").read_bytes() == finished
    assert qk.load("model.interrupted.keras").certificate.kind == "global"
