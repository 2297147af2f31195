"""Masks, centring after a lift, and a quadratic decoder, in saved and exported files."""

from pathlib import Path

import numpy as np
import pytest

import quadkeras as qk
from quadkeras.io.operators.reading import read_system

FORMATS = Path(__file__).parents[1] / "formats"
TIMES, Z = np.linspace(0, 0.5, 4), np.array([[0.3, -0.2], [-0.5, 0.4]])


@pytest.fixture(scope="module")
def solution():
    """Guarded, with two coordinates of seven states, of which the second is masked."""
    return qk.load(FORMATS / "version_4_guarded.keras")


def assert_follows(run, solution, tolerance):
    x0 = solution.decode(Z)
    expected = solution.simulate(x0, TIMES)
    assert np.isnan(expected).any(axis=(0, 1)).tolist() == [k == 1 for k in range(7)]
    for masked in (np.nan, 1e35):
        x0[:, 1] = masked
        np.testing.assert_allclose(run(x0=x0, times=TIMES), expected, atol=tolerance)
    assert not run("guarded", x0=x0, times=TIMES).any()
    assert run("guarded", x0=x0 + 50 * np.arange(7), times=TIMES).all()


def test_the_saved_samples_open_whole(solution):
    basis = solution.model.encoder.basis()
    assert basis.mean is not None and basis.correction.table.all()
    assert solution.model.guard.numbers.outer == 16
    proof = qk.load(FORMATS / "version_4_positive.keras").certificate
    assert (proof.kind, proof.level) == ("positive", 0)


def test_the_models_slopes_are_those_of_its_steps(solution):
    x, model = solution.decode(Z), solution.model
    ends = model({"state": x, "dt": np.array([[1e-5, -2e-5]] * 2)})
    np.testing.assert_allclose(model(x), (ends[:, 0] - ends[:, 1]) / 2e-5, atol=1e-8)


@pytest.mark.parametrize("suffix", [".onnx", ".tflite"])
def test_format_version_3_still_runs(suffix, solution, opened):
    run, metadata = opened(FORMATS / f"export_version_3{suffix}")
    assert metadata["quadkeras_format_version"] == 3
    assert_follows(run, solution, 1e-4)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_operators_of_version_3_still_open(suffix, solution):
    with pytest.warns(UserWarning, match="cannot hold a guard"):
        system = read_system(FORMATS / f"operators_version_3{suffix}")
    np.testing.assert_allclose(system.coefficients, solution.system.coefficients, atol=1e-15)


@pytest.mark.parametrize("name", ["m.onnx", pytest.param("m", marks=pytest.mark.long)])
def test_exports_decode_alike(name, solution, opened, tmp_path):
    solution.export(tmp_path / name)
    run = opened(tmp_path / name)[0]
    assert_follows(run, solution, 1e-7)
    if name == "m":
        past = solution.simulate(solution.decode(Z), TIMES[:2])
        past[0, 1, 3] = np.nan
        expected = solution.forecast(past, TIMES)
        np.testing.assert_allclose(run("forecast", past=past, times=TIMES), expected, atol=1e-4)
