import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxspde.data import Ensemble, fields, lazy
from jaxspde.space import Grid

U = np.random.default_rng(0).normal(size=(3, 7, 10))
STEPS = {"dt": 0.1, "dx": 0.5}


class Counted:
    """The least that a lazy array has to be."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.values_read = array, array.shape, array.dtype, 0

    def __getitem__(self, index):
        assert len(index) == 2
        self.values_read += self.array[index].size
        return self.array[index]


@pytest.fixture(params=["at once", "lazily"])
def either_way(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(fields, "SMALL_BYTES", 0)


def test_an_array_is_kept_as_it_is_and_read_as_a_view():
    data = Ensemble(U, **STEPS)
    block = data.read(slice(1, 3), slice(2, 5))["u"]
    assert data.fields["u"] is U
    assert np.shares_memory(block, U) and block.dtype == np.float64
    np.testing.assert_array_equal(block, U[1:3, 2:5])
    assert (data.realizations, data.frames, data.dt, data.grid.dx) == (3, 7, 0.1, (0.5,))
    assert data.grid.periodic == (False,)


def test_a_float64_jax_array_is_read_in_float64_while_jax_is_in_float32():
    with jax.enable_x64(True):
        u = jnp.asarray(U)
    np.testing.assert_array_equal(Ensemble(u, **STEPS).read()["u"], U)


def test_it_can_be_built_and_passed_under_jit_grad_and_vmap():
    def energy(u, dt):
        data = Ensemble({"v": u, "f": jnp.ones(10)}, dt=dt, dx=0.5, boundary="periodic", inputs="f")
        return jnp.sum(data.fields["v"] ** 2 * data.fields["f"]) * data.dt

    by_u, by_dt = jax.jit(jax.grad(energy, (0, 1)))(U, 0.1)
    np.testing.assert_allclose(by_u, 0.2 * U, rtol=1e-5)
    np.testing.assert_allclose(by_dt, np.sum(U**2), rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(energy, (None, 0))(U, jnp.array([1.0, 2.0])) / np.sum(U**2), [1, 2], rtol=1e-5)
    back = jax.jit(lambda data: data)(Ensemble({"v": U, "a": U}, **STEPS))
    assert list(back.fields) == ["v", "a"] and back.times.dtype == np.float64


def test_runs_of_unequal_length_are_padded(either_way):
    data = Ensemble([U[0], U[1, :4], U[2, :2]], **STEPS)
    expected = U.copy()
    expected[1, 4:] = expected[2, 2:] = np.nan
    np.testing.assert_array_equal(data.read()["u"], expected)
    np.testing.assert_array_equal(data.read(slice(0, 3, 2), slice(3, 7, 2))["u"], expected[::2, 3::2])
    assert "2 to 7 frames" in data.notes[0]


def test_masks_become_nan_and_leave_the_array_alone(either_way):
    pixels = np.arange(210, dtype=np.uint8).reshape(3, 7, 10)
    dead = np.arange(10) == 4
    data = Ensemble(np.ma.masked_greater(pixels, 200), mask=dead, **STEPS)
    block = data.read()["u"]
    assert block.dtype == np.float32
    np.testing.assert_array_equal(block, np.where(dead | (pixels > 200), np.nan, pixels))


@pytest.mark.parametrize("dtype, expected", [("u2", "f4"), ("?", "f4"), ("f2", "f4"), ("i4", "f8"), (">f8", "f8")])
def test_any_real_type_is_read_without_loss(dtype, expected):
    u = (1000 * abs(U)).astype(dtype)
    block = Ensemble(u, **STEPS).read()["u"]
    assert block.dtype == expected
    np.testing.assert_array_equal(block, u)


@pytest.mark.parametrize("wrap", [np.asarray, Counted])
def test_only_a_negligible_imaginary_part_is_dropped(wrap):
    np.testing.assert_array_equal(Ensemble(wrap(U + 1e-6j), **STEPS).read()["u"], U)
    with pytest.raises(ValueError, match="imaginary part"):
        Ensemble(wrap(U + 1e-3j), **STEPS)


def test_lazy_arrays_are_read_only_where_asked():
    source = Counted(U)
    data = Ensemble({"u": source, "f": Counted(U[0])}, inputs=["f"], mask=np.zeros(10, bool), **STEPS)
    assert source.values_read == 0 and "lazy" in repr(data)
    block = data.read(slice(1, 3), slice(0, 2))
    assert source.values_read == 40
    np.testing.assert_array_equal(block["f"], [U[0, :2]] * 2)


def test_a_copy_on_write_memmap_keeps_its_edits():
    np.save("u.npy", U)
    edited = np.load("u.npy", mmap_mode="c")
    edited[0, 0, 0] = 7
    data = Ensemble(edited, **STEPS)
    assert [data.read()["u"][0, 0, 0] for _ in range(2)] == [7, 7]


def test_uneven_times_and_dates():
    assert Ensemble(U, times=[0, 1, 2, 3, 5, 6, 9], dx=1).dt == 1
    dated = Ensemble(U, times=np.datetime64("2024-02-28") + np.arange(7), dx=1)
    assert (dated.dt, dated.units) == (86400, {"t": "seconds"})
    assert dated.to_xarray()["t"].values[2] == np.datetime64("2024-03-01")


@pytest.mark.parametrize(
    "u, options, message",
    [
        (U[0], STEPS, r"u\[None\]"),
        (U, {"dx": 1}, "time step is missing"),
        (U, {"dt": 1}, "distance between nodes is missing"),
        (U, {"dt": 0, "dx": 1}, "dt must be positive"),
        (U, {"dt": np.nan, "dx": 1}, "dt must be positive"),
        (U, {"dt": 1, "dx": -1}, "dx must be a positive"),
        (U, {"dt": 1, "dx": (1, 1)}, r"u\[None\]"),
        (U, {"dt": 1, "dx": np.arange(10.0) ** 2}, "uneven spacing"),
        (U, {"times": range(7), **STEPS}, "not both"),
        (U, {"times": range(10), "dx": 1}, "7 frames"),
        (U, {"times": [0, 1, 2, 2, 3, 4, 5], "dx": 1}, "frame 3"),
        (U[:0], STEPS, "empty"),
        ({"u": U, "v": U[0]}, STEPS, "share one shape"),
        ({"u": U}, {"inputs": ["f"], **STEPS}, "inputs= names"),
        ({"u": U}, {"inputs": ["u"], **STEPS}, "no field to find"),
        ({"x": U}, STEPS, "cannot name a field"),
        ([U[0], U[1, :, :5]], STEPS, "Run 1"),
        (U, {"mask": np.zeros(7, bool), **STEPS}, "does not broadcast"),
        (U, {"units": {"y": "m"}, **STEPS}, "units= names"),
        (U, {"endpoint": True, **STEPS}, "Only a periodic axis"),
        (np.broadcast_to(0.0, (1, 10**9, 4)), STEPS, "past the limits"),
    ],
)
def test_bad_values_are_refused_with_the_cause(u, options, message):
    with pytest.raises(ValueError, match=message):
        Ensemble(u, **options)


@pytest.mark.parametrize("u, message", [("run.mat", "load"), (U.astype(str), "not numbers"), (None, "not numbers")])
def test_wrong_types_are_refused(u, message):
    with pytest.raises(TypeError, match=message):
        Ensemble(u, **STEPS)


def kept_nodes(profile, x, **options):
    u = profile(x, np.linspace(0, 1, 9)[:, None])[None]
    return Ensemble(u, dt=0.1, dx=x[1] - x[0], boundary="periodic", **options).grid.shape[0]


PROFILES = {
    "travelling": lambda x, t: np.sin(x - t),
    "standing, even": lambda x, t: np.cos(x) * np.exp(-t),
    "standing, odd": lambda x, t: np.sin(x) * np.exp(-t),
    "float32, with an offset": lambda x, t: (300 + np.sin(x - t)).astype(np.float32),
}


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
def test_a_repeated_end_point_is_dropped_and_no_other(profile):
    nodes = np.linspace(0, 2 * np.pi, 65)
    assert kept_nodes(profile, nodes) == 64
    assert kept_nodes(profile, nodes[:-1]) == 64
    assert kept_nodes(profile, nodes[:-1] + nodes[1] / 2) == 64
    assert kept_nodes(profile, nodes, endpoint=False) == 65


@pytest.mark.parametrize("pulse", [lambda x, t: np.cosh(x - t) ** -2, lambda x, t: np.maximum(0, 4 - (x - t) ** 2)])
def test_a_pulse_on_a_flat_background_keeps_its_nodes(pulse):
    x = np.linspace(-20, 20, 128, endpoint=False)
    assert kept_nodes(pulse, x) == 128
    assert kept_nodes(pulse, x, endpoint=True) == 127


def test_a_repeat_in_noise_is_found_on_its_own_axis_only():
    u = np.random.default_rng(1).normal(size=(2, 5, 8, 9))
    u[..., -1] = u[..., 0]
    data = Ensemble(Counted(u), dt=1, dx=0.5, boundary="periodic")
    assert data.grid.length == (4, 4) and "axis y" in data.notes[0]
    np.testing.assert_array_equal(data.read()["u"], u[..., :-1])
    assert Ensemble.on_grid(u, Grid((8, 9), dx=0.5), range(5)).grid.shape == (8, 9)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3), st.data())
def test_lazy_views_index_like_numpy(order, flips, data):
    window = tuple(slice(None, None, step) for step in flips)
    view, expected = lazy.windowed(lazy.rearranged(lazy.as_lazy(U), order), window), U.transpose(order)[window]
    key = tuple(data.draw(st.slices(size) | st.integers(-size, size - 1)) for size in expected.shape)
    np.testing.assert_array_equal(view[key], expected[key], strict=True)


def test_lists_of_masked_frames_keep_their_masks():
    frames = [[np.ma.masked_less(frame, 0) for frame in run] for run in U]
    np.testing.assert_array_equal(Ensemble(frames, **STEPS).read()["u"], np.where(U < 0, np.nan, U))
    frames[0][0] = [1.0] * 9 + [np.ma.masked]
    np.testing.assert_array_equal(Ensemble(frames, **STEPS).read()["u"][0, 0], [1] * 9 + [np.nan])


def test_arrays_that_share_a_file_position_can_be_read_from_threads():
    class Seeking(Counted):
        def __getitem__(self, index):
            Seeking.position = self, index
            time.sleep(0.002)
            source, index = Seeking.position
            return source.array[index]

    data = Ensemble({"u": Seeking(U), "v": Seeking(-U)}, **STEPS)
    with ThreadPoolExecutor(7) as pool:
        blocks = list(pool.map(lambda frame: data.read(frames=slice(frame, frame + 1)), range(7)))
    np.testing.assert_array_equal(np.concatenate([block["u"] - block["v"] for block in blocks], 1), 2 * U)


@pytest.mark.parametrize("wrap", [np.asarray, Counted])
@given(st.slices(3) | st.lists(st.integers(-3, 2), min_size=1, max_size=4), st.slices(7))
def test_a_part_holds_what_numpy_would_pick(wrap, runs, frames):
    times, dead = np.arange(7.0) ** 2, np.arange(10) == 4
    options = {"inputs": "f", "mask": dead, "units": {"t": "s"}, "boundary": "neumann"}
    data = Ensemble({"u": wrap(U), "f": U[0]}, times=times, dx=1, **options)
    expected = np.where(dead, np.nan, U)[runs][:, frames]
    if not expected.size or (frames.step or 1) < 0:
        with pytest.raises(ValueError, match=r"at least one|backwards"):
            data[runs, frames]
        return
    part = data[runs, frames]
    np.testing.assert_array_equal(part.read()["u"], expected)
    np.testing.assert_array_equal(part.times, times[frames])
    assert (part.grid, part.inputs, part.units) == (data.grid, ("f",), {"t": "s"})


@pytest.mark.parametrize("share, runs, frames", [(1 / 3, (2, 1), (7, 7)), (0.3, (3, 3), (5, 2))])
def test_a_split_is_by_runs_or_else_by_frames_and_reads_nothing(share, runs, frames):
    source = Counted(U)
    train, test = Ensemble(source, **STEPS).split(share)
    assert ((train.realizations, test.realizations), (train.frames, test.frames)) == (runs, frames)
    assert source.values_read == 0
    np.testing.assert_array_equal(train.read()["u"], U[: runs[0], : frames[0]])
    np.testing.assert_array_equal(test.read()["u"], U[-runs[1] :, -frames[1] :])
    assert test.times[-1] == pytest.approx(0.6)


def test_parts_are_views_and_bad_ones_are_refused():
    data = Ensemble(U, **STEPS)
    assert np.shares_memory(data[-1].fields["u"], U[2]) and data[1, 2].fields["u"].shape == (1, 1, 10)
    np.testing.assert_allclose(jax.jit(lambda data: data[1:, ::2].fields["u"])(data), U[1:, ::2], rtol=1e-6)
    for key, error in ((3, IndexError), ((0, 0, 0), IndexError), ("u", TypeError), ((0, [1, 2]), TypeError)):
        with pytest.raises(error):
            data[key]
    for share, message in ((25, "between 0 and 1"), (0.05, "without a time step")):
        with pytest.raises(ValueError, match=message):
            data.split(share)
