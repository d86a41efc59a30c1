"""The order of frames, from the numbers in their files' names."""

import os
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ..data.errors import listing

_DECIMAL = re.compile(r"([0-9]+(?:\.[0-9]+)?(?:[eE][+-][0-9]+)?)")
_WHOLE = re.compile(r"([0-9]+)")
_FRAME_NAME = re.compile(r"(?i)(?<![a-z])(f|frames?|t|time|step|snap|snapshot|img|image)[ _=.-]*[0-9]")
# A counter that skips in no more than this share of its steps has lost frames. Any other only gives their order.
_MOST_SKIPS = 0.2


def are_named_as_frames(paths: list[Path]) -> bool:
    """Whether the names count frames, as in frame_007 or u_t=0.5, and differ in nothing else."""
    stems = [path.stem for path in paths]
    return all(map(_FRAME_NAME.search, stems)) and len(set(map(_without_count, stems))) == 1


def _without_count(stem: str) -> str:
    """A file's stem without its word for a frame and the number that follows it."""
    return re.sub(_FRAME_NAME.pattern + r"[0-9.]*", "", stem)


def number_frames(paths: list[Path], in_given_order: bool, notes: list[str]) -> tuple[list[Path], np.ndarray | None]:
    """The files in order, and the number of each from 0 if some are absent.

    Names that follow no one pattern keep their order: the list's if `in_given_order`, and else the natural one.
    """
    folder = os.path.commonpath([path.parent for path in paths])
    names = [str(path.relative_to(folder).with_suffix("")) for path in paths]
    for number in (_DECIMAL, _WHOLE):  # 0.25 comes before 0.5, but 1.10 beside 1.1 is a counter
        parts = [number.split(name) for name in names]  # text and numbers in turn
        keys = [tuple(map(float, part[1::2])) for part in parts]
        if len(set(keys)) == len(keys):
            break
    patterns = Counter("*".join(part[::2]) for part in parts)
    if len(patterns) > 1:
        if not in_given_order and max(patterns.values()) > 1:
            commonest, _ = patterns.most_common(1)[0]
            raise ValueError(
                f"The files are not one series of frames: their names follow {listing(patterns, 4)}. "
                f"Give a glob of one series, such as '{commonest}{paths[0].suffix}', or a list."
            )
        return paths, None
    order = sorted(range(len(paths)), key=keys.__getitem__)
    moved = sum(at != place for place, at in enumerate(order))
    if in_given_order and moved:
        notes.append(f"The files were put in the order of their numbers, which moved {moved:,} of them.")
    counters = np.array(keys)[order]
    varying = [at for at in range(counters.shape[1]) if np.ptp(counters[:, at])]
    ticks = None
    if len(varying) == 1:
        ticks = _ticks(counters[:, varying[0]], notes)
    elif varying:
        texts = parts[0][::2]  # each stands before the number of the same index
        between = "".join(texts[varying[0] + 1 : varying[-1] + 1])
        _check_one_counter(counters[:, varying], between, names)
    return [paths[at] for at in order], ticks


def _check_one_counter(counters: np.ndarray, between: str, names: list[str]) -> None:
    """Refuse names whose numbers count two things, as c0_t0, c0_t1, c1_t0, c1_t1 do.

    `between` is the text that separates the numbers. The parts of a date or a clock time count as one counter.
    """
    outer = len(np.unique(counters[:, 0]))
    inner = len(np.unique(counters[:, 1:], axis=0))
    if outer * inner == len(counters) and re.search(r"(?![Thm]\b)[^\W\d_]|_t", between):
        raise ValueError(
            f"The files {listing(names, 3)} are numbered by two counters, and only one can be time. "
            "Give a glob that fixes the other, or put the frames of each run in a folder of their own."
        )


def _ticks(counter: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """Each frame's time in steps from the first, if the sorted `counter` skips a few frames; otherwise None."""
    steps = np.diff(counter)
    multiples = steps / (steps.min() or np.nan)
    if np.allclose(multiples, 1, rtol=0.1):
        return None
    skips = multiples > 1.5
    # From 1259 to 1300 a clock skips nothing, nor does a date from 0131 to 0201.
    turns_over = np.all(counter % 100 < 60) and np.all(np.diff(counter // 100)[skips] > 0)
    if np.allclose(multiples, np.rint(multiples)) and np.mean(skips) <= _MOST_SKIPS and not turns_over:
        ticks = np.append(0, np.cumsum(np.rint(multiples)))
        notes.append(f"By the files' numbers, {ticks[-1] + 1 - len(ticks):,.0f} frames are absent; time skips them.")
        return ticks
    notes.append("The numbers in the files' names rise unevenly. They gave the frames' order, but not their times.")
    return None
