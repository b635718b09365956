"""The `gridmend` command line.

Each command in `_COMMANDS` is a module here, with `configure(parser)` to add its flags and
`run(args)` to return its exit status. The module's docstring is the command's help text. The
commands that talk to a running service are listed in `operate.py`.
"""

import argparse
import errno
import importlib
import io
import os
import socket
import sys
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version

__all__ = ["main"]

_COMMANDS = (
    "demo",
    "serve",
    "doctor",
    "simulate",
    "check",
    "convert",
    "solve",
    "study",
    "pareto",
    "schedule",
    "report",
    "replay",
    "storm",
    "acceptance",
    "compile",
)
_TEMPORARY_ERRORS = {"EADDRINUSE", "EADDRNOTAVAIL", "EBUSY", "EDQUOT", "EFBIG", "EIO"}
_TEMPORARY_ERRORS |= {"EMFILE", "ENFILE", "ENOLCK", "ENOMEM", "ENOSPC", "EROFS", "ESTALE"}
_TEMPORARY_SQLITE_ERRORS = {"BUSY", "FULL", "IOERR", "LOCKED", "NOMEM", "PROTOCOL"}


def build_parser() -> argparse.ArgumentParser:
    from gridmend.cli import operate

    # No abbreviations: a flag added later could change what one means.
    parser = argparse.ArgumentParser(
        prog="gridmend",
        description="Restores power after faults on feeders and microgrids.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gridmend {version('gridmend')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    add_command = partial(commands.add_parser, allow_abbrev=False)
    for name in _COMMANDS:
        module = importlib.import_module(f"gridmend.cli.{name}")
        command = add_command(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    for name, (summary, _) in operate.COMMANDS.items():
        command = add_command(name, help=summary, description=summary)
        operate.configure(command, name)
        command.set_defaults(run=operate.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status. Status 2 always means bad input."""
    try:
        return _run(argv)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _run(argv: Sequence[str] | None) -> int:
    # All imports are in here, so that Ctrl-C during them prints no traceback.
    from gridmend_contracts import InputError

    args = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(args.run(args))
    except InputError as error:
        print(f"gridmend: {error}", file=sys.stderr)
        return 1 if _is_temporary(error) else 2


def _is_temporary(error: BaseException | None) -> bool:
    """Returns whether an error comes from the machine's state, such as a full disk.

    Such an error exits with 1 and not 2, because a supervisor does not restart a service that exits
    with 2.
    """
    while error:
        if isinstance(error, socket.gaierror):
            return error.errno == socket.EAI_AGAIN
        if isinstance(error, OSError):
            return errno.errorcode.get(error.errno or 0) in _TEMPORARY_ERRORS
        if name := getattr(error, "sqlite_errorname", ""):
            return name.split("_")[1] in _TEMPORARY_SQLITE_ERRORS
        error = error.__context__
    return False
