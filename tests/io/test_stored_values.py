"""Formats whose stored numbers are not the values, or whose axes are described apart from their arrays."""

from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from vtkmodules import vtkCommonDataModel, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

from jaxspde.io import load, loading

FILM = np.random.default_rng(0).integers(10, 240, (5, 6, 8), dtype=np.uint8)  # frame, row, column
DEEP = 17 * FILM.astype(np.uint16)  # 12 bits
STEPS = {"dt": 1, "dx": 1}


def film(data):
    return data.read()["u"][0].transpose(0, 2, 1)


def said(data, words):
    return any(words in note for note in data.notes)


@pytest.mark.parametrize(
    "owner, name, good, bad",
    [("Point", "vtkValidPointMask", 1, 0), ("Point", "vtkGhostType", 1, 2), ("Cell", "vtkGhostType", 0, 32)],
)
def test_what_vtk_marks_invalid_is_missing(owner, name, good, bad):
    invalid = (FILM > 200) & (np.arange(5) > 0)[:, None, None]
    for number, frame in enumerate(FILM):
        image, writer = vtkCommonDataModel.vtkImageData(), vtkIOXML.vtkXMLImageDataWriter()
        image.SetDimensions(8 + (owner == "Cell"), 6 + (owner == "Cell"), 1)
        for label, values in {"T": frame, name: np.where(invalid[number], bad, good).astype("u1")}.items():
            (array := numpy_to_vtk(values.ravel(), deep=True)).SetName(label)
            getattr(image, f"Get{owner}Data")().AddArray(array)
        writer.SetFileName(f"u{number}.vti"), writer.SetInputData(image), writer.Write()
    assert_array_equal(film(load("u*.vti", dt=1)), np.where(invalid, np.nan, FILM))


def gdal_tags(scales, offsets):
    items = [
        f'<Item name="{role.upper()}" sample="{band}" role="{role}">{value}</Item>'
        for role, values in (("scale", scales), ("offset", offsets))
        for band, value in enumerate(values)
    ]
    return [(42112, "s", 0, f"<GDALMetadata>{''.join(items)}</GDALMetadata>"), (42113, "s", 0, str(FILM[0, 0, 0]))]


def test_gdal_scales_each_file_and_each_band():
    scales, offsets = np.arange(1, 6) / 4, np.arange(5) - 40.0
    wanted = np.where(FILM[0, 0, 0] == FILM, np.nan, FILM * scales[:, None, None] + offsets[:, None, None])
    for n, frame in enumerate(FILM):
        tifffile.imwrite(f"f{n}.tif", frame, metadata=None, extratags=gdal_tags([scales[n]], [offsets[n]]))
    assert_array_equal(film(load("f*.tif", **STEPS)), wanted)
    layout = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    tifffile.imwrite("bands.tif", FILM, **layout, extratags=gdal_tags(scales, offsets))
    assert_array_equal(film(load("bands.tif", axes="t,y,x", **STEPS)), wanted)


def test_a_palette_gives_the_colours_of_each_page():
    pages = [Image.fromarray(frame).convert("RGB").quantize(200) for frame in FILM]
    pages[0].save("a.tif", save_all=True, append_images=pages[1:])
    assert_array_equal(film(load("a.tif", **STEPS)), FILM)
    assert_array_equal(film(load("a.tif", variable="image_indices", **STEPS)), [np.asarray(page) for page in pages])
    falling = np.tile(257 * np.arange(255, -1, -1, dtype=np.uint16), (3, 1))
    tifffile.imwrite("b.tif", FILM, photometric="palette", colormap=falling)
    assert_array_equal(film(load("b.tif", **STEPS)), 255 - FILM)


def test_the_colour_table_of_imagej_is_only_for_display():
    falling = np.tile(257 * np.arange(255, -1, -1, dtype=np.uint16), (3, 1))
    tifffile.imwrite("a.tif", FILM, imagej=True, colormap=falling, metadata={"axes": "TYX"})
    assert_array_equal(film(data := load("a.tif", **STEPS)), FILM)
    assert said(data, "only for display")


@pytest.mark.parametrize("stored, black", [(FILM, 255), (DEEP, 65535)])
def test_white_is_zero(stored, black):
    tifffile.imwrite("a.tif", stored, photometric="miniswhite")
    assert_array_equal(film(data := load("a.tif", **STEPS)), black - stored)
    assert said(data, "stores white as 0")


@pytest.mark.parametrize("counts, white", [(DEEP, 4095), (FILM // 4, 63), (DEEP, 65535)])
def test_a_pgm_keeps_its_counts(counts, white):
    for number, frame in enumerate(counts):
        pixels = frame.astype(">u2" if white > 255 else "u1").tobytes()
        Path(f"f{number}.pgm").write_bytes(b"P5\n8 6\n%d\n" % white + pixels)
    assert_array_equal(film(load("f*.pgm", **STEPS)), counts)


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_a_video_keeps_its_counts(bits):
    counts = DEEP >> max(0, 12 - bits)
    with av.open("a.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25)
        stream.width, stream.height, stream.pix_fmt = 8, 6, f"gray{bits}le"
        for pixels in counts:
            frame = av.VideoFrame(8, 6, stream.pix_fmt)
            padded = np.zeros((6, frame.planes[0].line_size // 2), "<u2")
            padded[:, :8] = pixels
            frame.planes[0].update(padded.tobytes())
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    assert_array_equal(film(load("a.mkv", dx=1)), counts)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_any_frame_of_a_film_with_intra_refresh_can_be_sought(name, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_BYTES", 0)
    scene = np.random.default_rng(0).integers(0, 255, (48, 96), dtype=np.uint8)
    with av.open(name, "w") as file:
        stream = file.add_stream("libx264", rate=25, options={"x264-params": "intra-refresh=1:keyint=10:scenecut=0"})
        stream.width, stream.height, stream.pix_fmt = 96, 48, "yuv420p"
        for number in range(45):
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.roll(scene, number, 0), format="gray")))
        file.mux(stream.encode())
    with av.open(name) as file:
        decoded = np.array([frame.to_ndarray(format="gray") for frame in file.decode(video=0)])
    data = load(name, dx=1)
    for frames in (slice(10, 12), slice(21, 22), slice(44, 45), slice(3, None, 7)):
        assert_array_equal(film(data[:, frames]), decoded[frames])


def test_the_zeros_of_zarr_2_are_kept_with_a_note():
    zarr.create_array("a.zarr", data=FILM % 3, zarr_format=2, fill_value=0)
    assert_array_equal(film(data := load("a.zarr", axes="t,y,x", **STEPS)), FILM % 3)
    assert said(data, "missing=0")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("channels", [1, 2])
def test_ome_zarr_names_its_axes(version, channels):
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version)
    stack = np.stack([FILM, FILM // 2][:channels], 1)[:, :, None]
    datasets = []
    for level in (0, 1):
        group.create_array(str(level), data=stack[..., :: 1 + level, :: 1 + level].copy())
        scale = {"type": "scale", "scale": [1, 1, 1, 0.4 * (1 + level), 0.2 * (1 + level)]}
        datasets.append({"path": str(level), "coordinateTransformations": [scale]})
    axes = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    overall = [{"type": "scale", "scale": [0.5, 1, 1, 1, 1]}]
    description = {"multiscales": [{"axes": axes, "datasets": datasets, "coordinateTransformations": overall}]}
    group.attrs.update(description if version == 2 else {"ome": description})
    data = load("a.zarr", variable="channel1" if channels == 2 else None)
    assert_array_equal(film(data), FILM // channels)
    assert_allclose([data.dt, *data.grid.dx], [0.5, 0.2, 0.4])
    assert data.units == {"t": "s", "x": "µm", "y": "µm"}
    assert_allclose(load("a.zarr", variable="1channel0" if channels == 2 else "1").grid.dx, [0.4, 0.8])
