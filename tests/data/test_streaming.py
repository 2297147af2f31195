"""Files and arrays that are not loaded. The limits are shrunk, so that small ones stream."""

import copy
import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import quadkeras as qk
from quadkeras.data.streaming import fields, plans, stores
from quadkeras.data.streaming.lazy import Lazy
from quadkeras.data.survey import first_complete
from quadkeras.io.sources import read_vector
from quadkeras.utils import limits, memory

T = np.arange(13) / 4
X = np.random.default_rng(0).normal(size=(13, 7))
KINDS = ["npz", "fortran.npz", "h5", "chunked.h5", "packed.h5", "mat", "packed.mat"]
examples = settings(
    derandomize=True, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 0)
    monkeypatch.setattr(plans, "STRIP", 40)
    monkeypatch.setattr(fields, "_SLACK", 2)
    for name, value in {"_GAP": 16, "_SPAN": 200, "_CHUNKS_A_READ": 3}.items():
        monkeypatch.setattr(stores, name, value)


def save(folder, kind, **arrays):
    path, matlab = folder / f"run.{kind}", kind.endswith("mat")
    if kind.endswith("npz"):
        order = "F" if "fortran" in kind else "C"
        np.savez(path, **{name: np.array(value, order=order) for name, value in arrays.items()})
        return path
    with h5py.File(path, "w", userblock_size=512 * matlab) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T if matlab else value
            if matlab and np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            options = {"chunks": tuple(min(n, 2) for n in value.shape)} if "." in kind else {}
            compression = "gzip" if "packed" in kind else None
            file.create_dataset(name, data=value, compression=compression, **options)
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
    return path


@examples
@given(
    kind=st.sampled_from(KINDS),
    grid=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    axis=st.sampled_from([0, -1]),
    dtype=st.sampled_from(["<f8", ">f8", "f4", "i2", "c16"]),
    runs=st.sampled_from([0, 2]),
    seed=st.integers(0, 99),
)
def test_every_layout_gives_the_stored_values(
    tmp_path_factory, kind, grid, axis, dtype, runs, seed
):
    rng = np.random.default_rng(seed)
    u, v = (100 * rng.normal(size=(2, max(runs, 1), 13, *grid))).astype(dtype)
    stored = [np.moveaxis(w, 1, axis or 1) if runs else np.moveaxis(w[0], 0, axis) for w in (u, v)]
    path = save(tmp_path_factory.mktemp("lazy"), kind, t=T, u=stored[0], v=stored[1])
    data = qk.read(
        path, states=["u", "v"], run=0 if runs else None, time_axis=axis or bool(runs) + 0
    )
    assert "not loaded" in data.source and ("imaginary" in data.source) == (dtype == "c16")
    for k, x in enumerate(pickle.loads(pickle.dumps(data.states))):
        truth = np.hstack([w[k].real.reshape(13, -1) for w in (u, v)]).astype(float)
        rows, columns = (rng.integers(-n, n, 4) for n in truth.shape)
        assert isinstance(x, Lazy)
        np.testing.assert_array_equal(x, truth, strict=True)
        np.testing.assert_array_equal(x[rows][:, columns], truth[rows][:, columns])


@pytest.mark.parametrize(
    "key",
    [
        *(
            3,
            -1,
            np.s_[2:9:3],
            np.s_[::-1],
            np.s_[5:5],
            np.s_[:, 2],
            np.s_[4, 1],
            np.s_[1:, [5, 0]],
        ),
        *(np.s_[[1, 2], [3, 4]], np.s_[..., 1], np.s_[None], X[:, 0] > 0, X > 0, np.s_[2, [1, 3]]),
        *((), ..., True, range(-3, 0), [], np.array(3), np.ix_([1, 0], [2, 3]), np.s_[1, ..., 2]),
        *(np.s_[:, X[0] > 0], np.s_[:, None, 2], np.s_[..., None], np.s_[(1, 2), :], [[1], [2]]),
    ],
)
@pytest.mark.parametrize("in_dask", [False, True])
def test_indexing_is_numpys(tmp_path, key, in_dask):
    data = (
        qk.Trajectories(da.from_array(X, 4), T)
        if in_dask
        else qk.read(save(tmp_path, "h5", t=T, u=X))
    )
    np.testing.assert_array_equal(np.asarray(data.states[0][key]), X[key], strict=True)


PROGRAMS = [
    "y = 2 * x - x.mean(axis=0), x.T[1:3], list(x), list(reversed(x)), -x, abs(x) ** 0.5, 1 / x",
    "y = x > 0, 0 <= x, x == x, X != x, x[x > 0], X[2, 2] in x, 99 in x",
    "y = x @ x.T, X.T @ x, x.dot(X[0]), np.linalg.svd(x).S, np.einsum('ij,ij', x, x)",
    "y = np.concatenate([x, x[:2]]), np.concatenate(x), np.stack((x, X)), np.c_[T, x]",
    "y = np.mean(x), np.diff(x, axis=0), np.where(x > 0, x, 0), np.transpose(x), np.ravel(x)",
    "y = x.real, x.imag, x.flat[9], x.itemsize, x.flags.writeable, x.size, x.nbytes, x.mT",
    "y = x.astype('f4'), x.reshape(7, 13), x.tolist(), pd.DataFrame(x).to_numpy()",
    "y = [x.copy(), np.array(x), copy.copy(x), copy.deepcopy(x)]; [a.fill(1) for a in y]",
    "a = x[X[:, 0] > 0]; b = a; a -= a.mean(axis=0); y = a, b, x",
    "a = x[:, [4, 1]]; b = a[[0, 1]]; a[0] = 7; a[:, 1] *= 2; a.T[0][3] = 5; y = a, b, a[[0]]",
    "a = x[[3, 2]]; v = a[:1]; v += 1; a.sort(); np.add.at(a, 0, 1); np.array(a)[:] = 0; y = [a]",
    "a = x[2, [1, 3]]; a += 1; y = [a]",
    "a = x[:, [1, 2]]; a[3] = 0; d = qk.Trajectories(a, T); a[4] = 0; y = d.states",
]


@pytest.mark.parametrize("program", PROGRAMS)
def test_code_for_arrays_still_works(tmp_path, program):
    loaded = qk.Trajectories(X, T).states[0]
    found = [{"x": x} for x in (qk.read(save(tmp_path, "h5", t=T, u=X)).states[0], loaded)]
    for names in found:
        exec(program, {"np": np, "pd": pd, "qk": qk, "copy": copy, "X": X, "T": T}, names)
    for ours, numpys in zip(*(names["y"] for names in found), strict=True):
        np.testing.assert_allclose(np.asarray(ours), numpys, rtol=1e-13, strict=True)


@pytest.mark.parametrize(
    "program", ["x += 1", "x[0] = 1", "x[0][0] = 1", "x[:2] *= 2", "x.sort()", "np.add.at(x, 0, 1)"]
)
def test_no_change_is_lost_without_a_word(tmp_path, program):
    with pytest.raises(ValueError, match="read-only"):
        exec(program, {"np": np, "x": qk.read(save(tmp_path, "h5", t=T, u=X)).states[0]})


def test_what_does_not_fit_is_refused(tmp_path, monkeypatch):
    x = qk.read(save(tmp_path, "h5", t=T, u=X)).states[0]
    monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: X.nbytes / 2)
    for load in (
        np.mean,
        lambda x: np.vstack([x, x]),
        copy.copy,
        lambda x: x > 0,
        lambda x: x.T.real,
    ):
        with pytest.raises(ValueError, match=r"Loading .* Take some rows"):
            load(x)
    np.testing.assert_array_equal(x[..., 1], X[:, 1])
    assert isinstance(qk.Trajectories(x[:, [0, 1, 2, 4, 6]], T).states[0][1:], Lazy)
    for key in (13, range(14), 1.0, np.s_[:, 7]):
        with pytest.raises(IndexError):
            x[key]


@pytest.mark.parametrize(
    "options", [{}, {"time_axis": 1}, {"states": [3, 1], "inputs": 2}, {"time": False, "dt": 1}]
)
def test_a_lone_matrix_reads_as_when_loaded(tmp_path, monkeypatch, options):
    table = np.column_stack([T, X])
    np.save(tmp_path / "a.npy", table.T if "time_axis" in options else table)
    found = qk.read(tmp_path / "a.npy", **options)
    monkeypatch.setattr(limits, "LOADED_BYTES", 10**6)
    whole = qk.read(tmp_path / "a.npy", **options)
    assert (type(found.states[0]), type(whole.states[0])) == (Lazy, np.ndarray)
    np.testing.assert_array_equal(found.states[0], whole.states[0])
    np.testing.assert_array_equal(found.times, whole.times)


def test_files_share_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 1.5 * X.nbytes)
    paths = [save(tmp_path, kind, t=T, u=X) for kind in ("h5", "npz")]
    assert "not loaded" not in repr(qk.read(paths[0]))
    assert "not loaded" in repr(qk.read(paths))


@pytest.mark.parametrize("limit", [0, 10**6])
def test_datasets_maps_and_dask_arrays(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, "LOADED_BYTES", limit)
    cube = np.random.default_rng(1).normal(size=(2, 13, 6))
    np.save(tmp_path / "a.npy", cube)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = cube
        cases = [
            (mapped[1, :, 1::2], None, [cube[1, :, 1::2]]),
            (np.asarray(mapped)[0].T, 1, [cube[0]]),
            ([mapped[0], cube[1]], None, cube),
        ]
        for array in (
            mapped,
            file["u"],
            file.create_dataset("v", data=cube, compression="lzf"),
            da.from_array(cube, 4),
        ):
            cases += [(array, None, cube), (array, 1, [np.hstack(cube)])]
        found = [qk.Trajectories(array, T, time_axis=axis) for array, axis, _ in cases]
    for data, (_, _, truth) in zip(found, cases, strict=True):
        assert isinstance(data.states[0], Lazy) == (not limit)
        np.testing.assert_array_equal([np.asarray(x) for x in data.states], truth)


def test_a_map_that_differs_from_its_file_is_loaded(tmp_path):
    np.save(tmp_path / "a.npy", X)
    private, old = (np.load(tmp_path / "a.npy", mmap_mode=mode) for mode in "cr")
    private[5, 5] = 9
    assert qk.Trajectories(private, T).states[0][5, 5] == 9
    for size in (13, 2):
        np.save(tmp_path / "b.npy", -X[:size])
        (tmp_path / "b.npy").replace(tmp_path / "a.npy")
        np.testing.assert_array_equal(qk.Trajectories(old, T).states[0], X)


def changed(index, value, array=X):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("basis", [None, qk.POD(2), qk.Shift(1.0)])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: changed(([9, 11], [5, 1]), np.inf, x),
        lambda x: x * np.nan,
        lambda x: x * 0,
        lambda x: x * 0 + x[0],
    ],
)
def test_bad_values_get_the_same_messages(tmp_path, fault, wide, basis):
    bad = fault(np.tile(X, 3) if wide and isinstance(basis, qk.POD) else X)
    with pytest.raises(ValueError) as dense:
        qk.Trajectories(bad, T)
    data = qk.read(save(tmp_path, "h5", t=T, u=bad))
    with pytest.raises(ValueError) as found:
        qk.Problem(data, basis=basis)
    assert str(found.value).endswith(str(dense.value))


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="complex"):
        qk.read(save(tmp_path, "mat", t=T, u=changed((12, 6), 1j, X + 0j)))
    with pytest.raises(ValueError, match="complex"):
        qk.Trajectories(da.from_array(X + 1j), T)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        qk.Trajectories((x := da.from_array(X))[x[:, 0] > 0], 0.1)
    with pytest.raises(ValueError, match="time_axis is 2"):
        qk.Trajectories(X, T, time_axis=2)
    path = save(tmp_path, "npz", t=T, u=np.tile(X, 100))
    path.write_bytes(path.read_bytes().replace(X[-1].tobytes(), X[0].tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        qk.read(path)


def test_a_file_that_changes_is_refused(tmp_path):
    data = qk.read(save(tmp_path, "h5", t=T, u=X))
    save(tmp_path, "h5", t=T, u=np.tile(X, 2))
    with pytest.raises(ValueError, match="has changed since it was opened"):
        qk.Problem(data, basis=qk.POD(2))
    with h5py.File(tmp_path / "run.h5") as file:
        closed = file["u"]
    with pytest.raises(ValueError, match="closed HDF5 file"):
        qk.Trajectories(closed, T)
    (tmp_path / "run.h5").unlink()
    with pytest.raises(ValueError, match="is gone"):
        data.states[0][0]


def test_a_few_cells_are_read_cheaply(tmp_path, monkeypatch):
    x, read, sizes = np.arange(1e6).reshape(1000, 1000), stores.Store.read, []
    data = qk.read(save(tmp_path, "h5", t=np.arange(1000.0), u=x), time_axis=0)
    monkeypatch.setattr(stores.Store, "read", lambda *a: sizes.append((v := read(*a)).size) or v)
    rows, columns = np.arange(0, 1000, 50), np.array([3, 500, 990])
    np.testing.assert_array_equal(data.states[0][rows][:, columns], x[rows][:, columns])
    assert first_complete(data.states[0]) == 0
    assert sum(sizes) < 2000


def test_first_complete():
    assert first_complete(changed(np.s_[:9, 2], np.nan)) == 9
    assert first_complete(changed(np.s_[:, 2], np.nan)) is None


def test_a_vector_of_weights(tmp_path):
    path = save(tmp_path, "mat", t=T, volume=X)
    (tmp_path / "w.csv").write_text("cell,volume\n1,0.5\n2,0.25\n")
    np.testing.assert_array_equal(read_vector(f"{path}:volume"), X.ravel())
    assert read_vector(f"{tmp_path}/w.csv:volume").tolist() == [0.5, 0.25]
    with pytest.raises(ValueError, match="FILE:ARRAY"):
        read_vector(str(path))
