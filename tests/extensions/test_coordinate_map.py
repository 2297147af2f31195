import runpy
from pathlib import Path

import dask.array as da
import numpy as np
import onnxruntime
import pytest

import quadkeras as qk
from quadkeras.utils import limits

Cosines = runpy.run_path(Path(__file__).with_name("cosine_modes.py"))["Cosines"]
T = np.linspace(0, 8, 160)
SYSTEM = qk.QuadraticSystem([[-0.2, 2], [-2, -0.2]], [[0, 0, 0, -0.3], [0, 0.3, 0, 0]])
WAVES = np.cos(np.pi * np.outer([1, 3], (np.arange(200) + 0.5) / 200))
X = 1 + SYSTEM.simulate([[2, 0], [-1, 1]], T) @ WAVES


def test_a_model_in_it_fits_saves_loads_and_exports(tmp_path):
    problem = qk.Problem(qk.Trajectories(X, T), basis=qk.Shift(1.0) >> Cosines(2))
    qk.solve(problem).save(tmp_path / "model.keras")
    solution, x0 = qk.load(tmp_path / "model.keras"), X[0, 0]
    assert solution.system.n == 2
    assert abs(solution.simulate(x0, T) - X[0]).max() < 1e-3

    solution.export(tmp_path / "model.npz")
    assert qk.certify(tmp_path / "model.npz").kind == solution.certificate.kind != "none"
    solution.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    path = session.run(None, {"x0": x0[None], "times": T[:9]})[0]
    assert abs(path - X[0, :9]).max() < 1e-4


def test_gaps_are_left_out_and_large_data_are_loaded(monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    gappy = X.copy()
    gappy[0, 5, 7] = np.nan
    basis = (qk.Shift(1.0) >> Cosines(2)).fit(qk.Trajectories(da.from_array(gappy), T))
    assert np.allclose(basis.decode(basis.encode(X)), X)


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        (np.eye(3), r"shape \(4, n\)"),
        (np.ones((4, 2)), "orthogonal"),
        (np.zeros((4, 1)), "nonzero"),
        (np.ones((4, 1)), "or within the lifted ones"),
        (np.diag([1, 2, 3, 4]), None),
    ],
)
def test_modes_are_checked(modes, message):
    class Fixed(qk.Projection):
        def modes(self, samples):
            return modes

    part, data = qk.Lift("sin") >> Fixed(), qk.Trajectories(x := X[0, :, :2], T)
    if message:
        with pytest.raises(ValueError, match=message):
            part.fit(data)
    else:
        assert np.allclose(part.fit(data).encode(x), np.hstack([x, np.sin(x)]) / [1, 2, 3, 4])
        with pytest.raises(ValueError, match="Lift cannot follow Fixed"):
            part >> qk.Lift("cos")
