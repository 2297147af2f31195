import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms.base import Algorithm
from quadkeras.systems.transform import transform


class Given(Algorithm):
    """Hands back one system as the fit."""

    def __init__(self, system):
        self.system = system

    def run(self, task, start):
        scaled = task.training.scaling.scaled(self.system, task.training.layout)
        return task.scored(scaled, lambda more: self.run(more, None))


def solved(damping, distance, stability):
    """A damped rotation whose rate depends on a third state, which drifts to a far centre."""
    H = np.zeros((3, 3, 3))
    H[0, 1, 2], H[1, 0, 2] = 1.0, -1.0
    A = np.array([[-damping, distance, 0], [-distance, -damping, 0], [0, 0, -damping]])
    about = qk.QuadraticSystem(A, H.reshape(3, 9), Q=np.eye(3), center=np.zeros(3))
    system = transform(about, 1.0, np.array([0, 0, distance]))
    times = np.linspace(0, 10, 200)
    starts = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    data = qk.Trajectories(system.simulate(starts, times, rtol=1e-11), times)
    problem = qk.Problem(data, stability=stability)
    return qk.solve(problem, Given(system), progress=False), data


@pytest.mark.parametrize("stability", ["global", "local", "trapping"])
def test_a_far_centre_costs_no_accuracy_where_the_proof_needs_no_margin(stability, tmp_path):
    solution, data = solved(1e-7, 1e4, stability)
    solution.save(tmp_path / "model.keras")
    for each in solution, qk.load(tmp_path / "model.keras"):
        assert (each.stability, each.certificate.kind) == (stability, "global")
        assert each.error(data) < 1e-7
        assert each.warnings == ()


@pytest.mark.parametrize("stability", ["global", "local", "trapping"])
def test_a_margin_that_spoils_the_model_shows_in_its_error_and_warnings(stability):
    solution, data = solved(0.0, 1e4, stability)
    assert solution.certificate.kind == "global"
    assert solution.error(data) > 0.2
    assert solution.held_out_error > 0.2
    assert "made the model worse" in solution.warnings[0]


def test_a_harmless_margin_keeps_the_classs_layer():
    solution, data = solved(1e-2, 1.0, "global")
    assert isinstance(solution.model.operators, qk.layers.GloballyStable)
    assert solution.error(data) < 1e-7
