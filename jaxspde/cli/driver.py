"""Runs one command, and turns whatever goes wrong into a message and an exit status."""

import contextlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence

from .cache import keep_compilations
from .commands import check, discover, export, fit, inspect, predict, simulate
from .flags import parse
from .terminal import as_flags, tell

_COMMANDS: dict[str, Callable[[Namespace], int | None]] = {
    command.__name__: command for command in (discover, fit, inspect, simulate, predict, check, export)
}

# Shells report death by a signal as 128 plus its number.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the program's own. Returns the exit status.

    >>> main(["--version"])
    jaxspde ...
    0
    """
    if argv is None:  # only a program of its own may change JAX's settings
        keep_compilations()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"jaxspde: warning: {_one_line(message)}")
            status = _run(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        tell("jaxspde: interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _BROKEN_PIPE
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        tell(f"jaxspde: error: {_explain(error)}")
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return 1


def _run(argv: Sequence[str]) -> int:
    """Parse the arguments, run their command, and return its exit status."""
    try:
        args = parse(argv)
    except SystemExit as stop:  # argparse has printed the help, the version or its complaint
        return int(stop.code or 0)
    return _COMMANDS[args.command](args) or 0


def _drop_output() -> None:
    """Send the rest of stdout nowhere, since Python flushes it on exit and would report the failure again."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _one_line(message: object) -> str:
    return as_flags(" ".join(str(message).split()))


def _explain(error: Exception) -> str:
    """The message to print for an error. One of an unexpected type is reported as a fault in jaxspde."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return f"Out of memory. Use fewer realizations, frames, nodes or terms. {_one_line(error)}".strip()
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: '{error.filename}'." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return as_flags(str(error))
    return (
        f"Unexpected {type(error).__name__}: {_one_line(error)}. This is a fault in jaxspde; "
        "to see where, run the same command as python -X dev -m jaxspde."
    )
