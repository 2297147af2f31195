import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quadkeras as qk


def with_spectrum(values, shape, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return qk.Trajectories(left * values @ right.T, 1.0), right


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    shape=st.sampled_from([(200, 30), (30, 200), (12, 12)]),
    decades=st.floats(1, 9),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
    rank=st.integers(1, 10),
    seed=st.integers(0, 99),
)
def test_recovers_known_vectors_and_values(shape, decades, scale, rank, seed):
    values = scale * np.logspace(0, -decades, 10)
    data, vectors = with_spectrum(values, shape, seed)
    basis = qk.POD(rank).fit(data)
    np.testing.assert_allclose(basis.singular_values, values[:rank], rtol=1e-6)
    np.testing.assert_allclose(abs(basis.vectors.T @ vectors), np.eye(rank, 10), atol=1e-6)
    np.testing.assert_allclose(basis.vectors.T @ basis.vectors, np.eye(rank), atol=1e-13)


@pytest.mark.parametrize(("energy", "rank"), [(0.5, 1), (0.995, 2), (1 - 1e-13, 7), (1, 10)])
def test_energy_keeps_the_fewest_vectors_that_reach_it(energy, rank):
    data, _ = with_spectrum(np.logspace(0, -9, 10), (50, 20))
    assert qk.POD(energy=energy).fit(data).vectors.shape == (20, rank)


def test_signs_order_and_gaps_do_not_change_the_basis():
    data, _ = with_spectrum([3.0, 2.0, 1.0], (40, 8))
    x, basis = data.states[0], qk.POD(3).fit(data)
    gap = np.append(np.nan, np.ones(7))
    other = qk.POD(3).fit(qk.Trajectories(np.vstack([-x[::-1], gap]), 1.0))
    np.testing.assert_allclose(other.vectors, basis.vectors, atol=1e-12)
    np.testing.assert_allclose(basis.decode(basis.encode(x[None])), x[None], atol=1e-12)
    with pytest.raises(ValueError, match="last axis"):
        basis.encode(x.T)


@pytest.mark.parametrize("shape", [(40, 8), (8, 40)])
@pytest.mark.parametrize("rank", [4, 100])
def test_a_rank_above_the_datas_is_refused(shape, rank):
    with pytest.raises(ValueError, match="at most 3"):
        qk.POD(rank).fit(with_spectrum([1.0, 1e-3, 1e-9], shape)[0])


@pytest.mark.parametrize(
    "options",
    [{}, {"rank": 2, "energy": 0.9}, {"rank": 0}, {"rank": 0.99}, {"energy": 99}, {"energy": 0}],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=r"rank|energy"):
        qk.POD(**options)


def test_a_basis_pickled_by_release_0_1_gives_its_spectra():
    saved = Path(__file__).parents[1] / "formats" / "basis_0.1.pickle"
    x, weights, basis = pickle.loads(saved.read_bytes())
    complete = x[np.isfinite(x).all(axis=1)]
    np.testing.assert_allclose(basis.spectra[0], np.linalg.svd(complete * np.sqrt(weights)).S)
