"""The exact evidence of a support, and of all its neighbours at once. Each formula takes NumPy or JAX arrays.

With C the Gram matrix of unit columns, c their projections and Λ = diag(ridge²), a support S has
A = (C + Λ)_SS, the misfit Q = YᵀY − c_Sᵀ A⁻¹ c_S and the complexity ln det A − ln det Λ_SS.
"""

import math
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from .factored import Factored
from .prior import SpikeSlab
from .values import namespace


def log_evidence(problem: Factored, prior: SpikeSlab, misfit: Any, complexity: Any) -> Any:
    """ln p(Y | S), with β integrated out, and σ² too unless it is known.

    For N rows it is −½ (complexity + N ln 2π), plus

        −½ (N ln σ² + Q/σ²)                                        if σ² is known, or
        a ln b − ln Γ(a) + ln Γ(a + N/2) − (a + N/2) ln(b + Q/2)   if σ² ~ InverseGamma(a, b).
    """
    xp = namespace(problem.root)
    common = -0.5 * (complexity + problem.rows * math.log(2 * math.pi))
    if problem.noise_variance is not None:
        return common - 0.5 * (problem.rows * xp.log(problem.noise_variance) + misfit / problem.noise_variance)
    gammaln = scipy.special.gammaln if xp is np else jax.scipy.special.gammaln
    a, b = prior.noise_shape, prior.noise_rate
    shape = a + problem.rows / 2
    return common + a * xp.log(b) - gammaln(a) + gammaln(shape) - shape * xp.log(b + misfit / 2)


def fit_gain(problem: Factored, prior: SpikeSlab, misfit: Any, change: Any) -> Any:
    """The rise in log evidence when the misfit Q grows by `change`.

    That is −change / 2σ², or −(a + N/2) ln(1 + change / (2b + Q)) if σ² is unknown. It is free of the rounding in a
    difference of two evidences.
    """
    xp = namespace(problem.root)
    if problem.noise_variance is not None:
        return change * (-0.5 / problem.noise_variance)
    possible = xp.maximum(change, problem.remainder - misfit)  # no support fits better than least squares on all terms
    relative = possible / (2 * prior.noise_rate + misfit)
    relative = xp.maximum(relative, xp.finfo(relative.dtype).eps - 1)  # keeps the logarithm finite
    shape = prior.noise_shape + problem.rows / 2
    return -shape * xp.log1p(relative)


def expected_noise_variance(problem: Factored, prior: SpikeSlab, misfit: Any) -> Any:
    """E[σ² | S, Y] = (b + Q/2) / (a + N/2 − 1), or σ² if it is known.

    The divisor is kept from falling below a, so with under three rows the result is merely huge.
    """
    if problem.noise_variance is not None:
        return problem.noise_variance
    xp = namespace(problem.root)
    rate = prior.noise_rate + misfit / 2
    divisor = xp.maximum(prior.noise_shape + (problem.rows / 2 - 1), prior.noise_shape)
    return rate / divisor


def toggle_changes(
    swept: Float[Any, "terms terms"],
    pull: Float[Any, " terms"],
    support: Bool[Any, " terms"],
    entry_cost: Float[Any, " terms"],
) -> tuple[Float[Any, "terms terms"], Float[Any, "terms terms"]]:
    """What toggling terms i and j (on the diagonal, i alone) adds to the misfit, and to the rest of −ln weight.

    `swept` is C + Λ after the sweep operator on the support: −A⁻¹ within it, the Schur complement outside it, and
    the regression of the other columns on it in between. `pull` is c after the same sweep. Toggling a set of terms
    is one more sweep, on their block T: the misfit falls by pullᵀ T⁻¹ pull, and det A is multiplied by |det T|.
    `entry_cost` is −ln ridge − logit p₀. A pair whose block is singular to rounding has an infinite cost.
    """
    xp = namespace(swept)
    pivot = xp.diag(swept)
    size = xp.sqrt(xp.abs(pivot))  # each block T is scaled by these, to ±1 on its diagonal and `coupling` off it
    sign = xp.sign(pivot)
    score = pull / size
    single = xp.eye(len(pivot), dtype=bool)
    coupling = xp.where(single, 0, swept / size[:, None] / size[None, :])
    determinant = xp.outer(sign, sign) - coupling**2
    singular = xp.abs(determinant) < 100 * xp.finfo(swept.dtype).eps
    determinant = xp.where(singular, 1, determinant)
    # Term i's half of −pullᵀ T⁻¹ pull, times the determinant. On the diagonal it is the whole change.
    half = score[:, None] * (coupling * score[None, :] - xp.outer(score, sign))
    misfit_change = xp.where(single, half, (half + half.T) / determinant)

    single_cost = xp.log(size) + xp.where(support, -entry_cost, entry_cost)
    pair_cost = single_cost[:, None] + single_cost[None, :] + 0.5 * xp.log(xp.abs(determinant))
    pair_cost = xp.where(singular, xp.inf, pair_cost)
    return misfit_change, xp.where(single, single_cost[:, None], pair_cost)
