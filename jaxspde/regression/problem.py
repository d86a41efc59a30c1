"""The sufficient statistics of a linear regression."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..data import Ensemble
from ..moments import statistics_of
from .values import as_real, is_traced, require, require_finite, require_positive, require_shape


class Regression(eqx.Module):
    """All that a solver needs to know of Y = D β + ε, with N rows, K terms and ε ~ N(0, σ² I).

    The solvers scale the columns to unit length and work on a square root of DᵀD. Exactly collinear columns and columns
    of zeros are allowed. The jitted solvers compute in the regression's dtype, which is float32 unless JAX's float64 is
    on.

    In float32, let the jitted function *close over* the regression. Its square root is then taken in float64 before it
    is rounded. A regression that is passed *as an argument* through `jit` or `vmap` has DᵀD itself rounded. That shifts
    the ELBO by about 1e-7 YᵀY / σ², and columns that agree to about three digits count as collinear, which can change
    what e-SINDy selects and hence where `fit_vb` starts.

    Args:
        gram: DᵀD, shape [K, K].
        projection: DᵀY, shape [K].
        target_energy: YᵀY.
        rows: N.
        noise_variance: σ² if it is known. Otherwise the solvers infer it.
        scale: The natural size of each coefficient, shape [K], 1 by default: the slab of β_k has variance
            σ² v_s scale_k². Results are in the original units whatever the scale.

    Example:
        >>> from jaxspde import Regression
        >>> regression = Regression.from_design([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [1.0, 3.0, 5.0])
        >>> regression.projection.tolist()
        [9.0, 13.0]
    """

    gram: Float[Array, "terms terms"]
    projection: Float[Array, " terms"]
    target_energy: Float[Array, ""]
    rows: Float[Array, ""]
    noise_variance: Float[Array, ""] | None
    scale: Float[Array, " terms"] | None

    def __init__(
        self,
        gram: Float[ArrayLike, "terms terms"],
        projection: Float[ArrayLike, " terms"],
        target_energy: Float[ArrayLike, ""],
        rows: Float[ArrayLike, ""],
        noise_variance: Float[ArrayLike, ""] | None = None,
        scale: Float[ArrayLike, " terms"] | None = None,
    ) -> None:
        self.gram = as_real("gram", gram)
        self.projection = as_real("projection", projection)
        self.target_energy = as_real("target_energy", target_energy)
        self.rows = as_real("rows", rows)
        self.noise_variance = None if noise_variance is None else as_real("noise_variance", noise_variance)
        self.scale = None if scale is None else as_real("scale", scale)

    def __check_init__(self) -> None:
        check_shapes(self)
        require_finite("gram", self.gram)
        require_finite("projection", self.projection)
        require("target_energy", self.target_energy, lambda x: x >= 0, "finite and not negative")
        require_positive("rows", self.rows)
        require_positive("noise_variance", self.noise_variance)
        require_positive("scale", self.scale)
        if not is_traced(self.gram):
            _check_gram(np.asarray(self.gram, np.float64))

    @classmethod
    def from_design(
        cls,
        D: Float[ArrayLike, "rows terms"],
        Y: Float[ArrayLike, " rows"],
        *,
        noise_variance: Float[ArrayLike, ""] | None = None,
        scale: Float[ArrayLike, " terms"] | None = None,
    ) -> "Regression":
        """The statistics of a design matrix `D` [N, K] and a target `Y` [N].

        Returns:
            A `Regression` that holds DᵀD, DᵀY, YᵀY and N.
        """
        design = as_real("D", D)
        target = as_real("Y", Y)
        if np.ndim(design) != 2 or np.shape(target) != design.shape[:1] or 0 in design.shape:
            raise ValueError(
                "D must have shape [rows, terms] and Y shape [rows], with at least one row and one term, "
                f"but their shapes are {np.shape(design)} and {np.shape(target)}."
            )
        require_finite("D", design)
        require_finite("Y", target)
        products: Any
        if is_traced((design, target)):
            columns = jnp.column_stack([design, target])
            products = jnp.matmul(columns.T, columns, precision="highest")
        else:
            # DᵀD squares the condition number, so it is kept in float64 even where JAX will solve in float32.
            precise = np.column_stack([design, target]).astype(np.float64, copy=False)
            products = precise.T @ precise
            if jax.config.read("jax_enable_x64"):
                products = products.astype(np.result_type(design.dtype, target.dtype))
        return cls(
            gram=products[:-1, :-1],
            projection=products[:-1, -1],
            target_energy=products[-1, -1],
            rows=len(target),
            noise_variance=noise_variance,
            scale=scale,
        )

    @classmethod
    def from_data(
        cls,
        data: Ensemble,
        library: Iterable[str],
        *,
        parameters: Mapping[str, Float[ArrayLike, ""]] | None = None,
        functions: Mapping[str, Any] | None = None,
        field: str | None = None,
        side: str = "drift",
        drift: str | Mapping[str, Float[ArrayLike, ""]] | None = None,
        time_rule: str = "explicit",
        lag: int = 0,
        moments: str = "pooled",
        spectral: bool = False,
        margin: int = 3,
    ) -> "Regression":
        """The Kramers-Moyal regression of Δu / dt, or for g² of Δu² / dt, on the terms of a library.

        It is a pure function: `jit`, `vmap` and `grad` work by the data, the constants and the functions' arrays. It
        scans the data in blocks, and sums in float32 unless JAX's float64 is on. Unlike `discover`, it takes no
        decision from the data and gives no warning.

        The target does not depend on the library. So **its ELBO can be compared** between libraries, constants,
        functions, stencils and time rules, as long as the data, `field`, `side`, `drift`, `moments` and `rows` are the
        same. Only `lag`, `margin`, and terms that reach further than the margin round a gap change the rows. The noise
        of the rows is taken as independent and of one size; where it is not, differences of the ELBO are too large.

        Args:
            data: The recordings. NaN is a missing value. Data on disk is read into memory.
            library: The candidate terms, which become the columns in this order.
            parameters: The value of each constant inside a term, as `{"K": 0.8}` for `u/(K + u)`.
            functions: JAX functions, equinox modules or `Multiplier`s that the terms call, by name.
            field: Whose equation it is, if there are several.
            side: "drift", or "diffusion" for g².
            drift: For g²: a drift to take from each increment before it is squared, as text or {term: coefficient}.
                Without it g² is too large by f² dt.
            time_rule: Where in a step the drift acts: "explicit" at its start, "semi-implicit" with diffusion at its
                end, or "continuous" all through it. Under the last two, the columns are forecasts from the start.
            lag: Forecast the columns from so many frames before each step. A lag of 1 removes sensor noise's bias.
            moments: "pooled" has a row for every increment, and measures each coefficient in the inverse size of its
                column. "averaged" is the paper's regression, on means over the runs.
            spectral: Take derivatives by the Fourier transform, and not by central differences.
            margin: How many nodes to leave out beside an open edge or a gap. The default serves up to u_xxxxxx.

        Returns:
            A `Regression`. Where a term is not finite on the data it raises, or if traced it holds NaN.

        Example:
            >>> import jax, jaxspde, numpy as np
            >>> grid, truth = jaxspde.Grid(32, length=10.0), jaxspde.SPDE("u_xx - tanh(2*u)", "0.5")
            >>> key = jax.random.key(0)
            >>> data = jaxspde.simulate(truth, grid, np.sin(grid.x), dt=0.01, steps=200, realizations=50, key=key)
            >>> def bound(b):
            ...     regression = jaxspde.Regression.from_data(data, ["u_xx", "tanh(b*u)"], parameters={"b": b})
            ...     return jaxspde.fit_vb(regression).elbo
            >>> bool(jax.grad(bound)(0.5) > 0 > jax.grad(bound)(8.0))
            True
        """
        statistics = statistics_of(
            data,
            library,
            parameters=parameters,
            functions=functions,
            field=field,
            side=side,
            drift=drift,
            time_rule=time_rule,
            lag=lag,
            moments=moments,
            spectral=spectral,
            margin=margin,
        )
        return cls(*statistics)


def check_shapes(regression: Regression) -> None:
    """Raise unless this is one regression whose parts agree on the number of terms."""
    if not isinstance(regression, Regression):
        raise TypeError(
            f"Expected a Regression, but got a {type(regression).__name__}. Use Regression.from_data or from_design."
        )
    shape = np.shape(regression.gram)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"gram must be the square matrix DᵀD of at least one term, but its shape is {shape}.")
    for name in ("projection", "scale"):
        require_shape(name, getattr(regression, name), shape[:1])
    for name in ("target_energy", "rows", "noise_variance"):
        require_shape(name, getattr(regression, name), ())


def _check_gram(gram: np.ndarray) -> None:
    """Raise unless the matrix has no negative diagonal entry and is symmetric to three digits, as any DᵀD is."""
    require("The diagonal of gram", np.diag(gram), lambda x: x >= 0, "a sum of squares")
    norms = np.sqrt(np.diag(gram))
    if np.any(np.abs(gram - gram.T) > 1e-3 * np.outer(norms, norms)):
        raise ValueError("gram must be the symmetric matrix DᵀD. To start from D itself, use Regression.from_design.")
