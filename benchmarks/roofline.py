"""The machine's limits, and the hot loops of `discover` with their counts of flops and bytes.

The counts are the least that the algorithm needs: a multiply-add is 2 flops, and each value is moved once.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from discovery import DEGREE, DERIVATIVES
from problem import DT, DX, Size, Work, read_file

from jaxspde import Ensemble, Library
from jaxspde.moments import EXPLICIT, Basis, Candidate, Lattice, columns_in_play
from jaxspde.moments.kernels import RESIDUALS
from jaxspde.terms import parse_term

_LEFT, _RIGHT = DEGREE + 1, DERIVATIVES + 1
_TERMS = _LEFT * _RIGHT
# The powers, and central stencils of 2, 3, 4, 5 and 6 taps.
_FACTOR_FLOPS = (DEGREE - 1) + sum(2 * (order + 1) - 1 for order in range(1, DERIVATIVES + 1))


def matmul(n: int) -> Work:
    a, multiply = jnp.ones((n, n)), jax.jit(jnp.matmul)
    return Work(lambda _: multiply(a, a), lambda product: {"right": bool(product[0, 0] == n), "flops": 2 * n**3})


def bandwidth(n: int) -> Work:
    """Scales an array in place, so that no time goes to fresh pages."""
    double = jax.jit(lambda a: 2 * a, donate_argnums=0)
    return Work(double, lambda a: {"right": bool(a[-1] == 2), "bytes": 2 * a.nbytes}, lambda _: jnp.ones(n))


def step_counts(size: Size) -> dict[str, float]:
    """On a line: a dense product for the implicit part, 8 flops for the rest of the step, and one value written."""
    return {"flops": size.increments * (2 * size.shape[0] + 8), "bytes": size.nbytes}


def _lattice(u: np.ndarray) -> Lattice:
    terms = tuple(map(parse_term, Library.polynomial(degree=DEGREE, derivatives=DERIVATIVES)))
    return Lattice(Ensemble(u, dt=DT, dx=DX, boundary="periodic"), Basis(terms, len(terms), ("u",)))


def data_pass(size: Size, folder: Path) -> Work:
    """One pass over all the data, for one candidate equation."""
    lattice, in_play = _lattice(read_file(size, folder)), columns_in_play(range(_TERMS), 1, RESIDUALS)
    candidate = Candidate("u", EXPLICIT, np.zeros(_TERMS), np.zeros(_TERMS), in_play)
    # The terms from their factors, then two residuals and the terms in play against every term.
    flops = _FACTOR_FLOPS + _TERMS + 2 * (RESIDUALS + len(in_play)) * _TERMS

    def judge(sums: Any) -> dict[str, Any]:
        right = np.isclose(sums[0].rows, size.increments, rtol=0.1)
        return {"right": bool(right), "flops": flops * size.increments, "bytes": size.nbytes}

    return Work(lambda _: lattice.on_all([candidate], None, False), judge, data_bytes=size.nbytes)


def sample_products(size: Size, folder: Path) -> Work:
    """All terms against all terms, on the sample, for each way that a term can act over a step."""
    u = read_file(size, folder)

    def sampled(_: int) -> Lattice:
        lattice = _lattice(u)  # a new one, since it keeps its products
        lattice.values("u")
        return lattice

    def judge(products: Any) -> dict[str, Any]:
        rows, right = float(products.rows), np.allclose(products.design[2], products.design[2].T)
        return {
            "right": bool(right),
            "flops": rows * (_FACTOR_FLOPS + 2 * _TERMS * (3 * _TERMS + 2)),
            "bytes": 8 * rows,
        }

    return Work(lambda lattice: lattice.products, judge, sampled, size.nbytes)
