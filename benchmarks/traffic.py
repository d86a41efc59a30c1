"""What one `discover` would ask of a GPU beside arithmetic: uploads, and steps that must run one after another."""

from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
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


def traffic(size: Size, folder: Path) -> Work:
    """Counts the kernels' calls, the NumPy arrays that they are handed with their bytes, and their scan steps."""
    whole, run = in_memory(size, folder), xla._Program.__call__

    def call(u: np.ndarray) -> tuple[Any, dict[str, int]]:
        counts: Counter[str] = Counter()

        def counted(program: xla._Program, *args: Any, **kwargs: Any) -> Any:
            sizes = [leaf.nbytes for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, np.ndarray)]
            steps = scan_steps(program._jitted.trace(*args, **kwargs).jaxpr.jaxpr)
            counts.update(kernel_calls=1, uploads=len(sizes), uploaded_bytes=sum(sizes), scan_steps=steps)
            return run(program, *args, **kwargs)

        with mock.patch.object(devices, "threads", lambda: 1), mock.patch.object(xla._Program, "__call__", counted):
            return whole.call(u), dict(counts)

    return Work(call, lambda pair: whole.judge(pair[0]) | pair[1], whole.argument, size.nbytes)
