import numpy as np
import pytest
import tensorflow as tf
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.export import controlled_step, stepping
from quadkeras.export.bound import Bound
from quadkeras.export.functions import Functions
from quadkeras.systems.driven import DrivenSystem

INPUTS, PARAMETERS = [(-2, 4), (0, 1)], [(10, 35)]


def wild(rng, proof, count, largest):
    """Starts and steps of every size, a third on the set's edge, with drives the proof covers."""
    layout, away = proof.system.layout, rng.normal(size=(count, proof.system.n))
    away /= np.sqrt(proof.V(proof.center + away))[:, None]
    sizes = 10 ** rng.uniform(-3, largest, (count, 1))
    sizes[::3] = np.sqrt(proof.level or 1.0)
    dt = 10 ** rng.uniform(-9, 6, count)
    dt[:2] = 1e25, 0
    # Half of the drives are at a corner.
    u = np.clip(rng.uniform(-2, 2, (count, len(layout.inputs))), -1, 1) * (proof.input_bound or 0)
    p = np.clip(rng.uniform(0, 45, (count, len(layout.parameters))), 10, 35)
    drives = {name: v for name, v in {"inputs": u, "parameters": p}.items() if v.size}
    return proof.center + sizes * away, dt, drives


def assert_bounded(proof, z, end, slack, times=1.0):
    before, after = (np.sqrt(proof.V(np.asarray(each, float))) for each in (z, end))
    rounding = slack * np.sqrt(np.linalg.norm(proof.Q) * (1 + proof.center @ proof.center))
    ceiling = np.maximum(before, times * np.sqrt(proof.level or 0.0))
    assert (after <= ceiling * (1 + slack) + rounding).all()  # False for NaN too


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    st.sampled_from(["global", "trapping"]),
    st.sampled_from([(1, 0, False), (2, 1, False), (0, 1, False), (2, 1, True), (1, 0, True)]),
    st.integers(0, 2**32 - 1),
)
@pytest.mark.long
def test_any_weights_keep_their_proof_at_any_step(stability, form, seed):
    (k, m, bilinear), rng = form, np.random.default_rng(seed)
    drives = {"inputs": INPUTS[:k], "parameters": PARAMETERS[:m], "bilinear": bilinear}
    model = qk.build_model(3, stability, seed=0, scale=[2, 0.5, 1], time_scale=0.7, **drives)
    for weight in model.trainable_weights:
        weight.assign(10 ** rng.uniform(-2, 2) * rng.normal(size=weight.shape))
    snapshot = model._snapshot()
    proof = qk.certify(snapshot.system)
    assume(proof.kind in ("global", "trapping"))
    for dtype, largest, slack in ((tf.float64, 140, 1e-12), (tf.float32, 12, 1e-5)):
        functions = Functions(snapshot, dtype, proof, 1)
        functions.stepping.cross = (
            functions.stepping.cross.python_function
        )  # Tracing would take longer.
        z, dt, drives = wild(rng, proof, 60, largest)
        z, dt, *drives = (tf.constant(each, dtype) for each in (z, dt, *drives.values()))
        assert_bounded(proof, z, functions.step(z, dt, *drives)["z"], slack)


@pytest.mark.parametrize("name", ["m", "m.onnx", "m.tflite"])
@pytest.mark.long
def test_each_format_keeps_the_proof(name, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(controlled_step, "BOUNDED_BUDGET", 200)  # far starts use it up
    monkeypatch.setattr(stepping, "FALLBACK_STEPS", 16)
    drives = {"inputs": INPUTS, "parameters": PARAMETERS, "bilinear": True}
    model, lite = qk.build_model(3, "trapping", seed=0, **drives), name == "m.tflite"
    model.export(path := tmp_path / name, method="bounded")
    (run, metadata), system = opened(path), model.system()
    proof = qk.certify(system)
    assert metadata["method"] == "bounded"

    def step(z, dt, inputs, parameters):
        if name != "m.onnx":
            return run("step", z=z, dt=np.reshape(dt, -1), inputs=inputs, parameters=parameters)
        held = np.stack([inputs, inputs], 1)
        return run(x0=z, times=[0, dt], inputs=held, parameters=parameters)[:, 1]

    z, _, drives = wild(np.random.default_rng(0), proof, 30, 12)
    for dt in (1e-6, 1.0, 1e9):
        assert_bounded(proof, z, step(z, dt, **drives), 1e-5 if lite else 1e-12)

    # Beyond the ranges, a step follows the system and is not drawn towards the set.
    z, u, p = np.ones((2, 3)), np.array([[300.0, 0], [1, 1]]), np.array([[20.0], [-60]])
    truth = system.simulate(z, [0, 0.2], inputs=list(np.stack([u, u], 1)), parameters=p)[:, 1]
    np.testing.assert_allclose(step(z, 0.2, u, p), truth, rtol=1e-3 if lite else 1e-6)


def lag(bilinear):
    """`x' = −x + u`, and `+ 0.5 u x` if bilinear, proven for `|u| ≤ 1`."""
    model = qk.build_model(1, "none", inputs=[(-1, 1)], bilinear=bilinear)
    model.operators.assign(DrivenSystem([[0, -1, 0, 1, 0.5][: 4 + bilinear]], model.layout))
    snapshot = model._snapshot()
    functions = Functions(snapshot, tf.float64, qk.certify(snapshot.system), 40)
    z = tf.zeros((1, 1), tf.float64)
    return lambda dt, u: functions.step(z, z + dt, z + u)["z"].numpy().item()


def test_larger_inputs_scale_the_set_unless_they_are_bilinear():
    assert lag(False)(1e9, 1e3) == pytest.approx(1e3, rel=1e-9)
    step = lag(True)
    assert step(1e9, 1.0) == pytest.approx(2, rel=1e-9)
    assert step(3.0, 4.0) == pytest.approx(4 * np.expm1(3), rel=1e-5)
    assert np.isnan(step(1e9, 4.0))


@pytest.mark.parametrize("portable", [False, True])
def test_bounded_steps_are_of_second_order_in_changing_inputs(portable):
    drives = {"inputs": INPUTS, "parameters": PARAMETERS * 2, "bilinear": True}
    snapshot = qk.build_model(3, "trapping", seed=0, **drives)._snapshot()
    bound = Bound(snapshot, tf.float64, None, snapshot.proof, portable)
    x0, u, p = np.array([[1.0, -2, 0.5]]), np.array([[-2.0, 0], [4, 1]]), [12.0, 30]
    truth = snapshot.system.simulate(x0, [0, 0.1], inputs=u, parameters=p, rtol=1e-12)[:, 1]

    def error(count):
        def drive_at(t):
            return tf.concat([u[0] + t / 0.1 * (u[1] - u[0]), [p]], 1)

        end = bound.advance(tf.constant(bound.inward(x0)), np.full((1, 1), 0.1), count, 1, drive_at)
        return np.linalg.norm(end - bound.inward(truth))

    assert error(6) / error(12) == pytest.approx(4, rel=0.03)
