"""Files of arrays: .npy, .npz, HDF5, and .mat old and new."""

import io
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import quadkeras as qk
from quadkeras.utils import limits

T = np.arange(6) / 4
X = np.random.default_rng(0).normal(size=(6, 3))
KINDS = ["npz", "h5", "mat", "packed.mat", "v73.mat"]


def save(folder, kind, **arrays):
    path = folder / f"run.{kind}"
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif kind == "v73.mat":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in arrays.items():
                value = np.atleast_2d(value).T
                if np.iscomplexobj(value):
                    value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
                file[name] = value
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")
    else:
        version = "4" if kind == "v4.mat" else "5"
        savemat(path, arrays, format=version, do_compression=kind == "packed.mat")
    return path


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    kind=st.sampled_from(KINDS),
    grid=st.lists(st.integers(2, 5), min_size=1, max_size=3),
    axis=st.sampled_from([0, -1]),
    time_shape=st.sampled_from([(6,), (6, 1), (1, 6)]),
    imaginary=st.sampled_from([0, 1e-14j]),
    seed=st.integers(0, 99),
)
def test_fields(tmp_path_factory, kind, grid, axis, time_shape, imaginary, seed):
    field = np.random.default_rng(seed).normal(size=(6, *grid))
    arrays = {name: np.linspace(0, 1, n) for name, n in zip("xyz", grid, strict=False)}
    arrays |= {"t": T.reshape(time_shape), "u": np.moveaxis(field, 0, axis) + imaginary, "nu": 0.1}
    data = qk.read(save(tmp_path_factory.mktemp("arrays"), kind, **arrays))
    np.testing.assert_array_equal(data.states[0], field.reshape(6, -1))
    np.testing.assert_array_equal(data.times[0], T)
    assert "states from 'u'" in data.source and "skipped" in data.source
    assert ("imaginary" in data.source) == bool(imaginary)


@pytest.mark.parametrize("kind", [*KINDS, "v4.mat"])
def test_roles_by_name(tmp_path, kind):
    path = save(tmp_path, kind, clock=T, a=X[:, 0], b=X[:, 1], f=X[:, 2], nu=0.5)
    data = qk.read(path, time="clock", inputs="f", parameters="nu")
    assert (data.names, data.input_names, data.parameters.tolist()) == (("a", "b"), ("f",), [[0.5]])
    np.testing.assert_array_equal(data.states[0], X[:, :2])
    np.testing.assert_allclose(data.inputs[0](T)[:, 0], X[:, 2])


CUBE = np.stack([X, 2 * X])
SQUARE = np.hstack([X, 2 * X])


@pytest.mark.parametrize(
    ("arrays", "cause", "options", "runs"),
    [
        ({"t": T, "x": T, "u": SQUARE.T}, "--time-axis", {"time_axis": 1}, [SQUARE]),
        ({"t": T, "u": X, "v": 2 * X.T}, "--states", {"states": ["u", "v"]}, [SQUARE]),
        ({"t": T, "u": X, "ramp": T}, "--states", {"states": "u"}, [X]),
        ({"t": T, "u": CUBE}, "--run", {"run": 0}, CUBE),
        ({"t": T, "time": 2 * T, "u": X}, "--time", {"time": "t", "states": "u"}, [X]),
        ({"s": T, "u": X}, "--time", {"time": "s"}, [X]),
        ({"u": X.T}, "--dt", {"dt": 0.25, "time_axis": 1}, [X]),
        ({"data": np.vstack([T, X.T])}, "--time-axis", {"time_axis": 1}, [X]),
    ],
)
def test_an_option_settles_each_doubt(tmp_path, arrays, cause, options, runs):
    path = save(tmp_path, "mat", **arrays)
    with pytest.raises(ValueError, match=cause):
        qk.read(path)
    data = qk.read(path, **options)
    np.testing.assert_array_equal(data.states, runs)
    np.testing.assert_array_equal(data.times[0], T)


def test_structs_groups_and_records(tmp_path):
    np.save(tmp_path / "r.npy", np.rec.fromarrays([T, *X.T], names="t,a,b,c"))
    for path in (
        save(tmp_path, "mat", out={"t": T, "y": X, "note": "text"}, tspan=[0, 1.25]),
        save(tmp_path, "h5", **{"grid/time": T, "fields/u": X, "note": "text"}),
        save(tmp_path, "npz", table=np.column_stack([T, X])),
        tmp_path / "r.npy",
    ):
        data = qk.read(path)
        assert (data.times[0].tolist(), data.states[0].tolist()) == (T.tolist(), X.tolist())


def test_refusals(tmp_path):
    for arrays, options, cause in [
        ({"t": T, "u": X + 1e-3j}, {}, "complex"),
        ({"t": T, "u": X[1:]}, {}, "No array has one value for each time"),
        ({"u": X}, {"dt": 1}, "--time-axis"),
        ({"t": T, "u": X}, {"states": "v"}, r"no array of numbers 'v'.*'u' \(6×3\)"),
        ({"t": T, "u": np.array([{}] * 6)}, {}, "never loaded"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qk.read(save(tmp_path, "npz", **arrays), **options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_file(tmp_path, kind):
    path = save(tmp_path, kind, t=T, u=X)
    whole = path.read_bytes()
    for size in (20, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            qk.read(path)


def test_other_files_are_not_followed(tmp_path):
    other = str(save(tmp_path, "h5", u=X))
    X.tofile(tmp_path / "raw")
    layout = h5py.VirtualLayout(X.shape, float)
    layout[:] = h5py.VirtualSource(other, "u", X.shape)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file.update(t=T, a=h5py.ExternalLink(other, "u"), b=h5py.SoftLink("/a"), loop=file)
        file.create_dataset("c", X.shape, float, external=[(str(tmp_path / "raw"), 0, X.nbytes)])
        file.create_virtual_dataset("d", layout)
    for name in "abcd":
        with pytest.raises(ValueError, match=rf"{name} \(a link[ a-z]*, which is never followed"):
            qk.read(tmp_path / "links.h5", states=name)


@pytest.mark.parametrize(("width", "cause"), [(10**11, "limit is 500,000,000"), (10**7, "unpacks")])
def test_huge_hdf5(tmp_path, width, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["t"] = T
        file.create_dataset("u", (6, width), float, chunks=(1, 100))
    with pytest.raises(ValueError, match=cause):
        qk.read(tmp_path / "a.h5")


def test_huge_npy_and_mat(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("u.npy", header.getvalue())
    cell = np.zeros((1, 7), dtype=object)
    raw = save(tmp_path, "mat", s={"cell": cell}).read_bytes()
    raw = raw.replace(struct.pack("<4i", 5, 8, 1, 7), struct.pack("<4i", 5, 8, 10**5, 10**5))
    (tmp_path / "a.mat").write_bytes(raw)
    body = zlib.compress(raw[128:])
    (tmp_path / "b.mat").write_bytes(raw[:128] + struct.pack("<II", 15, len(body)) + body)
    for name in ("a.npy", "a.npz", "a.mat", "b.mat"):
        with pytest.raises(ValueError, match="limit is 500,000,000"):
            qk.read(tmp_path / name)


def test_bombs(tmp_path, monkeypatch):
    monkeypatch.setattr(limits.unpacked_limit, "__defaults__", (10**6,))
    arrays = {"t": T, "u": np.zeros((6, 10**5))}
    np.savez_compressed(tmp_path / "a.npz", **arrays)
    for path in (tmp_path / "a.npz", save(tmp_path, "packed.mat", **arrays)):
        with pytest.raises(ValueError, match="unpacks to more than"):
            qk.read(path)


@pytest.mark.parametrize(("size", "cause"), [(3 << 30, "unpacks to"), (64, "longer than it")])
def test_a_mat_bomb_is_not_unpacked(tmp_path, size, cause):
    path = save(tmp_path, "mat", t=T)
    body = zlib.compress(struct.pack("<II", 14, size) + bytes(10**5))
    path.write_bytes(path.read_bytes()[:128] + struct.pack("<II", 15, len(body)) + body)
    with pytest.raises(ValueError, match=cause):
        qk.read(path)


def cell(*items):
    array = np.empty(len(items), dtype=object)
    for k, item in enumerate(items):
        array[k] = item
    return array


def structs(**fields):
    return np.rec.fromarrays([cell(*items) for items in fields.values()], names=list(fields))


@pytest.mark.parametrize(
    ("arrays", "options", "runs"),
    [
        ({"t": T, "X": cell(X, 2 * X)}, {}, CUBE),
        ({"t": T, "X": cell(X.T, 2 * X.T), "U": cell(T, T)}, {"inputs": "U"}, CUBE),
        ({"t": cell(T, T[:4]), "X": cell(X, X[:4])}, {}, [X, X[:4]]),
        ({"data": cell(np.c_[T, X], np.c_[T, 2 * X])}, {}, CUBE),
        ({"runs": structs(t=[T, T], x=CUBE, mu=[1, 2])}, {"parameters": "runs.mu"}, CUBE),
        ({"runs": cell({"t": T, "x": X}, {"t": T, "x": 2 * X})}, {}, CUBE),
        ({"t": T, "X": cell(*X.T)}, {}, [X]),  # a state each
        ({"t": T, "X": cell(*X)}, {}, [X]),  # a time each
        ({"steps": structs(time=T, u=X)}, {}, [X]),
        ({"t": T, "X": cell(X, 2 * X)}, {"states": ["X{1}", "X{2}"]}, [SQUARE]),
    ],
)
def test_cells_and_struct_arrays(tmp_path, arrays, options, runs):
    data = qk.read(save(tmp_path, "mat", **arrays), **options)
    assert [x.tolist() for x in data.states] == [x.tolist() for x in runs]
    assert data.times[0].tolist() == T.tolist()


def test_structs_that_share_a_time_could_be_runs_or_signals(tmp_path):
    path = save(tmp_path, "mat", t=T, s=structs(x=CUBE))
    with pytest.raises(ValueError, match=r"--run\) to 's'"):
        qk.read(path)
    np.testing.assert_array_equal(qk.read(path, run="s").states, CUBE)


def test_numbered_groups_are_runs(tmp_path):
    arrays = {f"run{k}/{name}": x for k in (10, 2) for name, x in (("t", T), ("u", k * X))}
    np.testing.assert_array_equal(qk.read(save(tmp_path, "h5", **arrays)).states, [2 * X, 10 * X])


@pytest.mark.parametrize("kind", ["cell", "struct"])
def test_cells_and_struct_arrays_of_version_73(tmp_path, kind):
    path = save(tmp_path, "v73.mat", **{"#refs#/t": T, "#refs#/a": X, "#refs#/b": 2 * X})
    with h5py.File(path, "r+") as file:
        t, a, b = (file[f"#refs#/{name}"].ref for name in "tab")
        for name, items in {"s/t": [t, t], "s/x": [a, b]}.items():
            file.create_dataset(name, data=[[item] for item in items], dtype=h5py.ref_dtype)
            if kind == "cell":
                file[name].attrs["MATLAB_class"] = np.bytes_("cell")
        file["s"].attrs["MATLAB_class"] = np.bytes_("struct")
    np.testing.assert_array_equal(qk.read(path).states, CUBE)


def test_arrays_to_skip_and_marks(tmp_path):
    path = save(tmp_path, "npz", t=T, u=np.where(X > 1, -1, X), v=X)
    data = qk.read(path, skip_columns="v", missing=-1)
    np.testing.assert_array_equal(data.states[0], np.where(X > 1, np.nan, X))
