"""What one `discover` would ask of a GPU beside arithmetic: uploads, steps in turn, and work on the host."""

import time
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import particles
from discovery import in_memory
from jax.extend.core import Jaxpr, jaxprs_in_params
from problem import Size, Work

from jaxspde.moments import xla
from jaxspde.streaming import devices


def scan_steps(jaxpr: Jaxpr) -> int:
    """The steps of a program's innermost scans. A branch counts as its longest arm, and an open-ended loop once."""
    steps = 0
    for equation in jaxpr.eqns:
        inner = max(map(scan_steps, jaxprs_in_params(equation.params)), default=0)
        steps += equation.params["length"] * max(inner, 1) if equation.primitive.name == "scan" else inner
    return steps


def _host_arrays(tree: Any) -> Counter[str]:
    """The count and the bytes of the NumPy arrays in a pytree, each of which a device would have to be sent."""
    sizes = [leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray)]
    return Counter(uploads=len(sizes), uploaded_bytes=sum(sizes))


def _counted(whole: Work) -> Work:
    """The same work, with its kernels run one at a time and counted, and the share of its CPU time outside them."""
    run, put = xla._Program.__call__, jax.device_put
    steps: dict[xla._Program, int] = {}

    def call(argument: Any) -> tuple[Any, dict[str, float]]:
        counts: Counter[str] = Counter()
        inside = []

        def kernel(program: xla._Program, *args: Any, **kwargs: Any) -> Any:
            if program not in steps:
                steps[program] = scan_steps(program._jitted.trace(*args, **kwargs).jaxpr.jaxpr)
            counts.update(_host_arrays((args, kwargs)), kernel_calls=1, scan_steps=steps[program])
            start = time.process_time()
            result = jax.block_until_ready(run(program, *args, **kwargs))
            inside.append(time.process_time() - start)
            return result

        def upload(tree: Any, *args: Any, **kwargs: Any) -> Any:
            counts.update(_host_arrays(tree))
            return put(tree, *args, **kwargs)

        with (
            mock.patch.object(devices, "threads", lambda: 1),
            mock.patch.object(xla._Program, "__call__", kernel),
            mock.patch.object(jax, "device_put", upload),
        ):
            start = time.process_time()
            found = whole.call(argument)
            return found, {**counts, "host_share": 1 - sum(inside) / (time.process_time() - start)}

    call(whole.argument(0))  # or compiling would count as the kernels' time
    return Work(call, lambda pair: whole.judge(pair[0]) | pair[1], whole.argument, whole.data_bytes)


def on_the_lattice(size: Size, folder: Path) -> Work:
    return _counted(in_memory(size, folder))


def on_a_film(size: Size) -> Work:
    return _counted(particles.ours(size))
