"""A model with functions, the time and output equations, in every kind of file."""

import json
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import tensorflow as tf

import quadkeras as qk

FORMATS = Path(__file__).parents[1] / "formats"
SAMPLE = FORMATS / "version_6_equations.keras"
TIMES = np.linspace(3, 8, 50)
U = np.cos(TIMES)[:, None]
START = np.array([0.5, 0.2])


@pytest.fixture(scope="module")
def saved():
    return qk.load(SAMPLE)


@pytest.fixture(scope="module")
def path(saved):
    return saved.simulate(START, TIMES, inputs=U)


def test_it_is_saved_whole(rig, tmp_path):
    solution, _ = rig
    solution.save(tmp_path / "m.keras")
    loaded = qk.load(tmp_path / "m.keras")
    assert str(loaded) == str(solution) and loaded.constants == solution.constants
    both = [each.ensemble([START], TIMES, inputs=U, count=3) for each in (solution, loaded)]
    np.testing.assert_array_equal(*both)


def test_files_of_its_format_still_open(saved):
    assert saved.constants["k"].value == pytest.approx(2, rel=0.01)
    assert saved.certificate.kind == "trapping"
    assert qk.Certificate.load(FORMATS / "proof_version_3.json").kind == "trapping"


@pytest.mark.parametrize(
    ("old", "new"),
    [('"sign\\"', '"eval\\"'), ('"abs\\\\\\"', '"exec\\\\\\"'), ('\\",1]', '\\",99]')],
)
def test_a_file_with_other_operations_is_refused(old, new, tmp_path):
    with ZipFile(SAMPLE) as source, ZipFile(tmp_path / "m.keras", "w") as target:
        config = source.read("config.json").decode()
        assert old in config
        target.writestr("config.json", config.replace(old, new))
        for name in ("metadata.json", "model.weights.h5"):
            target.writestr(name, source.read(name))
    with pytest.raises(ValueError, match="damaged"):
        qk.load(tmp_path / "m.keras")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_operator_files_hold_all_terms(saved, suffix, tmp_path):
    for _ in range(2):  # An export may replace its like.
        saved.export(tmp_path / f"m{suffix}")
    for file in (tmp_path / f"m{suffix}", FORMATS / f"operators_version_5{suffix}"):
        proof = qk.certify(file)
        assert proof.kind == "trapping"
        assert proof.system.equations() == saved.system.equations()


@pytest.mark.long
def test_a_saved_model_simulates_and_estimates(saved, path, tmp_path):
    saved.export(tmp_path / "m")
    exported = tf.saved_model.load(str(tmp_path / "m"))
    np.testing.assert_allclose(exported.simulate(START[None], TIMES, U[None])[0], path, atol=1e-6)
    forecast = exported.forecast(path[None, :20], TIMES, U[None])[0]
    np.testing.assert_allclose(forecast, saved.forecast(path[:20], TIMES, inputs=U), atol=5e-3)
    draws = exported.ensemble(path[None, :20], TIMES, U[None], 20, 0)[0]
    np.testing.assert_allclose(np.mean(draws, axis=0), path, atol=0.02)

    z = saved.encode(START, inputs=[U[0, 0], TIMES[0]])
    stepped = exported.step(z[None], TIMES[1] - TIMES[0], [[U[0, 0], TIMES[0]]])
    expected = saved.system.simulate(z, TIMES[:2], inputs=U[[0, 0]])[1]
    np.testing.assert_allclose(stepped[0], expected, atol=1e-6)
    # One step, however long, ends no farther out than the proof allows.
    proof = saved.certificate
    far = exported.step([[1e5, -1e5]], 1e7, [[0.0, 0.0]])
    assert proof.V(far)[0] <= proof.V([1e5, -1e5])


def test_onnx(saved, path, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    saved.export(tmp_path / "m.onnx")
    z = saved.encode(START, inputs=[U[0, 0], TIMES[0]])
    for file in (tmp_path / "m.onnx", FORMATS / "export_version_5.onnx"):
        session = runtime.InferenceSession(file)
        states = session.run(None, {"z0": z[None], "times": TIMES, "inputs": U[None]})[0]
        np.testing.assert_allclose(states[0], path, atol=1e-6)
        metadata = json.loads(session.get_modelmeta().custom_metadata_map["quadkeras"])
        assert metadata["quadkeras_format_version"] == 5


def test_litert(saved, path, tmp_path):
    litert = pytest.importorskip("ai_edge_litert.interpreter")
    saved.export(tmp_path / "m.tflite")
    run = litert.Interpreter(str(tmp_path / "m.tflite")).get_signature_runner("simulate")
    arguments = {"x0": START[None], "times": TIMES, "inputs": U[None]}
    found = run(**{name: np.float32(value) for name, value in arguments.items()})
    np.testing.assert_allclose(found["states"][0], path, atol=1e-3)


def test_keras_runs_and_trains_it(rig):
    solution, data = rig
    model = solution.model.with_guard(None)
    model.compile()
    before = model.get_weights()
    assert np.isfinite(model.fit(data, epochs=1, verbose=0).history["loss"]).all()
    assert any((old != new).any() for old, new in zip(before, model.get_weights(), strict=True))
    assert qk.Solution(model).constants == {}


def test_the_report_has_the_outputs_and_the_constants(rig, tmp_path):
    solution, data = rig
    solution.report(tmp_path / "m.html", data)
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    assert "abs(<var>v</var>)" in page and "Standard error" in page
    assert "A nonlinear differential equation" in page
