"""The CF conventions on packed and missing values, where xarray leaves them to its caller.

A "packed" variable stores `(value - add_offset) / scale_factor`, usually as short integers. A
"mark" is whatever says that a value is missing: a fill value, or an end of the valid range.
"""

import re
import warnings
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
    """Have xarray unpack and mask a dataset, lazily. Times keep their numbers."""
    xarray = require("xarray", "netcdf", "NetCDF files")
    dataset = dataset.copy()
    for name, index in dict(dataset.indexes).items():
        if getattr(index, "tz", None):  # xarray's decoder fails on dates with a time zone
            dataset = dataset.assign_coords({name: index.tz_convert(None)})
    never_stored = []
    for name, variable in dataset.variables.items():
        _complete_attributes(variable)
        is_packed = any(key in variable.attrs for key in _PACKING)
        if "dtype" not in variable.encoding and not is_packed:
            never_stored.append(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has multiple fill values")  # which CF allows
        dataset = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name in never_stored:  # `marks_of` knows a file's values by their stored type
        dataset.variables[name].encoding.pop("dtype", None)
    return dataset


def _complete_attributes(variable: Any) -> None:
    """Rewrite, in place, the attributes that xarray would ignore or misapply."""
    attrs = variable.attrs
    if "_Unsigned" in attrs:  # xarray ignores "True"
        attrs["_Unsigned"] = str(attrs["_Unsigned"]).lower()
    elif variable.dtype == np.int8 and _has_unsigned_range(attrs):
        attrs["_Unsigned"] = "true"
    packing = [key for key in _PACKING if key in attrs]
    has_long_integers = variable.dtype.kind in "iu" and variable.dtype.itemsize > 2
    for key in packing:
        # xarray unpacks into the attribute's type, which may be text, or too small for the data.
        numbers = _numbers(attrs[key])
        is_float = np.asarray(attrs[key]).dtype.kind == "f"
        if len(numbers) == 1 and (has_long_integers or not is_float):
            attrs[key] = float(numbers[0])
    if packing and "_FillValue" not in attrs and "_FillValue" not in variable.encoding:
        # Before unpacking, the fill value cannot be confused with a neighbour that rounds to it.
        default = _DEFAULT_FILLS.get(variable.dtype.name)
        if default is not None:
            attrs["_FillValue"] = variable.dtype.type(default)


def _has_unsigned_range(attrs: dict[str, Any]) -> bool:
    """Whether a range such as 0 to 255 declares bytes unsigned, as it did before `_Unsigned`."""
    low, high = _range_ends(attrs)
    if np.asarray(high).dtype.kind not in "iu":
        return False
    return all(127 < x < 256 for x in _numbers(high)) and all(x >= 0 for x in _numbers(low))


@dataclass(frozen=True)
class Marks:
    """The decoded values that are missing: the `fills`, and those outside `low` to `high`."""

    fills: Array
    low: float
    high: float

    def masked(self, values: Array) -> Array:
        """Return the values as float64, with NaN for those that are missing."""
        values = np.array(values, np.float64)
        is_missing = (values < self.low) | (values > self.high) | np.isin(values, self.fills)
        values[is_missing] = np.nan
        return values


def marks_of(variable: Any) -> Marks:
    """Find the marks of a decoded variable.

    xarray masks neither default fill values nor values outside the valid range. It also misses a
    `missing_value` of another type or sign than the data.
    """
    _check_decoding(variable)
    encoding = variable.encoding
    stored = _stored_type(variable)
    fills = _declared_fills(variable)
    if stored.kind == "f":
        fills.append(_FLOAT_FILL)
    elif "dtype" in encoding and encoding.get("_FillValue") is None:
        fills += _numbers(_DEFAULT_FILLS.get(stored.name))
    unpacked = [_unpacked(fill, variable) for fill in fills]
    if encoding.get("scale_factor") == 0:  # a constant field, in which all numbers unpack alike
        unpacked = []
    low, high = _valid_range(variable)
    return Marks(np.array([*unpacked, _FLOAT_FILL]), low, high)


def _check_decoding(variable: Any) -> None:
    """Refuse values that the user's own call of xarray has decoded wrongly."""
    encoding = variable.encoding
    stored = _stored_type(variable)
    fix = "Give the file itself, or open it with mask_and_scale=False."
    unsigned_attribute = str(encoding.get("_Unsigned"))
    is_unsigned = unsigned_attribute.lower() == "true"
    if "_Unsigned" not in encoding and stored == np.int8:
        is_unsigned = _has_unsigned_range(variable.attrs)
    was_read_as_signed = stored.kind == "i" and unsigned_attribute != "true"
    if is_unsigned and was_read_as_signed:
        raise limits.Refusal(
            f"xarray has read unsigned values as signed, so large ones came out negative. {fix}"
        )
    if "scale_factor" in encoding and variable.dtype.kind in "iu":
        has_marks = "_FillValue" in encoding or "missing_value" in encoding
        if encoding["scale_factor"] != 1 or has_marks or not np.can_cast(stored, variable.dtype):
            raise limits.Refusal(
                f"xarray has unpacked values into {variable.dtype}, the type of their "
                f"scale_factor, which can overflow and has no NaN. {fix}"
            )


def _declared_fills(variable: Any) -> list[float]:
    """The stored numbers that the attributes mark as missing, and that xarray may have missed."""
    encoding = variable.encoding
    stored = _stored_type(variable)
    holds_integers = stored.kind != "f"
    scale = encoding.get("scale_factor", 1)
    # xarray finds the marks of short integers. Unpacked, their neighbours may round to them.
    is_masked = holds_integers and stored.itemsize <= 2 and "_Unsigned" not in encoding
    fills = []
    for key in ("_FillValue", "missing_value"):
        is_text = np.asarray(encoding.get(key)).dtype.kind in "SU"
        for number in _numbers(encoding.get(key)):
            if holds_integers and number % 1:
                # No integer equals this mark, so it is given unpacked.
                packed = (number - encoding.get("add_offset", 0)) / scale if scale else number
                if abs(packed - round(packed)) < 0.01:
                    fills.append(round(packed))
            elif is_text or not is_masked:
                fills.append(number)
    return fills


def _stored_type(variable: Any) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _numbers(attribute: Any) -> list[Any]:
    """The finite numbers in an attribute, which some programs write as text."""
    if attribute is None:
        return []
    if isinstance(attribute, str):  # such as "0, 100", or "-1e34f" as ncdump prints it
        attribute = [word.rstrip("fF") for word in re.findall(r"[^\s,()\[\]]+", attribute)]
    values = np.ravel(attribute)
    with suppress(ValueError, TypeError):
        if values.dtype.kind not in "iuf":
            values = values.astype(float)
        return values[np.isfinite(values)].tolist()
    return []


def _range_ends(attrs: dict[str, Any]) -> list[Any]:
    """The lower and the upper end of the valid range, in the types that the file gives them."""
    both = attrs.get("valid_range", ())
    if isinstance(both, str):
        both = [str(number) for number in _numbers(both)]
    if np.size(both) == 2:
        return list(np.ravel(np.asarray(both)))
    return [attrs.get("valid_min"), attrs.get("valid_max")]


def _valid_range(variable: Any) -> tuple[float, float]:
    """The lowest and the highest valid value, unpacked. An end that is not given is infinite."""
    ends = _range_ends(variable.attrs)
    scale = float(variable.encoding.get("scale_factor", 1))
    is_packed = any(key in variable.encoding for key in _PACKING)
    is_computed = "dtype" not in variable.encoding and variable.dtype.kind == "f"
    low = -np.inf
    high = np.inf
    for end, is_upper in zip(ends, (False, True), strict=True):
        numbers = _numbers(end)
        end_type = np.asarray(end).dtype
        # xarray's arithmetic keeps the range of the packed values, but forgets the packing.
        is_stale = is_computed and end_type.kind in "iu" and end_type.itemsize < 8
        if not numbers or is_stale:
            continue
        if is_packed and end_type.kind == "f" and _stored_type(variable).kind != "f":
            # Older archives give the range unpacked. Half a step allows for rounding.
            half_step = abs(scale) / 2
            limit = numbers[0] + half_step if is_upper else numbers[0] - half_step
        else:
            limit = _unpacked(numbers[0], variable)
            if scale < 0:  # unpacking swaps the ends
                is_upper = not is_upper
        if is_upper:
            high = limit
        else:
            low = limit
    return low, high


def _unpacked(number: float, variable: Any) -> float:
    """Unpack a stored number as xarray unpacks the variable, with the same rounding."""
    xarray = require("xarray", "netcdf", "NetCDF files")
    encoding = variable.encoding
    stored = _stored_type(variable)
    packing = {key: encoding[key] for key in _PACKING if key in encoding}
    if stored.kind == "i" and encoding.get("_Unsigned") == "true":
        stored = np.dtype(f"u{stored.itemsize}")
        if number < 0:
            number += 256**stored.itemsize
    elif stored.kind == "u" and encoding.get("_Unsigned") == "false":
        stored = np.dtype(f"i{stored.itemsize}")
        if number > np.iinfo(stored).max:
            number -= 256**stored.itemsize
    with np.errstate(over="ignore"):
        value = np.array(number, stored if _can_hold(stored, number) else np.float64)
        probe = xarray.Dataset({"value": ((), value, packing)})
        return float(xarray.decode_cf(probe)["value"])


def _can_hold(dtype: np.dtype, number: float) -> bool:
    if dtype.kind not in "iu":
        return dtype.kind == "f"
    return number % 1 == 0 and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max
