"""The CF conventions on packed and missing values, where xarray leaves them to its caller."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from quadkeras.utils import limits
from quadkeras.utils.extras import require
from quadkeras.utils.typing import Array

# What NetCDF leaves in values that were never written. Any byte may be data, so bytes have none.
_DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
}
_FLOAT_FILL = 9.969209968386869e36
_PACKING = ("scale_factor", "add_offset")


def decoded(dataset: Any) -> Any:
    """The dataset as xarray unpacks and masks it, lazily. Times keep their numbers."""
    xarray = require("xarray", "netcdf", "NetCDF files")
    dataset = dataset.copy()
    for name, index in dict(dataset.indexes).items():
        if getattr(index, "tz", None):  # xarray's decoder fails on dates with a time zone
            dataset = dataset.assign_coords({name: index.tz_convert(None)})
    never_stored = []
    for name, variable in dataset.variables.items():
        if "_Unsigned" in variable.attrs:  # xarray ignores "True"
            variable.attrs["_Unsigned"] = str(variable.attrs["_Unsigned"]).lower()
        if "dtype" not in variable.encoding and not set(_PACKING) & set(variable.attrs):
            never_stored.append(name)
    dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name in never_stored:  # `marks_of` knows a file's values by their stored type
        dataset.variables[name].encoding.pop("dtype", None)
    return dataset


@dataclass(frozen=True)
class Marks:
    """The decoded values that are missing: the `fills`, and those outside `low` to `high`."""

    fills: Array
    low: float
    high: float

    def masked(self, values: Array) -> Array:
        """The values as float64, with NaN for those that are missing."""
        x = np.array(values, np.float64)
        x[(x < self.low) | (x > self.high) | np.isin(x, self.fills)] = np.nan
        return x


def marks_of(variable: Any) -> Marks:
    """The marks of a decoded variable.

    xarray masks neither default fill values nor values outside the valid range. It also misses a
    `missing_value` of another type or sign than the data.
    """
    encoding = variable.encoding
    unsigned = str(encoding.get("_Unsigned"))
    stored = _stored_type(variable)
    if unsigned != "true" and unsigned.lower() == "true" and stored.kind == "i":
        raise limits.Refusal(
            f"xarray has ignored _Unsigned={unsigned!r}, so large values came out negative. Give "
            "the file itself, or open it with mask_and_scale=False."
        )
    fills = [*_numbers(encoding.get("_FillValue")), *_numbers(encoding.get("missing_value"))]
    if stored.kind == "f":
        fills.append(_FLOAT_FILL)
    elif "dtype" in encoding and encoding.get("_FillValue") is None:
        fills += _numbers(_DEFAULT_FILLS.get(stored.name))
    if stored.kind != "f":
        fills = [fill for fill in fills if fill % 1 == 0]
    unpacked = [_unpacked(fill, variable) for fill in fills]
    return Marks(np.array([*unpacked, _FLOAT_FILL]), *_valid_range(variable))


def _stored_type(variable: Any) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _numbers(attribute: Any) -> list[Any]:
    """The finite numbers in an attribute, which some programs write as text."""
    if attribute is None:
        return []
    values = np.ravel(attribute)
    with suppress(ValueError, TypeError):
        if values.dtype.kind not in "iuf":
            values = values.astype(float)
        return values[np.isfinite(values)].tolist()
    return []


def _valid_range(variable: Any) -> tuple[float, float]:
    attrs = variable.attrs
    ends = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range")) == 2:
        ends = list(np.ravel(attrs["valid_range"]))
    scale = float(variable.encoding.get("scale_factor", 1))
    is_packed = any(key in variable.encoding for key in _PACKING)
    is_computed = "dtype" not in variable.encoding and variable.dtype.kind == "f"
    low, high = -np.inf, np.inf
    for end, is_upper in zip(ends, (False, True), strict=True):
        numbers = _numbers(end)
        given = np.asarray(end).dtype
        # xarray's arithmetic keeps the range of the packed values, but forgets the packing.
        is_stale = is_computed and given.kind in "iu" and given.itemsize < 8
        if not numbers or is_stale:
            continue
        if is_packed and given.kind == "f" and _stored_type(variable).kind != "f":
            # Older archives give the range unpacked. Half a step allows for rounding.
            limit = numbers[0] + abs(scale) / 2 * (1 if is_upper else -1)
        else:
            limit = _unpacked(numbers[0], variable)
            is_upper = is_upper != (scale < 0)
        if is_upper:
            high = limit
        else:
            low = limit
    return low, high


def _unpacked(number: float, variable: Any) -> float:
    """What xarray makes of a number that is stored in the variable, with the same rounding."""
    xarray = require("xarray", "netcdf", "NetCDF files")
    encoding = variable.encoding
    stored = _stored_type(variable)
    packing = {key: encoding[key] for key in _PACKING if key in encoding}
    if stored.kind == "i" and encoding.get("_Unsigned") == "true":
        stored = np.dtype(f"u{stored.itemsize}")
        number += 256**stored.itemsize if number < 0 else 0
    elif stored.kind == "u" and encoding.get("_Unsigned") == "false":
        stored = np.dtype(f"i{stored.itemsize}")
        number -= 256**stored.itemsize if number > np.iinfo(stored).max else 0
    with np.errstate(over="ignore"):
        value = np.array(number, stored if _holds(stored, number) else np.float64)
        probe = xarray.Dataset({"value": ((), value, packing)})
        return float(xarray.decode_cf(probe)["value"])


def _holds(dtype: np.dtype, number: float) -> bool:
    if dtype.kind not in "iu":
        return dtype.kind == "f"
    return number % 1 == 0 and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max
