import numpy as np
import pytest

import quadkeras as qk
from quadkeras.algorithms import RollOut, StartFrom
from quadkeras.systems.transform import transform

REMARK = qk.QuadraticSystem([[-4, -4], [1, 0]], [[2, 5, 4, 10], [-1, -2, -2, -4]])


def fit(system, starts, times, stability, algorithm=None):
    data = qk.Trajectories(system.simulate(starts, times), times)
    return qk.solve(qk.Problem(data, stability=stability), algorithm, progress=False)


def error(found, true):
    return np.linalg.norm(found.coefficients - true.coefficients) / np.linalg.norm(
        true.coefficients
    )


def test_the_Q_of_the_papers_remark_is_learned():
    starts = np.random.default_rng(0).normal(size=(6, 2))
    proof = fit(REMARK, starts, np.linspace(0, 3, 200), "global").certificate
    assert proof.kind == "global"
    assert np.allclose(proof.Q / proof.Q[0, 0], [[1, 2], [2, 5]], rtol=1e-3)


def test_lorenz_is_proven_through_an_ill_conditioned_mixture():
    left, right = np.linalg.qr(np.random.default_rng(1).normal(size=(2, 3, 3))).Q
    mixing = left * [1, 10, 100] @ right
    mixed = transform(qk.examples.lorenz().system, mixing)
    solution = fit(mixed, mixing @ [-8, 7, 27], np.linspace(0, 8, 2000), "trapping")
    assert solution.certificate.kind == "trapping"
    assert error(solution.system, mixed) < 1e-3


@pytest.mark.parametrize("stability", ["local", "global"])
@pytest.mark.parametrize("rest", [[1.0, -2.0, 0.5], [300.0, 0.0, 100.0]])
def test_the_equilibrium_is_learned(damped, stability, rest):
    data = qk.Trajectories([x + rest for x in damped[0].states], damped[0].times)
    proof = qk.solve(qk.Problem(data, stability=stability), progress=False).certificate
    assert proof.kind in (stability, "global")
    assert np.allclose(proof.center, rest, atol=1e-4)


def test_viscous_mhd_is_marginal():
    mhd = qk.examples.mhd(viscosity=0.02).system
    starts = np.random.default_rng(2).uniform(-0.5, 0.5, (8, 6))
    solution = fit(mhd, starts, np.linspace(0, 3, 150), "marginal")
    assert solution.certificate.kind in ("marginal", "global")
    assert error(solution.system, mhd) < 1e-4


@pytest.mark.long
def test_a_model_without_a_proof_has_a_proven_neighbour_to_refit_from(damped):
    data, system = damped
    leaky = system.coefficients + 0.02 * np.random.default_rng(3).normal(size=(3, 10))
    leaky = qk.QuadraticSystem.from_coefficients(leaky)
    assert qk.certify(leaky).kind not in ("global", "trapping")
    near = qk.stabilize(leaky, "global")
    assert qk.certify(near).kind == "global"
    assert 0 < error(near, leaky) < error(system, leaky)
    problem = qk.Problem(data, stability="global")
    refit = qk.solve(problem, StartFrom(leaky) >> RollOut(), progress=False)
    assert error(refit.system, system) < 1e-4


def test_a_start_of_the_wrong_size_is_refused(damped):
    with pytest.raises(ValueError, match="has 2 states"):
        qk.solve(qk.Problem(damped[0]), StartFrom(REMARK), progress=False)
