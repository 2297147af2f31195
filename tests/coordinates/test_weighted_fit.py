"""A weighted POD against dense algebra, on cells whose volumes span five powers of ten."""

import json
import runpy
from pathlib import Path
from zipfile import ZipFile

import h5py
import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import eigh

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.coordinates.projection import project
from quadkeras.data.streaming import plans
from quadkeras.report.trials import try_runs
from quadkeras.utils import limits

TESTS = Path(__file__).parents[1]
T, S = np.linspace(0, 12, 100), np.linspace(0, 1, 120) ** 3.5
VOLUME = 1e-3 * np.gradient(S)
X = np.exp(-0.1 * T[:, None]) * (
    np.sin(6 * S - 2 * T[:, None]) + 0.05 * np.cos(20 * S - 5 * T[:, None])
)


def modes(x, mass, rank):
    """By the eigenproblem `M Xᵀ X M v = λ M v`, with no square root. SciPy gives VᵀMV = I."""
    return eigh((x * mass).T @ (x * mass), np.diag(mass))[1][:, ::-1][:, :rank]


def norm(x):
    return np.sqrt(np.nansum(VOLUME * x**2))


@pytest.mark.parametrize("samples", [100, 400])  # cut into columns, and into rows
@pytest.mark.parametrize("loaded", [False, True])
def test_blocks_lifts_and_slopes(tmp_path, monkeypatch, samples, loaded):
    monkeypatch.setattr(limits, "LOADED_BYTES", 10**9 * loaded)
    monkeypatch.setattr(plans, "STRIP", 5000)
    t = np.linspace(0, 3, samples)[:, None]
    x = np.hstack([np.sin(6 * S - t**2) + S * t, 9 * np.exp(-8 * (S - t / 3) ** 2)])
    slopes, mass = np.gradient(x, axis=0), np.tile(VOLUME, 4)
    np.save(tmp_path / "x.npy", x)
    data = qk.Trajectories(np.load(tmp_path / "x.npy", mmap_mode="r"), 1.0, derivatives=slopes)
    pod = qk.POD(7, blocks=2, scales=[1, 9, 2, 50], weights=VOLUME)
    basis = (qk.Shift(0.5) >> qk.Lift(power=2) >> pod).fit(data)
    y, y_dot = np.hstack([x - 0.5, (x - 0.5) ** 2]), np.hstack([slopes, (2 * x - 1) * slopes])

    V = basis.vectors
    np.testing.assert_allclose(V.T * mass @ V, np.eye(7), atol=1e-10)
    for own in np.split(np.arange(480), 4):
        found = V[own][:, V[own].any(axis=0)]
        overlaps = modes(y[:, own], VOLUME, found.shape[1]).T * VOLUME @ found
        np.testing.assert_allclose(abs(overlaps), np.eye(found.shape[1]), atol=1e-7)
    z, z_dot = (each @ np.diag(mass) @ V / basis.scales for each in (y, y_dot))
    [run] = project(basis, data.states, data.derivatives)
    np.testing.assert_allclose([run.z, run.slopes], [z, z_dot], atol=1e-13)
    np.testing.assert_allclose(run.lost, (x - basis.decode(z)) ** 2 @ mass[:240], rtol=1e-6)
    np.testing.assert_allclose(run.norms, x**2 @ mass[:240])
    np.testing.assert_allclose(np.linalg.norm(z, axis=0), basis.singular_values)
    encoder = qk.layers.Encoder(basis)
    np.testing.assert_allclose([encoder(x), encoder.slopes(x, slopes)], [z, z_dot], atol=1e-13)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """From a file that is not loaded, through the command: the model, data, `V` and folder."""
    folder = tmp_path_factory.mktemp("weighted")
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(t=T, u=X, volume=VOLUME)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "LOADED_BYTES", 0)
        patch.chdir(folder)
        line = "fit a.h5 --rank 2 --weights a.h5:volume --stability global -o a.keras -q"
        assert main(line.split()) == 0
        data = qk.read(folder / "a.h5", states="u")
    assert "not loaded" in data.source
    solution, V = qk.load(folder / "a.keras"), modes(X, VOLUME, 2)
    return solution, data, V * np.sign(np.sum(solution.decode(np.eye(2)).T * V, axis=0)), folder


def test_coordinates_errors_and_bounds(fitted):
    solution, data, V, _ = fitted
    z = X * VOLUME @ V
    np.testing.assert_allclose(solution.encode(X), z, atol=1e-11)
    np.testing.assert_allclose(solution.model.decoder(z), z @ V.T, atol=1e-8)
    assert np.linalg.norm(z) == pytest.approx(norm(solution.decode(z)))

    floor = norm(X - z @ V.T) / norm(X)
    wrong = norm(solution.simulate(X[0], T) - X) / norm(X)
    assert solution.error(data) == pytest.approx(wrong)
    assert try_runs(solution, data)[0].record["error"] == pytest.approx(wrong)
    assert floor <= wrong < 1.2 * floor
    assert solution.projection_error == pytest.approx(floor, rel=0.05)
    assert solution.projection_error <= solution.held_out_error < 1.2 * floor


def test_bounds_are_in_the_states_units(fitted):
    basis, model = fitted[0]._basis, qk.build_model(2, "trapping", basis=fitted[0]._basis, seed=0)
    proof = (solution := qk.Solution(model)).certificate
    angles = np.linspace(0, 2 * np.pi, 2000)
    circle = np.sqrt(proof.level) * np.c_[np.cos(angles), np.sin(angles)]
    edge = basis.decode(proof.center + circle @ np.linalg.inv(np.linalg.cholesky(proof.Q)))
    np.testing.assert_allclose(
        solution.bounds, [edge.min(axis=0), edge.max(axis=0)], atol=1e-4 * abs(edge).max()
    )


def test_a_model_is_written_in_the_oldest_version_that_holds_it(fitted, tmp_path):
    plain = qk.build_model(2, "none", basis=qk.POD(2).fit(qk.Trajectories(X, T)))
    assert plain.get_config()["format_version"] == 1 and len(plain.encoder.weights) == 3
    assert "mass" not in plain.get_config()["basis"]
    assert qk.build_model(2, "none", basis=fitted[0]._basis).get_config()["format_version"] == 2
    with ZipFile(fitted[3] / "a.keras") as archive:  # a fitted model has an observation too
        assert json.loads(archive.read("config.json"))["config"]["format_version"] == 3


def test_the_saved_fixture_opens():
    solution = qk.load(TESTS / "formats" / "version_2_weighted.keras")
    # Its data are multiples of (1, 2, 2), whose squared norm with the masses (4, 1, ¼) is 9.
    np.testing.assert_allclose(solution.encode([3.0, 0, 6]), [5])
    np.testing.assert_allclose(solution.decode([3.0]), [1, 2, 2])
    assert solution.certificate.kind == "global"


def test_operator_files_follow_their_documented_formulas(fitted, tmp_path):
    solution, _, V, _ = fitted
    others = runpy.run_path(str(TESTS / "export" / "test_operator_files.py"))
    encode, decode, _ = others["documented"]()
    for suffix in (".npz", ".mat", ".h5", ".h5"):  # an export may replace its like
        solution.export(path := tmp_path / f"a{suffix}")
        f = others["fields"](path)
        f["mass"] = f["mass"].ravel()  # MATLAB's is a column
        np.testing.assert_allclose(z := encode(f, X[3]), X[3] * VOLUME @ V, atol=1e-11)
        np.testing.assert_allclose(decode(f, z), V @ z, atol=1e-8)


@pytest.mark.parametrize("name", ["saved", "a.onnx", "a.tflite"])
def test_exports_that_run(fitted, tmp_path, name):
    solution, _, V, _ = fitted
    solution.export(path := tmp_path / name, method="rk4", substeps=8)
    if name == "saved":
        module = tf.saved_model.load(str(path))
        z, states = module.encode(X[:2]), module.simulate(X[:1], T[:5])
    elif name == "a.onnx":
        import onnxruntime

        feed = {"x0": X[:2], "times": T[:5]}
        states, along = onnxruntime.InferenceSession(path).run(["states", "z"], feed)
        z = along[:, 0]
    else:
        from ai_edge_litert.interpreter import Interpreter

        runner, x = Interpreter(str(path)).get_signature_runner, X.astype(np.float32)
        z = runner("encode")(x=x[:2])["z"]
        states = runner("simulate")(x0=x[:1], times=T[:5].astype(np.float32))["states"]
    np.testing.assert_allclose(z, X[:2] * VOLUME @ V, atol=1e-7)
    np.testing.assert_allclose(states[0], solution.simulate(X[0], T[:5]), atol=1e-5)
