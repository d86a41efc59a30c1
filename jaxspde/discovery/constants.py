"""The constants of a given equation, from what the data says of its terms' coefficients, by minimum distance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..moments.xla import kernel
from ..terms import Term, evaluate_padded
from .scan import Range

_DRAWS = 200  # random starting values that are ranked by their χ²
_STARTS = 6  # the best draws, from which least squares is run
_DEPENDENT = 1e-8  # a Jacobian lacks full rank if its least singular value is under this share of its largest


@kernel("formulas", "names")
def _evaluated(
    values: Float[Array, " constants"], formulas: tuple[Term, ...], names: tuple[str, ...]
) -> tuple[Array, Array]:
    """The value of each formula at these constants, and the Jacobian of those values."""

    def evaluate(values: Array) -> Array:
        named = {name: values[k : k + 1] for k, name in enumerate(names)} | {"t": jnp.zeros(1)}
        return jnp.concatenate(evaluate_padded(formulas, named, [1.0], (0,)))

    return evaluate(values), jax.jacfwd(evaluate)(values)


@dataclass(frozen=True)
class Constraint:
    """The parameters of a drift, as formulas in its constants.

    Attributes:
        formulas: One for each parameter: the terms' coefficients, and then the constants that stand inside terms.
        names: The constants.
        ranges: The bounds of those that have any.
    """

    formulas: tuple[Term, ...]
    names: tuple[str, ...]
    ranges: Mapping[str, Range]

    def __call__(
        self, values: Float[np.ndarray, " constants"]
    ) -> tuple[np.ndarray, Float[np.ndarray, "parameters constants"]]:
        """The parameters, and their derivatives by the constants."""
        parameters, slopes = _evaluated(np.asarray(values, float), formulas=self.formulas, names=self.names)
        return np.asarray(parameters), np.asarray(slopes)

    @property
    def bounds(self) -> Float[np.ndarray, "2 constants"]:
        """The lower and the upper bound of each constant, infinite where it has no range."""
        return np.array([self.ranges.get(name, (-np.inf, np.inf)) for name in self.names]).reshape(-1, 2).T

    def require_distinct(self) -> None:
        """Refuses constants that no data could tell apart, such as those of a*b*u.

        The test is whether the Jacobian has full column rank at a random point.
        """
        if not self.names:
            return
        point = np.random.default_rng(0).uniform(0.5, 1.5, len(self.names))
        _, jacobian = self(point)
        _, singular_values, directions = np.linalg.svd(np.nan_to_num(jacobian))
        if len(singular_values) < len(self.names) or singular_values[-1] <= _DEPENDENT * singular_values[0]:
            names = [name for name, part in zip(self.names, directions[-1], strict=True) if abs(part) > 1e-6]
            raise ValueError(
                f"No data can fix {' and '.join(names)}: the equation stays the same as they change. Write one "
                "constant for their combination, or a number in place of one. If one is a field, check its spelling."
            )

    def _draws(self, sizes: Sequence[float]) -> Float[np.ndarray, "draws constants"]:
        """Random starting values: within a constant's bounds, or else signed ratios among 1 and these `sizes`."""
        rng = np.random.default_rng(0)
        shape = (_DRAWS, len(self.names))
        pool = np.array([*sizes, *[1.0] * len(sizes)])
        draws = rng.choice(pool, shape) / rng.choice(pool, shape) * rng.choice([1, 1, -1], shape)
        for column, name in enumerate(self.names):
            if name in self.ranges:
                draws[:, column] = [self.ranges[name].at(share) for share in rng.uniform(0.01, 0.99, _DRAWS)]
        return draws

    def nearest(
        self, information: Float[np.ndarray, "parameters parameters"], target: Float[np.ndarray, " parameters"]
    ) -> tuple[Float[np.ndarray, " constants"], float]:
        """The minimum-distance estimate of the constants c, and its χ².

        It minimizes χ² = (p(c) − target)ᵀ H (p(c) − target), for the parameters p and the information H. There may be
        several minima, so least squares is run from the best few of many random starts.
        """
        from scipy.optimize import least_squares

        # A square root of the information, rootᵀ root = H, which makes χ² a sum of squares.
        scale = np.sqrt(np.diag(information).clip(np.finfo(float).tiny ** 0.5))
        values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
        root = np.sqrt(values.clip(0))[:, None] * vectors.T * scale

        def residuals(constants: np.ndarray) -> np.ndarray:
            return np.nan_to_num(root @ (self(constants)[0] - target), nan=1e50).clip(-1e50, 1e50)

        def jacobian(constants: np.ndarray) -> np.ndarray:
            return np.nan_to_num(root @ self(constants)[1]).clip(-1e50, 1e50)

        def chi_square(constants: np.ndarray) -> float:
            return float(np.sum(residuals(constants) ** 2))

        if not self.names:
            return np.empty(0), chi_square(np.empty(0))
        with np.errstate(all="ignore"):
            draws = self._draws(np.hypot(target, 1 / scale).tolist())
            starts = sorted(draws, key=chi_square)[:_STARTS]
            fits = [
                least_squares(residuals, start, jacobian, self.bounds, x_scale="jac", gtol=None) for start in starts
            ]
        # Of equally good fits, as for a constant that is squared, the one with the most positive values is taken.
        least = min(fit.cost for fit in fits)
        best = max((fit for fit in fits if fit.cost <= least + 1e-3), key=lambda fit: np.sum(fit.x > 0))
        return best.x, 2 * float(best.cost)
