import keras
import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk
from quadkeras.examples import lorenz
from quadkeras.layers import Unconstrained

ONE = tf.data.Dataset.from_tensors((np.ones((1, 1)), np.full((1, 1), -1e3)))


def test_cyclic_rate_moves_at_every_step_and_goes_on_in_a_second_fit():
    # The gradient of the bias is always 1, so the bias adds up the rates.
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile(optimizer=keras.optimizers.SGD(0.0), loss="mae", steps_per_execution=3)
    model.fit(ONE.repeat(3), verbose=0, shuffle=False)
    for total in (1 + 2 + 3, 6 + 4 + 5 + 4, 19 + 3 + 2 + 1):
        model.fit(ONE.repeat(3), callbacks=[qk.CyclicLR(1, 5, 8)], verbose=0, shuffle=False)
        assert model.layers[0].bias.numpy() == pytest.approx(-total)


@pytest.mark.parametrize(
    ("every", "batches", "epochs", "expected"),
    [
        (None, ONE.repeat(20), 1, [4, 8, 12, 16]),
        (None, ONE.repeat(5).filter(lambda x, y: True), 6, [6, 12, 18, 24]),
        (7, ONE.repeat(3), 5, [7, 14]),
    ],
)
@pytest.mark.filterwarnings("ignore:Your input ran out of data")
def test_rounds_are_counted_in_steps(every, batches, epochs, expected, monkeypatch):
    model = keras.Sequential([keras.Input((1,)), Unconstrained(1)])
    model.compile(optimizer=keras.optimizers.SGD(0.0), loss="mse")
    # Keras 3.13 raises `iterations` also on the step that finds no data, so count the batches.
    seen, done = [], []
    monkeypatch.setattr(Unconstrained, "prune", lambda *_: seen.append(len(done)))
    count = keras.callbacks.LambdaCallback(on_train_batch_end=lambda k, logs: done.append(k))
    callbacks = [count, qk.SparsityThreshold(0.1, every)]
    model.fit(batches, epochs=epochs, callbacks=callbacks, verbose=0, shuffle=False)
    assert [int(step) for step in seen if step] == expected


def test_threshold_is_in_the_units_of_the_models_system():
    model = qk.build_model(1, "none", scale=10.0)
    model.operators.assign(qk.QuadraticSystem([[0.05]], [[0.5]], [0.05]))
    model.compile(optimizer=keras.optimizers.SGD(0.0))
    model.fit(ONE, callbacks=[qk.SparsityThreshold(0.1, every=1)], verbose=0)
    assert model.system().coefficients.tolist() == [[0.5, 0, 0]]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.long
def test_the_papers_protocol_finds_the_terms_of_lorenz(tmp_path):
    run = lorenz().train
    data = qk.Trajectories((run.states[0] - [0, 0, 25]) / 8, run.times[0])
    model = qk.build_model(3, stability="trapping", seed=0)
    model.compile(optimizer="adam", steps_per_execution=100)
    callbacks = [qk.CyclicLR(1e-6, 0.1, 500), qk.SparsityThreshold(0.1)]
    model.fit(data.windows(10, stride=20).repeat(2500), callbacks=callbacks, verbose=0)
    model.save(tmp_path / "lorenz.keras")
    loaded = keras.saving.load_model(tmp_path / "lorenz.keras")

    H = np.zeros((3, 3, 3))
    H[1, 0, 2], H[2, 0, 1] = -8, 8
    truth = qk.QuadraticSystem([[-10, 10, 0], [3, -1, 0], [0, 0, -8 / 3]], H, [0, 0, -25 / 3])
    # With no absolute tolerance, each absent term must be exactly 0.
    np.testing.assert_allclose(loaded.system().coefficients, truth.coefficients, rtol=0.05)
    assert qk.certify(loaded.system()).kind == "trapping"
    assert int(loaded.optimizer.iterations) == 2500


@pytest.mark.parametrize(
    ("options", "message"), [({"stability": "local"}, "diagonal Q"), ({"offset": 1.0}, "offset=0")]
)
def test_an_unprunable_model_is_refused_before_training(options, message):
    model = qk.build_model(1, **options)
    model.compile(optimizer="adam")
    with pytest.raises(ValueError, match=message):
        model.fit(ONE.repeat(10), callbacks=[qk.SparsityThreshold(0.1)], verbose=0)
    assert int(model.optimizer.iterations) == 0


def test_bad_numbers_are_refused():
    with pytest.raises(ValueError, match="Swap"):
        qk.CyclicLR(1e-2, 1e-6)
    with pytest.raises(ValueError, match="threshold"):
        qk.SparsityThreshold(np.nan)
