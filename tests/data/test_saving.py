import json
import shutil
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jaxspde.data import Ensemble, Store, atomic_write, lazy, npy, saved
from jaxspde.io import describe, load
from jaxspde.space import Dirichlet, Grid, Neumann

SAMPLES = Path(__file__).parent / "samples"
U = np.random.default_rng(0).normal(size=(3, 5, 8))
GRID = Grid(8, dx=0.1, origin=-1, boundary=(Dirichlet(2.0), "neumann"))
TIMES = [0, 0.1, 0.2, 0.45, 0.5]


def example():
    fields = {"v": U.astype(np.float32), "U": U, "f": U[0, 0]}
    return Ensemble.on_grid(fields, GRID, TIMES, inputs=["f"], units={"t": "s", "x": "µm", "v": "K"})


def assert_same(a, b):
    assert (a.grid, a.inputs, a.units, a.notes, list(a.fields)) == (b.grid, b.inputs, b.units, b.notes, list(b.fields))
    np.testing.assert_array_equal(a.times, b.times)
    for name, block in a.read().items():
        np.testing.assert_array_equal(block, b.read()[name], strict=True)


def open_store(signature="a"):
    return Store.open("runs", names=["u"], shape=U.shape, dtype=U.dtype, grid=GRID, times=TIMES, signature=signature)


def test_an_ensemble_loads_back_whole():
    example().save("data.npz")
    assert_same(load("data.npz"), example())
    np.testing.assert_array_equal(np.load("data.npz")["U"], U)
    assert "f (input)" in describe("data.npz")


def test_a_large_ensemble_is_written_in_chunks_and_comes_back_lazy(monkeypatch):
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 200)
    monkeypatch.setattr(saved, "SMALL_BYTES", 100)
    monkeypatch.setattr(npy, "SMALL_BYTES", 100)
    example().save("data.npz")
    assert isinstance(load("data.npz").fields["U"], lazy.LazyArray)
    assert_same(load("data.npz"), example())


def test_a_saved_ensemble_can_be_read_in_another_way_or_joined():
    example().save("a.npz")
    example().save("b.npz")
    one = load("a.npz", variable="U", boundary="open")
    assert list(one.fields) == ["u"] and one.grid == Grid(8, dx=0.1, origin=-1, boundary="open")
    both = load("?.npz")
    assert (both.realizations, both.grid, both.inputs) == (6, GRID, ("f",))


def test_xarray_round_trip():
    assert_same(load(example().to_xarray()), example())
    example().to_xarray().to_netcdf("data.nc")
    assert_same(load("data.nc"), example())


def test_a_window_cut_in_xarray_loses_the_walls():
    window = load(example().to_xarray().isel(x=slice(2, 7)))
    assert window.grid.boundary == Grid(5, dx=1, boundary="open").boundary


@pytest.mark.parametrize("name", ["ensemble_v1.npz", "store_v1"])
def test_files_of_format_1_still_open(name):
    data = load(SAMPLES / name)
    np.testing.assert_array_equal(data.read()["u"], np.arange(24).reshape(2, 3, 4))
    assert data.grid == Grid(4, dx=0.5, boundary=(Dirichlet(1.0), "neumann"))
    assert data.times.tolist() == [0, 0.25, 1] and data.inputs == ("f",)


@pytest.mark.parametrize("name", ["ensemble_v2.npz", "store_v2"])
def test_files_of_format_2_still_open(name):
    data = load(SAMPLES / name)
    np.testing.assert_array_equal(data.read()["v"], np.arange(24).reshape(2, 3, 4))
    assert data.grid == Grid(4, dx=0.5, boundary={"u": (Dirichlet("sin(t)"), "open"), "v": Neumann(2.0)})
    assert load(data.to_xarray()).grid == data.grid


@pytest.mark.parametrize(("boundary", "version"), [(Dirichlet(1.0), 1), (Dirichlet("t"), 2), ({"u": "neumann"}, 2)])
def test_only_walls_by_field_or_as_text_raise_the_format(boundary, version):
    data = Ensemble(U, dt=1, dx=1, boundary=boundary)
    data.save("data.npz")
    assert json.loads(np.load("data.npz")["ensemble.json"])["format"] == version
    assert_same(load("data.npz"), data)


def test_a_newer_format_is_refused_by_name():
    with zipfile.ZipFile("new.npz", "w") as archive:
        archive.writestr("ensemble.json", json.dumps({"kind": "jaxspde ensemble", "format": 4}))
    with pytest.raises(ValueError, match="format 4, newer"):
        load("new.npz")


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    Path("a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write("a.txt") as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a.txt", "old")]


@pytest.mark.parametrize("path, message", [("a.nc", "saved as .npz"), ("absent/a.npz", "does not exist")])
def test_a_bad_destination_is_refused(path, message):
    with pytest.raises(ValueError, match=message):
        example().save(path)


def test_a_store_resumes_from_its_last_commit():
    store = open_store()
    assert store.progress == (0, 0)
    store.write(0, 0, {"u": U[:2, :3]})
    store.commit(0, 3)
    store.write(0, 3, {"u": np.ones((2, 1, 8))})
    with pytest.raises(ValueError, match="unfinished"):
        load("runs")
    store = open_store()
    assert store.progress == (0, 3)
    np.testing.assert_array_equal(store.read(slice(0, 2), slice(2, 3))["u"], U[:2, 2:3])
    store.write(0, 3, {"u": U[:2, 3:]})
    store.write(2, 0, {"u": U[2:]})
    assert_same(store.finish(), Ensemble.on_grid(U, GRID, TIMES))
    np.testing.assert_array_equal(load("runs").to_xarray()["u"], U)


def test_a_store_guards_what_is_on_disk():
    with pytest.raises(ValueError, match="does not fit"):
        open_store().write(2, 0, {"u": U})
    with pytest.raises(ValueError, match="another simulation"):
        open_store("b")
    Path("runs/progress.json").unlink()
    with pytest.raises(ValueError, match="not written by jaxspde"):
        open_store()


def test_a_store_that_cannot_fit_is_not_begun(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100))
    with pytest.raises(ValueError, match="100 B free"):
        open_store()
    assert not list(Path().iterdir())


def test_a_store_in_the_working_folder_leaves_that_folder_in_place():
    before = Path.cwd().stat().st_ino
    store = Store.open(".", names=["u"], shape=U.shape, dtype=U.dtype, grid=GRID, times=TIMES, signature="a")
    store.write(0, 0, {"u": U})
    store.finish()
    assert Path.cwd().stat().st_ino == before
    np.testing.assert_array_equal(load(".").read()["u"], U)


def test_a_store_that_was_killed_while_it_was_laid_out_starts_again():
    open_store()
    Path("runs/0_u.npy").write_bytes(b"")
    Path("runs/ensemble.json").unlink()
    store = open_store()
    store.write(0, 0, {"u": U})
    np.testing.assert_array_equal(store.finish().read()["u"], U)
