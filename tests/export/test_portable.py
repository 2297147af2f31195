from pathlib import Path

import numpy as np
import onnx
import pytest

import quadkeras as qk
from quadkeras.export import controlled_step
from quadkeras.layers import BoundedStep

FORMATS = Path(__file__).parents[1] / "formats"
TIMES = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0.001, 0.02, 69))]  # over one chunk
LOSSLESS = ["global", "trapping", "conserved", "marginal"]


def arguments(solution, batch=3):
    rng, layout = np.random.default_rng(1), solution.model.layout
    given = {"x0": rng.uniform(1, 2, (batch, solution.decode(np.zeros(3)).size)), "times": TIMES}
    if layout.inputs:
        given["inputs"] = rng.uniform(0, 1, (batch, len(TIMES), len(layout.inputs)))
    if layout.parameters:
        given["parameters"] = rng.uniform(*np.transpose(layout.parameters), (batch, 2))
    return given


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def assert_keeps_its_bound(z, bound, slack):
    y = z.astype(float) - bound["center"]
    size = np.sqrt(np.sum(y @ bound["Q"] * y, axis=-1))
    assert np.isfinite(size).all()
    if bound["conserved"]:
        np.testing.assert_allclose(size / size[:, :1], 1, rtol=slack)
    ceiling = np.maximum(size[:, :-1], np.sqrt(bound["level"]))
    assert (size[:, 1:] <= ceiling * (1 + slack) + slack).all()


# Both formats are made from one graph, and LiteRT's conversion is slow. So it leaves out "global",
# whose step is that of "marginal" and whose POD is in "local", and "none", a part of "driven".
@pytest.mark.parametrize(
    ("name", "suffix"),
    [(name, ".onnx") for name in (*LOSSLESS, "local", "none", "driven")]
    + [("trapping", ".tflite")]
    + [
        pytest.param(name, ".tflite", marks=pytest.mark.long)
        for name in ("conserved", "marginal", "local", "driven")
    ],
)
def test_the_runtime_follows_simulate(name, suffix, solution_of, opened, tmp_path, monkeypatch):
    monkeypatch.setattr(controlled_step, "BOUNDED_BUDGET", 200)  # far starts use it up
    solution, lite = solution_of(name), suffix == ".tflite"
    solution.export(path := tmp_path / f"model{suffix}")
    assert list(tmp_path.iterdir()) == [path]
    (run, metadata), given = opened(path), arguments(solution)
    tolerance, expected = 1e-4 if lite else 1e-8, solution.simulate(**given, rtol=1e-12)
    close(run(**given), expected, tolerance)
    one = {k: v if k == "times" else v[:1] for k, v in given.items()}
    close(run(**one), expected[:1], tolerance)
    assert metadata["method"] == ("rk4" if name in ("local", "none") else "bounded")

    # A sample that fails is NaN, and does not disturb the others.
    for key in given.keys() - {"times"}:
        spoiled = given[key].copy()
        spoiled[0] = np.nan
        states = run(**given | {key: spoiled})
        assert np.isnan(states[0]).all()
        close(states[1:], expected[1:], tolerance)
    assert np.isnan(run(**given | {"times": TIMES[::-1]})[:, 1:]).all()
    if "inputs" in given:
        assert np.isnan(run(**given | {"times": TIMES[:5]})).all()
    if name == "local":  # the reciprocal of 0
        assert np.isnan(run(x0=[[1, 0.25]], times=[0])).all()

    z = solution.encode(given["x0"])
    if lite:
        drives = {k: v[:, 0] if v.ndim == 3 else v for k, v in list(given.items())[2:]}
        close(run("encode", x=given["x0"]), z, 1e-6)
        close(run("decode", z=z), solution.decode(z), 1e-6)
        close(run("rhs", z=z, **drives), solution.system.rhs(z, **drives), 1e-5)
        held = drives | {k: np.stack([v, v], 1) for k, v in drives.items() if k == "inputs"}
        end = solution.system.simulate(z, [0, 0.3], **held)[:, 1]
        close(run("step", z=z, dt=[0.3], **drives), end, tolerance)
        assert np.isnan(run("step", z=z, dt=[-1], **drives)).all()
    else:
        onnx.checker.check_model(path, full_check=True)
        assert metadata["certificate"] == solution.certificate.to_dict()

    if name in LOSSLESS:
        x0 = given["x0"] * [[1e5], [1e8], [1e12]]
        times = [0, 1e3, 1e25]
        if lite:
            z = [run("encode", x=x0)]
            for dt in times[1:]:
                z.append(run("step", z=z[-1], dt=[dt]))
        far = np.stack(z, axis=1) if lite else run("z", x0=x0, times=times)
        assert_keeps_its_bound(far, metadata["step_bound"], 1e-5 if lite else 1e-13)


@pytest.mark.parametrize(
    ("n", "name", "file", "precision"),
    [
        (3, "trapping", "m.onnx", "float64"),
        (3, "conserved", "m.onnx", "float32"),
        (1, "global", "m.tflite", "float32"),  # most of its terms are 0
    ],
)
def test_fixed_substeps_are_the_bounded_step(n, name, file, precision, opened, tmp_path):
    model = qk.build_model(n, name, seed=1)
    model.export(tmp_path / file, substeps=2, precision=precision)
    (run, metadata), proof = opened(tmp_path / file), qk.certify(model.system())
    x0 = np.random.default_rng(0).normal(size=(4, n)) * 5
    layer = BoundedStep(model.operators, 2, Q=proof.Q, center=proof.center)
    for dt in (0.01, 3.0):
        end = layer(x0, np.full((4, 1), dt))[:, 0]
        close(run(x0=x0, times=[0, dt])[:, 1], end, 1e-12 if precision == "float64" else 1e-4)
    # Rounding does not add up over a roll-out.
    assert_keeps_its_bound(run(x0=x0, times=np.arange(1000.0)), metadata["step_bound"], 1e-6)


@pytest.mark.parametrize(("name", "substeps"), [("m.onnx", 20), ("m.tflite", None)])
def test_divergence_is_nan(name, substeps, opened, tmp_path):
    model = qk.build_model(1, "none")
    model.operators.assign(qk.QuadraticSystem([[-1.0]], [[1.0]]))  # blows up from 2 at t = log 2
    model.export(tmp_path / name, substeps=substeps)
    states = opened(tmp_path / name)[0](x0=[[0.5], [2.0]], times=[0, 0.5, 1, 2])[..., 0]
    np.testing.assert_allclose(states[0], 1 / (1 + np.exp([0, 0.5, 1, 2])), rtol=1e-5)
    assert np.isnan(states[1]).tolist() == [False, False, True, True]


def test_the_float32_certificate_is_for_the_files_own_numbers(opened, tmp_path):
    model = qk.build_model(4, "trapping", seed=0)
    model.export(path := tmp_path / "m.onnx", precision="float32", method="rk4")
    arrays = map(onnx.numpy_helper.to_array, onnx.load(path).graph.initializer)
    (table,) = (array for array in arrays if array.shape == (15, 4))
    metadata = opened(path)[1]
    claim = metadata["certificate"]
    assert claim["kind"] == "local_trapping" and metadata["step_bound"] is None
    assert "rounded to float32" in metadata["guarantee"]
    system = qk.QuadraticSystem.from_coefficients(table.T, Q=claim["Q"], center=claim["center"])
    proof = qk.certify(system, Q=claim["Q"])
    assert (proof.kind, proof.level) == (claim["kind"], pytest.approx(claim["level"], rel=1e-9))
    assert proof.basin_level == pytest.approx(claim["basin_level"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("m", {"format": "torch"}, "Choose from"),
        ("m.onnx", {"format": "npz"}, "End the name with .npz"),
        ("m.tflite", {"precision": "float64"}, "written in float32"),
        ("m.mat", {"substeps": 2}, "takes no steps"),
        ("m.onnx", {"method": "euler"}, "Unknown method"),
        ("m.tflite", {}, "too large for float32"),
    ],
)
def test_bad_requests_write_nothing(name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        qk.build_model(2, "none", scale=1e35).export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
def test_format_version_1_still_runs(suffix, opened):
    run, metadata = opened(FORMATS / f"export_version_1{suffix}")
    assert metadata["quadkeras_format_version"] == 1
    close(run(x0=[[0.5]], times=[0, 1])[0, 1], [1 / (1 + np.e)], 1e-5)


def test_the_private_litert_modules_still_add_metadata(opened, tmp_path):
    try:
        from quadkeras.export.litert_file import with_metadata

        content = with_metadata((FORMATS / "export_version_1.tflite").read_bytes(), {"new": 1})
    except (ImportError, AttributeError) as error:
        pytest.fail(f"TensorFlow changed a private module that litert_file.py uses: {error}")
    (path := tmp_path / "m.tflite").write_bytes(content)
    assert b'{"new": 1}' in content
    close(opened(path)[0](x0=[[0.5]], times=[0, 1])[0, 1], [1 / (1 + np.e)], 1e-5)
