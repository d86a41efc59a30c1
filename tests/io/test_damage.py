"""Any bytes give data or an error that names the cause, and sizes are refused before they are allocated."""

import errno
import struct
import subprocess
import sys
import zipfile
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from jaxspde.cli.terminal import as_flags
from jaxspde.data import limits
from jaxspde.data.errors import option, reading
from jaxspde.io import describe, load

FILM = np.random.default_rng(0).integers(10, 240, (6, 5, 8), dtype=np.uint8)
U = FILM[:, 0] / 8
STEPS = {"dt": 1, "dx": 1}


def lines(header, rows, delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in rows)]) + "\n"


TEXTS = {
    "dates": lines("date,0,1/2,1", ([f"{11 + n}/03/2024 10:00", *row[:3]] for n, row in enumerate(U))),
    "clocks": lines("Date;Time;s1;s2;s3", (["31.01.2024", f"{18 + n}:00", *row[:3]] for n, row in enumerate(U)), ";"),
    "long": lines("time,x,c", ([f"{(22 + n) % 24}:00:00", j, U[n, j]] for n in range(4) for j in range(3))),
    "comsol": lines("% Length unit: m\n% x  " + "  ".join(f"T (K) @ t={n}" for n in range(6)), np.c_[:8, U.T], " "),
    "bare": lines("", U, "\t"),
}
SCRAPS = st.lists(st.sampled_from([*',;"\n\t #%.-:/@=()e019x\0é', "t=", "nan", "inf", "1e999", "PM", "Z"]), max_size=4)


def assert_loads_or_is_refused(name, **options):
    try:
        data = load(name, **options)
    except ValueError as error:
        assert str(error).endswith(".") and (name in str(error) or "--" in str(error))
        return error
    assert data.read()["u"].shape == (data.realizations, data.frames, *data.grid.shape)
    assert np.all(np.diff(data.times) > 0)
    return None


@pytest.mark.parametrize("kind", TEXTS)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), SCRAPS), min_size=1, max_size=3))
def test_no_edit_of_a_table_is_called_corrupt(kind, edits):
    text = TEXTS[kind]
    for share, removed, scraps in edits:
        at = int(share * len(text))
        text = text[:at] + "".join(scraps) + text[at + removed :]
    Path("a.txt").write_text(text, encoding="utf-8")
    error = assert_loads_or_is_refused("a.txt", **({"axes": "t,x", **STEPS} if kind == "bare" else {"dx": 1}))
    assert "corrupt" not in str(error)


def write_workbook(path):
    book = openpyxl.Workbook()
    for row in [["t", *range(8)], *np.c_[:6, U].tolist()]:
        book.active.append(row)
    book.save(path)


def write_gif(path):
    frames = [Image.fromarray(frame) for frame in FILM]
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=40)


VTK = "# vtk DataFile Version 3.0\nu\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {} {} 1\nORIGIN 0 0 0\n"
VTK += "SPACING 1 1 1\nPOINT_DATA {}\nSCALARS u float\nLOOKUP_TABLE default\n"
WRITERS = {
    "a.npz": lambda path: np.savez(path, u=U, t=np.arange(6), x=np.arange(8)),
    "a.mat": lambda path: scipy.io.savemat(path, {"u": U, "t": np.arange(6), "x": np.arange(8)}),
    "a.tif": lambda path: tifffile.imwrite(path, FILM, imagej=True, metadata={"axes": "TYX", "unit": "um", "cf": 0}),
    "a.gif": write_gif,
    "a.xlsx": write_workbook,
}


@cache
def whole(name):
    WRITERS[name](name)
    assert load(name, **STEPS).frames == 6
    return Path(name).read_bytes()


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=3)), min_size=1, max_size=3))
def test_any_damage_to_a_binary_file_gives_data_or_a_refusal(name, edits):
    content = bytearray(whole(name))
    for share, other in edits:
        at = int(share * (len(content) - 1))
        content[at : at + len(other)] = other
    Path(name).write_bytes(content)
    assert_loads_or_is_refused(name, **STEPS)


@given(st.sampled_from([b"", b"\xff\xfe", b"PK\3\4", b"\x93NUMPY", b"GIF89a", b"II*\0", b"1,2\n3,"]), st.binary())
def test_any_bytes_give_data_or_a_refusal(start, rest):
    Path("a.dat").write_bytes(start + rest)
    assert_loads_or_is_refused("a.dat", **STEPS)


def test_a_file_that_crashes_vtk_does_not_end_the_process():
    sound = VTK.format(8, 6, 48) + " ".join(map(str, U.ravel()))
    Path("a.vtk").write_text(sound.replace("DIMENSIONS", "FIELD f 1\ntime 1 1 doubl\n1\nDIMENSIONS"))
    with pytest.raises(ValueError, match="corrupt"):
        load("a.vtk", axes="t=y,x=x")
    Path("a.vtk").write_text(sound)
    np.testing.assert_array_equal(load("a.vtk", axes="t=y,x=x").read()["u"][0], U)


@pytest.mark.parametrize(
    "error, cause",
    [
        (MemoryError(), "more memory"),
        (OSError("Can't read data (memory allocation failed for chunk)"), "more memory"),
        (OSError("Can't read data (required filter 'blosc' is not registered)"), "a compression"),
        (OSError(errno.EAGAIN, "unable to lock file"), "locked"),
        (OSError(errno.EMFILE, "too many"), "open files"),
        (EOFError(), "corrupt"),
    ],
)
def test_only_damage_is_called_corrupt(error, cause):
    with pytest.raises(ValueError, match=cause) as caught, reading("'a.h5'"):
        raise error
    assert ("corrupt" in str(caught.value)) == (cause == "corrupt")


@pytest.mark.parametrize("name", ["a.ims", "a.mat", "a.h5", "a.png"])
def test_an_unknown_format_is_not_called_corrupt(name):
    Path(name).write_bytes(b"UNHEARD-OF" + bytes(range(256)))
    for function in (load, describe):
        with pytest.raises(ValueError, match="format that jaxspde does not read"):
            function(name)


@pytest.mark.parametrize("name", ["a.mat", "a.gif", "a.xlsx"])
def test_a_sound_file_that_does_not_fit_is_not_called_corrupt(name, monkeypatch):
    Path(name).write_bytes(whole(name))
    monkeypatch.setattr(limits, "memory_bytes", lambda: 500)
    with pytest.raises(ValueError, match="of memory") as caught:
        load(name, **STEPS)
    assert "corrupt" not in str(caught.value)


def test_the_command_names_its_own_flags():
    spelt = [as_flags(option(*pair)) for pair in (("index", "False"), ("index", "True"), ("dates", "%H:%M"))]
    assert spelt == ["--no-index", "--index", "--dates %H:%M"]


def png_chunk(kind, content):
    return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))


CAPPED = """
import resource, sys
import PIL.Image, openpyxl, pandas
from jaxspde import load
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, resource.RLIM_INFINITY))
for name in sys.argv[1:]:
    try:
        load(name, dt=1, dx=1)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's size from /proc")
def test_small_files_that_claim_much_are_refused_under_a_cap_on_memory():
    for name, side in (("large.png", 9000), ("huge.png", 10**6)):
        header = png_chunk(b"IHDR", struct.pack(">II5B", side, side, 8, 2, 0, 0, 0))
        Path(name).write_bytes(b"\x89PNG\r\n\x1a\n" + header + png_chunk(b"IDAT", b"") + png_chunk(b"IEND", b""))
    pixel = b",\0\0\0\0\1\0\1\0\0\2\2D\1\0"
    Path("long.gif").write_bytes(b"GIF89a" + struct.pack("<HHB", 2000, 2000, 128) + bytes(8) + 5000 * pixel + b";")
    Path("a.vtk").write_text(VTK.format(10**5, 10**5, 10**10) + "1 2 3\n")
    with zipfile.ZipFile("a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(2**26))
    causes = {"large.png": "memory", "huge.png": "pixels", "long.gif": "20 GB", "a.vtk": "80 GB", "a.xlsx": "memory"}
    said = subprocess.run([sys.executable, "-c", CAPPED, *causes], capture_output=True, text=True, timeout=120).stdout
    for line, (name, cause) in zip(said.splitlines(), causes.items(), strict=True):
        assert name in line and cause in line
