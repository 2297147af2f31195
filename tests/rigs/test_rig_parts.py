from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.api.preparing import prepare
from quadkeras.fitting.folds import Folds
from quadkeras.fitting.rigs import families
from quadkeras.fitting.rigs.stretches import RigUnits
from quadkeras.fitting.rigs.training import stabilised, trained
from quadkeras.fitting.subspace import linear_start


@pytest.fixture(scope="module")
def runs_and_model(record):
    data = prepare(qk.Problem(record("valve"), hidden=1), prunes=False, hidden=True)
    units = RigUnits.of(data.runs, data.scaling, np.zeros(1), leak=0.02)
    model = families.from_linear(linear_start(data.runs, 2, late=False), data.runs, units)
    model = families.whitened(trained(families.with_statistics(model, data.runs), data.runs))
    return data.runs, model


def test_every_sample_is_held_out_once_and_never_fitted_with_it(runs_and_model):
    (run,), _ = runs_and_model
    folds = Folds.of([run], np.random.default_rng(0))
    held = [np.concatenate([part.clock for part in parts]) for parts in folds.held]
    assert np.array_equal(np.concatenate(held), run.clock)
    for times, kept in zip(held, folds.kept, strict=True):
        assert sum(map(len, kept)) == len(run) - len(times)
        assert not any(np.isin(part.clock, times).any() for part in kept)
    assert Folds.of([run[:40]], np.random.default_rng(0)) is None


def test_the_derivatives_are_those_of_the_simulation(runs_and_model):
    runs, linear = runs_and_model
    model = families.products(linear, families.variables_of(linear, runs))
    rng = np.random.default_rng(0)
    model = replace(model, rates=model.rates + 0.01 * rng.normal(size=model.rates.shape))
    (stretch,) = model.units.stretches(runs)
    change = 1e-6 * rng.normal(size=model.rates.size + model.n)

    path = model.path(stretch, model.mean, len(change))
    moved = replace(model, rates=model.rates + change[: -model.n].reshape(model.rates.shape))
    difference = moved.path(stretch, model.mean + change[-model.n :]).y - path.y
    assert np.linalg.norm(path.slopes @ change - difference) < 0.03 * np.linalg.norm(difference)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(-3, 3))
def test_any_linear_part_is_made_to_decay(runs_and_model, seed, exponent):
    _, model = runs_and_model
    rates = 10**exponent * np.random.default_rng(seed).normal(size=model.rates.shape)
    poles = np.linalg.eigvals(stabilised(replace(model, rates=rates)).A)
    assert poles.real.max() < -0.99 * model.units.rates[0]
