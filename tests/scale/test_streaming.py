"""The answer does not depend on where the data lives, and no source is read whole."""

import collections

import h5py
import jax
import numpy as np
import pytest
import xarray as xr
import zarr
from scale import problem

import jaxspde
from jaxspde.discovery.lattice_fit import LatticeFit
from jaxspde.io import loading
from jaxspde.moments import RULES, lattice

CHUNKS = (5, 24, 16)  # out of step with the chunks and the windows


def load(source):
    return jaxspde.load(source, axes="realization,t,x", dt=problem.DT, dx=problem.GRID.dx, boundary="periodic")


def memory_mapped(u):
    np.save("u.npy", u)
    return problem.ensemble(np.load("u.npy", mmap_mode="r"))


def npy(u):
    np.save("u.npy", u)
    return load("u.npy")


def hdf5(u):
    with h5py.File("u.h5", "w") as file:
        file.create_dataset("u", data=u, chunks=CHUNKS, compression="gzip")
    return load("u.h5")


def zarr_folder(u):
    zarr.open_group("u.zarr", mode="w").create_array("u", data=u, chunks=CHUNKS)
    return load("u.zarr")


def dask_xarray(u):
    coordinates = {"t": problem.DT * np.arange(u.shape[1]), "x": problem.GRID.coordinates[0]}
    labelled = xr.DataArray(u, coordinates, ("realization", "t", "x"), "u")
    return jaxspde.load(labelled.chunk(dict(zip(labelled.dims, CHUNKS, strict=True))), boundary="periodic")


def replayed(_):
    return problem.simulate(lazy=True)


def stored(_):
    return problem.simulate(out="runs")


def test_the_streamed_answer_is_the_true_equation(expected):
    selected = {term: figures for term, figures in expected["drift"].items() if figures["selected"]}
    assert selected.keys() == problem.TRUTH.keys()
    for term, figures in selected.items():
        assert abs(figures["mean"] - problem.TRUTH[term]) < 4 * figures["sd"] < 0.5


@pytest.mark.parametrize("source", [memory_mapped, npy, hdf5, zarr_folder, dask_xarray, replayed, stored])
def test_every_source_gives_the_answer_from_memory(source, paths, expected, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_BYTES", 0)  # or it would read so small a file at once
    data = source(paths)
    assert type(data.fields["u"]) is not np.ndarray or not data.fields["u"].flags.owndata
    problem.assert_same(problem.discover(data), expected)


def test_the_data_is_read_in_small_pieces_that_cover_it(paths, expected):
    sizes, reads = [], np.zeros(paths.shape, int)

    class Watched:
        shape, dtype = paths.shape, paths.dtype

        def __getitem__(self, index):
            reads[index] += 1
            sizes.append(paths[index].size)
            return paths[index]

    problem.assert_same(problem.discover(problem.ensemble(Watched())), expected)
    assert reads.min() >= 1
    assert max(sizes) < paths.size / 4


def test_new_data_of_the_same_shape_compiles_nothing(expected):
    data, events = problem.ensemble(np.asarray(problem.simulate(seed=1).fields["u"])), []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = problem.discover(data)
        compiled = len(events)
        jax.jit(lambda x: x + 1)(0.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == 0
    assert events, "the listener does not hear compilations"
    assert found["drift"]["u"]["mean"] != expected["drift"]["u"]["mean"]


def passes_in_stages(paths, monkeypatch, survives):
    """The equation, and each stage's rules and chunks, if all rules leave the sample and `survives` judges the rest."""
    stages, on_chunks = [], lattice.Lattice.on_chunks

    def watched(self, candidates, chunks, *rest):
        stages.append(({candidate.rule for candidate in candidates}, chunks))
        return on_chunks(self, candidates, chunks, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(lattice.Lattice, "on_chunks", watched)
        patch.setattr(LatticeFit, "_is_in_contention", lambda _, rule: not stages or survives(rule))
        return problem.discover(problem.ensemble(paths)), stages


def test_a_pass_in_two_stages_sums_what_one_would(paths, monkeypatch):
    whole, [(_, chunks)] = passes_in_stages(paths, monkeypatch, lambda _: True)
    monkeypatch.setattr(lattice, "_STAGE_GROWTH", 2)
    staged, [(_, first), (_, second)] = passes_in_stages(paths, monkeypatch, lambda _: True)
    assert collections.Counter(first + second) == collections.Counter(chunks)
    problem.assert_same(staged, whole)


def test_a_rule_that_the_first_stage_rules_out_is_summed_no_further(paths, expected, monkeypatch):
    monkeypatch.setattr(lattice, "_STAGE_GROWTH", 2)
    true_rule = RULES.index("semi-implicit")
    found, [(first, _), (second, _)] = passes_in_stages(paths, monkeypatch, lambda rule: rule == true_rule)
    assert (len(first), second) == (len(RULES), {true_rule})
    for term in problem.TRUTH:
        figures = expected["drift"][term]
        assert found["drift"][term]["mean"] == pytest.approx(figures["mean"], abs=figures["sd"])
