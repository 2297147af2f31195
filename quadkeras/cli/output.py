"""Results go to standard output, progress to standard error, and libraries' chatter nowhere."""

import io
import json
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any

from quadkeras.utils.quiet import native_stderr_dropped


@dataclass(frozen=True)
class Result:
    """A command's result for people and for programs, and its exit status.

    Attributes:
        text: what is printed by default.
        fields: what is printed with `--json`.
        status: the exit status.
        encoding: for a `text` that is a file's content, that file's encoding.
    """

    text: str
    fields: dict[str, Any]
    status: int = 0
    encoding: str | None = None

    def json(self) -> str:
        """Write the fields as strict JSON, in which infinity and NaN become null."""
        with_infinities = json.dumps(self.fields, default=lambda array: array.tolist())
        with_nulls = json.loads(with_infinities, parse_constant=lambda _: None)
        return json.dumps(with_nulls)


def show(result: Result) -> None:
    """Print a result's text."""
    out = sys.stdout
    # In a terminal's encoding, a file's content would lose letters.
    if result.encoding and isinstance(out, io.TextIOWrapper) and not out.isatty():
        # A file may go to a spreadsheet, which needs the byte-order mark. A pipe's reader does not.
        is_file = out.seekable()
        out.reconfigure(encoding=result.encoding if is_file else "utf-8", errors=out.errors)
    print(result.text, flush=True)


def tell(args: Namespace, text: str) -> None:
    """Report progress, unless `--quiet`."""
    if not args.quiet:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a line of text without its place in the source."""
    seen = set()

    def show_once(message: Warning | str, *_: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module="quadkeras")
        warnings.filterwarnings("ignore", category=FutureWarning, module="keras")  # 3.13, on import
        warnings.showwarning = show_once  # type: ignore[assignment]
        yield


@contextmanager
def hushed() -> Iterator[None]:
    """Drop prints, logs and all that native code writes to standard error. `sys.stderr` works."""
    with ExitStack() as stack:
        nowhere = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
        stack.enter_context(redirect_stdout(nowhere))
        previous_level = logging.root.manager.disable
        stack.callback(logging.disable, previous_level)
        logging.disable(logging.CRITICAL)
        stack.enter_context(native_stderr_dropped())
        yield
