"""What can be checked of a GPU without one."""

import contextlib
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from scale import problem

from jaxspde.discovery import selection
from jaxspde.moments import kernels, lagged, lattice, series
from jaxspde.streaming import batch_rows

GIB = 2**30
KERNELS = {
    "multiply_batch": lattice,
    "score_batch": lattice,
    "transform": series,
    "residuals": lagged,
    "residual_spectra": lagged,
    "lagged_sums": lagged,
    "_explore": selection,
}


def gpu(memory):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})


@pytest.fixture(scope="module")
def on_a_gpu_plan(paths):
    """The results with the batches and fusion that a GPU would get, run on the CPU, and a call of each kernel."""
    with contextlib.ExitStack() as stack:
        for module in (kernels, series):
            stack.enter_context(mock.patch.object(module, "batch_rows", lambda n, _=None: batch_rows(n, gpu(GIB // 8))))
        stack.enter_context(mock.patch.object(kernels, "current_device", lambda: gpu(GIB // 8)))
        spies = {k: stack.enter_context(mock.patch.object(m, k, wraps=getattr(m, k))) for k, m in KERNELS.items()}
        results = {lag: problem.discover(problem.ensemble(paths), lag=lag) for lag in (None, 1)}
    return results, {name: spy.call_args for name, spy in spies.items()}


@pytest.mark.parametrize("lag", [None, 1])
def test_the_answer_does_not_depend_on_the_device_s_memory(on_a_gpu_plan, paths, lag):
    found, expected = on_a_gpu_plan[0][lag], problem.discover(problem.ensemble(paths), lag=lag)
    for side in ("drift", "diffusion"):
        for term, figures in expected[side].items():
            assert found[side][term]["mean"] == pytest.approx(figures["mean"], abs=1e-3 * figures["sd"])


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_kernels_lower_for_cuda_with_no_host_callback(kernel, on_a_gpu_plan, x64):
    call = on_a_gpu_plan[1][kernel]
    traced = getattr(KERNELS[kernel], kernel).jitted("gpu").trace(*call.args, **call.kwargs)
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize("kernel", ["multiply_batch", "score_batch", "residuals", "residual_spectra", "lagged_sums"])
def test_the_kernels_find_the_data_on_the_device(kernel, on_a_gpu_plan):
    call = on_a_gpu_plan[1][kernel]
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(call.args[0]))
    sent = sum(leaf.nbytes for leaf in jax.tree.leaves((call.args, call.kwargs)) if isinstance(leaf, np.ndarray))
    assert sent < sum(leaf.nbytes for leaf in jax.tree.leaves(call.args[0])) / 4


@pytest.mark.parametrize("terms", [42, 400])
def test_chunks_grow_with_the_memory_of_the_device_and_fit_in_it(terms):
    memories = np.array([1, 2, 4, 8]) * GIB
    rows = np.array([batch_rows(terms, gpu(memory)) for memory in memories])
    np.testing.assert_allclose(rows / rows[0], memories / GIB, rtol=1e-3)
    assert np.all(rows * terms * 8 < memories / 4)


def test_worker_threads_keep_the_caller_s_default_device():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from jaxspde.streaming import in_parallel
with jax.default_device(jax.devices()[1]):
    assert {a.device.id for a in in_parallel(jax.numpy.asarray, range(5))} == {1}
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
