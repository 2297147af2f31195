import numpy as np
import pytest

import quadkeras as qk


def test_those_of_lorenz(runs_of):
    def rhs(x, y, z):
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    data = runs_of(rhs, [[-5, -7, 20]], np.arange(0, 20, 0.01))
    solution = qk.solve(
        qk.Problem(data, stability="none"), qk.algorithms.ConvexStart(), progress=False
    )
    found = solution.lyapunov_exponents()
    assert found == pytest.approx([0.906, 0.0, -14.572], abs=0.05)
    assert found.sum() == pytest.approx(-41 / 3, rel=1e-3)
    with pytest.raises(ValueError, match="3 exponents"):
        solution.lyapunov_exponents(4)


def test_those_of_a_driven_system_follow_its_input_and_its_parameter():
    model = qk.build_model(1, "none", inputs=1, parameters=[(1.0, 3.0)], bilinear=True)
    layout = model.operators.layout
    table = np.zeros((1, layout.size))
    table[0, [layout.library.columns[(0, 1)], layout.library.columns[(0, 2)]]] = 1.0, -3.0
    model.operators.assign(qk.DrivenSystem(table, layout))  # x' = (u − p) x, with p in units of 3
    solution = qk.Solution(model)
    found = solution.lyapunov_exponents(inputs=lambda t: 0.5 + 0.4 * np.sin(t), parameters=[2.0])
    assert found == pytest.approx([-1.5], abs=1e-2)
    with pytest.raises(ValueError, match="input"):
        solution.lyapunov_exponents(parameters=[2.0])
