"""The model's linear response on a sample."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..simulation import SPDE
from ..simulation.coefficients import map_coefficients
from ..simulation.linear import is_own, split
from ..terms import RATE, evaluate
from .claim import Claim
from .sample import Fields, Sample

# A g² that follows the field is stepped only to first order, so its rate counts threefold.
_FIRST_ORDER = 3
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

    def total(pairs: Any, fields: Any, times: Any) -> Array:
        values = evaluate([term for term, _ in pairs], fields, sample.grid, sample.by_step(times), spectral)
        return sum((c * value for (_, c), value in zip(pairs, values, strict=True)), jnp.zeros_like(fields[name]))

    runs, frames = next(iter(sample.fields.values())).shape[:2]
    run, frame = np.divmod(np.linspace(0, runs * frames - 1, _PROBED_FRAMES).astype(int), frames)
    some = {name: u[run, frame] for name, u in sample.fields.items()}

    def answer(pairs: Any, nudged: Any) -> Array:
        """The derivative of a sum of terms along the probes of the `nudged` fields."""
        tangents = {name: probes[name] if name in nudged else jnp.zeros_like(u) for name, u in some.items()}
        _, slopes = jax.jvp(lambda u: total(pairs, u, sample.times[frame]), [some], [tangents])
        return jnp.nan_to_num(slopes, posinf=0, neginf=0)

    def gram(pairs: Any) -> Array:
        """The products of one side's summands, over the square of their sum.

        Reactions are normalized apart from the terms with derivatives, which would dwarf them on fine detail.
        """
        if not pairs:
            return jnp.zeros((0, 0))
        values = evaluate(
            [term for term, _ in pairs],
            jax.tree.map(jnp.asarray, some),
            sample.grid,
            sample.by_step(sample.times[frame]),
            spectral,
        )
        parts = jnp.stack([(c * value * sample.taper).ravel() for (_, c), value in zip(pairs, values, strict=True)])
        local = np.array([term.pointwise for term, _ in pairs])
        alike = local[:, None] == local
        products = alike * (parts @ parts.T)
        return products / (alike @ products.sum(1))

    drift = {name: side.pairs for name, side in zip(model.fields, model._drift, strict=True)}
    symbol, scatter, variance, rates = {}, {}, {}, []
    velocities = model._state[len(model.fields) :]
    for (name, inexact), g2 in zip(split(drift, sample.grid.ndim, is_own)[1].items(), model._diffusion, strict=True):
        for of in (name, name + RATE)[: model.time_order[name]]:
            probe, change = (jnp.fft.rfftn(a, axes=sample.axes) for a in (probes[of], answer(drift[name], [of])))
            power = (abs(probe) ** 2).sum(0)
            symbol[of] = (probe.conj() * change).sum(0) / power
            scatter[of] = jnp.sqrt((abs(change - symbol[of] * probe) ** 2).sum(0) / power)
        variance[name] = total(g2.pairs, sample.fields, sample.times).clip(0)
        slope = jnp.mean(answer(g2.pairs, model._state) ** 2) / (4 * variance[name].mean() + 1e-300)
        size = jnp.mean(probes[name] ** 2)
        if name in model._waves:
            spring = jnp.sqrt(jnp.mean(answer(inexact, model.fields) ** 2) / size)
            size = jnp.mean(probes[name + RATE] ** 2)
            rate = jnp.sqrt(spring) + jnp.sqrt(jnp.mean(answer(inexact, velocities) ** 2) / size)
        else:
            rate = jnp.sqrt(jnp.mean(answer(inexact, model._state) ** 2) / size)
        rates.append(rate + _FIRST_ORDER * slope / size)
    grams = [gram(side.pairs) for side in (*model._drift, *model._diffusion)]
    return symbol, scatter, variance, jnp.stack(rates).max(), grams


def response(claim: Claim, sample: Sample) -> Response:
    """The model's linear response, from the drift's derivative along white noise at frames of the data.

    It is exact for linear terms.
    """
    rng, shape = np.random.default_rng(0), (_PROBED_FRAMES, *sample.grid.shape)
    probes = {name: (sample.fields[name].std() or 1) * rng.standard_normal(shape) for name in claim.model._state}
    answers = _respond(as_arrays(claim.model), sample, probes, claim.spectral)
    symbol, scatter, variance, rate, grams = jax.tree.map(np.asarray, answers)
    return Response(symbol, scatter, variance, float(np.nan_to_num(rate)), grams)
