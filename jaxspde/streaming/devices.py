"""Running chunks of work on threads, devices and processes."""

import functools
import itertools
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

# On a CPU the terms should stay in the cache; elsewhere they should fill a fair share of the device.
_CPU_ROWS = 2**11
_LARGEST_BATCH_ROWS = 2**21
_COPIES_OF_A_BATCH = 32  # how many arrays of a batch's terms, in float64, must fit in the device's memory
_MOST_THREADS = 4
_worker = threading.local()  # has an attribute only in the threads of `in_parallel`


def current_device() -> Any:
    """The device on which this thread puts new arrays."""
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def batch_rows(terms: int, device: Any = None) -> int:
    """How many increments to evaluate this many terms on at once. A device that reports no memory counts as a CPU."""
    memory = ((device or current_device()).memory_stats() or {}).get("bytes_limit")
    if not memory:
        return _CPU_ROWS
    return min(_LARGEST_BATCH_ROWS, memory // (_COPIES_OF_A_BATCH * 8 * terms))


def threads() -> int:
    """How many threads to work in: the cores that this process may use, up to `_MOST_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item], workers: int = 0) -> Iterator[Result]:
    """Yield `work(item)` for each item in order, computed in threads, in float64 and on the caller's device.

    About two results for each worker are held at once. By default a call from inside such work runs serially, since the
    cores are taken.
    """
    device = current_device()

    def in_float64(item: Item) -> Result:
        with jax.enable_x64(True), jax.default_device(device):  # both settings are per thread
            return jax.block_until_ready(work(item))

    is_nested = bool(vars(_worker))
    workers = workers or (1 if is_nested else threads())
    if workers == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(in_float64, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers, initializer=lambda: setattr(_worker, "busy", True)) as pool:
        for item in items:
            pending.append(pool.submit(in_float64, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_background(work: Callable[[], Any]) -> None:
    """Start `work` in another thread, in float64 and on this thread's device, and return at once.

    With one core it is not run at all, so it suits only work that can be skipped, such as compiling ahead.
    """
    device = current_device()

    def run() -> None:
        with jax.enable_x64(True), jax.default_device(device):
            work()

    if threads() > 1:
        threading.Thread(target=run).start()


def uploaded(tree: Result) -> Result:
    """The pytree with its arrays on this thread's device, in their own precision whatever JAX's setting."""
    with jax.enable_x64(True):
        return jax.device_put(tree)


def total(parts: Iterable[Result]) -> Result:
    """The sum of pytrees, added in order on the host."""
    hosted = (jax.tree.map(np.asarray, part) for part in parts)
    return functools.reduce(functools.partial(jax.tree.map, operator.add), hosted)


def summed(
    work: Callable[[Item], Result],
    chunks: Sequence[Item],
    zero: Result,
    mesh: Mesh | None,
    progress: bool,
    large: bool = False,
) -> Result:
    """One pass: the sum of `work` over the chunks, which starts from `zero`.

    With a mesh, chunks are dealt to its devices in turn, and each process works only on those of its own.
    A device holds only one `large` chunk at a time.
    """
    devices = [current_device()] if mesh is None else list(mesh.devices.flat)
    shares = {device: zero for device in devices if device.process_index == jax.process_index()}
    dealt = [(chunk, device) for chunk, device in zip(chunks, itertools.cycle(devices)) if device in shares]

    def on_device(job: tuple[Item, Any]) -> Result:
        chunk, device = job
        with jax.default_device(device):
            return work(chunk)

    workers = max(1 if large else threads(), len(shares))
    results = in_parallel(on_device, dealt, workers)
    bar = tqdm(results, "Summing moments", len(dealt), leave=False, disable=not progress, unit="chunk", delay=1)
    for (_, device), result in zip(dealt, bar, strict=True):
        shares[device] = total([shares[device], result])
    return shares[devices[0]] if mesh is None else sum_over_mesh(shares, mesh)


def sum_over_mesh(local: dict[Any, Result], mesh: Mesh) -> Result:
    """The sum over all devices of a mesh, by one `psum`, given the share of each device of this process."""
    flat = Mesh(mesh.devices.reshape(-1), "devices")
    unravel = ravel_pytree(next(iter(local.values())))[1]
    rows = [jax.device_put(ravel_pytree(share)[0][None], device) for device, share in local.items()]
    sharding = NamedSharding(flat, PartitionSpec("devices"))
    shares = jax.make_array_from_single_device_arrays((flat.size, rows[0].shape[1]), sharding, rows)
    flat_sum = np.asarray(_psum(flat)(shares).addressable_data(0))[0]
    return jax.tree.map(np.asarray, unravel(flat_sum))


@functools.cache
def _psum(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    """The compiled sum over the mesh's axis "devices", whose result every device holds."""
    add = functools.partial(jax.lax.psum, axis_name="devices")
    return jax.jit(jax.shard_map(add, mesh=mesh, in_specs=PartitionSpec("devices"), out_specs=PartitionSpec()))
