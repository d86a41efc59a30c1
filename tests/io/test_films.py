from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from vtkmodules import vtkCommonDataModel, vtkFiltersCore, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from jaxspde.data.lazy import LazyArray
from jaxspde.io import describe, load, loading
from jaxspde.io.numbering import number_frames

FILM = np.random.default_rng(0).integers(10, 240, (12, 6, 8), dtype=np.uint8)  # frame, row, column
FIELD = FILM.transpose(0, 2, 1)
COLOUR = np.stack([FILM, FILM // 2, 255 - FILM], -1)
STEPS = {"dt": 1, "dx": 1}


def first(data):
    return data.read()["u"][0]


def said(data, words):
    return any(words in note for note in data.notes)


def picture(path, frame):
    Image.fromarray(frame).save(path)


def written(pattern, write=picture, frames=FILM, numbers=None):
    for number, frame in zip(numbers or range(len(frames)), frames, strict=True):
        Path(pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        write(pattern.format(number), frame)


@pytest.fixture
def on_disk(monkeypatch):
    monkeypatch.setattr(loading, "SMALL_BYTES", 0)


FRAME_WRITERS = {
    "png": picture,
    "bmp": picture,
    "pgm": picture,
    "tif": tifffile.imwrite,
    "csv": lambda path, frame: np.savetxt(path, frame, "%d", ","),
}


@pytest.mark.parametrize("suffix", FRAME_WRITERS)
def test_a_file_a_frame_has_rows_along_y(suffix):
    written(f"film/frame{{}}.{suffix}", FRAME_WRITERS[suffix])
    Path("film/settings.log").write_text("gain 3")
    data = load("film", **STEPS)
    assert_array_equal(first(data), FIELD)
    assert said(data, "1 of another kind were left out: settings.log")
    assert_array_equal(first(load(f"film/*.{suffix}", **STEPS)), FIELD)
    assert_array_equal(first(load(f"film/*.{suffix}", axes="t,x,y", **STEPS)), FILM)
    assert "12 files" in describe("film")


def test_the_order_of_a_shell_is_undone():
    written("f{}.png")
    data = load(sorted(map(str, Path().glob("*.png"))), **STEPS)
    assert_array_equal(first(data), FIELD)
    assert said(data, "moved 10 of them")


@given(st.lists(st.integers(0, 9999), min_size=2, max_size=8, unique=True), st.sampled_from(["{}", "{:05}", "{:.2f}"]))
def test_frames_follow_their_numbers_however_they_are_written(numbers, style):
    paths = {n: Path("/runs/3", f"cam2_{style.format(n / 4 if 'f' in style else n)}.png") for n in numbers}
    assert number_frames(list(paths.values()), False, [])[0] == [paths[n] for n in sorted(numbers)]


def test_an_absent_frame_leaves_a_gap_in_time():
    numbers = [*range(5), *range(6, 13)]
    written("f{}.png", numbers=numbers)
    data = load("*.png", dt=0.5, dx=1)
    assert_allclose(data.times, 0.5 * np.array(numbers))
    assert said(data, "1 frames are absent")


def test_a_clock_in_the_names_leaves_no_gap():
    written("{}.png", numbers=[*range(1254, 1260), *range(1300, 1306)])
    assert load("*.png", **STEPS).times.tolist() == list(range(12))


def test_frames_are_found_among_their_sidecars():
    written("film/{}.tif")
    written("film/{}.txt", lambda path, _: Path(path).write_text("gain 3"))
    Path("film/5.tif").rename("film/5.TIFF")
    assert_array_equal(first(load("film", **STEPS)), FIELD)


def test_each_folder_is_a_run():
    written("plate/well2/{}.png", frames=FILM[:6])
    written("plate/well10/{}.png", frames=FILM[6:])
    for source in ("plate", "plate/*", "plate/*/*.png"):
        assert_array_equal(load(source, **STEPS).read()["u"], [FIELD[:6], FIELD[6:]])


def test_frames_are_read_only_when_asked_for(on_disk):
    written("film/{}.png")
    data = load("film", missing=(), **STEPS)
    assert isinstance(data.fields["u"], LazyArray)
    Path("film/7.png").unlink()
    with ThreadPoolExecutor(3) as pool:
        blocks = list(pool.map(lambda n: data.read(frames=slice(n, n + 2))["u"][0], (0, 2, 4)))
    assert_array_equal(np.concatenate(blocks), FIELD[:6])
    with pytest.raises(ValueError, match=r"'7.png' .* moved or deleted"):
        data.read()


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.gif"])
def test_the_rows_of_a_picture_are_time_only_if_asked(name):
    picture(name, FILM[0])
    with pytest.raises(ValueError, match="none of them is time"):
        load(name, **STEPS)
    data = load(name, axes="t,x", **STEPS)
    assert_allclose(first(data), np.asarray(Image.open(name).convert("L")), atol=1e-4)
    assert said(data, "kymograph")


@pytest.mark.parametrize(
    "name, frame, message",
    [
        ("film/f5.png", FILM[0, :4], r"'f5.png' holds image \(4, 8\)"),
        ("film/f5.png", FILM[0].astype("u2"), "another bit depth"),
        ("film/dark.png", FILM[0], r"not one series.*'f\*.png'"),
    ],
)
def test_a_stranger_among_frames_is_named(name, frame, message):
    written("film/f{}.png")
    picture(name, frame)
    with pytest.raises(ValueError, match=message):
        load("film", **STEPS)


def test_two_channels_are_not_one_film():
    for channel in (0, 1):
        written(f"c{channel}_t{{}}.png")
    with pytest.raises(ValueError, match="two counters"):
        load("*.png", **STEPS)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_colour_becomes_luma_and_channels_can_be_named(suffix):
    written(f"film/{{}}.{suffix}", frames=COLOUR)
    data = load("film", **STEPS)
    assert_allclose(first(data), (COLOUR @ [0.299, 0.587, 0.114]).transpose(0, 2, 1), rtol=1e-6)
    assert said(data, "0.299 R")
    assert_array_equal(first(load("film", variable="channel2", **STEPS)), 255 - FIELD)


@pytest.mark.parametrize("colours", [1, 3])
def test_sixteen_bits_are_kept(colours):
    deep = np.squeeze(np.repeat(FILM[..., None], colours, -1).astype("u2") * 251)
    written("{}.png", lambda path, frame: Path(path).write_bytes(imagecodecs.png_encode(frame)), deep)
    assert_array_equal(first(load("*.png", **STEPS)), FIELD.astype(int) * 251)


def test_jpeg_frames():
    written("{}.jpg", lambda path, frame: Image.fromarray(frame).save(path, quality=100))
    assert_allclose(first(load("*.jpg", **STEPS)), FIELD, atol=2)


@pytest.mark.parametrize("name", ["a.gif", "a.png"])
def test_an_animation_has_its_own_times(name, on_disk):
    frames = [Image.fromarray(frame) for frame in FILM]
    frames[0].save(name, save_all=True, append_images=frames[1:], duration=40)
    data = load(name, dx=1)
    assert (data.dt, data.units["t"]) == (pytest.approx(0.04), "s")
    assert_array_equal(data.read(frames=slice(3, None, 4))["u"][0], FIELD[3::4])
    assert load(name, dt=60, dx=1).dt == 60


def test_a_frame_that_is_shown_twice_as_long_takes_two_steps():
    frames = [Image.fromarray(frame) for frame in FILM[[0, 1, 1, 2, 3, 4]]]
    frames[0].save("a.gif", save_all=True, append_images=frames[1:], duration=40)
    assert load("a.gif", dt=2, dx=1).times.tolist() == [0, 2, 6, 8, 10]


RAMP = (20 + 5 * np.arange(40)[:, None, None] + np.arange(32) // 2 + np.zeros((16, 1))).astype("u1")


def filmed(name, codec, pixels, frames=RAMP, rate=Fraction(30000, 1001), **options):
    with av.open(name, "w") as file:
        stream = file.add_stream(codec, rate, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixels
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray" if frame.ndim == 2 else "rgb24")))
        file.mux(stream.encode())
    return name


@pytest.mark.parametrize(
    "name, codec, pixels, options",
    [
        ("a.mp4", "libx264", "yuv420p", {"crf": "4", "g": "10", "bf": "2"}),
        ("a.avi", "libx264", "yuv420p", {"crf": "4", "g": "10", "bf": "2"}),
        ("a.avi", "mjpeg", "yuvj420p", {"qmax": "2"}),
        ("a.avi", "rawvideo", "gray", {}),
        ("a.mkv", "ffv1", "gray", {}),
    ],
)
def test_video_gives_any_frame_at_full_range(name, codec, pixels, options, on_disk):
    data = load(filmed(name, codec, pixels, **options), dx=1)
    assert_allclose(data.times, np.arange(40) * 1001 / 30000, atol=1e-3)
    for frames in (slice(None), slice(23, 31), slice(9, None, 11)):
        assert_allclose(data.read(frames=frames)["u"][0], RAMP[frames].transpose(0, 2, 1), atol=2.01)


def test_colour_video():
    data = load(filmed("a.avi", "rawvideo", "bgr24", COLOUR), **STEPS)
    assert_allclose(first(data), (COLOUR @ [0.299, 0.587, 0.114]).transpose(0, 2, 1), rtol=1e-6)
    assert_array_equal(first(load("a.avi", variable="channel0", **STEPS)), FIELD)


@pytest.mark.parametrize("name, codec, pixels", [("a.mp4", "libx264", "yuv420p"), ("a.avi", "rawvideo", "gray")])
def test_half_a_video_is_refused(name, codec, pixels):
    whole = Path(filmed(name, codec, pixels)).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(ValueError, match="truncated"):
        load(name, dx=1)


def vtk_image(frame, on_cells=False, time=None):
    image = vtkCommonDataModel.vtkImageData()
    image.SetDimensions(8 + on_cells, 6 + on_cells, 1)
    image.SetSpacing(0.25, 0.5, 1)
    image.SetOrigin(1, 2, 0)
    arrays = {"c": (frame.ravel().astype("f4"), image.GetCellData() if on_cells else image.GetPointData())}
    arrays |= {} if time is None else {"TimeValue": (np.array([time]), image.GetFieldData())}
    for name, (values, holder) in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        holder.AddArray(array)
    return image


def write_vtk(path, dataset):
    if path.endswith(".vtu"):
        merged = vtkFiltersCore.vtkAppendFilter()
        merged.SetInputData(dataset)
        merged.Update()
        dataset = merged.GetOutput()
    writer = vtkIOLegacy.vtkDataSetWriter() if path.endswith(".vtk") else vtkIOXML.vtkXMLDataSetWriter()
    writer.SetInputData(dataset)
    writer.SetFileName(path)
    writer.Write()


@pytest.mark.parametrize("suffix", ["vtk", "vti", "vtu"])
@pytest.mark.parametrize("on_cells", [False, True])
def test_a_vtk_series_has_its_own_grid_and_times(suffix, on_cells):
    for n, frame in enumerate(FILM):
        write_vtk(f"c_{n}.{suffix}", vtk_image(frame, on_cells, time=n / 8))
    data = load(f"c_*.{suffix}")
    assert_array_equal(first(data), FIELD)
    assert (data.dt, data.grid.dx, data.grid.origin) == (1 / 8, (0.25, 0.5), (1.125, 2.25) if on_cells else (1, 2))


@pytest.mark.parametrize("suffix", ["vtk", "vti"])
def test_a_vtk_frame_that_ends_early_is_refused(suffix, capfd):
    written(f"{{}}.{suffix}", lambda path, frame: write_vtk(path, vtk_image(frame)))
    Path(f"4.{suffix}").write_bytes(Path(f"4.{suffix}").read_bytes()[:-90])
    with pytest.raises(ValueError, match=rf"'4.{suffix}' .* truncated"):
        load(f"*.{suffix}", dt=1)
    assert capfd.readouterr() == ("", "")


X, Y = 0.25 * np.arange(8), 0.5 * np.arange(6)


def write_hdf5(path, u, t):
    with h5py.File(path, "w") as file:
        file.update(u=u, x=X, y=Y, time=t)


def write_points(path, u, t):
    rows = [f"{t},{x},{y},{u[i, j]}" for i, x in enumerate(X) for j, y in enumerate(Y)]
    Path(path).write_text("\n".join(["time,x,y,c", *rows]))


SNAPSHOT_WRITERS = {
    "npz": lambda path, u, t: np.savez(path, u=u, x=X, y=Y, t=t),
    "mat": lambda path, u, t: scipy.io.savemat(path, {"u": u, "x": X, "y": Y, "t": t}),
    "h5": write_hdf5,
    "nc": lambda path, u, t: xr.Dataset(
        {"u": (("time", "y", "x"), u.T[None])}, {"time": [t], "x": X, "y": Y}
    ).to_netcdf(path),
    "csv": write_points,
}


@pytest.mark.parametrize("suffix", SNAPSHOT_WRITERS)
def test_snapshots_of_a_solver_bring_their_times(suffix):
    for n, u in enumerate(FIELD[:4]):
        SNAPSHOT_WRITERS[suffix](f"out{n}.{suffix}", u.astype(float), n / 8)
    data = load(f"out*.{suffix}")
    assert_array_equal(first(data), FIELD[:4])
    assert (data.dt, data.grid.dx) == (1 / 8, (0.25, 0.5))


@pytest.mark.parametrize("header", ["x,c", None])
def test_a_profile_a_file(header):
    for n, line in enumerate(FILM[:, 0]):
        np.savetxt(f"p{n}.csv", np.c_[X, line] if header else line, delimiter=",", header=header or "", comments="")
    assert_array_equal(first(load("p*.csv", dt=1, dx=None if header else 1)), FILM[:, 0])


def test_matrices_with_time_among_their_axes_stay_runs():
    written("frame{}.csv", FRAME_WRITERS["csv"])
    assert_array_equal(load("*.csv", axes="t,x", **STEPS).read()["u"], FILM)
