"""The model's linear response on a sample."""

from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..simulation import SPDE
from ..simulation.coefficients import map_coefficients
from ..simulation.dynamics import Pairs
from ..simulation.linear import is_own, split
from ..terms import RATE, evaluate
from .claim import Claim
from .sample import Fields, Sample

# A g² that follows the field is stepped only to first order, so its rate counts threefold.
_FIRST_ORDER = 3
# The response is averaged over this many frames, evenly spaced over all runs.
_PROBED_FRAMES = 64


class Response(NamedTuple):
    """The model linearized about the data: its mean response to each Fourier mode, and what that leaves out.

    Attributes:
        symbol: By field, the mean rate at which the drift grows and turns each Fourier mode. For second order in
            time it is the acceleration for a unit displacement, and under "u_t" that for a unit velocity.
        scatter: The root mean square of the part of each response that its mean leaves out.
        variance: By field, g² at every value.
        inexact_rate: The fastest rate of the terms that the exponential stepper does not take exactly.
        grams: See `Claim.widened`.
    """

    symbol: dict[str, Complex[np.ndarray, "*modes"]]
    scatter: dict[str, Float[np.ndarray, "*modes"]]
    variance: Fields
    inexact_rate: float
    grams: list[Float[np.ndarray, "terms terms"]]


def as_arrays(model: SPDE) -> SPDE:
    """The model with its coefficients as arrays, which jit traces, so that all draws share one compilation."""
    return map_coefficients(lambda c: np.asarray(c, float), model)


@eqx.filter_jit
def _respond(model: SPDE, sample: Sample, probes: Fields, spectral: bool) -> Any:
    """The parts of a `Response`, from the derivatives of the drift and of g² along the `probes`."""

    runs, frames = next(iter(sample.fields.values())).shape[:2]
    run, frame = np.divmod(np.linspace(0, runs * frames - 1, _PROBED_FRAMES).astype(int), frames)
    probed = {name: u[run, frame] for name, u in sample.fields.items()}

    def summands(pairs: Pairs, fields: Any, times: Any) -> list[Array]:
        """Each term times its coefficient."""
        values = evaluate([term for term, _ in pairs], fields, sample.grid, sample.by_step(times), spectral)
        return [c * value for (_, c), value in zip(pairs, values, strict=True)]

    def total(pairs: Pairs, fields: Any, times: Any) -> Array:
        return sum(summands(pairs, fields, times), jnp.zeros_like(fields[model.fields[0]]))

    def derivative(pairs: Pairs, perturbed: Collection[str]) -> Array:
        """The derivative of a sum of terms along the probes of the `perturbed` fields."""
        tangents = {name: probes[name] if name in perturbed else jnp.zeros_like(u) for name, u in probed.items()}
        _, slopes = jax.jvp(lambda u: total(pairs, u, sample.times[frame]), [probed], [tangents])
        return jnp.nan_to_num(slopes, posinf=0, neginf=0)

    def mean_and_scatter(pairs: Pairs, of: str) -> tuple[Array, Array]:
        """For each mode, the least-squares slope of the response on the probe of one field, and the residual's size."""
        change = jnp.fft.rfftn(derivative(pairs, [of]), axes=sample.axes)
        probe = jnp.fft.rfftn(probes[of], axes=sample.axes)
        power = (abs(probe) ** 2).sum(0)
        slope = (probe.conj() * change).sum(0) / power
        return slope, jnp.sqrt((abs(change - slope * probe) ** 2).sum(0) / power)

    def fastest_rate(name: str, inexact: Pairs, g2: Pairs, variance: Array) -> Array:
        """The rate that limits the step for one field: that of its inexact terms, plus that of its noise, (∂g/∂u)²."""
        g_slope_squared = jnp.mean(derivative(g2, model._state) ** 2) / (4 * variance.mean() + 1e-300)
        probe_power = jnp.mean(probes[name] ** 2)
        if name in model._waves:
            stiffness = jnp.sqrt(jnp.mean(derivative(inexact, model.fields) ** 2) / probe_power)
            velocities = model._state[len(model.fields) :]
            probe_power = jnp.mean(probes[name + RATE] ** 2)
            friction = jnp.sqrt(jnp.mean(derivative(inexact, velocities) ** 2) / probe_power)
            rate = jnp.sqrt(stiffness) + friction
        else:
            rate = jnp.sqrt(jnp.mean(derivative(inexact, model._state) ** 2) / probe_power)
        return rate + _FIRST_ORDER * g_slope_squared / probe_power

    def gram(pairs: Pairs) -> Array:
        """The products of one side's summands, over the square of their sum.

        Reactions are normalized apart from the terms with derivatives, which would dwarf them on fine detail.
        """
        if not pairs:
            return jnp.zeros((0, 0))
        values = summands(pairs, jax.tree.map(jnp.asarray, probed), sample.times[frame])
        parts = jnp.stack([(value * sample.taper).ravel() for value in values])
        pointwise = np.array([term.pointwise for term, _ in pairs])
        same_kind = pointwise[:, None] == pointwise
        products = same_kind * (parts @ parts.T)
        return products / (same_kind @ products.sum(1))

    drift = {name: side.pairs for name, side in zip(model.fields, model._drift, strict=True)}
    _, inexact = split(drift, sample.grid.ndim, is_own)
    symbol, scatter, variance, rates = {}, {}, {}, []
    for name, g2 in zip(model.fields, model._diffusion, strict=True):
        for of in (name, name + RATE)[: model.time_order[name]]:
            symbol[of], scatter[of] = mean_and_scatter(drift[name], of)
        variance[name] = total(g2.pairs, sample.fields, sample.times).clip(0)
        rates.append(fastest_rate(name, inexact[name], g2.pairs, variance[name]))
    grams = [gram(side.pairs) for side in (*model._drift, *model._diffusion)]
    return symbol, scatter, variance, jnp.stack(rates).max(), grams


def response(claim: Claim, sample: Sample) -> Response:
    """The model's linear response, from the drift's derivative along white noise at frames of the data.

    It is exact for linear terms.
    """
    rng = np.random.default_rng(0)
    shape = (_PROBED_FRAMES, *sample.grid.shape)
    probes = {name: (sample.fields[name].std() or 1) * rng.standard_normal(shape) for name in claim.model._state}
    parts = _respond(as_arrays(claim.model), sample, probes, claim.spectral)
    symbol, scatter, variance, rate, grams = jax.tree.map(np.asarray, parts)
    return Response(symbol, scatter, variance, float(np.nan_to_num(rate)), grams)
