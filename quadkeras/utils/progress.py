"""Progress on standard error: a live line on a terminal, and a line a stage anywhere."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.status import Status
from rich.text import Text


class Progress:
    """Shows what a fit is doing.

    Args:
        console: where the lines that stay are printed. Without one, there are none.
        status: the live line. Without one, there is none.
    """

    def __init__(self, console: Console | None = None, status: Status | None = None) -> None:
        self._console = console
        self._status = status

    def now(self, text: str) -> None:
        """Replace the live line by `text`."""
        if self._status is not None:
            self._status.update(Text(text))

    def done(self, text: str) -> None:
        """Print `text` as a line that stays."""
        if self._console is not None:
            self._console.print(Text(text), soft_wrap=True)


@contextmanager
def showing(enabled: bool) -> Iterator[Progress]:
    """Yield the `Progress` of one fit. Unless it is `enabled`, it shows nothing."""
    # A notebook asks for colour as a terminal does, but cannot redraw a line.
    console = Console(stderr=True, force_jupyter=False, force_terminal=sys.stderr.isatty())
    if not enabled:
        yield Progress()
    elif not console.is_terminal:
        yield Progress(console)
    else:
        with console.status("fitting") as status:
            yield Progress(console, status)
