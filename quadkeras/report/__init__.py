"""One self-contained HTML page on a model."""

from pathlib import Path
from typing import TYPE_CHECKING

from quadkeras.utils.files import PathLike, atomic_file, check_file

if TYPE_CHECKING:
    from quadkeras.data import Trajectories
    from quadkeras.results.fitted import FittedModel

__all__ = ["write_report"]


def write_report(
    solution: "FittedModel", path: PathLike, data: "Trajectories | None" = None
) -> None:
    """Write the page, atomically. Its title is the file's name.

    Args:
        solution: from `solve` or `load`, or `Solution(model)`.
        path: a name that ends in `.html`.
        data: runs to forecast, besides those that the model keeps.
    """
    from quadkeras.report.page import page  # Matplotlib is slow to load.
    from quadkeras.report.subject import Subject

    check_page(path)
    text = page(Subject(solution, data), Path(path).stem)
    with atomic_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def check_page(path: PathLike) -> Path:
    """Return the file that `path` leads to, or raise an error if a report cannot go there."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"A report is a web page, so {path} must end in .html. For a PDF, print the page."
        )
    return check_file(path)
