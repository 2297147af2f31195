"""How much memory is left, so that work is refused before the system ends the process."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

# A request of up to this many bytes is granted without a look at what is left.
_TRIFLE = 30_000_000
_CGROUPS = Path("/sys/fs/cgroup")


class Refusal(ValueError):
    """An error of our own, which the file readers pass on as it is instead of blaming the file."""


def check_room(size: float, what: str, fix: str) -> None:
    """Raise a `Refusal` if this process cannot have so much more memory.

    Args:
        size: the bytes that are needed.
        what: the work that needs them, as the subject of the message.
        fix: the sentence that ends the message.
    """
    if size <= _TRIFLE:
        return
    left = available()
    if size > left:
        raise Refusal(
            f"{what} needs about {size / 1e9:.2f} GB of memory, but only "
            f"{max(left, 0) / 1e9:.2f} GB are left. {fix}"
        )


def available() -> float:
    """Return the bytes left on the machine, in its container and under `ulimit`: the least.

    Only Linux tells. Elsewhere the answer is infinity.
    """
    # Both files count in kilobytes.
    machine = _numbers(Path("/proc/meminfo"))
    process = _numbers(Path("/proc/self/status"))
    if "MemAvailable" not in machine:
        return math.inf
    import resource  # Windows has no such module.

    left = [1024 * (machine["MemAvailable"] + machine.get("SwapFree", 0))]
    left += _left_in_cgroups()
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            left.append(soft_limit - 1024 * process.get(used, 0))
    return min(left)


def _left_in_cgroups() -> Iterator[int]:
    """Yield, for each control group above this process, its limit less what it cannot give back."""
    memberships = re.findall(r"^\d+:(memory|):/(.*)", _text(Path("/proc/self/cgroup")), re.M)
    for controller, name in memberships:
        if controller:  # version 1; version 2 names no controller
            limit_file = "memory.limit_in_bytes"
            unreclaimable = ("total_rss", "total_shmem")
        else:
            limit_file = "memory.max"
            unreclaimable = ("anon", "shmem")
        for group in (Path(name), *Path(name).parents):
            folder = _CGROUPS / controller / group
            usage = _numbers(folder / "memory.stat")
            limit = _text(folder / limit_file).strip()
            if limit.isdecimal():
                yield int(limit) - sum(usage.get(key, 0) for key in unreclaimable)


def _numbers(path: Path) -> dict[str, int]:
    """Read a file whose lines each have a name and a number."""
    lines = re.findall(r"^(\w+):?\s+(\d+)", _text(path), re.M)
    return {name: int(number) for name, number in lines}


def _text(path: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
