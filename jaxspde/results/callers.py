"""Pointing a warning at the user's own line."""

import inspect

_PACKAGE = __name__.partition(".")[0]


def level_of_caller() -> int:
    """The `stacklevel` at which a warning from the calling function names the first line outside the package."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        level += 1
    return level
