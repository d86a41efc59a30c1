"""Frames whose times are given, stand in their files' names, or are stored in a way that misleads."""

from datetime import datetime, timedelta
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from jaxspde.io import load
from jaxspde.io.dated_names import dated_frames

FILM = np.random.default_rng(0).integers(10, 240, (4, 6, 8), dtype=np.uint8)


def photographs(names):
    for name, frame in zip(names, FILM, strict=True):
        Image.fromarray(frame).save(f"{name}.png")
    return [f"{name}.png" for name in names]


def assert_film(data, times):
    assert_array_equal(data.read()["u"][0], FILM.transpose(0, 2, 1))
    assert_allclose(data.times, times)


@pytest.mark.parametrize(
    "form, names, times",
    [
        ("%H-%M-%S", "spot12-09-59-50 spot12-10-00-05 spot12-10-00-35 spot12-10-01-40", [0, 15, 45, 110]),
        ("%H-%M-%S", "23-59-30 23-59-50 00-00-10 00-01-00", [0, 20, 40, 90]),
        ("%H-%M-%S", "9-59-50 10-0-5 10-0-35 10-1-40", [0, 15, 45, 110]),
        ("%Hh%M", "n1_12h00 n2_23h00 n3_10h00 n4_21h00", [0, 39600, 79200, 118800]),
        ("%d.%m.%Y", "a_30.01.2024 a_31.01.2024 a_01.02.2024 a_03.02.2024", [0, 86400, 172800, 345600]),
        ("%Y%m%d_%H%M", "20231231_2358 20231231_2359 20240101_0000 20240101_0005", [0, 60, 120, 420]),
        ("%b%d", "Dec30 Dec31 Jan01 Jan03", [0, 86400, 172800, 345600]),
        ("%M%S.%f", "c_5959.5 c_0000.25 c_0001.0 c_0002.125", [0, 0.75, 1.5, 2.625]),
    ],
)
def test_times_in_the_names(form, names, times):
    files = photographs(names.split())
    for source in ("*.png", ".", sorted(files)):
        assert_film(data := load(source, dates=form, dx=1), times)
    assert data.units == {"t": "seconds"}


@given(st.integers(0, 86399), st.lists(st.integers(1, 3600), min_size=1, max_size=7))
def test_a_short_film_may_start_at_any_time_of_day(tmp_path_factory, start, steps):
    seconds = np.cumsum([0, *steps])
    stamps = [datetime(2024, 1, 1) + timedelta(seconds=start + int(second)) for second in seconds]
    paths = [tmp_path_factory.getbasetemp() / f"{stamp:cam3_%H%M%S}.png" for stamp in stamps]
    ordered, times = dated_frames(sorted(paths), "%H%M%S", False, [])
    assert ordered == paths and (times / np.timedelta64(1, "s")).tolist() == seconds.tolist()


@pytest.mark.parametrize(
    "form, names, message",
    [
        ("%H-%M", "10-00 10-05 10-10 dark", "'dark.png' has no time in the format"),
        ("%H-%M", "10-00-01 10-05-02 10-10-03 10-15-04", "in more than one place"),
        ("%H%M", "a1000 b1000 a1005 b1005", "have the same time"),
        ("%H%M", "n1_1005 n2_0958 n3_1001 n4_1003", "order of the frames in doubt"),
    ],
)
def test_names_that_leave_doubt_are_refused(form, names, message):
    photographs(names.split())
    with pytest.raises(ValueError, match=message):
        load("*.png", dates=form, dx=1)


def test_matrices_with_times_in_their_names_are_pictures():
    for stamp, frame in zip(("1000", "1001", "1003", "1010"), FILM, strict=True):
        np.savetxt(f"heat_{stamp}.csv", frame, "%d", ",")
    assert_film(load("*.csv", dates="%H%M", dx=1), [0, 60, 180, 600])


def test_given_times_follow_a_list_and_otherwise_the_numbers():
    files = photographs(["f9", "f10", "f11", "f20"])
    assert_film(load("*.png", times=[0, 0.033, 0.067, 0.1], dx=1), [0, 0.033, 0.067, 0.1])
    assert_film(load(files[::-1], times=[7, 3, 1, 0], dx=1), [0, 1, 3, 7])
    dated = load(files, times=["2024-01-31", "2024-02-01", "2024-02-02", "2024-02-04"], dx=1)
    assert_film(dated, 86400 * np.array([0, 1, 2, 4]))
    with pytest.raises(ValueError, match="Give only one"):
        load(files, times=[0, 1, 2, 3], dt=1, dx=1)


def test_the_measured_times_of_ome_outrank_its_nominal_step():
    metadata = {"axes": "TYX", "TimeIncrement": 1.0, "Plane": {"DeltaT": [0, 1.6, 3.1, 4.9]}}
    tifffile.imwrite("a.ome.tif", FILM, photometric="minisblack", metadata=metadata)
    assert_film(load("a.ome.tif", dx=1), [0, 1.6, 3.1, 4.9])
    with tifffile.TiffWriter("b.ome.tif") as file:
        file.write(FILM, photometric="minisblack", metadata=metadata)
        file.write(FILM, photometric="minisblack", metadata=metadata | {"Plane": {"DeltaT": [1, 3, 5, 7]}})
    assert_film(load("b.ome.tif", variable="series1", dx=1), [1, 3, 5, 7])


@pytest.mark.parametrize("rate", [30, 400, 600, 750, 900])
@pytest.mark.parametrize("dropped", [(), (20, 41, 42)])
def test_stamps_in_milliseconds_make_no_gaps_and_hide_none(rate, dropped):
    numbers = np.delete(np.arange(60), list(dropped))
    with av.open("a.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=rate)
        stream.width, stream.height, stream.pix_fmt = 8, 6, "gray"
        for number in numbers:
            frame = av.VideoFrame.from_ndarray(FILM[number % 4], format="gray")
            frame.pts, frame.time_base = int(number), Fraction(1, rate)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert_allclose(load("a.mkv", dx=1).times, numbers / rate)
    assert_allclose(load("a.mkv", dx=1, dt=2).times, 2 * numbers)


@pytest.mark.parametrize(
    "stored, attrs, steps, unit",
    [
        ([20240131, 20240131.5, 20240201, 20240201.5], {"units": "day as %Y%m%d.%f"}, 0.5, "days"),
        ([10229, 10230, 10301, 10302], {"units": "day as %Y%m%d.%f", "calendar": "360_day"}, 1, "days"),
        ([202311, 202312, 202401, 202402], {"units": "month as %Y%m.%f"}, 1, "months"),
        ([20240130, 20240131, 20240201, 20240202], {"units": "YYYYMMDD"}, 1, "days"),
        ([20240131.25, 20240131.75, 20240201.25, 20240201.75], {}, 0.5, "days"),
        ([2024013122, 2024013123, 2024020100, 2024020101], {"units": "yyyymmddhh"}, 3600, "seconds"),
        ([20240101, 20240111, 20240121, 20240131], {"units": "s"}, 10, "s"),
    ],
)
def test_dates_written_as_numbers_do_not_jump(stored, attrs, steps, unit):
    xr.Dataset({"u": (("time", "x"), FILM[:, 0] / 2)}, {"time": ("time", stored, attrs)}).to_netcdf("a.nc")
    data = load("a.nc", dx=1)
    assert_allclose(np.diff(data.times), steps)
    assert data.units == {"t": unit}
