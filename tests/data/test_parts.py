"""Cropping and binning."""

import errno
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde import Dirichlet, Ensemble, load
from jaxspde.data import atomic_write, binning
from jaxspde.data.lazy import LazyArray

U = np.random.default_rng(0).normal(size=(2, 12, 9, 8))
U[np.random.default_rng(1).random(U.shape) < 0.3] = np.nan
TIMES = np.cumsum(np.random.default_rng(2).uniform(0.1, 1, 12))
PLACES = np.array([0, 1, 2.5, 3.5, 5, 6, 8.5])


def on_disk(array, reads):
    def read(index):
        reads.append(array[index].size)
        return array[index]

    return LazyArray(array.shape, array.dtype, read)


def kinds(data):
    return [" ".join(end._kind for end in ends) for ends in data.grid.boundary]


def rod():
    return Ensemble.from_points(np.sin(PLACES / 3 - TIMES[:, None])[None], PLACES[:, None], times=TIMES)


@given(st.integers(0, 11), st.integers(0, 11), st.integers(0, 7), st.integers(1, 8))
def test_a_crop_has_both_its_ends_and_reads_nothing(first, last, left, width):
    (first, last), right, reads = sorted((first, last)), min(left + width, 8), []
    data = Ensemble(on_disk(U, reads), dt=0.1, dx=(0.3, 1), origin=(-0.9, 0))
    part = data.crop(t=(first / 10, last / 10), x=((3 * left - 9) / 10, (3 * right - 9) / 10), y=(2.5, None))
    assert not reads
    assert_array_equal(part.read()["u"], U[:, first : last + 1, left : right + 1, 3:])
    assert_allclose(part.times, data.times[first : last + 1])
    assert_allclose(part.grid.x, data.grid.x[left : right + 1], atol=1e-12)


@given(st.integers(1, 12), st.integers(1, 4), st.integers(1, 4), st.slices(12), st.slices(9))
def test_bins_are_the_means_of_what_is_known(t, x, y, frames, nodes):
    reads = []
    coarse = Ensemble(on_disk(U, reads), times=TIMES, dx=2, origin=1).bin(t=t, x=x, y=y)
    assert not reads
    blocks = U[:, : 12 // t * t, : 9 // x * x, : 8 // y * y].reshape(2, 12 // t, t, 9 // x, x, 8 // y, y)
    with warnings.catch_warnings(action="ignore"):
        wanted = np.nanmean(blocks, (2, 4, 6))
    assert_allclose(coarse.fields["u"][:, frames, nodes], wanted[:, frames, nodes])
    assert_allclose(coarse.times, TIMES[: 12 // t * t].reshape(-1, t).mean(1))
    assert coarse.grid.origin == (x, y) and coarse.grid.dx == (2 * x, 2 * y)
    assert any("did not fill a bin" in note for note in coarse.notes) == bool(12 % t or 9 % x or 8 % y)


def test_large_bins_are_read_in_pieces(monkeypatch):
    monkeypatch.setattr(binning, "CHUNK_BYTES", 8 * 4 * 72)
    reads = []
    Ensemble(on_disk(U, reads), dt=1, dx=1).bin(t=2, y=4).read()
    assert max(reads) == 4 * 72 and sum(reads) == U.size


def test_integer_pixels_do_not_overflow():
    assert_array_equal(Ensemble(np.full((1, 4, 8), 250, "u1"), dt=1, dx=1).bin(t=2, x=4).read()["u"], 250)


def test_a_boundary_holds_only_where_the_data_still_ends_there():
    data = Ensemble(U, dt=1, dx=1, boundary=[("neumann", Dirichlet(1.0)), "periodic"], endpoint=False)
    assert kinds(data.crop(t=(2, 5), x=(-5, 50))) == kinds(data.bin(t=2, y=2)) == kinds(data)
    assert kinds(data.crop(x=(2, None), y=(None, 5))) == ["open dirichlet", "open open"]
    assert kinds(data.bin(x=3, y=3)) == ["open open", "open open"]
    assert data.bin(y=4).grid.length[1] == data.grid.length[1]


def test_sensors_keep_their_readings():
    data = rod()
    part = data.crop(t=(TIMES[2], None), x=(1, 6)).bin(t=2)
    assert_array_equal(part._readings.positions[:, 0], PLACES[1:6])
    assert_allclose(part._readings.read()["u"][0], data._readings.read()["u"][0, 2:, 1:6].reshape(5, 2, 5).mean(1))
    assert data.bin(x=2)._readings is None and "readings were dropped" in data.bin(x=2).notes[-1]
    with pytest.raises(ValueError, match="holds 3 of the 7 sensors"):
        data.crop(x=(0, 3))


def test_scattered_sensors_are_cropped_where_they_stand():
    places = np.random.default_rng(0).uniform(size=(40, 2))
    values = np.sin(places.sum(1) - TIMES[:, None])[None]
    part = Ensemble.from_points(values, places, times=TIMES).crop(y=(0.3, None))
    assert_array_equal(part._readings.positions, places[places[:, 1] >= 0.3])
    assert_array_equal(part._readings.read()["u"], values[..., places[:, 1] >= 0.3])


def test_a_part_is_saved_and_reopened_whole():
    walls = {"u": "neumann", "v": Dirichlet(2.0)}
    plane = Ensemble({"u": U, "v": -U, "f": U[0, 0]}, inputs="f", dt=1, dx=1, boundary=walls, units={"x": "mm"})
    for part in (plane.crop(x=(2, None)).bin(t=3), rod().crop(x=(1, None)).bin(t=2)):
        part.save("part.npz")
        again = load("part.npz")
        assert jax.tree.structure(again) == jax.tree.structure(part)
        jax.tree.map(assert_array_equal, again, part)


def test_a_range_of_dates():
    days = np.datetime64("2024-01-25") + np.arange(12)
    part = Ensemble(U, times=days, dx=1).crop(t=("2024-01-31", np.datetime64("2024-02-02")))
    assert_array_equal(part.to_xarray()["t"], days[6:9])


def test_traced_values_are_cropped_and_binned():
    def part(u):
        return Ensemble(u, dt=1, dx=1).crop(t=(2, 9)).bin(t=2, y=4).fields["u"]

    assert_allclose(jax.jit(part)(U), part(U), atol=1e-6)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda data: data.bin(t=2))(Ensemble(U, dt=1, dx=1))


@pytest.mark.parametrize(
    "verb, arguments, message",
    [
        ("crop", {"t": (20, 30)}, "run from 0 to 11"),
        ("crop", {"x": (3, 3)}, "at least 2"),
        ("crop", {"x": (5, 1)}, "lower end first"),
        ("crop", {"x": 5}, "is a pair"),
        ("crop", {"t": ("2024-01-01", None)}, "are numbers"),
        ("crop", {"z": (0, 1)}, "no axis z"),
        ("bin", {"t": 0}, "1 to 12"),
        ("bin", {"y": 5}, "1 to 4"),
        ("bin", {"x": 1.5}, "whole number"),
        ("bin", {"z": 2}, "no axis z"),
    ],
)
def test_bad_arguments_are_named(verb, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(Ensemble(U, dt=1, dx=1), verb)(**arguments)


def test_a_failed_write_names_its_file():
    with pytest.raises(OSError, match=r"No space left: 'result\.json'"), atomic_write("result.json"):
        raise OSError(errno.ENOSPC, "No space left")
