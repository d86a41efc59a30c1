"""MP4, MOV, AVI and Matroska, through FFmpeg's libraries. Frames are counted without decoding, and sought by time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.errors import require
from ...data.lazy import LazyArray, by_frame, transformed
from ...data.limits import check_memory
from ..catalog import Catalog, Variable
from .colour import GREY_NOTE, colour_variables
from .playback import add_playback_times, unrounded

# FFmpeg also opens playlists, which can point anywhere.
_OPTIONS = {"format_whitelist": "mov,avi,matroska", "protocol_whitelist": "file"}
_MOST_SEEKS = 8  # to earlier and earlier starts, before a film is decoded from its beginning
_BYTES_PER_PIXEL = 64  # a decoder keeps several frames


class _Timeline(NamedTuple):
    """The time stamp of each frame as shown, and the numbers of the frames where decoding can start."""

    stamps: np.ndarray
    starts: np.ndarray


def read_video(path: Path) -> Catalog:
    """The catalog of a file's first video stream: its grey, any colour channels, and the times of playback."""
    with _stream(path) as stream:
        codec = stream.codec_context
        if codec.format is None or not codec.width:
            raise EOFError("none of its frames can be decoded")
        check_memory(_BYTES_PER_PIXEL * codec.width * codec.height, f"A frame of '{path.name}'", "Crop or bin it.")
        size = (codec.height, codec.width)
        pixels = codec.format
        tick = float(stream.time_base)
        timeline = _timeline(stream)
        rate = float(stream.average_rate or 0)
    bits = pixels.components[0].bits
    is_deep = bits > 8

    def film(form: str, *colours: int) -> LazyArray:
        """All the frames as a lazy array, in FFmpeg's pixel format `form`, with a last axis for any `colours`."""
        shape = (len(timeline.stamps), *size, *colours)
        array = by_frame(shape, "u2" if is_deep else "u1", lambda numbers: _frames(path, timeline, numbers, form, size))
        # FFmpeg stretches a camera's 10 or 12 bits to 16.
        return transformed(array, lambda block: block >> (16 - bits), array.dtype) if 8 < bits < 16 else array

    luma = film("gray16le" if is_deep else "gray")
    catalog = Catalog(f"'{path.name}'", "video", {"image": Variable(luma, usual_axes=("t", "y", "x"))})
    if pixels.has_palette or len(pixels.components) > 2:
        colours = Variable(film("rgb48le" if is_deep else "rgb24", 3), usual_axes=("t", "y", "x", "colour"))
        is_rgb = pixels.is_rgb or pixels.has_palette
        catalog.variables = colour_variables("image", colours, 3, None if is_rgb else luma)
        own = "Colour is read as the film's own luma, at full range; channel0 to channel2 are R, G and B."
        catalog.notes.append(GREY_NOTE if is_rgb else own)
    if 8 < bits < 16:
        catalog.notes.append(f"The film has {bits} bits, so its counts run from 0 to {2**bits - 1}.")
    seconds = (timeline.stamps - timeline.stamps[0]) * tick
    add_playback_times(catalog, unrounded(seconds, tick, rate))
    return catalog


@contextmanager
def _stream(path: Path) -> Iterator[Any]:
    """Open the file, and yield its first video stream."""
    av = require("av", "Reading video")
    with av.open(f"file:{path}", container_options=_OPTIONS) as container:
        if not container.streams.video:
            raise ValueError(f"'{path.name}' holds no video, only sound or data. Give the film itself.")
        if container.streams.video[0].codec_context is None:
            raise NotImplementedError("its codec is unknown")
        yield container.streams.video[0]


def _timeline(stream: Any) -> _Timeline:
    """The stream's `_Timeline`, from its packets alone. Nothing is decoded, and a truncated film is an error."""
    is_avi = stream.container.format.name == "avi"
    stamps = []
    keys = []
    stored = 0
    for packet in stream.container.demux(stream):
        if packet.is_corrupt:
            raise EOFError("a frame is cut short")
        if not packet.size:
            continue
        stored += 1
        if not packet.is_discard:  # a cut made without re-encoding keeps frames that are not shown
            stamps.append(packet.dts if is_avi or packet.pts is None else packet.pts)
            keys.append(packet.is_keyframe)
    counted = stored
    if is_avi and stamps:  # an AVI counts the frames that the camera dropped, too
        counted = max(stamps) - min(stamps) + 1
    if not stamps or counted < stream.frames:
        raise EOFError(f"it has {stored} of its {stream.frames} frames")
    order = np.argsort(stamps, kind="stable")
    # An AVI stamps frames as they are stored. Where they are shown in another order, only counting finds them.
    can_seek = not (is_avi and stream.codec_context.has_b_frames) and len(set(stamps)) == len(stamps)
    is_start = np.array(keys)[order] & can_seek
    return _Timeline(np.array(stamps)[order], np.union1d([0], np.flatnonzero(is_start)))


def _frames(path: Path, timeline: _Timeline, numbers: range, form: str, size: tuple[int, int]) -> Iterator[np.ndarray]:
    """The frames with these rising numbers, in FFmpeg's pixel format `form`."""
    with ExitStack() as files:
        stream = files.enter_context(_stream(path))
        decoder = stream.container.decode(stream)
        position = 0
        for number in numbers:
            # Seek only if a key frame lies between the decoder's position and the wanted frame.
            last_start = timeline.starts[np.searchsorted(timeline.starts, number, side="right") - 1]
            if last_start > position:
                decoder = _decoder_at(stream, timeline, number)
                position = number
                if decoder is None:  # no seek finds the frame, so the film is decoded from its beginning
                    files.close()
                    stream = files.enter_context(_stream(path))
                    decoder = stream.container.decode(stream)
                    position = 0
            frame = next(islice(decoder, number - position, None), None)
            position = number + 1
            if frame is None or frame.is_corrupt:
                raise EOFError(f"frame {number} cannot be decoded")
            if (frame.height, frame.width) != size:
                raise ValueError(
                    f"The frames of '{path.name}' change their size at frame {number}. Cut the film there."
                )
            yield frame.to_ndarray(format=form)


def _decoder_at(stream: Any, timeline: _Timeline, number: int) -> Iterator[Any] | None:
    """The frames from this one on, or None if no seek to one of the nearest starts gives that frame whole.

    A start need not be a whole picture. With intra refresh, the first that the decoder gives comes many frames later.
    """
    stamp = timeline.stamps[number]
    earlier_starts = timeline.starts[timeline.starts <= number]
    for start in reversed(earlier_starts[-_MOST_SEEKS:]):
        stream.container.seek(int(timeline.stamps[start]), stream=stream)
        frames = dropwhile(lambda frame: frame.pts < stamp, stream.container.decode(stream))
        first = next(frames, None)
        if first is not None and first.pts == stamp and not first.is_corrupt:
            return chain([first], frames)
    return None
