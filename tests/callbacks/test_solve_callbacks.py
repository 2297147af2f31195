"""Keras's own callbacks, given to `solve`."""

from dataclasses import replace

import h5py
import keras
import numpy as np
import pytest
import tensorflow as tf
from keras.callbacks import (
    CSVLogger,
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    TensorBoard,
    TerminateOnNaN,
)

import quadkeras as qk
from quadkeras.algorithms import Adam, ConvexStart, MultipleShooting, RollOut
from quadkeras.api import solving
from quadkeras.api.preparing import prepare
from quadkeras.fitting import settings
from quadkeras.fitting.embedding import embedded, first_states
from quadkeras.models import QuadraticModel
from quadkeras.systems.layout import Layout

# Keras only warns if a monitored value is missing.
pytestmark = pytest.mark.filterwarnings("error:.*val_loss")

SHORT_ADAM = ConvexStart() >> Adam(30, rates=(1e-6, 1e-4), period=30)
GAUSS_NEWTON = ["noisy", "roll-outs", "auto", "inputs", "POD", "hidden", "sparse", "whitened"]
# Tracing Adam's step takes seconds.
ADAM = [pytest.param(name, marks=pytest.mark.long) for name in ("Adam, POD", "Adam, whitened")]


@pytest.fixture(scope="module")
def cases(damped, plant, runs_of):
    """For each name, a problem and an algorithm. The states are far from unit size."""
    clean, rng = damped[0], np.random.default_rng(0)
    times = 7 * clean.times[0]
    states = 50 * np.array(clean.states)
    noisy = states + 0.2 * rng.normal(size=states.shape)
    modes = np.linalg.qr(rng.normal(size=(8, 3))).Q
    mixing = np.ones((3, 3)) + 0.05 * np.eye(3)

    def forced(x, y, clock):
        return [-0.3 * x + y + y * y + np.sin(2 * clock), -x - 0.2 * y - x * y, 1]

    clocked = runs_of(forced, [[1, 0, 0], [0, -1, 0]], np.linspace(0, 12, 200), 0.01)
    inputs = [np.sin(2 * clocked.times[0])] * 2
    driven = qk.Trajectories([x[:, :2] for x in clocked.states], clocked.times, inputs=inputs)

    def problem(x, times=times, stability="global", **options):
        return qk.Problem(qk.Trajectories(x, times), stability=stability, **options)

    reduced = problem(noisy @ modes.T, basis=qk.POD(3))
    whitened = problem(states[:, ::10] @ mixing, times[::10])
    assert prepare(whitened, prunes=False).scaling.unmix is not None
    return {
        "noisy": (problem(noisy), None),
        "roll-outs": (problem(states[:, ::15], times[::15]), None),
        "auto": (problem(noisy + 100, stability="auto"), None),
        "inputs": (qk.Problem(driven, stability="global"), None),
        "POD": (reduced, None),
        "hidden": (qk.Problem(plant[1], hidden=1), None),
        "sparse": (problem(noisy, stability="auto", sparse=True), None),
        "whitened": (whitened, None),
        "Adam": (problem(noisy), SHORT_ADAM),
        "Adam, POD": (reduced, SHORT_ADAM),
        "Adam, whitened": (whitened, SHORT_ADAM),
    }


def solve(case, *callbacks, **options):
    return qk.solve(*case, progress=False, callbacks=callbacks, **options)


class Watcher(keras.callbacks.Callback):
    """For each fit: its model, and the coefficients at its start, at each epoch and at its end."""

    def __init__(self):
        super().__init__()
        self.models, self.tables, self.logs = [], [], []

    def on_train_begin(self, logs=None):
        self.models.append(self.model)
        self.tables.append([self.model.system().coefficients])

    def on_epoch_end(self, epoch, logs=None):
        self.tables[-1].append(self.model.system().coefficients)
        self.logs.append(dict(logs))

    def on_train_end(self, logs=None):
        self.tables[-1].append(self.model.system().coefficients)


class OneEpoch(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        self.model.stop_training = True


def first_steps(model, data):
    """The model's call on the start of the first run, and the samples that it should give."""
    x, t = data.states[0], data.times[0]
    batch = {"state": x[:1], "dt": np.diff(t[:4])[None]}
    if data.inputs:
        batch["inputs"] = data.inputs[0](t[:3])[None]
    return model(batch).numpy()[0], x[1:4]


@pytest.mark.parametrize("name", [*GAUSS_NEWTON, *ADAM])
def test_callbacks_see_and_save_the_model_without_changing_the_result(cases, name, tmp_path):
    problem, watcher, calls = cases[name][0], Watcher(), []
    caller = LambdaCallback(
        on_train_end=lambda _: calls.append(first_steps(watcher.model, problem.data))
    )
    files = tmp_path / "best.keras", tmp_path / "best.weights.h5"
    whole = ModelCheckpoint(files[0], save_best_only=True)
    weights = ModelCheckpoint(files[1], save_best_only=True, save_weights_only=True)
    solution = solve(cases[name], watcher, caller, whole, weights)

    unwatched = solve(cases[name])
    assert np.array_equal(solution.system.coefficients, unwatched.system.coefficients)
    assert solution.summary() == unwatched.summary()

    for model in watcher.models:
        assert type(model) is QuadraticModel
        assert any(isinstance(layer, qk.layers.RK4) for layer in model.layers)
        assert (model.encoder is not None) == ("POD" in name)
    # Sparse terms are chosen without a class, and whitening may need a layer without one.
    if name != "sparse" and "whitened" not in name:
        assert any(model is solution.model for model in watcher.models)
    assert any(not np.array_equal(tables[0], tables[-1]) for tables in watcher.tables)
    if name != "hidden":  # one sample does not tell a hidden state
        found, true = calls[-1]
        assert abs(found - true).max() < 0.1 * np.std(problem.data.states[0])

    epochs = [table for tables in watcher.tables for table in tables[1:-1]]
    best = epochs[np.argmin([logs["val_loss"] for logs in watcher.logs])]
    for file in files:
        saved = qk.load(file)
        assert np.array_equal(saved.system.coefficients, best)
        assert saved.error(problem.data) < max(2 * solution.error(problem.data), 0.05)
        assert saved.names == solution.names
        if name != "sparse":
            assert saved.certificate.level is not None


def test_a_spy_on_fit_sees_the_model_and_its_windows_without_any_callback(cases, monkeypatch):
    seen, fit = [], QuadraticModel.fit

    def spy(model, data, **options):
        before = model.get_weights()
        history = fit(model, data, **options)
        moved = any((a != b).any() for a, b in zip(before, model.get_weights(), strict=True))
        seen.append((model, data, moved, model.system().coefficients, history))
        return history

    unwatched = solve(cases["noisy"])
    monkeypatch.setattr(QuadraticModel, "fit", spy)
    solution = solve(cases["noisy"])
    model, data, moved, table, history = seen[0]
    assert model is solution.model and moved and history.history["loss"]
    assert np.isfinite(data.given.targets).sum() > 1000
    assert table == pytest.approx(solution.system.coefficients, abs=0.01)
    assert np.array_equal(solution.system.coefficients, unwatched.system.coefficients)


def test_a_fit_that_nobody_watches_writes_the_weights_once(cases, monkeypatch):
    writes, assign = [], qk.layers.Operators.assign
    monkeypatch.setattr(qk.layers.Operators, "assign", lambda *a: writes.append(assign(*a)))
    solve(cases["noisy"])
    assert len(writes) == 1


def test_a_later_solve_leaves_an_earlier_solution_alone(cases):
    first = solve(cases["noisy"])
    weights = first.model.get_weights()
    solve(cases["roll-outs"])
    assert all(map(np.array_equal, weights, first.model.get_weights()))


@pytest.mark.parametrize("name", ["noisy", pytest.param("Adam", marks=pytest.mark.long)])
def test_the_returned_model_keeps_no_optimizer(cases, name, tmp_path):
    solution = solve(cases[name])
    solution.save(tmp_path / "model.keras")
    assert not keras.saving.load_model(tmp_path / "model.keras").compiled
    assert not solution.model.compiled and solution.model.steps_per_execution == 1


@pytest.mark.parametrize("name", ["noisy", "roll-outs", "hidden", "sparse", *ADAM])
def test_early_stopping_ends_each_fit_and_restores_its_best_weights(cases, name):
    # No epoch gains this much on the first.
    stopping = EarlyStopping(min_delta=1e9, restore_best_weights=True)
    watcher = Watcher()
    solution = solve(cases[name], stopping, watcher)
    assert max(len(tables) - 2 for tables in watcher.tables) == 2
    assert all(np.array_equal(tables[1], tables[-1]) for tables in watcher.tables)
    assert any(not np.array_equal(tables[-2], tables[-1]) for tables in watcher.tables)

    # So the search goes on as if every fit had stopped after one epoch.
    if name in ("noisy", "Adam, POD", "Adam, whitened"):
        once = solve(cases[name], OneEpoch()).system.coefficients
        assert solution.system.coefficients == pytest.approx(once, rel=1e-3, abs=1e-6)


def test_restored_weights_are_the_very_iterate_that_the_next_fit_starts_from(cases):
    watcher = Watcher()
    solve(cases["noisy"], EarlyStopping(min_delta=1e9, restore_best_weights=True), watcher)
    first, second = watcher.tables[:2]
    assert np.array_equal(second[0], first[1]) and not np.array_equal(second[0], first[2])


@pytest.mark.parametrize("name", ["roll-outs", "POD", "whitened", *ADAM])
def test_a_fit_goes_on_from_weights_that_a_callback_sets(cases, name):
    def spoil(_):
        for weight in spoiler.model.trainable_weights:
            weight.assign(0.5 * weight.numpy())

    spoiler, plain, spoiled = LambdaCallback(on_train_begin=spoil), Watcher(), Watcher()
    solve(cases[name], plain)
    solution = solve(cases[name], spoiler, spoiled)
    # A step from the fit's own start would have come to the same weights as without the callback.
    stepped, unspoiled = spoiled.tables[0][1], plain.tables[0][1]
    assert abs(stepped - unspoiled).max() > 1e-3 * abs(unspoiled).max()
    assert solution.certificate.kind == "global"


def test_weights_that_a_callback_sets_at_the_end_can_be_the_result(cases, damped):
    problem = cases["roll-outs"][0]
    true = damped[1].coefficients

    def set_true_system(_):
        model = setter.model
        degrees = model.layout.degrees[0]
        scaled = true * model.time_scale / 7 * (model.scale[0] / 50) ** (degrees - 1)
        model.operators.assign(qk.QuadraticSystem.from_coefficients(scaled, Q=np.eye(3)))

    setter = LambdaCallback(on_train_end=set_true_system)
    stop = OneEpoch()
    case = problem, RollOut(1, 0.0)
    expected = true / 7 / 50.0 ** (Layout(3).degrees[0] - 1)
    assert solve(case, stop, setter).system.coefficients == pytest.approx(expected, abs=1e-9)
    assert solve(case, stop).system.coefficients != pytest.approx(expected, abs=1e-9)


def test_a_Q_that_no_layer_of_the_class_holds_goes_with_a_plain_layer(cases, tmp_path):
    def nudge(_):
        for weight in watcher.model.trainable_weights:
            weight.assign(weight.numpy() * (1 + 1e-9))

    data, watcher = cases["roll-outs"][0].data, Watcher()
    alike = np.array(data.states) @ (np.ones((3, 3)) + 0.005 * np.eye(3))
    problem = qk.Problem(qk.Trajectories(alike, data.times), stability="global")
    saver = ModelCheckpoint(tmp_path / "last.keras")
    solution = solve((problem,), watcher, LambdaCallback(on_train_begin=nudge), saver)
    assert watcher.models[-1] is solution.model
    assert isinstance(solution.model.operators, qk.layers.Unconstrained)
    saved = qk.load(tmp_path / "last.keras")
    assert (saved.stability, saved.certificate.kind) == ("global", solution.certificate.kind)
    assert saved.certificate.level is not None and saved.error(problem.data) < 0.01


def test_a_callback_cannot_spoil_the_basis_of_the_returned_model(cases):
    def spoil(_):
        for layer in spoiler.model.encoder, spoiler.model.decoder:
            layer.set_weights([2 * weight for weight in layer.get_weights()])

    spoiler, data = LambdaCallback(on_train_end=spoil), cases["POD"][0].data
    found, true = first_steps(solve(cases["POD"], spoiler).model, data)
    assert found == pytest.approx(true, abs=2)


@pytest.mark.parametrize("name", ["noisy", "roll-outs", ADAM[0]])
def test_tensorboard_and_the_csv_logger_record_every_epoch(cases, name, tmp_path):
    watcher = Watcher()
    board = TensorBoard(tmp_path, histogram_freq=1, write_steps_per_second=True)
    solve(cases[name], watcher, board, CSVLogger(tmp_path / "log.csv", append=True))
    logged = np.genfromtxt(tmp_path / "log.csv", delimiter=",", names=True)
    for key in "loss", "val_loss":
        assert logged[key] == pytest.approx([logs[key] for logs in watcher.logs])

    def tags(folder):
        files = (tmp_path / folder).glob("events.*")
        events = [e for file in files for e in tf.compat.v1.train.summary_iterator(str(file))]
        return [value.tag for event in events for value in event.summary.value]

    assert tags("train").count("epoch_loss") == len(watcher.logs)
    assert tags("validation").count("epoch_loss") == len(watcher.logs)
    assert any(tag.endswith("/histogram") for tag in tags("train"))


@pytest.mark.parametrize("name", ["noisy", ADAM[1]])
def test_terminate_on_nan_ends_a_fit_whose_loss_is_nan(cases, name):
    sound, broken = Watcher(), Watcher()
    solve(cases[name], TerminateOnNaN(), sound)
    assert max(len(tables) - 2 for tables in sound.tables) > 1
    poison = LambdaCallback(on_train_batch_end=lambda _, logs: logs.update(loss=np.nan))
    solve(cases[name], poison, TerminateOnNaN(), broken)
    assert max(len(tables) - 2 for tables in broken.tables) == 1


@pytest.mark.long
def test_a_callback_can_evaluate_the_model_on_the_users_data(cases):
    data, losses = cases["POD"][0].data, []
    probe = LambdaCallback(
        on_train_end=lambda _: losses.append(probe.model.evaluate(data, verbose=0))
    )
    solve(cases["POD"], probe)
    assert 0 < losses[-1] < 1e-3


@pytest.mark.long
def test_the_adam_stages_of_large_systems_show_the_returned_model(cases, monkeypatch, tmp_path):
    monkeypatch.setattr(settings, "MAX_COEFFICIENTS", 0)
    monkeypatch.setattr(settings, "MANY_TERMS", 0)
    problem, watcher = cases["POD"][0], Watcher()
    saver = ModelCheckpoint(tmp_path / "last.keras")
    solution = solve((problem, RollOut(2, 0.0)), watcher, saver, precision="float32")
    saved = qk.load(tmp_path / "last.keras")
    assert np.array_equal(saved.system.coefficients, watcher.tables[-1][-1])
    assert saved.certificate.kind == solution.certificate.kind == "global"
    assert saved.error(problem.data) < 0.1


def test_a_fit_of_fewer_modes_shows_a_model_of_all_of_them(cases, monkeypatch):
    class PoorAtFullRank(MultipleShooting):
        def run(self, task, start):
            if task.training.layout.n < 4:
                return super().run(task, start)
            return replace(ConvexStart(1e6).run(task, None), settled=True)

    def nudge(_):
        for weight in watcher.model.trainable_weights:
            weight.assign(weight.numpy() * (1 + 1e-9))

    monkeypatch.setattr(solving, "DEFAULT", ConvexStart() >> PoorAtFullRank() >> RollOut())
    data = cases["noisy"][0].data
    fields = [np.c_[x, 1e-3 * np.sin(x)] for x in data.states]
    problem = qk.Problem(qk.Trajectories(fields, data.times), stability="global", basis=qk.POD(4))
    watcher = Watcher()
    solution = solve((problem,), watcher, LambdaCallback(on_train_begin=nudge))
    assert "Only the first 3 of the 4 modes move" in str(solution) and solution.misfit < 0.05
    assert all(model is solution.model for model in watcher.models)
    table = watcher.tables[0][-1]
    assert table == pytest.approx(solution.system.coefficients, abs=0.01)
    # The mode that is left out only decays.
    assert np.flatnonzero(abs(table[-1]) > 1e-9).tolist() == [4] and table[-1, 4] < 0


def test_leaving_out_the_further_states_undoes_an_embedding(plant):
    system = plant[0].system
    assert np.array_equal(
        first_states(embedded(system, 4, 1.0), 2).coefficients, system.coefficients
    )


def test_a_fit_that_needs_no_training_says_that_it_called_no_callback(damped, tmp_path):
    with pytest.warns(UserWarning, match="never called.*solution.save"):
        solve((qk.Problem(damped[0]), ConvexStart()), ModelCheckpoint(tmp_path / "none.keras"))
    assert not list(tmp_path.iterdir())


def test_callbacks_do_not_disturb_a_checkpoint(cases, tmp_path):
    first = solve(cases["noisy"], Watcher(), checkpoint=tmp_path / "fit")
    again = solve(cases["noisy"], checkpoint=tmp_path / "fit")
    assert np.array_equal(first.system.coefficients, again.system.coefficients)


@pytest.mark.parametrize(
    ("callback", "message"),
    [
        (keras.callbacks.ReduceLROnPlateau(), "no learning rate"),
        (keras.callbacks.LearningRateScheduler(lambda epoch: 0.1), "no learning rate"),
        (qk.CyclicLR(1e-6, 1e-2), "no learning rate"),
        (qk.SparsityThreshold(0.01, every=1), "sparse=True"),
    ],
)
def test_what_gauss_newton_cannot_obey_is_refused(cases, callback, message):
    problem = qk.Problem(cases["noisy"][0].data, stability="none")
    with pytest.raises(ValueError, match=message):
        solve((problem,), callback)


def test_a_weights_file_suits_keras_too_and_holds_none_of_the_data(cases, tmp_path):
    solution, file = solve(cases["POD"]), tmp_path / "model.weights.h5"
    solution.model.save_weights(file)
    assert b"forecasts" not in file.read_bytes()
    blank = QuadraticModel.from_config(solution.model.get_config())
    blank.load_weights(file)
    assert all(map(np.array_equal, blank.get_weights(), solution.model.get_weights()))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (None, "not the model that they belong to"),
        ("{", "cut short, damaged"),
        ('{"registered_name": "other"}', "not one of quadkeras"),
    ],
)
def test_a_weights_file_without_a_model_of_ours_is_refused(config, message, tmp_path):
    file = tmp_path / "other.weights.h5"
    with h5py.File(file, "w") as root:
        if config is not None:
            root.attrs["quadkeras_model"] = config
    with pytest.raises(ValueError, match=f"other.weights.h5.*{message}"):
        qk.load(file)
