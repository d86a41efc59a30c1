"""Messages that read well both in Python and at the command line."""

import dis
import errno
import importlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

# Failures of the system, which say nothing about what a file holds.
_SYSTEM_REMEDIES = {
    errno.ENOENT: "It was moved or deleted. Data on disk must stay in place while it is used.",
    errno.EAGAIN: "Another program has locked it. Close it there first.",
    errno.EMFILE: "Close other files, or raise the limit on open files.",
    errno.EIO: "Check its disk or its network share.",
    errno.ESTALE: "Check its network share.",
}
_OUT_OF_MEMORY = re.compile(r"(?i)memory allocation|out of memory|not enough memory|(cannot|unable to) allocate memory")
_NOT_SUPPORTED = re.compile(r"(?i)required filter|plugin|undefined filter|unknown codec|codec not available")


def option(name: str, value: str) -> str:
    """How to pass an option, in both spellings.

    >>> print(option("axes", "x,t"))
    axes="x,t" (--axes x,t)
    """
    if name == "index":
        flag = "--index" if value == "True" else "--no-index"
        return f"index={value} ({flag})"
    if name in ("dt", "dx", "missing"):
        return f"{name}={value} (--{name} {value})"
    if name in ("positions", "times"):
        return f"{name}=[{value}] (--{name} {value})"
    word = value if re.fullmatch(r"[\w,=+./%:-]+", value) else f'"{value}"'
    return f'{name}="{value}" (--{name} {word})'


def listing(names: Iterable[str], most: int = 20) -> str:
    """The first `most` names joined by commas, with a count of the rest; "nothing" if there are none."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "nothing") + more


class FormatNotInstalledError(ImportError, ValueError):
    """A format's library is absent. To a caller that catches ValueError, it is one more file that cannot be read."""


def require(module: str, purpose: str, package: str | None = None) -> Any:
    """Import a library of the `io` extra, or one outside it that is installed as `package`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        problem = f"{purpose} needs {package or module}, which is not installed."
        if package:
            raise FormatNotInstalledError(f"{problem} Run: pip install {package}") from error
        raise ImportError(f'{problem} In your clone of jaxspde, run: pip install ".[io]"') from error


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn whatever a file library raises into one ValueError that names the cause. Our own messages pass through."""
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, ValueError) and _raised_here(error):
            raise
        raise ValueError(f"{source} cannot be read: {_cause(error)}") from error


@contextmanager
def writing(path: str | os.PathLike[str], draft: str | os.PathLike[str] | None = None) -> Iterator[None]:
    """Make an OSError name `path` if it names no file, as a full disk's does, or only the hidden `draft`."""
    try:
        yield
    except OSError as error:
        if error.errno and str(error.filename) in ("None", str(draft)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise


def _cause(error: Exception) -> str:
    """Why a read failed and what to do about it, as the end of an error message."""
    detail = " ".join(str(error).split())[:200] or type(error).__name__
    code = error.errno if isinstance(error, OSError) else None
    if isinstance(error, MemoryError) or code == errno.ENOMEM or _OUT_OF_MEMORY.search(detail):
        return (
            f"it needs more memory than is free ({detail}). Allow more, or convert it to a format that stays on disk, "
            "such as .npy or HDF5."
        )
    if code in _SYSTEM_REMEDIES:
        return f"{os.strerror(code).lower()}. {_SYSTEM_REMEDIES[code]}"
    if isinstance(error, NotImplementedError) or _NOT_SUPPORTED.search(detail):
        return f"it uses a compression or a feature that the reader lacks ({detail}). Save it again without that."
    return f"it is truncated, corrupt or still being written ({detail}). Write or copy it again."


def _raised_here(error: BaseException) -> bool:
    """Whether a `raise` statement in jaxspde raised the error, so that its message is already meant for the user."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    if trace is None or not trace.tb_frame.f_globals.get("__name__", "").startswith("jaxspde."):
        return False
    # An error of compiled code, such as a failed reshape, also ends in our frame, but not at a raise statement.
    last_opcode = trace.tb_frame.f_code.co_code[trace.tb_lasti]
    return dis.opname[last_opcode] == "RAISE_VARARGS"
