"""HDF5 files, which include MATLAB's from version 7.3. Nothing outside the file is followed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.streaming.stores import Store, of_dataset
from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

_NETCDF_ONLY = ("_Unsigned", "valid_range", "valid_min", "valid_max")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Stored]:
    """The datasets, named `group/name`, or `struct.field` in MATLAB's files."""
    import h5py

    file = Stored(path, "HDF5")
    with limits.parsing("HDF5"):
        root = h5py.File(path, "r")
    with root:
        with limits.parsing("HDF5"):
            groups, seen = [("", root)], {root.id}
            for prefix, group in groups:
                limits.check_count(len(seen) + len(group))
                for key in group:
                    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                        file.others[prefix + key] = "a link, which is never followed"
                    elif isinstance(item := group[key], h5py.Dataset):
                        for name, dataset in _items(prefix, key, item, seen, groups):
                            _declare(file, name, dataset, path.stat().st_size)
                    elif "MATLAB_sparse" in item.attrs:
                        file.others[prefix + key] = "a sparse matrix: save full() of it"
                    elif isinstance(item, h5py.Group) and item.id not in seen and key[0] != "#":
                        seen.add(item.id)
                        groups.append((prefix + key + "/."["MATLAB_class" in item.attrs], item))
        yield file


def _items(prefix: str, key: str, dataset: Any, seen: set[Any], groups: list[Any]) -> list[Any]:
    """A dataset with its name, or those that a MATLAB cell or a struct array's field refers to."""
    import h5py

    in_matlab = "MATLAB_class" in dataset.attrs or "MATLAB_class" in dataset.parent.attrs
    plain = not (dataset.external or dataset.is_virtual)
    if not (in_matlab and plain and h5py.check_ref_dtype(dataset.dtype) is h5py.Reference):
        return [(prefix + key, dataset)]
    limits.check_count(dataset.size)
    found = []
    for k, reference in enumerate(dataset[()].ravel(), 1):
        is_cell = "MATLAB_class" in dataset.attrs
        name = f"{prefix}{key}{{{k}}}" if is_cell else f"{prefix[:-1]}({k}).{key}"
        if isinstance(item := dataset.file[reference], h5py.Dataset):
            found.append((name, item))
        elif item.id not in seen and "MATLAB_sparse" not in item.attrs:
            seen.add(item.id)
            groups.append((name + ".", item))
    return found


def _declare(file: Stored, name: str, dataset: Any, size: int) -> None:
    matlab = dataset.attrs.get("MATLAB_class", "")
    matlab = matlab.decode() if isinstance(matlab, bytes) else str(matlab)
    if dataset.external or dataset.is_virtual:
        file.others[name] = "a link to other files, which is never followed"
        return
    if matlab and (not matlab.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in dataset.attrs):
        file.others[name] = f"a MATLAB {matlab}: save a plain array of numbers"
        return
    if dataset.shape is None:
        return
    pairs = dataset.dtype.names == ("real", "imag")
    is_netcdf = "_NCProperties" in dataset.file.attrs
    fill = [] if pairs else _fills(dataset, is_netcdf)

    def check() -> None:
        if _declared(dataset, "scale_factor", 1) or _declared(dataset, "add_offset", 0):
            raise limits.Refusal(
                f"{name!r} is packed with a scale or an offset. If the file is NetCDF, give it the "
                "suffix .nc, and it is unpacked. If not, save the unpacked values."
            )
        unread = [key for key in _NETCDF_ONLY if key in dataset.attrs]
        if len(set(fill)) > 1:
            unread.append("missing_value")
        if is_netcdf and unread:
            raise limits.Refusal(
                f"{name!r} has NetCDF's attribute {unread[0]}, which is not applied to an HDF5 "
                "file. Give the file the suffix .nc."
            )
        # A whole chunk is unpacked, however little of it is used.
        chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
        limits.check_unpacked(chunk, limits.unpacked_limit(size))
        limits.check_room(2 * chunk)

    def store() -> Store:
        check()
        found = of_dataset(dataset)
        found.axes = found.axes[::-1] if matlab else found.axes
        found.missing = fill[0] if fill else None
        return found

    def load() -> Array:
        check()
        array = np.asarray(dataset[()])
        array = array["real"] + 1j * array["imag"] if pairs else array
        array = np.where(array == fill[0], np.nan, array) if fill else array
        return array.T if matlab else array  # MATLAB stores its axes in reverse

    shape = dataset.shape[::-1] if matlab else dataset.shape
    file.add(name, shape, np.dtype(complex) if pairs else dataset.dtype, load)
    file.allow_streaming(name, store)


def _fills(dataset: Any, is_netcdf: bool) -> list[Any]:
    """The numbers that mark a missing value, the surest first."""
    fills = _declared(dataset, "_FillValue") + _declared(dataset, "missing_value")
    if dataset.dtype.kind == "f":  # a mark may be more precise than the data
        with np.errstate(over="ignore"):
            fills = list(np.array(fills, dataset.dtype))
    has_default = dataset.dtype.kind in "iuf" and dataset.dtype.itemsize > 1
    if is_netcdf and has_default and not fills and abs(float(dataset.fillvalue)) > 0:
        return [dataset.fillvalue]  # what NetCDF leaves where nothing was written
    return fills


def _declared(dataset: Any, key: str, neutral: float = math.nan) -> list[Any]:
    """The number in one of NetCDF's attributes, unless it would change nothing."""
    found = np.ravel(dataset.attrs.get(key, ()))[:1]
    return [x for x in found if found.dtype.kind in "iuf" and x != neutral and not np.isnan(x)]
