"""POD and projection of data that are not loaded, against a plain SVD and the loaded data."""

import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

import quadkeras as qk
from quadkeras.api.preparing import in_coordinates
from quadkeras.coordinates import pod
from quadkeras.coordinates.projection import misses, project
from quadkeras.data.streaming import passes, plans, stores
from quadkeras.utils import limits

SHAPES = [(150, 40), (40, 150)]


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.setattr(plans, "STRIP", 700)
    monkeypatch.setattr(passes, "_STRIPS_A_TASK", 3)


@pytest.fixture(params=["direct", "sketched"])
def method(request, monkeypatch):
    monkeypatch.setattr(pod, "_WIDEST", 10 if request.param == "sketched" else 1500)


@pytest.fixture
def mapped(tmp_path_factory):
    def save(x):
        np.save(path := tmp_path_factory.mktemp("mapped") / "x.npy", x)
        return np.load(path, mmap_mode="r")

    return save


def with_spectrum(values, shape, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return left * values @ right.T, right


def waves(shape):
    t, s = np.ogrid[0 : 3 : 1j * shape[0], 0 : 1 : 1j * shape[1]]
    return 2 + np.exp(-8 * (s - 0.3 * t) ** 2) + 0.5 * np.sin(5 * s + t**2)


@settings(derandomize=True, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck))
@given(
    shape=st.sampled_from(SHAPES),
    decades=st.floats(1, 9),
    scale=st.sampled_from([1e-200, 1.0, 1e200]),
    rank=st.integers(1, 10),
    seed=st.integers(0, 99),
)
def test_recovers_known_vectors_and_values(method, mapped, shape, decades, scale, rank, seed):
    values = scale * np.logspace(0, -decades, 10)
    x, vectors = with_spectrum(values, shape, seed)
    basis = qk.POD(rank).fit(qk.Trajectories(mapped(x), 1.0))
    np.testing.assert_allclose(basis.singular_values, values[:rank], rtol=1e-6)
    np.testing.assert_allclose(abs(basis.vectors.T @ vectors), np.eye(rank, 10), atol=2e-6)
    np.testing.assert_allclose(basis.vectors.T @ basis.vectors, np.eye(rank), atol=1e-13)


@pytest.mark.parametrize("shape", [(200, 120), (120, 200)])
@pytest.mark.parametrize(("ratio", "energy"), [(0.5, 0.99), (0.9, 0.9999), (0.5, 1 - 1e-11)])
def test_energy(method, mapped, monkeypatch, shape, ratio, energy):
    monkeypatch.setattr(plans, "STRIP", 6000)
    x, vectors = with_spectrum(values := ratio ** np.arange(120), shape)
    rank = np.sum(np.cumsum(values[::-1] ** 2) > (1 - energy) * np.sum(values**2))
    basis = qk.POD(energy=energy).fit(qk.Trajectories(mapped(x), 1.0))
    assert basis.n == rank
    assert subspace_angles(basis.vectors, vectors[:, :rank]).max() < 1e-5


@pytest.mark.parametrize("shape", SHAPES)
def test_a_rank_above_the_datas_is_refused(method, mapped, shape):
    data = qk.Trajectories(mapped(with_spectrum([1.0, 1e-3, 1e-9], shape)[0]), 1.0)
    with pytest.raises(ValueError, match="at most 3"):
        qk.POD(4).fit(data)
    assert len(qk.POD(2).fit(data).spectra[0]) == 3


def test_a_sketch_of_noise_says_that_it_has_not_converged(mapped, monkeypatch):
    monkeypatch.setattr(pod, "_WIDEST", 10)
    monkeypatch.setattr(plans, "STRIP", 50_000)
    x = np.random.default_rng(0).normal(size=(400, 300))
    with pytest.warns(UserWarning, match="not converged"):
        basis = qk.POD(3).fit(qk.Trajectories(mapped(x), 1.0))
    np.testing.assert_allclose(basis.singular_values, np.linalg.svd(x).S[:3], rtol=0.05)
    with pytest.raises(ValueError, match="more than 200 vectors"):
        qk.POD(energy=0.999).fit(
            qk.Trajectories(mapped(np.vstack([x, x[::-1, ::-1]]).repeat(2, 1)), 1.0)
        )


def parts(n):
    half, weights = n // 2, np.linspace(1, 9, n // 2)
    product = qk.Lift(product=(range(half), range(n - 1, half - 1, -1)))
    return [
        qk.POD(4),
        qk.Shift(np.linspace(0, 1, n)) >> qk.POD(5, blocks=2, scales="auto", weights=weights),
        qk.Shift(1.0) >> qk.Lift(power=2) >> product >> qk.POD(7, blocks=[half, half]),
        qk.Lift("sin", states=[3]) >> qk.POD(energy=0.9999),
    ]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("case", range(4))
@pytest.mark.parametrize("gaps", [False, True])
def test_a_problem_is_that_of_the_loaded_data(method, mapped, shape, case, gaps):
    x, part = waves(shape), parts(shape[1])[case]
    slopes = np.gradient(x, axis=0)
    if gaps:
        x[0, 3] = x[9:12, 5] = x[30] = np.nan
    wrap = (lambda a: da.from_array(a, (13, 30))) if case == 2 and not gaps else mapped
    dense, streamed = (
        qk.Problem(
            qk.Trajectories([f(x[:25]), f(x[25:])], 0.1, derivatives=[f(slopes[:25]), slopes[25:]]),
            basis=part,
        )
        for f in (np.asarray, wrap)
    )
    assert "not loaded" in repr(streamed._data)
    basis = dense._basis
    np.testing.assert_allclose(streamed._basis.vectors, basis.vectors, atol=1e-6)
    for k, pair in enumerate(zip(in_coordinates(dense), in_coordinates(streamed), strict=True)):
        y = dense._data.states[k]
        mass = 1 if basis.mass is None else basis.mass
        lost = np.nansum(mass * (y - basis.decode(basis.encode(y))) ** 2, axis=1)
        for run in pair:
            np.testing.assert_allclose(run.x, basis.encode(y), atol=1e-5)
            np.testing.assert_allclose(
                run.slopes, basis.encode_slopes(y, dense.data.derivatives[k]), atol=1e-5
            )
            np.testing.assert_allclose(run.lost, lost, rtol=1e-4)
            np.testing.assert_allclose(run.norms, np.nansum(mass * y**2, axis=1))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("loaded", [False, True])
def test_a_tiny_loss_keeps_its_digits(mapped, shape, loaded):
    x = with_spectrum([1.0, 0.5, 1e-10], shape)[0]
    problem = qk.Problem(qk.Trajectories(x if loaded else mapped(x), 1.0), basis=qk.POD(2))
    assert next(in_coordinates(problem)).lost.sum() == pytest.approx(1e-20, rel=1e-3, abs=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("part", [qk.Shift(1.0) >> qk.POD(3), qk.Lift(power=2)])
def test_misses(mapped, shape, part):
    basis, x = part.fit(qk.Trajectories(waves(shape), 1.0)), waves(shape)
    z = 1.1 * basis.encode(x)
    x[3, 4] = np.nan
    [wrong], [size] = misses(basis, qk.Trajectories(mapped(x), 1.0).states, [z])
    np.testing.assert_allclose(wrong, np.nansum((x - basis.decode(z)) ** 2, axis=1))
    np.testing.assert_allclose(size, np.nansum(x**2, axis=1))


@pytest.mark.parametrize("gaps", [np.s_[3, 4], np.s_[:, 4]])
def test_new_data_with_gaps_are_projected_as_when_loaded(mapped, gaps):
    """`guard` projects data that the basis was not fitted to."""
    x = waves((40, 150))
    basis = qk.POD(3).fit(qk.Trajectories(x, 1.0))
    x[gaps] = np.nan
    [run] = project(basis, qk.Trajectories(mapped(x), 1.0).states)
    np.testing.assert_allclose(run.z, basis.encode(x), equal_nan=False)
    x[gaps] = np.inf
    with pytest.raises(ValueError, match=r"infinity at sample ., state 4"):
        project(basis, qk.Trajectories(mapped(x), 1.0).states)


@pytest.mark.parametrize("shape", SHAPES)
def test_faults_are_named_by_their_place_in_the_data(mapped, shape):
    x = waves(shape)
    x[7, 33] = 0
    with pytest.raises(ValueError, match=r"x34\^-1 is not finite at x34 = 0"):
        qk.Problem(qk.Trajectories(mapped(x), 1.0), basis=qk.Lift(power=-1) >> qk.POD(2))
    data = qk.Trajectories(x, 1.0, derivatives=mapped(np.where(x, x, np.inf)))
    with pytest.raises(ValueError, match="derivatives hold an infinity at sample 7, state 33"):
        list(in_coordinates(qk.Problem(data, basis=qk.POD(2))))


@pytest.mark.parametrize(("shape", "count"), list(zip(SHAPES, [2, 3], strict=True)))
def test_the_number_of_passes(mapped, monkeypatch, shape, count):
    data, read, sizes = qk.Trajectories(mapped(waves(shape)), 1.0), stores.Store.read, []
    monkeypatch.setattr(stores.Store, "read", lambda *a: sizes.append((v := read(*a)).size) or v)
    problem = qk.Problem(data, basis=qk.POD(3))
    for _ in range(2):
        list(in_coordinates(problem))
    assert sum(sizes) == count * 150 * 40


def test_compressed_snapshots_are_not_cut_across(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_SHORT", 10)
    x = waves((40, 1000))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for compression, axis in (("gzip", 0), (None, 1)):
            u = file.create_dataset(str(axis), data=x, chunks=(1, 1000), compression=compression)
            data = qk.Trajectories(u, 1.0)
            assert passes.best_axis(data.states) == axis
            assert (
                subspace_angles(qk.POD(3).fit(data).vectors, np.linalg.svd(x).Vh[:3].T).max() < 1e-9
            )


@pytest.mark.parametrize("shape", SHAPES)
def test_the_scheduler_changes_nothing(method, mapped, monkeypatch, shape):
    data, found = qk.Trajectories(mapped(waves(shape)), 1.0), []
    for options in ({"scheduler": "sync"}, {"scheduler": "threads", "num_workers": 3}):
        with dask.config.set(options):
            found.append(qk.POD(4).fit(data).vectors)
    monkeypatch.setattr(passes, "find_spec", lambda name: None)  # as if Dask were not installed
    np.testing.assert_array_equal(found, [qk.POD(4).fit(data).vectors] * 2)


@pytest.mark.parametrize("shape", SHAPES)
def test_weights_give_the_subspace_of_the_weighted_data(shape):
    x, weights = waves(shape), np.geomspace(1e-6, 1e-2, shape[1])
    roots = np.sqrt(weights)
    _, values, rows = np.linalg.svd(x * roots)
    basis = qk.POD(3, weights=weights).fit(qk.Trajectories(x, 1.0))
    np.testing.assert_allclose(basis.singular_values, values[:3])
    np.testing.assert_allclose(basis.vectors.T * weights @ basis.vectors, np.eye(3), atol=1e-9)
    for k in (1, 3):
        assert subspace_angles(basis.vectors[:, :k], (rows[:k] / roots).T).max() < 1e-9
    assert (
        subspace_angles(basis.vectors, qk.POD(3).fit(qk.Trajectories(x, 1.0)).vectors).max() > 0.01
    )


@pytest.mark.parametrize("weights", [[1, 0], [1, np.nan], [1, -1], [], 2.0, "ab", [1, 2, 3]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match=r"[wW]eight"):
        qk.POD(1, weights=weights).fit(qk.Trajectories(np.eye(2), 1.0))


@pytest.mark.parametrize(
    ("basis", "kept"), [(None, 0), (qk.POD(10), 10), (qk.Shift(1.0) >> qk.POD(10), 10)]
)
def test_data_in_memory_are_copied_once(basis, kept):
    x = np.random.default_rng(0).normal(size=(400_000, 30))
    tracemalloc.start()
    try:
        runs = list(in_coordinates(qk.Problem(qk.Trajectories(x, 0.1), basis=basis)))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert runs[0].x.shape[1] == (kept or 30)
    assert peak < x.nbytes * (1.3 + kept / 30)
