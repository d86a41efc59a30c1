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
    """The fit in plain terms, slopes included. That of u^n along n is u^n log(u), which must be 0 at u = 0."""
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
    """The model with these coefficients. Only if `traced` are the arrays of the user's functions among its leaves."""
    drift, diffusion = (dict(zip(equations, sides[start::2], strict=True)) for start in (0, 1))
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
    """Each pair was measured by itself, so together they may have to shrink a little to be possible."""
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
    owners = [list(equations).index((e.incompressible or (name,))[0]) for name, e in equations.items()]
    streams = [2 * owner + side for owner in owners for side in (0, 1)]
    pairs = zip(fits_of(equations), streams, strict=True)
    return with_sides(
        equations, [_draw(with_slopes(fit), jax.random.fold_in(key, stream), runs) for fit, stream in pairs]
    )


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
    """Rows L with LᵀL the covariance, at any scale of the terms."""
    sd = np.sqrt(np.diag(covariance))
    kept = np.flatnonzero(sd > 0)
    values, vectors = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(sd[kept], sd[kept]))
    vectors = vectors * np.where(vectors[:1] < 0, -1, 1)  # rounding alone can flip their signs
    directions = np.zeros((len(kept), len(sd)))
    directions[:, kept] = np.sqrt(values.clip(0))[:, None] * vectors.T * sd[kept]
    return directions


def _draw(fit: Fit, key: PRNGKeyArray, runs: int) -> dict[str, Any]:
    if fit.covariance is None:
        return dict(fit.coefficients)
    directions = principal_directions(fit.covariance)
    normals = jax.vmap(lambda run: jax.random.normal(jax.random.fold_in(key, run), (len(directions),), jnp.float32))
    draws = fit.mean + np.asarray(normals(jnp.arange(runs)), float) @ directions
    return {fit.names[k]: draws[:, k] for k in np.flatnonzero(fit.selected)}


def likeliest_rule(equations: Mapping[str, Equation], assumptions: Assumptions) -> str:
    """The time rule that pooled moments found for these equations."""
    if any(equation.time_order == 2 for equation in equations.values()):
        return "continuous"
    weights = {rule: np.mean([e.time_rules.get(rule, 0) for e in equations.values()]) for rule in RULES}
    best = max(RULES, key=weights.__getitem__)
    # A lag hides the finest scales, where a solver's long steps would differ most and may not even be stable.
    return "continuous" if assumptions.lag and weights[best] < SURE else best
