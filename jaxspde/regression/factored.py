"""A regression in the form that the solvers work on: unit columns, and a square root in place of DᵀD.

Libraries of powers and derivatives have Gram matrices with condition numbers far past 1 / eps of float32, and the
residual is a tiny difference of large energies. Working on R, with RᵀR = DᵀD, halves the digits that both need.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Int

from .problem import Regression, check_shapes
from .values import is_traced, namespace

# A Gram matrix that needs more than this on its unit diagonal is wrong, not rounded.
_MAX_JITTER = 1e-2
_EPS64 = float(np.finfo(np.float64).eps)


class Factored(NamedTuple):
    """A regression as ‖Y − D β‖² = ‖target − root θ‖² + remainder, in the coefficients θ = norms β of unit columns.

    Attributes:
        root: An upper triangular square root of the columns' correlation matrix.
        target: Y in the same basis.
        remainder: The residual sum of squares of least squares on all terms.
        norms: The length of each column of D, or 1 for a column of zeros.
        scale: The natural size of each θ.
        resolution: Singular values of `root` below this are rounding.
        rows: N.
        noise_variance: σ², if it is known.
    """

    root: Float[Array, "terms terms"]
    target: Float[Array, " terms"]
    remainder: Float[Array, ""]
    norms: Float[Array, " terms"]
    scale: Float[Array, " terms"]
    resolution: Float[Array, ""]
    rows: Float[Array, ""]
    noise_variance: Float[Array, ""] | None

    def ridge(self, slab_variance: Any) -> Float[Array, " terms"]:
        """The root of the ridge penalty that the slab puts on each θ: σ over its prior sd."""
        return slab_variance**-0.5 / self.scale


def factor(regression: Regression) -> Factored:
    """The regression in its own dtype, for the jitted solvers. Concrete values are factored in float64 first."""
    check_shapes(regression)
    dtype = jnp.result_type(regression.gram, regression.projection)
    if is_traced((regression.gram, regression.projection, regression.target_energy)):
        return _factor_on_device(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), regression))
    return jax.tree.map(lambda leaf: leaf.astype(dtype), factor_on_host(regression))


def factor_on_host(regression: Regression) -> Factored:
    """The regression factored in NumPy float64, by Cholesky with the least jitter that succeeds."""
    check_shapes(regression)
    eps = float(np.finfo(regression.gram.dtype).eps)
    regression = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf, np.float64), regression)
    correlation, norms = _equilibrate(regression.gram)
    identity = np.eye(len(norms))
    for jitter in _jitters(eps):
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(correlation + jitter / 2 * identity)  # raises unless half of the jitter suffices
            lower = np.linalg.cholesky(correlation + jitter * identity)
            target = scipy.linalg.solve_triangular(lower, regression.projection / norms, lower=True, check_finite=False)
            return _assemble(regression, lower, target, norms, jitter, eps)
    raise ValueError("gram is not positive semi-definite, so it is no DᵀD. Build it with Regression.from_design.")


def as_alternatives(regressions: Regression | Sequence[Regression]) -> list[Regression]:
    """One regression or several, as a list whose members have the same terms."""
    alternatives = list(regressions) if isinstance(regressions, Sequence) else [regressions]
    for regression in alternatives:
        check_shapes(regression)
    sizes = [len(regression.projection) for regression in alternatives]
    if len(set(sizes)) != 1:
        raise ValueError(f"Give one or more regressions on the same terms; their numbers of terms are {sizes}.")
    return alternatives


@jax.jit
def _factor_on_device(regression: Regression) -> Factored:
    """`factor_on_host` for a traced regression, in its own dtype."""
    correlation, norms = _equilibrate(regression.gram)
    identity = jnp.eye(len(norms), dtype=norms.dtype)
    eps = float(jnp.finfo(norms.dtype).eps)
    jitters = jnp.asarray(_jitters(eps), norms.dtype)

    def fails(index: Array) -> Array:
        """Whether half of this jitter is too little, and a larger one is left to try."""
        trial = jnp.linalg.cholesky(jax.lax.stop_gradient(correlation) + jitters[index] / 2 * identity)
        return jnp.isnan(trial).any() & (index < len(jitters) - 1)

    first_success = jax.lax.while_loop(fails, lambda index: index + 1, jnp.int32(0))
    jitter = jitters[first_success]
    lower = jnp.linalg.cholesky(correlation + jitter * identity)
    target = jax.scipy.linalg.solve_triangular(lower, regression.projection / norms, lower=True)
    return _assemble(regression, lower, target, norms, jitter, eps)


def _jitters(eps: float) -> list[float]:
    """Additions to the diagonal, to try in turn. Half of one must suffice, so that no pivot is left near zero."""
    first = max(eps, 32 * _EPS64)
    doublings = int(np.log2(_MAX_JITTER / first))
    return [first * 2**k for k in range(doublings)]


def _equilibrate(gram: Any) -> tuple[Any, Any]:
    """The Gram matrix of the columns scaled to unit length, made exactly symmetric, and their lengths."""
    xp = namespace(gram)
    energy = xp.diag(gram)
    norms = xp.sqrt(xp.where(energy > 0, energy, 1))
    correlation = gram / norms[:, None] / norms[None, :]
    return (correlation + correlation.T) / 2, norms


def _assemble(regression: Regression, lower: Any, target: Any, norms: Any, jitter: Any, eps: float) -> Factored:
    """The `Factored` regression, given the Cholesky factor L of its jittered correlation matrix and L⁻¹c."""
    xp = namespace(lower)
    remainder = regression.target_energy - xp.sum(target**2)
    if regression.noise_variance is None:
        # The evidence holds N/2 times the log of the residual, so an exact fit must not leave only rounding there.
        rounding = eps + 4 * _EPS64 * regression.rows
        remainder = namespace(rounding).maximum(remainder, rounding * regression.target_energy)
    return Factored(
        root=xp.where(xp.diag(regression.gram)[None, :] > 0, lower.T, 0),
        target=target,
        remainder=remainder,
        norms=norms,
        scale=norms if regression.scale is None else regression.scale * norms,
        resolution=3 * xp.sqrt(jitter),
        rows=regression.rows,
        noise_variance=regression.noise_variance,
    )


def gather(support: Bool[Array, " terms"], width: int) -> tuple[Int[Array, " width"], Bool[Array, " width"]]:
    """The indices of a support's terms, padded to a fixed `width`, and which of them are not padding."""
    return jnp.flatnonzero(support, size=width), jnp.arange(width) < support.sum()


def solve_ridge(
    design: Float[Array, "rows terms"], target: Float[Array, "rows *targets"], ridge: Float[Array, " terms"]
) -> tuple[Float[Array, "terms *targets"], Float[Array, "terms terms"]]:
    """The θ that minimises ‖target − design θ‖² + ‖ridge θ‖², and a triangular root of its covariance over σ²."""
    terms = len(ridge)
    orthogonal, upper = jnp.linalg.qr(jnp.concatenate([design, jnp.diag(ridge)]))
    # With Q R the stacked matrix, θ = R⁻¹ Qᵀ target and the root is R⁻¹. One triangular solve gives both.
    identity = jnp.eye(terms, dtype=ridge.dtype)
    rotated = orthogonal[: len(target)].T @ target
    solved = jax.scipy.linalg.solve_triangular(upper, jnp.column_stack([identity, rotated]))
    coefficients = solved[:, terms:].reshape(terms, *target.shape[1:])
    root = solved[:, :terms]
    return coefficients, root
