"""The other libraries' fits and simulations, as their documentation sets them up."""

import warnings

import numpy as np
import opinf
import pysindy
from scipy.integrate import solve_ivp

RIDGES = np.logspace(-4, 2, 7)


def opinf_search(data, rank=None):
    """opinf's own search over seven ridges. Without a `rank`, the data are reduced already."""
    rom = opinf.ROM(
        basis=rank and opinf.basis.PODBasis(num_vectors=rank),
        ddt_estimator=opinf.ddt.UniformFiniteDifferencer(data.times[0], "ord6"),
        model=opinf.models.ContinuousModel("AH", solver=opinf.lstsq.L2Solver()),
    )
    with warnings.catch_warnings(action="ignore"):
        states = [x.T for x in data.states]
        return rom.fit_regselect_continuous(RIDGES, data.times, states, gridsearch_only=True)


def opinf_model(system):
    """An opinf model with the operators of `system`."""
    operators = opinf.operators
    terms = [operators.LinearOperator(system.A), operators.QuadraticOperator(system.H.copy())]
    constant = [operators.ConstantOperator(system.B)] if system.B.any() else []
    return opinf.models.ContinuousModel(constant + terms)


def trapping_sr3(x, t):
    with warnings.catch_warnings(action="ignore"):
        # No sparsity, as in its own example on this wake. The default weight takes far longer.
        optimizer = pysindy.TrappingSR3(
            _n_tgts=x.shape[1], _include_bias=True, eta=1, max_iter=500, reg_weight_lam=0
        )
        library = pysindy.PolynomialLibrary(degree=2)
        return pysindy.SINDy(optimizer=optimizer, feature_library=library).fit(x, t=t)


def scipy_loop(system, starts, times, **options):
    """`solve_ivp` on each start, with a right-hand side as quick as NumPy allows."""
    A, B, H = system.A, system.B, system.H.reshape(-1, system.n)

    def jacobian(_, x):
        return A + 2 * H.dot(x).reshape(A.shape)

    def rhs(_, x):
        return (A + H.dot(x).reshape(A.shape)).dot(x) + B

    if options["method"] == "LSODA":
        options["jac"] = jacobian
    runs = (solve_ivp(rhs, times[[0, -1]], x0, t_eval=times, **options) for x0 in starts)
    return np.array([run.y.T for run in runs])
