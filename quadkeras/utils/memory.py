"""How much memory is left, so that work is refused before the system ends the process."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Smaller requests are not worth the look.
_TRIFLE = 30_000_000
_GROUPS = Path("/sys/fs/cgroup")


class Refusal(ValueError):
    """An error of ours, which the readers' guards let through."""


def check_room(size: float, what: str, fix: str) -> None:
    """Refuse `what` if it needs `size` more bytes than this process can have."""
    if size > _TRIFLE and size > (left := available()):
        raise Refusal(
            f"{what} needs about {size / 1e9:.2f} GB of memory, but only "
            f"{max(left, 0) / 1e9:.2f} GB are left. {fix}"
        )


def available() -> float:
    """The bytes left on the machine, in its container and under `ulimit`. Only Linux tells."""
    machine, own = _numbers(Path("/proc/meminfo")), _numbers(Path("/proc/self/status"))
    if "MemAvailable" not in machine:
        return math.inf
    import resource

    left = [1024 * (machine["MemAvailable"] + machine.get("SwapFree", 0)), *_left_in_groups()]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(limit - 1024 * own.get(used, 0))
    return min(left)


def _left_in_groups() -> Iterator[int]:
    """For each control group above this process, its limit less what it cannot give back."""
    for kind, name in re.findall(r"^\d+:(memory|):/(.*)", _text(Path("/proc/self/cgroup")), re.M):
        for group in (Path(name), *Path(name).parents):
            folder = _GROUPS / kind / group
            used = _numbers(folder / "memory.stat")
            limit = _text(folder / ("memory.limit_in_bytes" if kind else "memory.max")).strip()
            if limit.isdecimal():
                held = ("total_rss", "total_shmem") if kind else ("anon", "shmem")
                yield int(limit) - sum(used.get(key, 0) for key in held)


def _numbers(path: Path) -> dict[str, int]:
    return {key: int(value) for key, value in re.findall(r"^(\w+):?\s+(\d+)", _text(path), re.M)}


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
