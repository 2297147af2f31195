"""Keeping TensorFlow's native log messages off standard error."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress

_LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_FATAL_ONLY = "3"


@contextmanager
def quiet_tensorflow_import() -> Iterator[None]:
    """Silence TensorFlow, for the rest of the process, if it is first imported in this block.

    Nothing is done if the user has set a log level that shows more, or has imported it already.
    """
    chosen = os.environ.get(_LOG_LEVEL)
    if "tensorflow" in sys.modules or chosen not in (None, _FATAL_ONLY):
        yield
        return
    os.environ[_LOG_LEVEL] = _FATAL_ONLY
    try:
        # Its notice about oneDNN ignores the level. Turning oneDNN off would silence that too, but
        # would change the speed and the rounding of the user's other models.
        with native_stderr_dropped():
            yield
    finally:
        # TensorFlow has read the level by now, so child processes need not inherit it.
        if chosen is None:
            os.environ.pop(_LOG_LEVEL, None)


@contextmanager
def native_stderr_dropped() -> Iterator[None]:
    """Drop what native code writes to file descriptor 2. Python's `sys.stderr` keeps working."""
    with ExitStack() as stack:
        nowhere = stack.enter_context(open(os.devnull, "wb"))
        with suppress(OSError):  # standard error may be closed
            original = os.dup(2)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, 2)
            if sys.__stderr__ and sys.stderr is sys.__stderr__:
                stream = open(  # noqa: SIM115 (log handlers keep it, and flush it at exit)
                    os.dup(2),
                    "w",
                    buffering=1,
                    encoding=sys.__stderr__.encoding,
                    errors="backslashreplace",
                )
                stack.enter_context(redirect_stderr(stream))
            os.dup2(nowhere.fileno(), 2)
        yield
