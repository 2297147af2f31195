"""The members of an ensemble in a NetCDF dataset. Each is a run."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from quadkeras.data.trajectories import listed
from quadkeras.io.options import RUN, Options
from quadkeras.io.table import as_index

# GRIB's converters call the members "number".
_RUN_NAME = re.compile(
    r"(n_?)?(run|trial|experiment|member|ens|ensemble|reali[sz]ation|ens(emble)?[_ ]?member)s?"
    r"(_?id)?|traj(ectory|ectories)?|simulations?|(ens_?)?mem|(perturbation_?)?number",
    re.I,
)
_LONG_NAMES = ("ensemble member", "ensemble member number", "ensemble member numerical id")


def run_dimensions(
    dataset: Any, names: Sequence[str], along: str | None, options: Options
) -> list[str]:
    """The dimensions of these variables that count runs."""
    if options.run is None:
        declared = {x.dims[0] for x in dataset.variables.values() if x.ndim == 1 and _is_member(x)}
        dims = dict.fromkeys(k for name in names for k in dataset[name].dims if k != along)
        return [k for k in dims if k in declared or _RUN_NAME.fullmatch(str(k))]
    longest = max((dataset[name].dims for name in names), key=len, default=())
    axis = as_index(options.run, len(longest))
    found = options.run if axis is None else longest[axis]
    if found not in longest or found == along:
        others = listed([k for k in longest if k != along])
        raise ValueError(f"Give {RUN} the dimension that counts runs: one of {others}.")
    return [str(found)]


def members(dataset: Any, dims: Sequence[str]) -> Iterator[tuple[Any, str | None]]:
    """Each member's part of the dataset, and its label."""
    # A file of one member may give its number as a scalar.
    scalars = [x.values for x in dataset.variables.values() if not x.ndim and _is_member(x)]
    for index in np.ndindex(*(dataset.sizes[k] for k in dims)):
        position = dict(zip(dims, index, strict=True))
        labels = [dataset[k].values[n] for k, n in position.items()]
        yield dataset.isel(position), "/".join(map(str, labels or scalars)) or None


def _is_member(variable: Any) -> bool:
    """Whether the attributes say that a variable numbers the members."""
    attrs = {key: str(value).lower() for key, value in variable.attrs.items()}
    return (
        attrs.get("standard_name") == "realization"
        or attrs.get("cf_role") == "trajectory_id"
        or attrs.get("axis") == "e"
        or attrs.get("_CoordinateAxisType") == "ensemble"
        or attrs.get("long_name", "").replace("_", " ") in _LONG_NAMES
    )
