"""The `quadkeras` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NoReturn

import quadkeras as qk
from quadkeras.cli import certify, demo, export, fit, guard, report, simulate, update
from quadkeras.cli.output import hushed, plain_warnings, show

_COMMANDS = {
    "demo": demo,
    "fit": fit,
    "update": update,
    "simulate": simulate,
    "certify": certify,
    "guard": guard,
    "report": report,
    "export": export,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return 0, 1 if there is no proof, or 2 after an error."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a symbol that the terminal lacks is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    args = _parse(parser, list(sys.argv[1:] if argv is None else argv))
    if args.command is None:
        parser.print_help(sys.stderr)
        return 2
    debug = os.environ.get("QUADKERAS_DEBUG", "0") not in ("", "0")
    try:
        return _run(args, debug)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        # Python flushes standard output on exit, which would fail again.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print(f"quadkeras {args.command}: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if debug:
            raise
        print(f"quadkeras {args.command}: error: {_explain(error)}", file=sys.stderr)
        return 2


def _parse(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    """Parse a command line, in which files and options may come in any order."""
    args, unparsed = parser.parse_known_args(words)
    if not unparsed:
        return args
    if words[0] != args.command:
        parser.error(f"unrecognized arguments: {' '.join(unparsed)}")
    # By itself argparse takes no FILE after an option, so the subcommand's parser tries again.
    return args.parser.parse_intermixed_args(words[1:], argparse.Namespace(command=args.command))


def _run(args: argparse.Namespace, debug: bool) -> int:
    """Run the subcommand, print its result, and return its exit status."""
    silence = nullcontext() if debug else hushed()
    with silence, plain_warnings():
        result = _COMMANDS[args.command].run(args)
    if args.json:
        print(result.json(), flush=True)
    else:
        show(result)
    return result.status


def _explain(error: Exception) -> str:
    """Word an error for the user. An unexpected one says how to get its traceback."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError | qk.SimulationError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer samples, or fewer states with --rank."
    return f"{type(error).__name__}: {error}\nSet QUADKERAS_DEBUG=1 to see where this happened."


class _Parser(argparse.ArgumentParser):
    """A parser that takes negative numbers and no abbreviations, and gives errors in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break with the next new option.
        super().__init__(allow_abbrev=False, **options)
        # By itself argparse takes -1e-3 and -8,7,27 for options.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="quadkeras", description=qk.__doc__, epilog="Try `quadkeras demo` first.")
    parser.add_argument("--version", action="version", version=f"quadkeras {qk.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(parser=command)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser
