"""The polynomial chaotic flows of the dysts package, as noisy data and as fitted models."""

import itertools
import warnings

import numpy as np
from common import qk

PERIODS, SAMPLES_A_PERIOD, NOISE = 20, 100, 0.05


def quadratic_flows():
    """The name, system, start and period of each flow whose right-hand side is quadratic."""
    for name, table, start, period in _flows(2):
        yield name, qk.QuadraticSystem.from_coefficients(table), start, period


def polynomial_flows(degree):
    """The same for those of just this `degree`, with rates in SymPy's `x_0, x_1, …`."""
    import sympy

    for name, table, start, period in _flows(degree):
        variables = sympy.symbols(f"x_:{len(start)}")
        monomials = [sympy.Mul(*each) for each in _products(variables, degree)]
        rates = [
            sum(c * term for c, term in zip(row, monomials, strict=True) if c) for row in table
        ]
        if degree == 2 or any(sympy.total_degree(rate) == degree for rate in rates):
            yield name, list(map(sympy.sympify, rates)), start, period


def _flows(degree):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from dysts import flows, systems

        for name in systems.get_attractor_list("continuous_no_delay"):
            flow = getattr(flows, name)()
            if (table := _coefficients(flow, degree)) is not None:
                yield name, table, np.array(flow.ic, float), flow.period


def _products(factors, degree):
    """Each choice of up to `degree` factors, in the order of a system's coefficients."""
    choices = (itertools.combinations_with_replacement(factors, k) for k in range(degree + 1))
    return list(itertools.chain(*choices))


def _coefficients(flow, degree):
    """Those of a flow's monomials, or None if it is no polynomial of up to this degree."""
    n, rng = len(flow.ic), np.random.default_rng(0)
    products = _products(range(n), degree)

    def monomials(x):
        return np.column_stack([x[:, list(places)].prod(axis=1) for places in products])

    x = 3 * rng.normal(size=(4 * len(products), n))
    slopes = np.array([flow.rhs(row, t) for row, t in zip(x, rng.random(len(x)), strict=True)])
    if not np.isfinite(slopes).all():
        return None
    table = np.linalg.lstsq(monomials(x), slopes)[0].T
    table[abs(table) < 1e-11 * abs(table).max(axis=1, keepdims=True)] = 0
    far = 100 * x
    exact = np.allclose(monomials(far) @ table.T, [flow.rhs(row, 0.0) for row in far], rtol=1e-6)
    return table if exact and np.allclose(monomials(x) @ table.T, slopes, rtol=1e-6) else None


def noisy_run(system, start, period):
    times = np.arange(PERIODS * SAMPLES_A_PERIOD) * period / SAMPLES_A_PERIOD
    x = system.simulate(start, times)
    noise = NOISE * x.std(axis=0) * np.random.default_rng(0).normal(size=x.shape)
    return qk.Trajectories(x + noise, times)


def fitted(name, data, cache):
    """The sparse fit with `stability="auto"`, which is kept in the folder `cache`."""
    path = cache / f"{name}.keras"
    if not path.exists():
        qk.solve(qk.Problem(data, sparse=True), progress=False).save(path)
    return qk.load(path)
