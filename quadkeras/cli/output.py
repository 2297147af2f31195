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
        encoding: for a `text` that is a file's content, that file's encoding.
    """

    text: str
    fields: dict[str, Any]
    status: int = 0
    encoding: str | None = None

    def json(self) -> str:
        """Strict JSON, which has no infinity: that becomes null."""
        loose = json.dumps(self.fields, default=lambda array: array.tolist())
        return json.dumps(json.loads(loose, parse_constant=lambda _: None))


def show(result: Result) -> None:
    """Print the text. In a terminal's encoding, a file's content would lose letters."""
    out = sys.stdout
    if result.encoding and isinstance(out, io.TextIOWrapper) and not out.isatty():
        # A file may go to a spreadsheet, which needs the byte-order mark. A pipe's reader does not.
        out.reconfigure(encoding=result.encoding if out.seekable() else "utf-8", errors=out.errors)
    print(result.text, flush=True)


def tell(args: Namespace, text: str) -> None:
    """Report progress, unless `--quiet`."""
    if not args.quiet:
        print(text, file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, as a line of text without its place in the source."""
    seen = set()

    def show(message: Warning | str, *_: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, module="quadkeras")
        warnings.filterwarnings("ignore", category=FutureWarning, module="keras")  # 3.13, on import
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def hushed() -> Iterator[None]:
    """Drop prints, logs and all that native code writes to standard error. `sys.stderr` works."""
    with ExitStack() as stack:
        nowhere = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
        stack.enter_context(redirect_stdout(nowhere))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.CRITICAL)
        stack.enter_context(native_stderr_dropped())
        yield
