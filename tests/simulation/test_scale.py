"""Replay, storage and sharding give the paths of a plain call."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxspde.io import load
from jaxspde.simulation import SPDE, BlowUpError, replay, simulate, storage, tiles
from jaxspde.space import Grid

GRID = Grid(8, length=4.0)
MODEL = SPDE({"u": "u_xx - v + f", "v": "u - v^3"}, "0.5")


def run(**options):
    settings = {"dt": 0.01, "steps": 47, "save_every": 2, "realizations": 7, "key": jax.random.key(0)}
    return simulate(MODEL, GRID, {"u": np.sin(GRID.x), "v": 0.0}, **(settings | {"inputs": {"f": jnp.cos}} | options))


@pytest.fixture(scope="module")
def plain():
    return run().fields


@pytest.fixture(params=[5, 80], ids=["pieces of a run", "batches of runs"])
def small_tiles(request, monkeypatch):
    monkeypatch.setattr(tiles, "_TILE_BYTES", request.param * 3 * 8 * 8)


@pytest.fixture
def simulated(monkeypatch):
    """The (run, frame) of each tile that gets simulated."""
    calls, tile = [], tiles.Tiling.tile
    monkeypatch.setattr(tiles.Tiling, "tile", lambda self, *at: (calls.append(at[:2]), tile(self, *at))[1])
    return calls


def test_tiles_do_not_change_the_paths(small_tiles, plain):
    for options in ({}, {"lazy": True}, {"out": "runs"}):
        data = run(**options)
        assert data.inputs == ("f",)
        for name, values in data.read().items():
            np.testing.assert_allclose(values, plain[name], atol=1e-13)
    np.testing.assert_array_equal(load("runs").read()["v"], data.read()["v"])


def test_any_chunk_can_be_replayed(small_tiles, plain, monkeypatch):
    monkeypatch.setattr(replay, "_KEPT_TILE_BYTES", 0)
    monkeypatch.setattr(replay, "_KEPT_CHECKPOINT_BYTES", 0)
    lazy = run(lazy=True).fields["v"]

    @given(st.slices(7), st.slices(24), st.slices(8))
    def check(runs, frames, nodes):
        np.testing.assert_allclose(lazy[runs, frames, nodes], plain["v"][runs, frames, nodes], atol=1e-13)

    check()


def test_a_pass_from_threads_simulates_each_tile_once(small_tiles, plain, simulated):
    data = run(lazy=True)
    assert not simulated
    chunks = [(slice(r, r + 1), slice(f, f + 9)) for r in range(7) for f in range(0, 24, 6)]
    with ThreadPoolExecutor(3) as pool:
        for chunk, found in zip(chunks, pool.map(lambda chunk: data.read(*chunk), chunks), strict=True):
            np.testing.assert_allclose(found["u"], plain["u"][chunk], atol=1e-13)
    assert len(simulated) == len(set(simulated)) > 1


def test_a_blow_up_is_raised_on_reading_but_not_past_the_last_step(monkeypatch):
    monkeypatch.setattr(tiles, "_TILE_BYTES", 10 * 8 * 4)
    lazy = simulate(SPDE("u^2"), GRID, 1.0, dt=0.1, steps=20, lazy=True).fields["u"]
    assert np.isfinite(lazy[:, :11]).all()
    with pytest.raises(BlowUpError, match="step 19"):
        lazy[:, -1]
    # Two pieces of 9 steps run on to step 18, where this start has overflowed.
    assert np.isfinite(simulate(SPDE("u^2"), GRID, 1.1, dt=0.1, steps=17).fields["u"]).all()


def test_an_interrupted_folder_resumes_where_it_stopped(small_tiles, simulated, monkeypatch):
    unbroken, whole = run(out="unbroken").read(), list(simulated)
    monkeypatch.setattr(storage, "_COMMIT_SECONDS", -1)
    write = storage.Store.write

    def write_twice(self, *arguments):
        if len(simulated) > len(whole) + 2:
            raise KeyboardInterrupt
        write(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage.Store, "write", write_twice)
        run(out="broken")
    simulated.clear()
    np.testing.assert_equal(run(out="broken").read(), unbroken)
    assert simulated == whole[2:]


@pytest.mark.parametrize("change", [{"key": jax.random.key(1)}, {"inputs": {"f": jnp.sin}}, {"stepper": "explicit"}])
def test_a_folder_of_another_simulation_is_left_alone(change, plain):
    run(out="runs")
    with pytest.raises(ValueError, match="another simulation"):
        run(out="runs", **change)
    np.testing.assert_allclose(load("runs").read()["u"], plain["u"], atol=1e-13)


LONG_RUN = """
import sys, jax, numpy as np
from jaxspde.simulation import SPDE, simulate, tiles
from jaxspde.space import Grid
tiles._TILE_BYTES = 2**18
model, grid = SPDE("u_xx + u - u^3", "1"), Grid(4096, dx=1.0)
simulate(model, grid, np.zeros(4096), dt=0.01, steps=3000, save_every=10, key=jax.random.key(0), out=sys.argv[1])
"""


def test_a_killed_process_resumes_with_the_same_paths(monkeypatch):
    def progress():
        records = [json.loads(file.read_text()) for file in Path("killed").glob("*.json")]
        return next((record["frame"] for record in records if "frame" in record), 0)

    with subprocess.Popen([sys.executable, "-c", LONG_RUN, "killed"]) as process:
        while not progress() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert 0 < progress() < 300
    with pytest.raises(ValueError):
        load("killed")
    monkeypatch.setattr(tiles, "_TILE_BYTES", 2**18)
    for folder in ("killed", "unbroken"):
        monkeypatch.setattr(sys, "argv", ["", folder])
        exec(LONG_RUN, {})
    np.testing.assert_array_equal(load("killed").read()["u"], load("unbroken").read()["u"])


SHARDED = """
import jax, numpy as np
from jaxspde.simulation import SPDE, simulate
from jaxspde.space import Grid
mesh, starts = jax.make_mesh((2, 2), ("a", "b")), np.linspace(0, 1, 7 * 8, dtype="float32").reshape(7, 8)

def run(starts=starts, **options):
    model = SPDE({"u_xx": np.linspace(1, 2, len(starts)), "u^3": -1}, "1")
    return simulate(model, Grid(8, dx=1.0), starts, dt=0.01, steps=9, key=jax.random.key(0), **options).fields["u"]

single = np.asarray(run())
for sharded in (run(mesh=mesh), run(mesh=mesh, lazy=True), jax.jit(lambda u: run(u, mesh=mesh))(starts)):
    np.testing.assert_allclose(np.asarray(sharded), single, atol=1e-6)
print([shard.data.shape for shard in run(starts[:4], mesh=mesh).addressable_shards])
"""


def test_a_mesh_shares_the_realizations():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == str([(1, 10, 8)] * 4), done.stderr


def test_tiles_take_a_bounded_share_of_an_accelerator_however_many_cores(monkeypatch):
    memory, tilings, tile = 2**17, set(), tiles.Tiling.tile
    monkeypatch.setattr(tiles, "device_memory", lambda: memory)
    monkeypatch.setattr(tiles, "_cores", lambda: 16)
    monkeypatch.setattr(tiles.Tiling, "tile", lambda self, *at: (tilings.add(self), tile(self, *at))[1])
    run(realizations=64)
    (tiling,) = tilings
    kept = sum(u.nbytes for spent in tiling._spent.values() for u in jax.tree.leaves(list(spent)))
    assert 0 < kept <= memory / 8


ON_THE_SECOND_DEVICE = """
import jax
from concurrent.futures import ThreadPoolExecutor
from jaxspde.simulation import SPDE, failures, simulate, tiles
from jaxspde.space import Grid
tiles._CACHED_VALUES, used, check = 8, [], failures.Monitor.check

def noting(self, paths, *runs):
    used.extend(device.id for device in paths.fields["u"].devices())
    check(self, paths, *runs)

failures.Monitor.check = noting
with jax.default_device(jax.devices()[1]):
    simulate(SPDE("-u"), Grid(8, dx=1.0), 1.0, dt=0.1, steps=2, realizations=3)
    lazy = simulate(SPDE("-u"), Grid(8, dx=1.0), 1.0, dt=0.1, steps=2, lazy=True)
    ThreadPoolExecutor(1).submit(lazy.read).result()
print(used)
"""


def test_threads_keep_the_callers_default_device():
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], env=environment, capture_output=True, text=True)
    assert done.stdout.strip() == "[1, 1, 1, 1]", done.stderr


def test_progress_goes_to_stderr(capsys, monkeypatch):
    monkeypatch.setattr(tiles, "_PROGRESS_DELAY", 0)
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    out, err = capsys.readouterr()
    assert not out and "simulating: 100%" in err
