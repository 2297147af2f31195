"""Inputs and parameters, beside opinf with its regularisation chosen on the training runs."""

import warnings

import numpy as np
import opinf
from common import Targets, floor, relative, timed_solve

import quadkeras as qk

targets = Targets()


def opinf_error(solution, data):
    """opinf in the same basis: the test error of the ridge that reproduces training best."""
    train, forced = data.train, data.train.inputs is not None
    states = [solution.encode(x).T for x in train.states]
    estimator = opinf.ddt.UniformFiniteDifferencer(train.times[0], "ord4")
    states, slopes = zip(*(estimator.estimate(z) for z in states), strict=True)

    def fitted(ridge):
        solver, operators = opinf.lstsq.L2Solver(ridge), opinf.operators
        if forced:
            inputs = np.hstack([u(t).T for u, t in zip(train.inputs, train.times, strict=True)])
            model = opinf.models.ContinuousModel("AHB", solver=solver)
            return model.fit(np.hstack(states), np.hstack(slopes), inputs)
        terms = [
            operators.AffineLinearOperator(lambda p: np.append(1, p), 2),
            operators.QuadraticOperator(),
        ]
        model = opinf.models.ParametricContinuousModel(terms, solver=solver)
        return model.fit(list(train.parameters), list(states), list(slopes))

    def error(model, runs):
        errors = []
        for k, (x, t) in enumerate(zip(runs.states, runs.times, strict=True)):
            z0 = solution.encode(x[0])
            given = (z0, t, runs.inputs[k]) if forced else (runs.parameters[k], z0, t)
            z = model.predict(*given, method="LSODA", rtol=1e-7, atol=1e-10).T
            errors.append(relative(solution.decode(z), x) if len(z) == len(t) else np.inf)
        return np.nan_to_num(np.mean(errors), nan=np.inf)

    with warnings.catch_warnings(action="ignore"):
        best = min(map(fitted, np.logspace(-4, 2, 7)), key=lambda model: error(model, train))
        return error(best, data.test)


def surrogate(label, data):
    solution, seconds = timed_solve(qk.Problem(data.train, stability="global", basis=qk.POD(10)))
    error, least = solution.error(data.test), floor(solution, data.test)
    peer = opinf_error(solution, data)
    targets.check(
        f"{label}: error {error:.3e}, {error / least:.2f} times the floor (at most 1.5); "
        f"opinf {peer:.3e}; {seconds:.0f} s",
        error <= 1.5 * least and error < peer,
    )
    return solution


forced = qk.examples.burgers_forced()
solution = surrogate("Burgers with a force", forced)
bound = 100 * np.abs(solution.system.layout.inputs).max()
proof, inside = solution.certificate_at(input_bound=bound), []
for x, t, u in zip(forced.test.states, forced.test.times, forced.test.inputs, strict=True):
    states = solution.simulate(x[0], t, inputs=u(t) * bound / abs(u(t)).max())
    inside.append(proof.V(solution.encode(states)).max() / proof.level)
targets.check(
    f"under 100 times the force, V reaches {max(inside):.2g} of the level", max(inside) <= 1
)

solution = surrogate("Burgers with a viscosity", qk.examples.burgers_viscosity())
values = np.random.default_rng(0).uniform(0.02, 0.1, (1000, 1))
proven = sum(solution.certificate_at(value).kind == "global" for value in values)
targets.check(
    f"the range is proven {solution.certificate.kind}, and so are {proven} of 1000 values alone",
    proven == 1000 and solution.certificate.kind == "global",
)

family = qk.examples.lorenz_family()
solution, seconds = timed_solve(qk.Problem(family.train, sparse=True))
found, truth = solution.system.coefficients, family.system.coefficients
targets.check(
    f"Lorenz in ρ: {np.count_nonzero(found[:, 10:])} term has ρ, coefficient error "
    f"{relative(found, truth):.1e}, proof {solution.certificate.kind}, {seconds:.0f} s",
    np.array_equal(found != 0, truth != 0),
)
times = np.linspace(0, 200, 4000)
for x, rho in zip(family.test.states, family.test.parameters, strict=True):
    fates = [
        "settles"
        if np.ptp(model.simulate(x[0], times, parameters=rho)[-200:, 0]) < 0.1
        else "is chaotic"
        for model in (solution, family.system)
    ]
    targets.check(f"at ρ = {rho[0]:g} it {fates[0]}; the true one {fates[1]}", fates[0] == fates[1])
targets.finish()
