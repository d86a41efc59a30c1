"""Formats whose libraries are in no extra. A test that needs one is skipped unless it is installed."""

import struct
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde.io import load

FILM = np.random.default_rng(0).integers(10, 60000, (5, 6, 8), dtype=np.uint16)  # frame, row, column


def assert_film(data, steps, wanted=FILM):
    assert_array_equal(data.read()["u"][0].transpose(0, 2, 1), wanted)
    assert_allclose([data.dt, *data.grid.dx], steps)


@pytest.mark.parametrize(
    "name, start, module, message",
    [
        ("a.fits", b"SIMPLE  =                    T".ljust(2880), "astropy.io.fits", "FITS.*pip install astropy"),
        ("a.grb", b"GRIB\0\0\0\2", "cfgrib", "GRIB.*pip install cfgrib"),
        ("a.nd2", b"\xda\xce\xbe\n", "nd2", "ND2.*pip install nd2"),
        ("a.czi", b"ZISRAWFILE", "pylibCZIrw.czi", "CZI.*pip install pylibCZIrw"),
        ("a.lif", b"\x70\0\0\0\x10\0\0\0\x2a", "liffile", "LIF.*pip install liffile"),
        ("a.RData", b"\x1f\x8b\x08", "rdata", "R's.*pip install rdata"),
    ],
)
def test_without_its_library_a_format_is_named_with_the_package(name, start, module, message, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).write_bytes(start + bytes(100))
    with pytest.raises(ValueError, match=message):
        load(name)


def test_fits():
    fits = pytest.importorskip("astropy.io.fits")
    steps = {"CDELT1": -0.2, "CDELT2": 0.4, "CDELT3": 3.0, "CTYPE3": "TIME", "CUNIT3": "s"}
    fits.writeto("cube.fits", FILM, fits.Header(steps))
    assert_film(load("cube.fits"), [3, 0.2, 0.4])
    for number, frame in enumerate(FILM):
        fits.writeto(f"f{number}.fits", frame, fits.Header({"DATE-OBS": f"2024-01-31T10:0{number}:00"}))
    assert_film(load("f*.fits", dx=1), [60, 1, 1])
    fits.writeto("spectra.fits", FILM, fits.Header(steps | {"CTYPE3": "FREQ"}))
    with pytest.raises(ValueError, match="which axis is which"):
        load("spectra.fits")


def test_grib():
    pytest.importorskip("cfgrib")
    import eccodes

    with open("a.grib", "wb") as file:
        for number, frame in enumerate(FILM):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            settings = {"Ni": 8, "Nj": 6, "jScansPositively": 1, "step": 6 * number, "bitsPerValue": 24}
            for axis, letter, last, step in (("longitude", "i", 14, 2), ("latitude", "j", 5, 1)):
                settings |= {f"{axis}OfFirstGridPointInDegrees": 0, f"{axis}OfLastGridPointInDegrees": last}
                settings[f"{letter}DirectionIncrementInDegrees"] = step
            for key, value in settings.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, frame.ravel().astype(float))
            eccodes.codes_write(message, file)
    assert_film(load("a.grib"), [6 * 3600, 2, 1])
    assert [path.name for path in Path().iterdir()] == ["a.grib"]


def test_r():
    rdata = pytest.importorskip("rdata")
    line = FILM[:, 0].astype(float)
    rdata.write_rda("a.RData", {"run": {"u": line, "x": np.arange(8) / 4, "t": np.arange(5.0)}})
    frame = pd.DataFrame({"time": np.arange(5.0)} | {f"T{j / 4}m": line[:, j] for j in range(8)})
    rdata.write_rds("a.rds", frame)
    for data in map(load, ("a.RData", "a.rds")):
        assert_array_equal(data.read()["u"][0], line)
        assert (data.dt, data.grid.dx) == (1, (0.25,))


def test_czi():
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi("a.czi") as file:
        for number, frame in enumerate(FILM):
            for channel in (0, 1):
                file.write(frame[..., None] + channel, plane={"T": number, "C": channel})
        file.write_metadata(scale_x=2e-7, scale_y=4e-7)
    assert_film(load("a.czi", variable="channel1", dt=2), [2, 0.2, 0.4], FILM + 1)


def test_lif():
    pytest.importorskip("liffile")
    axes = [(1, 8, 7 * 2e-7, "m", 2), (2, 6, 5 * 4e-7, "m", 16), (4, 5, 4 * 1.5, "s", 96)]
    form = (
        '<DimensionDescription DimID="{}" NumberOfElements="{}" Origin="0" Length="{}" Unit="{}" BytesInc="{}" '
        'BitInc="0"/>'
    )
    channel = (
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Unit="" LUTName="" '
        'IsLUTInverted="0" Min="0" Max="1" BytesInc="0" BitInc="0"/>'
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="film"><Data><Image>'
        f"<ImageDescription><Channels>{channel}</Channels><Dimensions>{''.join(form.format(*a) for a in axes)}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{FILM.nbytes}" MemoryBlockID="m"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, FILM.nbytes, 0x2A, 1) + "m".encode("utf-16-le")
    Path("a.lif").write_bytes(header + block + FILM.tobytes())
    assert_film(load("a.lif"), [1.5, 0.2, 0.4])
