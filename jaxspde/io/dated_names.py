"""The times of frames, from the dates or clock times in their files' names."""

import os
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.errors import option
from .names import natural_order

_DIGITS = dict.fromkeys("mdHIMSy", 2) | {"Y": 4, "j": 3}
_OTHER_DIRECTIVES = {"f": r"\d{1,6}", "z": r"(?:Z|[+-]\d\d:?\d\d)", "p": "[AaPp][Mm]", "%": "%"}
_OTHER_DIRECTIVES |= dict.fromkeys("aAbB", r"[^\W\d_]{3,9}")
# A stamp that lacks its larger parts starts again after this many seconds, by the largest that it has.
_PERIODS = {"Yy": None, "mbBj": 365 * 86400, "d": None, "HI": 86400, "M": 3600, "S": 60}


class _Stamp(NamedTuple):
    """A date that was found in a name, and the rest of that name."""

    date: datetime
    rest: str


def holds_date(path: Path, form: str) -> bool:
    """Whether the file's name has a date in the `strptime` format `form`."""
    directives = set(re.findall("%(.?)", form))
    is_readable = directives <= {*_DIGITS, *_OTHER_DIRECTIVES}
    return is_readable and bool(_stamps(path.name, form, is_padded=False))


def dated_frames(paths: list[Path], form: str, in_given_order: bool, notes: list[str]) -> tuple[list[Path], np.ndarray]:
    """The files in the order of time, and their dates; or the time since the first, if `form` has no year."""
    folder = os.path.commonpath([path.parent for path in paths])
    names = [path.relative_to(folder).as_posix() for path in paths]
    stamps = _one_stamp_each(names, form)
    dates = np.array([stamp.date for stamp in stamps], "datetime64[us]")
    directives = set(re.findall("%(.)", form))
    largest = next((parts for parts in _PERIODS if directives & set(parts)), "Yy")
    if period := _PERIODS[largest]:
        turns = _turns(dates, stamps, np.timedelta64(period, "s"), in_given_order, form)
        dates = dates + turns * np.timedelta64(period, "s")
        if turns.any():
            notes.append(f"The clock in the names starts again, so {np.count_nonzero(turns):,} frames were put later.")
    order = np.argsort(dates, kind="stable")
    dates = dates[order]
    same = np.flatnonzero(np.diff(dates) == np.timedelta64(0))
    if len(same):
        first, second = (names[at] for at in order[same[0] : same[0] + 2])
        raise ValueError(
            f"'{first}' and '{second}' have the same time in the format {form}. Give a glob of one series, or a format "
            "that holds the whole of the date and time."
        )
    notes.append(f"The frames' times were read from the files' names, as {form}.")
    if largest != "Yy":
        dates = dates - dates.min()
    return [paths[at] for at in order], dates


def _pattern(form: str, is_padded: bool) -> re.Pattern[str]:
    """A regular expression for the text of `form`, which finds overlapping matches too."""

    def piece(text: str) -> str:
        """The pattern of one directive, or of the plain text between two."""
        if not text.startswith("%"):
            return re.escape(text)
        if width := _DIGITS.get(text[1:]):
            fewest = width if is_padded else 1
            return rf"\d{{{fewest},{width}}}"
        if text[1:] not in _OTHER_DIRECTIVES:
            known = " ".join(f"%{letter}" for letter in (*_DIGITS, *_OTHER_DIRECTIVES))
            raise ValueError(f"{text} is not read from the name of a file. Write the format {form} with {known}.")
        return _OTHER_DIRECTIVES[text[1:]]

    pieces = "".join(map(piece, re.findall("%.?|[^%]+", form)))
    # A date that starts or ends with a digit must not touch another digit there.
    start = r"(?<!\d)" if re.match(r"%[^aAbBp]|\d", form) else ""
    end = r"(?!\d)" if re.search(r"(%[^aAbBp]|\d)$", form) else ""
    return re.compile(f"{start}(?=({pieces}){end})")


def _stamps(name: str, form: str, is_padded: bool) -> dict[int, _Stamp]:
    """Each date in the name, keyed by how many numbers come before it."""
    stamps = {}
    for match in _pattern(form, is_padded).finditer(name):
        before = name[: match.start(1)]
        after = name[match.end(1) :]
        if date := _parsed(match[1], form):
            numbers_before = len(re.findall(r"\d+", before))
            stamps[numbers_before] = _Stamp(date, f"{before}*{after}")
    return stamps


def _parsed(text: str, form: str) -> datetime | None:
    """The date that `text` spells, in UTC if it names a zone, or None. One without a year is put in a common year."""
    if not re.search("%[Yy]", form):
        text = f"2001 {text}"
        form = f"%Y {form}"
    try:
        date = datetime.strptime(text, form)
    except ValueError:
        return None
    offset = date.utcoffset()
    return date if offset is None else date.replace(tzinfo=None) - offset


def _one_stamp_each(names: list[str], form: str) -> list[_Stamp]:
    """The date that stands at the same place in every name."""
    for is_padded in (True, False):
        found = [_stamps(name, form, is_padded) for name in names]
        places = set.intersection(*(set(stamps) for stamps in found))
        readings = [[stamps[place] for stamps in found] for place in places]
        if readings:
            break
    else:
        lacking = next((name for name, stamps in zip(names, found, strict=True) if not stamps), None)
        problem = f"'{lacking}' has no time" if lacking else "The names differ in where they have a time"
        raise ValueError(
            f"{problem} in the format {form}. Correct the format, leave that file out, or give the times: "
            f"{option('times', '0,1,3')}."
        )
    if len(readings) > 1:
        # In spot12-09-59-50, the 12 belongs to a word that all the names share.
        apart = [stamps for stamps in readings if not re.search(r"[^\W\d_T]\*", stamps[0].rest)]
        readings = [stamps for stamps in apart if len(apart) == len({stamp.rest for stamp in stamps}) == 1]
    if len(readings) != 1:
        raise ValueError(
            f"The format {form} fits '{names[0]}' in more than one place. Add what stands beside the time: the rest "
            f"of the date or clock, or text such as '_' before it or '{Path(names[0]).suffix}' after it."
        )
    return readings[0]


def _turns(
    dates: np.ndarray, stamps: list[_Stamp], period: np.timedelta64, in_given_order: bool, form: str
) -> np.ndarray:
    """How often the clock has started again before each frame, as at midnight.

    A list or a counter in the names gives the order. Otherwise the film is taken to begin after its longest pause.
    """
    rests = [stamp.rest for stamp in stamps]
    is_counted = len(set(rests)) > 1 and len({re.sub(r"\d+", "", rest) for rest in rests}) == 1
    doubt = ValueError(
        f"The times in the files' names, as {form}, leave the order of the frames in doubt. Put the date in the "
        f"format, or give a list of the files with their times: {option('times', '0,1,3')}."
    )
    if in_given_order or is_counted:
        order = list(range(len(dates)))
        if is_counted:
            order.sort(key=lambda at: (natural_order(rests[at]), dates[at]))
        steps = np.diff(dates[order])
        falls = steps < np.timedelta64(0)
        # A list that was sorted by name rises throughout, whatever the true order.
        if np.all(steps[falls] <= -period / 2) and (is_counted or falls.any()):
            turns_in_order = np.append(0, np.cumsum(falls))
            return turns_in_order[np.argsort(order)]
        if is_counted:
            raise doubt
    ordered = np.sort(dates)
    pauses = np.diff(ordered)
    pause_over_turn = period - (ordered[-1] - ordered[0])
    if pauses.max() <= 2 * pause_over_turn:
        return np.zeros(len(dates), int)
    if pauses.max() < period / 4:
        raise doubt
    return (dates <= ordered[pauses.argmax()]).astype(int)
