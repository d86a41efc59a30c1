"""Text for a terminal that may not speak UTF-8."""

import re
import sys
from typing import TextIO

from ..data.errors import writing

_PLAIN = {
    "±": "+/-",
    "×": "x",
    "²": "^2",
    "³": "^3",
    "⁴": "^4",
    "µ": "u",
    "μ": "u",
    "−": "-",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
}

# The library's advice on how to pass an input, to the end of the line.
_INPUTS = re.compile(r"Pass inputs=\{'(\w+)'.*")
# A keyword argument with its flag in brackets, as axes="x,t" (--axes x,t). The second group is the flag.
_BOTH_SPELLINGS = re.compile(r'\b(\w+)=(?:"[^"]*"|\S+) \((--(?:no-)?index|--\1 (?:"[^"]*"|[^)]*))\)')
# A keyword argument that has a flag of the same name. The second group matches only if a value follows.
_KEYWORD = re.compile(
    r"(?<![\w'\"(-])(boundary|dt|dx|endpoint|force|known|method|missing|moments|out|realizations|save_every|stepper"
    r"|steps|substeps|variable|axes|inputs)=(?![{(\[])(?=(['\"\w-])?)"
)


def as_flags(message: str) -> str:
    """A message of the library, with its keyword arguments spelt as the command's flags.

    >>> as_flags('Pass axes="x,t" (--axes x,t), or lower save_every=.')
    'Pass --axes x,t, or lower --save-every.'
    """
    message = _BOTH_SPELLINGS.sub(r"\2", message)
    # The command has no use for a simulation that is not stored.
    message = message.replace(", write them to disk with out=, or replay them with lazy=True", ", or give out=FOLDER")
    message = _INPUTS.sub(r'Give it as in --inputs "\1: sin(x - t)".', message)
    return _KEYWORD.sub(_as_flag, message)


def _as_flag(keyword: re.Match[str]) -> str:
    """The flag for a match of `_KEYWORD`, and a space if a value follows."""
    flag = "--" + keyword[1].replace("_", "-")
    return f"{flag} " if keyword[2] else flag


def show(text: object) -> None:
    """Print a result, on stdout."""
    _print(str(text), sys.stdout)


def tell(text: object) -> None:
    """Print a remark, on stderr."""
    _print(str(text), sys.stderr)


def _print(text: str, stream: TextIO) -> None:
    """Print text, with what the stream cannot encode spelt in ASCII, and with control codes replaced by "?"."""
    encoding = getattr(stream, "encoding", None) or "utf-8"

    def legible(character: str) -> str:
        try:
            character.encode(encoding)
        except UnicodeEncodeError:
            return _PLAIN.get(character) or ascii(character)[1:-1]
        # Names and units come from files, and must not reach a terminal as control codes.
        return character if character.isprintable() or character == "\n" else "?"

    replacements = {ord(character): legible(character) for character in set(text)}
    with writing(str(getattr(stream, "name", "the output"))):
        print(text.translate(replacements), file=stream, flush=True)
