import numpy as np
import pytest
from scipy.optimize import minimize

from quadkeras import certify
from quadkeras.fitting import holdout
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.cone import cone_multiplier, symmetric_basis
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.nearest import Freedom, nearest
from quadkeras.fitting.regression import Regression
from quadkeras.fitting.runs import Run
from quadkeras.fitting.scaling import Scaling
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.layout import Layout

LAYOUT = Layout(3)
GLOBAL = Constraints(lossless=True, damping="definite", equilibrium=True)
TRAPPING = Constraints(lossless=True, damping="definite")
CONSERVED = Constraints(lossless=True, damping="zero", equilibrium=True)


def random_frame(rng, n):
    root = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    return Frame.of(root @ root.T, rng.normal(size=n))


def test_a_frame_maps_monomials_and_systems():
    rng = np.random.default_rng(0)
    frame, x, table = random_frame(rng, 3), rng.normal(size=3), rng.normal(size=(3, 10))
    y = frame.T @ (x - frame.center)
    assert np.allclose(frame.to_frame(LAYOUT) @ terms.monomials(x), terms.monomials(y))
    assert np.allclose(
        frame.inside(table, LAYOUT) @ terms.monomials(y), frame.T @ table @ terms.monomials(x)
    )
    assert np.allclose(frame.outside(frame.inside(table, LAYOUT), LAYOUT), table)


def test_regression_is_of_fourth_order_on_uneven_steps(damped):
    system, errors = damped[1], []
    for count in (100, 200):
        t = np.linspace(0, 6, count) + 0.3 * 6 / count * (np.arange(count) % 3)
        runs = [Run(system.simulate(x[0], t, rtol=1e-12), t) for x in damped[0].states]
        regression = Regression.of(runs)
        found = np.linalg.solve(regression.gram, regression.moments.T).T
        errors.append(abs(found - system.coefficients).max())
    assert errors[1] < 1e-5
    assert errors[0] / errors[1] > 10


@pytest.mark.parametrize(
    ("constraints", "kinds"),
    [(GLOBAL, {"global"}), (TRAPPING, {"trapping", "global"}), (CONSERVED, {"conserved"})],
)
def test_the_two_convex_solvers_agree_and_end_in_the_class(constraints, kinds):
    rng = np.random.default_rng(1)
    features = terms.monomials(rng.normal(size=(200, 3)))
    target = rng.normal(size=(3, 10))
    gram = features.T @ features / 200
    frame = Frame(np.eye(3), np.zeros(3))
    alternating = fit_convex(Regression(gram, target @ gram, LAYOUT), constraints, frame)
    exact = nearest(np.kron(np.eye(3), gram), target, LAYOUT, constraints, frame, Freedom())
    assert abs(alternating.coefficients - exact.coefficients).max() < 0.02
    assert abs(exact.coefficients - target).max() > 0.3
    assert certify(alternating).kind in kinds


def test_the_frame_moves_to_where_the_target_is_in_the_class(damped):
    rng = np.random.default_rng(2)
    truth = random_frame(rng, 3)
    target = truth.outside(damped[1].coefficients, LAYOUT)
    start = Frame(np.eye(3), truth.center + 0.2)
    fixed = nearest(np.eye(30), target, LAYOUT, GLOBAL, start, Freedom())
    moved = nearest(
        np.eye(30), target, LAYOUT, GLOBAL, start, Freedom(center=True, Q=True), moves=30
    )
    assert abs(fixed.coefficients - target).max() > 0.05
    assert abs(moved.coefficients - target).max() < 1e-6
    assert np.allclose(moved.center, truth.center, atol=1e-5)


def test_the_cone_solver_matches_a_general_optimiser():
    rng = np.random.default_rng(3)
    root = rng.normal(size=(6, 6))
    slack = rng.normal(size=6)
    basis = symmetric_basis(3)
    response = root @ root.T + np.eye(6)

    def dual(multiplier):
        return multiplier @ response @ multiplier / 2 + slack @ multiplier

    def of_factor(L):
        return dual(basis @ (L.reshape(3, 3) @ L.reshape(3, 3).T).ravel())

    reference = minimize(of_factor, np.eye(3).ravel()).fun
    assert reference < -1e-3
    assert dual(cone_multiplier(slack, response)) == pytest.approx(reference, rel=1e-4)


def test_a_run_that_comes_to_rest_also_holds_out_a_moving_part():
    t = np.linspace(0, 30, 600)
    kept, held = holdout.split([Run(np.exp(-t)[:, None], t)])
    assert len(held) == 2
    assert np.ptp(held[0].x) > 0.1
    fitted = np.concatenate([part.t for part in kept])
    assert not any(np.isin(part.t[1:-1], fitted).any() for part in held)


def test_noise_does_not_set_the_time_scale():
    t = np.linspace(0, 20, 20_000)
    x = np.column_stack([np.cos(t), np.sin(t)])
    noisy = x + 0.02 * np.random.default_rng(5).normal(size=x.shape)
    assert Scaling.of([Run(noisy, t)], same_units=True, shift=True).time == pytest.approx(
        1, rel=0.3
    )
