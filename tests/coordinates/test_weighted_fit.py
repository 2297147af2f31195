"""A weighted POD of a file that is not loaded, from the command to the saved model."""

import json

import h5py
import numpy as np
import pytest
from scipy.linalg import subspace_angles

import quadkeras as qk
from quadkeras.cli import main
from quadkeras.data.formats import limits


def test_the_saved_model_has_the_weighted_subspace_and_true_errors(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.chdir(tmp_path)
    t, s = np.linspace(0, 12, 200)[:, None], np.linspace(0, 1, 300) ** 2
    x = np.exp(-0.1 * t) * (np.sin(6 * s - 2 * t) + 0.05 * np.cos(20 * s - 5 * t))
    with h5py.File("a.h5", "w") as file:
        file.update(t=t, u=x, volume=np.gradient(s))
    line = "fit a.h5 --rank 2 --weights a.h5:volume --stability global -o a.keras --json -q"
    assert main(line.split()) == 0
    found, solution = json.loads(capsys.readouterr().out), qk.load("a.keras")
    assert "not loaded" in found["source"]

    roots = np.sqrt(np.gradient(s))
    modes = (np.linalg.svd(x * roots).Vh[:2] / roots).T
    assert subspace_angles(solution.decode(np.eye(2)).T, modes).max() < 1e-9
    nearest = (modes @ np.linalg.lstsq(modes, x.T)[0]).T
    np.testing.assert_allclose(
        solution.model.decoder(solution.model.encoder(x)), nearest, atol=1e-9
    )
    floor = np.linalg.norm(x - nearest) / np.linalg.norm(x)
    assert found["projection_error"] == pytest.approx(floor, rel=0.05)
    wrong = np.linalg.norm(solution.simulate(x[0], t[:, 0]) - x) / np.linalg.norm(x)
    assert solution.error(qk.read("a.h5")) == pytest.approx(wrong)
    assert floor <= wrong < 1.2 * floor
