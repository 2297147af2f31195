"""The quadratic chaotic flows of the dysts package, as noisy data and as fitted models."""

import warnings

import numpy as np
from common import qk

from quadkeras.systems import terms

PERIODS, SAMPLES_A_PERIOD, NOISE = 20, 100, 0.05


def quadratic_flows():
    """The name, system, start and period of each flow whose right-hand side is quadratic."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from dysts import flows, systems

        for name in systems.get_attractor_list("continuous_no_delay"):
            flow = getattr(flows, name)()
            if (system := _as_system(flow)) is not None:
                yield name, system, np.array(flow.ic, float), flow.period


def _as_system(flow):
    n, rng = len(flow.ic), np.random.default_rng(0)
    x = 3 * rng.normal(size=(4 * terms.term_count(n), n))
    slopes = np.array([flow.rhs(row, t) for row, t in zip(x, rng.random(len(x)), strict=True)])
    if not np.isfinite(slopes).all():
        return None
    table = np.linalg.lstsq(terms.monomials(x), slopes)[0].T
    table[abs(table) < 1e-11 * abs(table).max(axis=1, keepdims=True)] = 0
    system, far = qk.QuadraticSystem.from_coefficients(table), 100 * x
    exact = np.allclose(system.rhs(far), [flow.rhs(row, 0.0) for row in far], rtol=1e-6)
    return system if exact and np.allclose(system.rhs(x), slopes, rtol=1e-6) else None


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
