"""NetCDF, Zarr and xarray by the CF conventions; HDF5's links; MATLAB's classes; the calibrations of TIFF."""

import struct
from contextlib import contextmanager
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde.io import load, loading

FILM = np.random.default_rng(0).integers(10, 240, (6, 5, 8), dtype=np.uint16)
U = FILM[:, 0].astype(float)
CUT_SHORT = np.r_[U[:4], np.nan * U[4:]]
STEPS = {"dt": 1, "dx": 1}
DIMS = ("time", "x")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def first(data):
    return data.read()["u"][0]


def said(data, words):
    return any(words in note for note in data.notes)


@contextmanager
def netcdf(form="NETCDF4"):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("time", 6)
        file.createDimension("x", 8)
        yield file


def variable(group, name, dims, values, dtype="f8", **attrs):
    stored = group.createVariable(name, dtype, dims, fill_value=attrs.pop("fill", None))
    stored.setncatts(attrs)
    stored.set_auto_maskandscale(False)
    stored[: len(values)] = values


@given(
    st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]),
    st.sampled_from([None, 0.01, -2.0]),
    st.sampled_from([None, 273.15]),
    st.sampled_from([None, -1, int(U[0, 0])]),
    st.sampled_from([{}, {"valid_range": np.int16([50, 200])}, {"valid_min": np.int16(50)}]),
    st.booleans(),
)
def test_packed_values_are_what_the_netcdf_library_gives(form, scale, offset, fill, valid, through_xarray):
    packing = {key: value for key, value in {"scale_factor": scale, "add_offset": offset}.items() if value}
    with netcdf(form) as file:
        variable(file, "u", DIMS, U[:4], "i2", fill=fill, **packing, **valid)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["u"][:].astype(float).filled(np.nan)
    data = load(xr.load_dataset("a.nc") if through_xarray else "a.nc", **STEPS)
    assert_allclose(first(data), expected, rtol=1e-6)
    assert through_xarray or said(data, "count as missing")


@pytest.mark.parametrize("through_xarray", [False, True])
def test_unsigned_bytes_of_a_classic_file(through_xarray):
    with netcdf("NETCDF3_CLASSIC") as file:
        file.setncattr("mode", "forced")
        variable(file, "u", DIMS, U.astype("u1").view("i1"), "i1", _Unsigned="true", valid_max=np.int8(200 - 256))
    data = load(xr.load_dataset("a.nc") if through_xarray else "a.nc", **STEPS)
    assert_array_equal(first(data), np.where(U > 200, np.nan, U))
    assert said(data, f"{(U > 200).sum()} values lie outside the file's valid range, -inf to 200")


@pytest.mark.parametrize("unit", ["months", "years"])
def test_months_and_years_stay_even(unit):
    with netcdf() as file:
        variable(file, "time", ("time",), np.arange(6), units=f"{unit} since 2000-01-01")
        variable(file, "u", DIMS, U)
    data = load("a.nc", dx=1)
    assert (data.times.tolist(), data.units["t"]) == (list(range(6)), unit)


def test_frames_whose_time_was_never_written_are_dropped():
    with netcdf() as file:
        variable(file, "time", ("time",), np.arange(4) / 2, units="hours since 2000-01-01")
        variable(file, "u", DIMS, U[:4])
    data = load("a.nc", dx=1)
    assert_array_equal(first(data), U[:4])
    assert (data.dt, data.units["t"]) == (0.5, "hours") and said(data, "2 of the 6 frames")


@pytest.mark.parametrize("course", [1 / np.arange(1, 7), np.arange(6.0), np.arange(6.0) ** 2])
def test_a_measurement_is_no_coordinate(course):
    xr.Dataset({"u": (DIMS, U), "energy": ("time", course), "depth": ("x", -np.arange(8.0))}).to_netcdf("a.nc")
    assert_array_equal(first(load("a.nc", **STEPS)), U)
    with pytest.raises(ValueError, match="--dt"):
        load("a.nc", dx=1)


def test_a_falling_vector_beside_a_bare_array_is_not_the_time():
    np.savez("a.npz", u=U, energy=1 / np.arange(1, 7))
    assert_array_equal(first(load("a.npz", axes="t,x", **STEPS)), U)


def test_bounds_and_auxiliary_coordinates_are_no_fields():
    with netcdf() as file:
        file.createDimension("ends", 2)
        variable(file, "time", ("time",), np.arange(6), bounds="time_bnds")
        variable(file, "time_bnds", ("time", "ends"), np.ones((6, 2)))
        variable(file, "range", ("x",), np.arange(8) / 4)
        variable(file, "u", DIMS, U, coordinates="range")
    assert load("a.nc").grid.dx == (0.25,)


def test_a_dimension_belongs_to_the_nearest_group():
    with netcdf() as file:
        variable(file, "time", ("time",), np.arange(6) / 2)
        variable(file, "x", ("x",), np.arange(8))
        for name, step in (("coarse", None), ("fine", 0.25), ("bare", 0)):
            group = file.createGroup(name)
            if step is not None:
                group.createDimension("x", 8)
            if step:
                variable(group, "x", ("x",), step * np.arange(8))
            variable(group, "u", DIMS, U)
    for name, step in (("coarse", 1), ("fine", 0.25)):
        data = load("a.nc", variable=f"{name}/u")
        assert (data.dt, data.grid.dx) == (0.5, (step,))
    with pytest.raises(ValueError, match="--dx"):
        load("a.nc", variable="bare/u")


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_computed_array_outlives_its_valid_range(is_lazy):
    xr.Dataset({"c": (DIMS, U, {"valid_range": [0.0, 255.0]})}).to_netcdf("a.nc")
    with xr.open_dataset("a.nc", chunks={} if is_lazy else None) as dataset, xr.set_options(keep_attrs=True):
        assert_allclose(first(load(dataset["c"] - dataset["c"].mean("time"), **STEPS)), U - U.mean(0))
        changed = dataset["c"].copy(data=U - 200)
        assert_allclose(first(load(changed, **STEPS)), U - 200)
        flagged = load(dataset["c"].copy(data=np.nan_to_num(CUT_SHORT, nan=300)), **STEPS)
        assert_array_equal(first(flagged), CUT_SHORT)


@pytest.mark.parametrize("west", [172, 352, -8])
@pytest.mark.parametrize("seam", [180, 360])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_longitudes_cross_either_seam(west, seam, is_sorted):
    longitudes = (west + 2.0 * np.arange(8) - seam) % 360 + seam - 360
    array = xr.DataArray(U, {"lon": longitudes}, ("time", "lon"))
    data = load(array.sortby("lon") if is_sorted else array, dt=1)
    assert_array_equal(first(data), U)
    assert data.grid.dx == (2,) and data.grid.origin[0] % 360 == west % 360


def test_a_tree_asks_for_one_of_its_datasets():
    with pytest.raises(TypeError, match="to_dataset"):
        load(xr.DataTree.from_dict({"run": xr.Dataset({"u": (DIMS, U)})}))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype, fill", [("u2", 0), ("f4", 0), ("i2", -1), ("f4", -1), ("f8", np.nan)])
def test_a_zarr_fill_value_is_missing_unless_it_is_zero(version, dtype, fill):
    array = zarr.create_array("a.zarr", shape=U.shape, chunks=(2, 8), dtype=dtype, fill_value=fill, zarr_format=version)
    array[:4] = U[:4] % 3
    expected = CUT_SHORT % 3 if fill else np.nan_to_num(CUT_SHORT % 3)
    assert_array_equal(first(load("a.zarr", axes="t,x", **STEPS)), expected)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", [{"_FillValue": -5.0}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -5}])
def test_zarr_as_xarray_writes_it(version, encoding):
    xr.Dataset({"u": (DIMS, CUT_SHORT % 3)}).to_zarr("a.zarr", zarr_format=version, encoding={"u": encoding})
    assert_array_equal(first(load("a.zarr", **STEPS)), CUT_SHORT % 3)


def test_hdf5_links_lead_to_one_array_or_are_named(monkeypatch):
    Path("run").mkdir()
    with h5py.File("run/part.h5", "w") as file:
        file["u"] = U
    with h5py.File("run/a.h5", "w") as file:
        file.update(raw=h5py.ExternalLink("part.h5", "/"), alias=h5py.SoftLink("/raw/u"), loop=h5py.SoftLink("/"))
    for options in ({}, {"variable": "raw/u"}, {"variable": "alias"}):
        assert_array_equal(first(load("run/a.h5", axes="t,x", **STEPS, **options)), U)
    assert load("run/*.h5", axes="t,x", **STEPS).realizations == 1
    Path("run/part.h5").unlink()
    with pytest.raises(ValueError, match=r"link to / in part.h5, which is absent"):
        load("run/a.h5", axes="t,x", **STEPS)


@pytest.mark.parametrize("fill", [None, -1])
def test_a_virtual_dataset_never_invents_values(fill):
    layout = h5py.VirtualLayout(U.shape, "f8")
    for start in (0, 2):
        with h5py.File(f"part{start}.h5", "w") as file:
            layout[start : start + 2] = h5py.VirtualSource(file.create_dataset("u", data=U[start : start + 2]))
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("u", layout, fill)
    data = load("a.h5", axes="t,x", **STEPS)
    assert_array_equal(first(data), CUT_SHORT)
    assert said(data, "16 values")
    Path("part2.h5").unlink()
    with pytest.raises(ValueError, match=r"part2.h5, which is absent"):
        load("a.h5", axes="t,x", **STEPS)


def test_unwritten_chunks_that_read_as_zero_are_counted():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", U.shape, "f8", chunks=(1, 8))[:4] = U[:4]
    assert said(load("a.h5", axes="t,x", **STEPS), "2 of the 6 chunks of 'u' were never written")
    assert_array_equal(first(load("a.h5", axes="t,x", missing=0, **STEPS)), CUT_SHORT)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_matlab_string_is_passed_over():
    scipy.io.savemat("a.mat", {"u": U, "title": "rod"})
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
    parts = [element(6, struct.pack("<II", 17, 0)), *(element(1, text) for text in (b"label", b"MCOS", b"string"))]
    with open("a.mat", "ab") as file:
        file.write(element(14, b"".join(parts) + element(14, handle + element(6, bytes(4)))))
    assert_array_equal(first(load("a.mat", axes="t,x", **STEPS)), U)


@pytest.mark.parametrize("text", [b"MATLAB 7.3 MAT-file", b"MATLAB 5.0 MAT-file", b"Written by a solver"])
def test_matlab_v73_is_told_by_its_version_bytes(text):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name, kind, array in (("u", "double", U.T), ("title", "char", FILM[0]), ("label", "string", FILM[1])):
            file.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)
    with open("a.mat", "r+b") as file:
        file.write(text.ljust(124) + b"\0\2IM")
    assert_array_equal(first(load("a.mat", axes="t,x", **STEPS)), U)


def write_hdf5(path, psi):
    with h5py.File(path, "w") as file:
        file["psi"] = psi


COMPLEX_WRITERS = {
    "a.npy": np.save,
    "a.mat": lambda path, psi: scipy.io.savemat(path, {"psi": psi}),
    "a.h5": write_hdf5,
    "a.nc": lambda path, psi: xr.Dataset({"psi": (DIMS, psi)}).to_netcdf(path, auto_complex=True),
    "a.zarr": lambda path, psi: zarr.create_array(path, data=psi),
}


@pytest.mark.parametrize("name", COMPLEX_WRITERS)
@pytest.mark.parametrize("small", [0, 10**6])
def test_a_complex_field_is_two(name, small, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_BYTES", small)
    COMPLEX_WRITERS[name](name, U + 1j * U[::-1])
    fields = load(name, axes="t,x", **STEPS).read()
    assert list(fields) == ["u", "v"]
    assert_array_equal([fields["u"][0], fields["v"][0]], [U, U[::-1]])


def imagej(film=FILM, resolution=(5, 2), **metadata):
    metadata = {"axes": "TYX", "finterval": 2, "unit": "um"} | metadata
    tifffile.imwrite("a.tif", film, imagej=True, resolution=resolution, metadata=metadata)
    return "a.tif"


def test_imagej_units_and_pixel_sizes_follow_the_axes():
    data = load(imagej(unit="\\u00B5m", tunit="min"))
    assert (data.dt, data.grid.dx, data.units) == (2, (0.2, 0.5), {"t": "min", "x": "µm", "y": "µm"})
    assert load("a.tif", axes="t,x,y").grid.dx == (0.5, 0.2)
    with pytest.raises(ValueError, match="--dx"):
        load(imagej(unit="pixel"))


@pytest.mark.parametrize("metadata, step", [({}, 1), ({"spacing": 0.7}, 0.7)])
def test_imagej_leaves_out_a_z_step_of_one(metadata, step):
    assert load(imagej(np.stack([FILM] * 3), axes="TZYX", **metadata)).grid.dx == (0.2, 0.5, step)


@pytest.mark.parametrize(
    "curve, values",
    [({"cf": 0, "c0": -32768.0, "c1": 1.0}, FILM - 32768.0), ({"cf": 5, "c0": 3.0, "c1": 0.5}, 3 * FILM**0.5)],
)
def test_imagej_calibrates_values(curve, values):
    data = load(imagej(vunit="K", **curve), axes="t,x,y")
    assert_allclose(first(data), values)
    assert data.units["u"] == "K"


@pytest.mark.parametrize(
    "clock", [{"TimeIncrement": 40, "TimeIncrementUnit": "ms"}, {"Plane": {"DeltaT": [0, 40, 80, 120, 160, 200]}}]
)
def test_ome_steps(clock):
    metadata = {"axes": "TYX", "PhysicalSizeX": 200, "PhysicalSizeY": 400} | clock
    tifffile.imwrite("a.ome.tif", FILM, metadata=metadata | {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"})
    data = load("a.ome.tif")
    assert (data.dt, data.grid.dx, data.units["x"]) == (40, (200, 400), "nm")


@pytest.mark.parametrize("names", [["a.tif"], [f"{n}.tif" for n in range(6)]])
def test_the_no_data_tag(names):
    for name, part in zip(names, np.split(FILM % 7, len(names)), strict=True):
        tifffile.imwrite(name, part.squeeze(), extratags=[(42113, "s", 0, "0", True)])
    data = load("*.tif", axes="t,x,y", **STEPS)
    assert_array_equal(first(data), np.where(FILM % 7, FILM % 7, np.nan))
    assert said(data, f"{(FILM % 7 == 0).sum()} values equal the fill value 0")
