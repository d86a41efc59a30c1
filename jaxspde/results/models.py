"""A result as equations to simulate: at the posterior mean, or drawn from the posterior."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..moments import RULES, Assumptions
from ..moments.constants import SURE
from ..simulation import SPDE
from ..simulation.sharing import can_share, matrix_of
from ..terms import Operator, function_of
from .summary import RUN, Equation, Fit, velocity_of


def fits_of(equations: Mapping[str, Equation]) -> list[Fit]:
    """Each drift and its g², in turn."""
    return [fit for equation in equations.values() for fit in (equation.drift, equation.diffusion)]


def with_slopes(fit: Fit) -> Fit:
    """The expanded fit, with the terms that are slopes along a constant made safe to evaluate.

    Those terms have a mean of zero. The slope of u^n along n is u^n log(u), which must be 0 at u = 0, so a tiny number
    is added inside their logarithms.
    """
    plain = fit._expanded
    if plain is fit:
        return fit
    names = [
        name if c else name.replace("log(", "log(1e-30 + ") for name, c in zip(plain.names, plain.mean, strict=True)
    ]
    return dataclasses.replace(plain, names=tuple(names))


def functions_of(equations: Mapping[str, Equation]) -> dict[str, Operator]:
    """The user's functions that the equations need, by name."""
    return {name: own for fit in fits_of(equations) for name, own in fit._needed_functions.items()}


def with_sides(equations: Mapping[str, Equation], sides: Sequence[Mapping[str, Any]], traced: bool = True) -> SPDE:
    """The `SPDE` with the coefficients `sides`, which are in the order of `fits_of`.

    Only if `traced` are the arrays of the user's functions among its leaves.
    """
    drift = dict(zip(equations, sides[0::2], strict=True))
    diffusion = dict(zip(equations, sides[1::2], strict=True))
    return SPDE(
        drift,
        diffusion,
        {name: equation.noise for name, equation in equations.items()},
        time_order={name: equation.time_order for name, equation in equations.items()},
        noise_correlation=_correlations({name: e for name, e in equations.items() if diffusion[name]}),
        noise_time={name: e.noise_time.mean for name, e in equations.items() if e.noise_time},
        functions={name: function_of(own) if traced else own for name, own in functions_of(equations).items()},
        incompressible=velocity_of(equations),
    )


def _correlations(noisy: Mapping[str, Equation]) -> dict[str, dict[str, float]]:
    """The correlations between the fields' noises, as `SPDE` takes them.

    Each pair was measured by itself, so their matrix may have a negative least eigenvalue λ. Dividing the correlations
    by 1 − λ then makes it positive semidefinite.
    """
    links = []
    for a, b in itertools.combinations(noisy, 2):
        seen = [
            noisy[one].noise_correlation[other]
            for one, other in ((a, b), (b, a))
            if other in noisy[one].noise_correlation
        ]
        if any(seen) and can_share(noisy[a].noise, noisy[b].noise):
            links.append((a, b, float(np.clip(np.mean(seen), -1, 1))))
    least = np.linalg.eigvalsh(matrix_of(tuple(links))[1]).min(initial=0)
    return {name: {b: value / (1 - least) for a, b, value in links if a == name} for name in noisy}


def model_of(equations: Mapping[str, Equation], key: PRNGKeyArray | None = None, runs: int = 1) -> SPDE:
    """The mean equations, or with a key, one draw from the posterior for each run."""
    if key is None:
        return with_sides(equations, list(map(_mean, fits_of(equations))))
    # The components of a velocity share their coefficients, and so draw from the same streams.
    fields = list(equations)
    sides = []
    for name, equation in equations.items():
        owner = equation.incompressible[0] if equation.incompressible else name
        for side, fit in enumerate((equation.drift, equation.diffusion)):
            stream = 2 * fields.index(owner) + side
            sides.append(_draw(with_slopes(fit), jax.random.fold_in(key, stream), runs))
    return with_sides(equations, sides)


def _mean(fit: Fit) -> dict[str, float]:
    """The coefficients that the solver takes, less the terms that only carry the uncertainty of a constant."""
    return {term: c for term, c in fit._expanded.coefficients.items() if c or fit._expanded is fit}


def model_by_run(equations: Mapping[str, Equation]) -> SPDE:
    """The mean equations, in which a coefficient that differs between runs has one value for each realization."""
    sides = [
        _mean(fit) | {term: profile.mean for term, profile in fit.profiles.items() if profile.varies == (RUN,)}
        for fit in fits_of(equations)
    ]
    return with_sides(equations, sides)


def principal_directions(covariance: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "directions terms"]:
    """Rows L with LᵀL the covariance.

    They come from the eigenvectors of the correlation matrix, so terms of very different sizes lose no accuracy.
    """
    sd = np.sqrt(np.diag(covariance))
    kept = np.flatnonzero(sd > 0)
    correlation = covariance[np.ix_(kept, kept)] / np.outer(sd[kept], sd[kept])
    values, vectors = np.linalg.eigh(correlation)
    vectors = vectors * np.where(vectors[:1] < 0, -1, 1)  # rounding alone can flip their signs
    directions = np.zeros((len(kept), len(sd)))
    directions[:, kept] = np.sqrt(values.clip(0))[:, None] * vectors.T * sd[kept]
    return directions


def _draw(fit: Fit, key: PRNGKeyArray, runs: int) -> dict[str, Any]:
    """The selected coefficients, drawn from their normal posterior for each run. With no covariance, their mean."""
    if fit.covariance is None:
        return dict(fit.coefficients)
    directions = principal_directions(fit.covariance)

    def normals_of(run: jax.Array) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(key, run), (len(directions),), jnp.float32)

    normals = np.asarray(jax.vmap(normals_of)(jnp.arange(runs)), float)
    draws = fit.mean + normals @ directions
    return {fit.names[k]: draws[:, k] for k in np.flatnonzero(fit.selected)}


def likeliest_rule(equations: Mapping[str, Equation], assumptions: Assumptions) -> str:
    """The time rule that pooled moments found for these equations."""
    if any(equation.time_order == 2 for equation in equations.values()):
        return "continuous"
    weights = {rule: np.mean([e.time_rules.get(rule, 0) for e in equations.values()]) for rule in RULES}
    best = max(RULES, key=weights.__getitem__)
    # A lag hides the finest scales, where a solver's long steps would differ most and may not even be stable.
    return "continuous" if assumptions.lag and weights[best] < SURE else best
