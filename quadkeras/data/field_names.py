"""The names that fields get in formats that do not allow every name."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from urllib.parse import quote, unquote

# NetCDF allows 256. The rest is room for telling equal names apart.
_NETCDF_BYTES = 240


def netcdf_name(name: str) -> str:
    """NetCDF forbids slashes, control characters, a final space, and a sign at the start."""
    name = unicodedata.normalize("NFC", name)
    name = name.encode()[:_NETCDF_BYTES].decode(errors="ignore")
    name = re.sub(r"[/\x00-\x1f\x7f]| \Z", "_", name)
    starts_well = re.match(r"\w|[^\x00-\x7f]", name)
    return name if starts_well else f"_{name}"


def vtu_name(name: str) -> str:
    """XML cannot hold most control characters, even escaped."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "_", name)


def legacy_vtk_name(name: str) -> str:
    """Legacy VTK ends a name at a space, and decodes `%20` as in a URL."""
    # meshio does not decode, so a name that came from such a file is encoded already.
    return re.sub(r"[\s%\x00-\x1f]", lambda found: quote(found[0]), unquote(name))


def renamed(
    names: Iterable[str], legal: Callable[[str], str], reserved: Iterable[str] = ()
) -> dict[str, str]:
    """Each name's legal form, with underscores added until it is free. Legal names go first."""
    written = {name: legal(name) for name in names}
    taken = set(reserved)
    for name in sorted(written, key=lambda name: written[name] != name):
        while written[name] in taken:
            written[name] += "_"
        taken.add(written[name])
    return written
