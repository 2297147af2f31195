import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.export import controlled_step
from quadkeras.export.endpoints import Endpoints
from quadkeras.export.estimation import Estimation
from quadkeras.export.functions import Functions


def model_of(table):
    model = qk.build_model(len(table), "positive")
    model.operators.assign(qk.QuadraticSystem.from_coefficients(table))
    return model


def robertson():
    table = np.zeros((3, 10))
    table[:, 1], table[:, 7], table[:, 8] = (-0.04, 0.04, 0), (0, -3e7, 3e7), (1e4, -1e4, 0)
    return model_of(table)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sampled_from([1, 2]), st.integers(0, 2**32 - 1))
def test_any_step_keeps_the_signs_and_the_bound(substeps, seed):
    rng = np.random.default_rng(seed)
    model = qk.build_model(2, "positive", inputs=[(0, 2)], scale=[3, 0.1], time_scale=0.3)
    # Both states limit themselves, one eats the other, and the input feeds both.
    signs = np.array([[1, 1, 1, -1, -1, 0, 1], [0, 1, -1, 0, 1, -1, 1]])
    table = signs * 10 ** rng.uniform(-3, 3, signs.shape)
    model.operators.assign(qk.DrivenSystem(table, model.operators.layout))
    snapshot = model._snapshot()
    proof = snapshot.proof
    for dtype, largest, slack in ((tf.float64, 100, 1e-12), (tf.float32, 10, 1e-5)):
        functions = Functions(snapshot, dtype, proof, substeps)
        functions.stepping.cross = functions.stepping.cross.python_function
        z = 10 ** rng.uniform(-9, [[2]] * 30 + [[largest]] * 30, (60, 2)) * rng.integers(
            0, 2, (60, 2)
        )
        drawn = z, 10 ** rng.uniform(-9, 12, 60), rng.uniform(0, 2, (60, 1))
        end = functions.step(*(tf.constant(each, dtype) for each in drawn))["z"].numpy()
        assert (end >= 0).all()
        assert (
            end @ proof.weights <= np.maximum(z @ proof.weights, proof.level) * (1 + slack)
        ).all()


@pytest.mark.parametrize(
    "name", ["m.onnx", *(pytest.param(name, marks=pytest.mark.long) for name in ("m", "m.tflite"))]
)
def test_each_format_follows_stiff_kinetics(name, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(controlled_step, "BOUNDED_BUDGET", 200)
    model, x0, times = robertson(), np.array([[1.0, 0, 0]]), np.r_[0, np.logspace(-4, 4, 9)]
    model.export(path := tmp_path / name)
    (run, metadata), truth = opened(path), model.system().simulate(x0, times)
    found = np.asarray(run(x0=x0, times=times))
    assert metadata["method"] == "bounded" and (found >= 0).all()
    assert (abs(found - truth) < 0.02 * truth.max(axis=1)).all()
    assert found.sum(axis=-1).max() < 1 + 1e-6


def test_without_a_bound_the_sign_holds_and_divergence_shows(opened, tmp_path):
    model_of([[0, -1.0, 1]]).export(path := tmp_path / "m.onnx", substeps=1)  # blows up from 1 on
    run, metadata = opened(path)
    assert metadata["step_bound"]["level"] is None
    found = run(x0=[[0.9], [-0.5], [1e100]], times=[0, 0.1, 50])[..., 0]
    assert (found[0] >= 0).all() and np.isnan(found[2, 1:]).all()
    assert found[1, 1] == pytest.approx(1 / (1 - 3 * np.exp(0.1)), rel=1e-5)  # as it is, unclipped


def test_operator_files_hold_the_weights(tmp_path):
    robertson().export(path := tmp_path / "m.npz")
    fields = np.load(path)
    assert (fields["kind"], fields["level"]) == ("positive", 0)
    np.testing.assert_allclose(fields["weights"], 1)


@pytest.mark.long
def test_noise_takes_no_estimate_below_zero():
    model = model_of([[0, 1, -1]])  # Logistic growth, which runs away from any start below 0.
    past, times = np.full((1, 2, 1), -0.01), np.arange(5.0)
    estimation = Estimation(Endpoints(model._snapshot(), None, 1))
    found = estimation.forecast(tf.constant(past), tf.constant(times))["states"]
    np.testing.assert_array_equal(found, qk.Solution(model).forecast(past, times))
    first = estimation.filter(estimation.prior(), tf.constant(past[:, 0]), np.float64(0))
    assert first["x"] == 0
