"""Keep a command from writing over what it reads."""

from collections.abc import Iterable
from pathlib import Path

from quadkeras.utils.files import PathLike


def check_apart(target: Path, inputs: Iterable[PathLike]) -> None:
    """Refuse a target that is one of the `inputs`, holds one, or is a file in an input folder."""
    existing = target.expanduser().resolve()
    if not existing.exists():
        return
    for name in inputs:
        source = Path(name).expanduser().resolve()
        if not source.exists():
            continue
        is_in_source = existing.is_file() and existing.parent.samefile(source)
        if is_in_source or _is_or_holds(existing, source):
            raise ValueError(
                f"The output {target} would replace the data in {name}, which this command reads. "
                "Choose another name."
            )


def _is_or_holds(target: Path, source: Path) -> bool:
    """Whether `target` is `source` or a folder above it, under any name."""
    return any(target.samefile(path) for path in (source, *source.parents))
