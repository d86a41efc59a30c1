"""An ensemble keeps the readings and positions of the sensors that it was interpolated from."""

import copy
import json
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxspde import Ensemble, load
from jaxspde.data import lazy, npy, readings, saved
from jaxspde.preprocessing import mend, views

SAMPLES = Path(__file__).parent / "samples"
X = np.array([2.1, 0.0, 0.4, 1.0, 3.0, 1.3, 3.9])
TIMES = 0.1 * np.arange(12)
U = np.sin(X - TIMES[:, None] + np.arange(4)[:, None, None])
U[1, 3, 2] = np.nan
F = np.cos(X)


@pytest.fixture(scope="module")
def line():
    return Ensemble.from_points({"u": U, "f": F}, X, times=TIMES, inputs="f")


def assert_holds(data, u, positions=X[:, None], name="u"):
    assert_array_equal(data._readings.read()[name], u)
    assert_array_equal(data._readings.positions, positions, strict=True)
    assert list(data._readings.values) == list(data.fields)


def test_the_readings_are_kept_in_the_order_given_with_their_gaps_and_inputs(line):
    assert_holds(line, U)
    assert_array_equal(line._readings.read(slice(1, 3), slice(2, 4))["f"], np.broadcast_to(F, (2, 2, 7)))


def test_there_are_none_where_nothing_was_interpolated():
    assert Ensemble.from_points(U, np.arange(7.0)[::-1], dt=1)._readings is None
    assert Ensemble(U, dt=1, dx=1)._readings is None
    assert_holds(Ensemble.from_points(U, np.arange(7.0), dt=1, dx=0.5), U, np.arange(7.0)[:, None])


def test_scattered_sensors_and_integer_counts():
    places = np.random.default_rng(0).uniform(0, 3, (20, 2))
    counts = (100 * np.sin(places.sum(1) - TIMES[:, None]))[None].astype(np.int16)
    data = Ensemble.from_points(counts, places, dt=0.1)
    assert_holds(data, counts, places)
    assert data._readings.values["u"].dtype == np.float32


def test_indexing_and_splitting(line):
    assert_holds(line[[3, 0], 2::3], U[[3, 0], 2::3])
    assert_holds(line.split(0.25)[1], U[3:])
    assert_holds(line[1].split(0.25)[0], U[1:2, :9])


def test_they_are_leaves_of_the_pytree_and_the_positions_stay_concrete(line):
    def weighted(data):
        return (data._readings.values["f"][0, 0] * np.asarray(data._readings.positions)[:, 0]).sum()

    assert_allclose(jax.jit(weighted)(line), F @ X, rtol=1e-5)
    assert_allclose(jax.grad(weighted)(line)._readings.values["f"][0, 0], X, rtol=1e-6)
    assert_holds(jax.tree.map(lambda leaf: leaf, line), U)
    assert_holds(copy.deepcopy(line), U)
    assert_holds(pickle.loads(pickle.dumps(line)), U)
    assert jax.tree.structure(line) == jax.tree.structure(copy.deepcopy(line))


def test_an_ensemble_rebuilt_from_other_arrays_has_none(line):
    (arrays, grid, times), header = line.tree_flatten()
    assert line.tree_unflatten(header, (tuple(2 * array for array in arrays), grid, times))._readings is None


def test_saving_raises_the_format_and_xarray_holds_the_grid_alone(line):
    line.save("line.npz")
    assert json.loads(np.load("line.npz")["ensemble.json"])["format"] == 3
    assert_holds(load("line.npz"), U)
    assert_array_equal(load("line.npz").fields["u"], line.fields["u"])
    assert json.loads(line.to_xarray().attrs["jaxspde"])["format"] == 1


def test_a_file_of_format_3_still_opens():
    data = load(SAMPLES / "ensemble_v3.npz")
    x = np.array([[0.0], [1.0], [1.5], [4.0]])
    assert_holds(data, x.T + np.arange(6.0).reshape(2, 3, 1), x)
    assert data.times.tolist() == [0, 0.25, 1] and data.grid.shape == (5,)


def test_a_saved_ensemble_keeps_them_when_it_is_read_in_another_way_or_joined(line):
    line[:1].save("a.npz")
    line[1:].save("b.npz")
    assert_holds(load("?.npz"), U)
    assert_holds(load("b.npz", variable="T=u", dt=2.0), U[1:], name="T")
    rescaled = load("b.npz", dx=7.0)
    assert rescaled._readings is None and any("readings of the sensors were dropped" in n for n in rescaled.notes)
    line[:1]._with_readings(None).save("a.npz")
    assert load("?.npz")._readings is None and any("same sensors" in note for note in load("?.npz").notes)


@pytest.mark.parametrize(
    ("member", "array"),
    [
        ("readings/u.npy", U[:, 1:]),
        ("positions/0.npy", X),
        ("positions/0.npy", X[:, None] * np.nan),
        ("readings/f.npy", None),
    ],
)
def test_damaged_readings_are_refused(line, member, array):
    line.save("line.npz")
    with zipfile.ZipFile("line.npz") as good, zipfile.ZipFile("bad.npz", "w") as bad:
        for name in set(good.namelist()) - {member}:
            bad.writestr(name, good.read(name))
        if array is not None:
            with bad.open(member, "w") as file:
                np.save(file, array)
    with pytest.raises(ValueError, match=r"bad\.npz"):
        load("bad.npz")


def test_large_readings_stay_on_disk(monkeypatch):
    for module in (readings, saved, npy):
        monkeypatch.setattr(module, "SMALL_BYTES", 500)
    np.save("u.npy", U)
    data = Ensemble.from_points(np.load("u.npy", mmap_mode="r"), X, times=TIMES)
    data.save("line.npz")
    for each in (data, load("line.npz")):
        assert isinstance(each[1:]._readings.values["u"], lazy.LazyArray)
        assert_holds(each[1:], U[1:])


def test_a_table_of_uneven_sensors():
    rows = [(t, x, np.sin(x - t)) for t in TIMES for x in np.sort(X)]
    np.savetxt("rod.csv", rows, delimiter=",", header="t,x,u", comments="")
    assert_holds(load("rod.csv"), np.sin(np.sort(X) - TIMES[:, None])[None], np.sort(X)[:, None])


def test_a_stretched_grid_whose_periodic_axis_repeats_its_first_node():
    x, y = np.sort(X), np.linspace(0, 2 * np.pi, 9)
    u = np.sin(x[:, None] + y - TIMES[:, None, None])
    np.savez("plate.npz", u=u, t=TIMES, x=x, y=y)
    data = load("plate.npz", axes="t,x,y", boundary=["open", "periodic"], endpoint=(False, True))
    data.save("saved.npz")
    for each in (data, load("saved.npz")):
        places = each._readings.positions
        assert places.shape == (7 * 8, 2)
        assert_allclose(each._readings.read()["u"][0], np.sin(places.sum(1) - TIMES[:, None]), atol=1e-12)


def test_mending_leaves_repeated_frames_out_of_the_readings_too():
    u = U[2:, [0, 1, 2, 2, 3, 4, 5, 6]]
    u[0, 6] = u[0, 5]
    only_repeats = dict.fromkeys(("outliers", "saturation", "uneven_light", "flicker", "bleaching"), False)
    data = mend(Ensemble.from_points(u, X, dt=0.1), {**only_repeats, "repeats": True}).data
    u[0, 6] = np.nan
    assert_holds(data, np.delete(u, 3, axis=1))


def test_a_gain_is_divided_out_of_the_readings_too(line):
    gain = np.linspace(1, 2, 12)[None, :, None]
    assert_holds(views.divided(line, "u", gain), U / gain)
