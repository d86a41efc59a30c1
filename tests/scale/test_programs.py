"""Compiled code is kept, but only so much of it."""

import gc
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxspde.moments import xla

MAPPINGS = Path("/proc/self/maps")


@pytest.fixture
def counted(monkeypatch):
    """A kernel in a store of four programs, and the sizes that it has been traced for."""
    monkeypatch.setattr(xla, "MOST_PROGRAMS", 4)
    monkeypatch.setattr(xla, "_programs", type(xla._programs)())
    traced = []

    @xla.kernel("power")
    def total(values, power):
        traced.append(len(values))
        return jnp.sum(jnp.sin(values) ** power)

    return total, traced


def test_the_least_recently_used_program_is_dropped(counted):
    total, traced = counted
    for size in (1, 2, 3, 4, 1, 5, 1, 2):
        assert total(np.ones(size), 2) == pytest.approx(size * np.sin(1) ** 2)
    assert traced == [1, 2, 3, 4, 5, 2]


def test_static_arguments_tell_programs_apart(counted):
    total, _ = counted
    assert [total(np.ones(1), 1), total(np.ones(1), power=3)] == pytest.approx([np.sin(1), np.sin(1) ** 3])


@pytest.mark.skipif(not MAPPINGS.exists(), reason="only Linux lists a process's memory mappings")
def test_a_dropped_program_gives_its_memory_mappings_back(counted):
    def mappings_after(sizes):
        for size in sizes:
            counted[0](np.ones(size), 2)
        gc.collect()
        return MAPPINGS.read_bytes().count(b"\n")

    before = mappings_after(range(10, 20))
    assert mappings_after(range(20, 80)) < before + 60


@pytest.mark.skipif(not MAPPINGS.exists(), reason="only Linux lists a process's memory mappings")
def test_simulating_many_shapes_leaves_a_bounded_number_of_mappings():
    script = """
import jax, numpy as np, jaxspde
from jaxspde.simulation import programs
programs._MOST_GROWTH, programs._SECONDS_BETWEEN_COUNTS = 1, 0
counts = []
for nodes in range(8, 14):
    model, grid = jaxspde.SPDE("u_xx", "1"), jaxspde.Grid(nodes, dx=1)
    jaxspde.simulate(model, grid, np.zeros(nodes), dt=0.1, steps=4, key=jax.random.key(0))
    counts.append(programs._mappings())
assert counts[-1] < counts[2] + 40, counts
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
