"""NumPy, the compiled loops and TensorFlow agree on random libraries of terms."""

import math
from itertools import combinations_with_replacement
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import solve_ivp

from quadkeras.algorithms.estimator import kernels
from quadkeras.fitting import free_runs
from quadkeras.fitting.native import factors_of
from quadkeras.layers.field import TensorField, pick_columns
from quadkeras.layers.stepping.rollout import driven_roll_out, roll_out
from quadkeras.systems.field import VectorField
from quadkeras.systems.library import TermLibrary
from quadkeras.systems.rk4 import rk4_step
from quadkeras.systems.simulate import simulate

BATCH, STEPS = 9, 3


class Windows(tuple):
    starts = property(lambda self: self[0])
    steps = property(lambda self: self[1])


@pytest.fixture(params=range(8))
def case(request, monkeypatch):
    """Some products of up to four variables, in any order. Every other library has no drives."""
    rng = np.random.default_rng(request.param)
    n = int(rng.integers(1, 5))
    inputs, parameters = rng.integers(0, 3, 2).tolist() if request.param % 2 else (0, 0)
    variables = range(n + inputs + parameters)
    every = [t for degree in range(5) for t in combinations_with_replacement(variables, degree)]
    terms = tuple(every[k] for k in rng.permutation(len(every))[: rng.integers(3, 20)])
    library = TermLibrary(terms, n, inputs, parameters)
    field = VectorField(library, rng.normal(size=(n, library.size)) / 2, np.zeros(n))
    monkeypatch.setattr(kernels, "field_of", lambda field: field)
    return SimpleNamespace(
        field=field,
        library=library,
        x=rng.uniform(-1, 1, (BATCH, n)),
        drives=rng.uniform(-1, 1, (BATCH, library.drives)),
        dt=rng.uniform(0.01, 0.05, (BATCH, STEPS)),
        seeds=rng.normal(size=(BATCH, STEPS, n)),
    )


def by_definition(field, x, drives):
    values = [*x, *drives]
    terms = [math.prod(values[place] for place in term) for term in field.library.terms]
    return field.coefficients @ terms


def close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_the_rates_and_jacobians_agree(case):
    field, x, drives = case.field, case.x, case.drives
    rates = [by_definition(field, *point) for point in zip(x, drives, strict=True)]
    nudges = 1e-30j * np.eye(field.n)  # a complex step differentiates to the last digit
    jacobians = [
        np.transpose([by_definition(field, y + nudge, u).imag / 1e-30 for nudge in nudges])
        for y, u in zip(x, drives, strict=True)
    ]
    close(field.rates(x, drives), rates)
    close(field.jacobian(x, drives), jacobians)
    close(field.held(drives[0]).rates(x[0]), rates[0])
    inputs, parameters = np.split(drives, [case.library.inputs], axis=1)
    close(field.at(parameters[0]).rates(x[0], inputs[0]), rates[0])

    tensors = TensorField(case.library, tf.constant(field.coefficients))
    close(tensors.rhs(x, *(part if part.size else None for part in (inputs, parameters))), rates)
    close(tensors.rates(x, [drives], pick_columns), rates)
    close(tensors.jacobian(x, [drives]), jacobians)


def test_the_roll_outs_and_their_derivatives_agree(case):
    field, library, seeds = case.field, case.library, case.seeds
    path = [case.x]
    for h in case.dt.T:
        path.append(rk4_step(lambda y, _: field.rates(y, case.drives), path[-1], h[:, None]))
    expected = np.stack(path[1:], axis=1)

    table, x = tf.constant(field.coefficients), tf.constant(case.x)
    inputs, parameters = np.split(case.drives, [library.inputs], axis=1)
    inputs = np.stack([inputs] * STEPS, axis=1) if library.inputs else None
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([table, x])
        given = TensorField(library, table), x, case.dt
        paths = [driven_roll_out(*given, inputs, parameters if library.parameters else None, 1)]
        if not library.drives:
            paths.append(roll_out(*given, xla=False))
        losses = [tf.reduce_sum(seeds * each) for each in paths]
    gradients = [tape.gradient(loss, [table, x]) for loss in losses]

    drives = np.broadcast_to(case.drives[:, None, None, None], (BATCH, STEPS, 1, 3, library.drives))
    windows = Windows((case.x, case.dt[..., None], drives))
    paths.append(kernels.paths(field, windows))
    gradients.append(kernels.gradient(field, windows, seeds))
    columns = np.arange(field.coefficients.size)
    ((_, by_starts, by_terms, _),) = kernels.sensitivities(
        field, windows, columns, seeds, slice(0, BATCH)
    )
    by_table = by_terms.sum(axis=(0, 1, 2)).reshape(table.shape)
    gradients.append((by_table, np.einsum("wli,wlij->wj", seeds, by_starts)))

    for found in paths:
        close(found, expected)
    for by_table, by_x in gradients[1:]:
        close(by_table, gradients[0][0])
        close(by_x, gradients[0][1])


def test_the_adaptive_integrators_agree(case):
    field, drives, times = case.field, case.drives[0], np.array([0, 0.05, 0.1])
    expected = solve_ivp(
        lambda _, x: by_definition(field, x, drives),
        (0, 0.1),
        case.x[0],
        "DOP853",
        times,
        rtol=1e-12,
        atol=1e-12,
    ).y.T
    close(simulate(field.held(drives), case.x[0], times, 1e-11, 1000), expected, 1e-8)
    close(simulate(field.held(drives), case.x, times, 1e-11, 1000)[0], expected, 1e-8)
    path = np.tile(case.x[0], (len(times), 1))
    ends = np.tile(drives, (len(times) - 1, 2, 1))
    factors = factors_of(case.library)
    free_runs._explicit(field.coefficients, factors, times, ends, path, 1e-11, 1e3, 1e3)
    close(path, expected, 1e-8)
