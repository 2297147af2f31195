"""HDF5 files, which include MATLAB's from version 7.3. Nothing outside the file is followed."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from quadkeras.data.streaming.stores import Store, of_dataset
from quadkeras.io.formats.stored import Stored
from quadkeras.utils import limits
from quadkeras.utils.typing import Array

# Attributes that change what the values mean, and that only the reader of NetCDF applies.
_NETCDF_ONLY = ("_Unsigned", "valid_range", "valid_min", "valid_max")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Stored]:
    """Yield the datasets, named `group/name`, or `struct.field` in MATLAB's files."""
    import h5py

    file = Stored(path, "HDF5")
    with limits.parsing("HDF5"):
        root = h5py.File(path, "r")
    with root:
        with limits.parsing("HDF5"):
            _Walk(file, path.stat().st_size).declare_all(root)
        yield file


class _Walk:
    """Goes through the groups of a file, breadth first, and declares their datasets in `file`."""

    def __init__(self, file: Stored, file_size: int) -> None:
        self._file = file
        self._file_size = file_size
        self._waiting: deque[tuple[str, Any]] = deque()  # groups, after their members' prefix
        self._seen: set[Any] = set()  # hard links may form a cycle

    def declare_all(self, root: Any) -> None:
        """Declare every dataset below `root`."""
        self._visit_later("", root)
        while self._waiting:
            prefix, group = self._waiting.popleft()
            limits.check_count(len(self._seen) + len(group))
            for key in group:
                self._visit_member(group, prefix, key)

    def _visit_later(self, prefix: str, group: Any) -> None:
        if group.id not in self._seen:
            self._seen.add(group.id)
            self._waiting.append((prefix, group))

    def _visit_member(self, group: Any, prefix: str, key: str) -> None:
        import h5py

        name = prefix + key
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            self._file.others[name] = "a link, which is never followed"
            return
        member = group[key]
        if isinstance(member, h5py.Dataset):
            if _holds_matlab_references(member):
                self._visit_references(member, prefix, key)
            else:
                _declare(self._file, name, member, self._file_size)
        elif "MATLAB_sparse" in member.attrs:
            self._file.others[name] = "a sparse matrix: save full() of it"
        elif isinstance(member, h5py.Group) and not key.startswith("#"):  # as MATLAB's #refs#
            separator = "." if "MATLAB_class" in member.attrs else "/"
            self._visit_later(name + separator, member)

    def _visit_references(self, dataset: Any, prefix: str, key: str) -> None:
        """Visit the items of a MATLAB cell, or one field of each item of a struct array."""
        import h5py

        limits.check_count(dataset.size)
        is_cell = "MATLAB_class" in dataset.attrs
        struct_name = prefix[:-1]  # without its dot
        for k, reference in enumerate(dataset[()].ravel(), 1):
            name = f"{prefix}{key}{{{k}}}" if is_cell else f"{struct_name}({k}).{key}"
            item = dataset.file[reference]
            if isinstance(item, h5py.Dataset):
                _declare(self._file, name, item, self._file_size)
            elif "MATLAB_sparse" not in item.attrs:
                self._visit_later(name + ".", item)


def _is_in_other_files(dataset: Any) -> bool:
    return bool(dataset.external or dataset.is_virtual)


def _holds_matlab_references(dataset: Any) -> bool:
    import h5py

    is_from_matlab = "MATLAB_class" in dataset.attrs or "MATLAB_class" in dataset.parent.attrs
    if not is_from_matlab or _is_in_other_files(dataset):
        return False
    return h5py.check_ref_dtype(dataset.dtype) is h5py.Reference


def _declare(file: Stored, name: str, dataset: Any, file_size: int) -> None:
    """Add a dataset to `file`, with the ways to load and to stream it, or say why it is unread."""
    matlab_class = _matlab_class(dataset)
    if _is_in_other_files(dataset):
        file.others[name] = "a link to other files, which is never followed"
        return
    if matlab_class and (
        not matlab_class.startswith(_MATLAB_NUMBERS) or "MATLAB_empty" in dataset.attrs
    ):
        file.others[name] = f"a MATLAB {matlab_class}: save a plain array of numbers"
        return
    if dataset.shape is None:
        return
    is_reversed = bool(matlab_class)  # MATLAB stores its axes in reverse
    is_complex_record = dataset.dtype.names == ("real", "imag")
    is_netcdf = "_NCProperties" in dataset.file.attrs
    fills = [] if is_complex_record else _fill_values(dataset, is_netcdf)

    def check() -> None:
        _check_attributes(name, dataset, fills, is_netcdf)
        # A whole chunk is unpacked, however little of it is used.
        chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
        limits.check_unpacked(chunk_bytes, limits.unpacked_limit(file_size))
        limits.check_room(2 * chunk_bytes)

    def open_store() -> Store:
        check()
        store = of_dataset(dataset)
        if is_reversed:
            store.axes = store.axes[::-1]
        store.missing = fills[0] if fills else None
        return store

    def load() -> Array:
        check()
        array = np.asarray(dataset[()])
        if is_complex_record:
            array = array["real"] + 1j * array["imag"]
        if fills:
            array = np.where(array == fills[0], np.nan, array)
        return array.T if is_reversed else array

    shape = dataset.shape[::-1] if is_reversed else dataset.shape
    dtype = np.dtype(complex) if is_complex_record else dataset.dtype
    file.add(name, shape, dtype, load)
    file.allow_streaming(name, open_store)


def _matlab_class(dataset: Any) -> str:
    """The class of a MATLAB variable, such as "double". It is empty for any other dataset."""
    name = dataset.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _check_attributes(name: str, dataset: Any, fills: list[Any], is_netcdf: bool) -> None:
    """Refuse a dataset whose values would be wrong without NetCDF's conventions."""
    scale = _attribute_number(dataset, "scale_factor")
    offset = _attribute_number(dataset, "add_offset")
    if scale not in (None, 1) or offset not in (None, 0):
        raise limits.Refusal(
            f"{name!r} is packed with a scale or an offset. If the file is NetCDF, give it the "
            "suffix .nc, and it is unpacked. If not, save the unpacked values."
        )
    unapplied = [key for key in _NETCDF_ONLY if key in dataset.attrs]
    if len(set(fills)) > 1:  # only the first becomes NaN
        unapplied.append("missing_value")
    if is_netcdf and unapplied:
        raise limits.Refusal(
            f"{name!r} has NetCDF's attribute {unapplied[0]}, which is not applied to an HDF5 "
            "file. Give the file the suffix .nc."
        )


def _fill_values(dataset: Any, is_netcdf: bool) -> list[Any]:
    """The numbers that mark a missing value, the surest first."""
    declared = [_attribute_number(dataset, key) for key in ("_FillValue", "missing_value")]
    fills = [fill for fill in declared if fill is not None]
    if dataset.dtype.kind == "f":  # a mark may be more precise than the data
        with np.errstate(over="ignore"):
            fills = list(np.array(fills, dataset.dtype))
    has_default = dataset.dtype.kind in "iuf" and dataset.dtype.itemsize > 1
    if is_netcdf and has_default and not fills and abs(float(dataset.fillvalue)) > 0:
        return [dataset.fillvalue]  # what NetCDF leaves where nothing was written
    return fills


def _attribute_number(dataset: Any, key: str) -> Any:
    """The first number in an attribute, in its own type. `None` if there is none, or it is NaN."""
    values = np.ravel(dataset.attrs.get(key, ()))
    if not len(values) or values.dtype.kind not in "iuf" or np.isnan(values[0]):
        return None
    return values[0]
