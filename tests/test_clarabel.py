"""The package's own convex solvers, against Clarabel's answers to the same programs."""

import cvxpy as cp
import numpy as np
import pytest

from quadkeras.certificates.lmi import most_definite
from quadkeras.fitting.admm import fit_convex
from quadkeras.fitting.cone import cone_multiplier, symmetric_basis
from quadkeras.fitting.dual import fit_dual
from quadkeras.fitting.frame import Frame
from quadkeras.fitting.regression import Regression
from quadkeras.systems import terms
from quadkeras.systems.constraints import Constraints
from quadkeras.systems.layout import Layout


def optimum(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stable", [True, False])
def test_the_most_definite_weights(seed, stable):
    """A Lyapunov inequality. The solver stops once it has the margin to within a half."""
    A = np.random.default_rng(seed).normal(size=(4, 4))
    A -= (np.linalg.eigvals(A).real.max() + (0.1 if stable else -0.1)) * np.eye(4)
    basis = symmetric_basis(4).reshape(-1, 4, 4)
    blocks = [basis, -(basis @ A + A.T @ basis)]
    Q, t = cp.Variable((4, 4), symmetric=True), cp.Variable()
    least = t * np.eye(4)
    best = optimum(cp.Maximize(t), [cp.trace(Q) == 4, Q >> least, -(Q @ A + A.T @ Q) >> least])
    weights, found = most_definite(blocks)
    assert (found > 1e-7) == (best > 1e-7) == stable  # Without a proof, a singular Q may reach 0.
    assert found - 1e-7 <= best <= found + abs(found) / 2 + 1e-7
    assert min(np.linalg.eigvalsh(np.tensordot(weights, b, 1))[0] for b in blocks) >= found - 1e-12


@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize("spread", [0, 2])
def test_the_cone_multiplier(blocks, spread):
    rng, size, basis = np.random.default_rng(blocks), 6 * blocks, symmetric_basis(3)
    root = np.logspace(0, spread, size)[:, None] * np.linalg.qr(rng.normal(size=(size, size))).Q
    slack = rng.normal(size=size)
    matrices = [cp.Variable((3, 3), PSD=True) for _ in range(blocks)]
    x = cp.hstack([basis @ cp.vec(each, order="C") for each in matrices])
    best = optimum(cp.Minimize(cp.sum_squares(root @ x) / 2 + slack @ x), [])
    found = cone_multiplier(slack, root.T @ root, blocks)
    assert np.sum((root @ found) ** 2) / 2 + slack @ found == pytest.approx(best, rel=1e-4)
    assert np.linalg.eigvalsh((found.reshape(blocks, -1) @ basis).reshape(-1, 3, 3)).min() >= 0


@pytest.mark.parametrize(
    "constraints",
    [
        Constraints(lossless=True, damping="definite", equilibrium=True),
        Constraints(lossless=True, damping="definite"),
        Constraints(lossless=True, damping="zero", equilibrium=True),
        Constraints(damping="semidefinite", equilibrium=True),
        Constraints(lossless=True),
    ],
)
@pytest.mark.parametrize("fit", [fit_convex, fit_dual])
def test_the_convex_fit(constraints, fit):
    rng, frame = np.random.default_rng(1), Frame(np.eye(3), np.zeros(3))
    features, target = terms.monomials(rng.normal(size=(200, 3))), rng.normal(size=(3, 10))
    gram = features.T @ features / 200
    table = cp.Variable((3, 10))
    growth = (table[:, 1:4] + table[:, 1:4].T) / 2
    rules = [table[:, 0] == 0] * constraints.equilibrium
    if constraints.damping == "zero":
        rules.append(growth == 0)
    elif constraints.damping != "free":
        rules.append(growth << -frame.least_damping(constraints) * np.eye(3))
    if constraints.lossless:  # A cubic form in three states is zero if it is at ten points.
        x = rng.normal(size=(10, 3))
        rules.append(cp.diag(x @ table[:, 4:] @ terms.monomials(x)[:, 4:].T) == 0)
    optimum(cp.Minimize(cp.sum_squares((table - target) @ np.linalg.cholesky(gram))), rules)
    found = fit(Regression(gram, target @ gram, Layout(3)), constraints, frame)
    assert abs(found.coefficients - table.value).max() < 1e-3 < abs(table.value - target).max()


def test_the_exact_fit_reaches_the_optimum_where_weak_modes_stall_admm():
    """The later states are almost products of the first two, as in a flow."""
    rng, n = np.random.default_rng(2), 6
    x = rng.normal(size=(300, n)) * np.logspace(0, -3, n)
    x[:, 2:] += 0.1 * x[:, :1] * x[:, 1:2] * rng.normal(size=n - 2)
    features = terms.monomials(x)
    gram = features.T @ features / 300 + 1e-10 * np.eye(28)
    target = rng.normal(size=(n, 28))
    regression = Regression(gram, target @ gram, Layout(n), total=np.sum(target @ gram * target))

    table, points = cp.Variable((n, 28)), rng.normal(size=(56, n))
    gains = cp.sum(cp.multiply(points, terms.monomials(points)[:, 7:] @ table[:, 7:].T), axis=1)
    loss = cp.sum_squares((table - target) @ np.linalg.cholesky(gram))
    best = optimum(cp.Minimize(loss), [gains == 0])
    arguments = regression, Constraints(lossless=True), Frame(np.eye(n), np.zeros(n))
    assert regression.loss(fit_dual(*arguments)) == pytest.approx(best, rel=1e-4)
    assert regression.loss(fit_convex(*arguments)) > 1.003 * best
