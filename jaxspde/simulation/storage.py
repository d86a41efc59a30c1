"""Writes a job to a folder tile by tile, and takes it up again where an earlier call stopped."""

import dataclasses
import hashlib
import json
import os
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..data import Ensemble, Store
from ..space import grid_to_dict
from .arguments import Job
from .core import advance
from .noise import CorrelatedNoise, is_built_in
from .steppers import STEPPERS
from .tiles import Tile, Tiling, progress_bar

# Each commit waits for the disk, so it is not done after every tile. A kill loses about this much work.
_COMMIT_SECONDS = 1.0
_SAMPLES = 17  # the times at which a function of t is read for the signature


def _trial_steps(job: Job) -> list[np.ndarray]:
    """Two steps of the first run, from its start and from a rough one, which stand for the user's own code.

    A folder is then not resumed by a function, a stepper or a noise that has kept its name and changed what it does.
    """
    rng = np.random.default_rng(0)
    states = {}
    for name, starts in job.starts.items():
        size = abs(starts[0]).max() or 1
        rough = starts[0] + 0.1 * size * rng.random(starts[0].shape)
        states[name] = np.stack([starts[0], rough]).astype(job.dtype)
    problem = dataclasses.replace(job.problem, save_every=1)
    with job.settings():
        _, paths = advance(problem, states, np.zeros(2, np.int32), np.zeros((), np.int32), 2, None)
        return [np.asarray(u) for u in paths.fields.values()]


def _signature(tiling: Tiling) -> str:
    """A digest of all that fixes the paths. Functions enter by their values, since their identity does not last."""
    job, problem = tiling.job, tiling.job.problem
    model, grid = problem.model, problem.grid
    # Progress inside a batch of runs can be taken up only with batches of the same size.
    batch = tiling.batch if tiling.length < job.frames - 1 else None
    terms = [side.names for side in model._drift + model._diffusion]
    noises = [type(noise).__name__ for noise in model._noise]
    settings = [problem.stepper._name, problem.spectral, problem.save_every, job.dt, job.t0, batch]
    if model._waves or model._links:
        settings += [model._orders, model._links]
    if model.incompressible:
        settings += [model.incompressible]
    digest = hashlib.sha256(json.dumps([terms, noises, grid_to_dict(grid), settings]).encode())

    arrays = list(filter(eqx.is_array_like, jax.tree.leaves((model, problem.stepper, problem.seed, job.starts))))
    lags = np.meshgrid(*(np.arange(-min(n, 32), min(n, 32)) for n in grid.shape), indexing="ij", sparse=True)
    arrays += [noise._correlation(lags, grid.dx) for noise in model._noise if isinstance(noise, CorrelatedNoise)]
    # Unevenly spread, so that no periodic input looks constant.
    shares = np.sqrt(np.linspace(0, 1, _SAMPLES))
    times = job.t0 + job.dt * int(problem.steps) * shares
    with job.settings():
        for name in model.inputs:
            given = problem.inputs[name]
            arrays += [given(jnp.asarray(t, job.dtype)) for t in times] if callable(given) else [given]
        before = job.t0 - model._longest_delay * shares
        arrays += [given(jnp.asarray(t, job.dtype)) for given in problem.history.values() for t in before]
    has_own_code = (
        model.functions or problem.stepper not in STEPPERS.values() or not all(map(is_built_in, model._noise))
    )
    if has_own_code:
        arrays += _trial_steps(job)
    for array in arrays:
        digest.update(repr(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _resume_point(job: Job, tile: Tile) -> tuple[int, int]:
    """The (run, frame) from which the work can be taken up once this tile is written."""
    reached = tile.frame + tile.frames
    if reached >= job.frames - 1:
        return tile.run + tile.runs, 0
    if job.problem.model._waves:  # rates are not stored, so such a batch is taken up from its start
        return tile.run, 0
    return tile.run, reached


def write(tiling: Tiling, path: str | os.PathLike[str], progress: bool) -> Ensemble:
    """Fills the folder, and opens it lazily."""
    job = tiling.job
    store = Store.open(
        path,
        names=job.names,
        shape=job.shape,
        dtype=job.dtype,
        grid=job.problem.grid,
        times=job.times,
        inputs=job.problem.model.inputs,
        signature=_signature(tiling),
    )
    # Progress (run, frame) says that all earlier runs are written, and this batch up to and including that frame.
    first_run, frame = store.progress
    done = first_run * (job.frames - 1) + min(tiling.batch, job.realizations - first_run) * frame
    committed = -np.inf
    with progress_bar(job, progress, done) as bar:
        for run in range(first_run, job.realizations, tiling.batch):
            states = None
            if frame:
                saved = store.read(slice(run, run + tiling.batch), slice(frame, frame + 1))
                states = {name: np.array(u[:, 0]) for name, u in saved.items()}
            for tile in tiling.follow(run, frame, states):
                block = {name: np.concatenate([tile.start[name][:, None], tile.field(name)], 1) for name in job.names}
                store.write(run, tile.frame, block)
                if time.monotonic() - committed > _COMMIT_SECONDS:
                    store.commit(*_resume_point(job, tile))
                    committed = time.monotonic()
                bar.update(tile.runs * tile.frames)
            frame = 0
    store.commit(job.realizations, 0)
    return store.finish()
