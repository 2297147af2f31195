"""The quadratic decoder: its fit, its fall back, and the bounds on what it decodes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.certificates import Certificate
from quadkeras.coordinates import Basis
from quadkeras.coordinates.correction import Correction
from quadkeras.coordinates.ranges import decoded_bounds
from quadkeras.data.streaming import passes, plans
from quadkeras.systems.terms import term_count
from quadkeras.utils import limits

TIMES, GRID = np.linspace(0, 8, 80), np.linspace(0, 2 * np.pi, 40, endpoint=False)


def wave(size, phase):
    """A decaying wave, whose second harmonic is the square of its first."""
    first = size * np.exp(-0.1 * TIMES[:, None] + 1j * (GRID - TIMES[:, None] + phase))
    return (first + 0.1 * first**2).real


RUNS = [wave(1 + k / 5, 2.4 * k) for k in range(5)]


def solved(runs, basis):
    problem = qk.Problem(qk.Trajectories(runs, TIMES), stability="global", basis=basis)
    return qk.solve(problem, qk.algorithms.ConvexStart(), progress=False)


def test_it_goes_below_the_floor_with_the_same_system(tmp_path):
    linear, test = solved(RUNS, qk.POD(2)), qk.Trajectories(wave(1.3, 1.0), TIMES)
    solved(RUNS, qk.POD(2, quadratic=True)).save(tmp_path / "a.keras")
    solution, x = qk.load(tmp_path / "a.keras"), test.states[0]
    np.testing.assert_array_equal(solution.system.coefficients, linear.system.coefficients)
    assert solution.error(test) < 0.1 * linear.error(test)
    assert solution.error(test) == pytest.approx(
        np.linalg.norm(solution.simulate(x[0], TIMES) - x) / np.linalg.norm(x)
    )
    np.testing.assert_allclose(solution.encode(solution.decode([1.0, 2.0])), [1, 2])
    wrong = [solution.simulate(run[0], TIMES) - run for run in RUNS]
    motion = [run - run.mean(axis=0) for run in RUNS]
    assert solution.misfit == pytest.approx(np.linalg.norm(wrong) / np.linalg.norm(motion), 0.02)
    assert "decoder is quadratic" in str(solution)


def test_it_falls_back_where_the_rest_is_no_function_of_the_coordinates():
    rng = np.random.default_rng(0)
    runs = [
        wave(0.01, k) + 1e-3 * rng.normal() * np.cos(3 * GRID - 5.3 * TIMES[:, None])
        for k in range(5)
    ]
    solution = solved(runs, qk.POD(2, quadratic=True))
    assert solution._basis.correction is None
    assert "decoder is linear" in str(solution)


@pytest.mark.parametrize("turn", [False, True])
def test_it_streams_with_weights_and_a_mask(tmp_path, monkeypatch, turn):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.setattr(plans, "STRIP", 8000)
    monkeypatch.setattr(passes, "find_spec", lambda name: None)  # quicker than Dask
    x = np.tile(RUNS, 11 if turn else 1)  # the longer side is cut
    x[..., 3] = np.nan
    np.save(tmp_path / "x.npy", x)
    part = qk.POD(2, quadratic=True, center=True, weights=np.linspace(1, 1.1, x.shape[-1]))
    dense, streamed = (
        part.fit(qk.Trajectories(a, TIMES)) for a in (x, np.load(tmp_path / "x.npy", "r"))
    )
    z = dense.encode(x)
    np.testing.assert_allclose(streamed.decode(z), dense.decode(z), atol=1e-6)
    np.testing.assert_allclose(streamed.encode(streamed.decode(z)), z, atol=1e-9)
    floor = np.nanstd(replace(dense, correction=None).decode(z) - x)
    assert np.nanstd(streamed.decode(z) - x) < 0.2 * floor


def test_a_few_runs_must_each_bear_out_the_others():
    """Within each run the second harmonic follows the first, but by a rule of its own."""
    runs = [wave(1, 0), -0.5 * wave(1, 0)]
    fits = (qk.POD(2, quadratic=True).fit(qk.Trajectories(x, TIMES)) for x in (runs[:1], runs))
    assert [basis.correction is None for basis in fits] == [False, True]


def test_a_basis_that_holds_everything_stays_linear():
    data = qk.Trajectories(RUNS, TIMES)
    assert qk.POD(4, quadratic=True).fit(data).correction is None


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    seed=st.integers(0, 999),
    n=st.integers(1, 4),
    hidden=st.integers(0, 2),
    inputs=st.integers(0, 2),
    decades=st.tuples(*[st.integers(-8, 8)] * 4),
)
def test_bounds_hold_all_over_the_set(seed, n, hidden, inputs, decades):
    rng, m = np.random.default_rng(seed), n + hidden
    level, far, bent, pushed = 10.0 ** np.array(decades)
    root = rng.normal(size=(m, m)) + 3 * np.diag(10 ** rng.uniform(0, 2, m))
    center, most = far * rng.normal(size=m), rng.uniform(0.1, 2, inputs)
    proof = Certificate("trapping", root.T @ root, center, level, input_bound=tuple(most))
    vectors = np.linalg.qr(rng.normal(size=(9, n + 3))).Q
    table = bent * rng.normal(size=(3, term_count(n)))
    correction = Correction(vectors[:, n:], rng.choice([0, 1]) * center[:n] + 1, table)
    basis = Basis(
        rng.normal(size=9), (), vectors[:, :n], rng.uniform(1, 3, n), correction=correction
    )
    D = pushed * rng.normal(size=(n, inputs))
    w = rng.normal(size=(2000, m))
    w *= np.minimum(rng.uniform(0, 3, (2000, 1)), 1) / np.linalg.norm(w, axis=1, keepdims=True)
    z = center + np.sqrt(level) * np.linalg.solve(root, w.T).T
    u = most * np.clip(rng.uniform(-2, 2, (2000, inputs)), -1, 1)
    x, (low, high) = basis.decode(z[:, :n] + u @ D.T), decoded_bounds(basis, proof, D)
    assert (low <= x).all()
    assert (x <= high).all()
    assert np.median((high - low) / (np.ptp(x, axis=0) + 1e-6 * abs(x).max())) < 20
