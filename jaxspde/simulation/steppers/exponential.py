"""A second-order exponential Runge-Kutta scheme on a periodic grid."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact, Int

from ...space import spectral_symbol, stencil_symbol
from ...terms import RATE
from ..dynamics import Dynamics, Pairs, State
from ..linear import TermRule, is_own, operator, split
from ..oscillator import flow, root
from .base import Step, Stepper


def phi(order: int, z: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """φ₁ = (eᶻ − 1)/z or φ₂ = (φ₁ − 1)/z, by their series where those forms would cancel."""
    small = abs(z) < 1
    # Each form gets a harmless argument where the other is used, so that gradients stay finite.
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series = jnp.zeros_like(z)
    direct = jnp.exp(far)
    for power in reversed(range(18)):
        series = series * near + 1 / math.factorial(power + order)
    for _ in range(order):
        direct = (direct - 1) / far
    return jnp.where(small, series, direct)


class _Weights(NamedTuple):
    """The weights by which a step changes the modes of one part of the state: a field, or its rate.

    Attributes:
        growth: The weight of each part of the state, which is eᶻ − 1 at first order in time.
        first: That of N(u), which is dt φ₁(z).
        second: That of N(a) − N(u), which is dt φ₂(z).
        spread: That of each kick g ΔW, which is √φ₁(2 Re z).
    """

    growth: dict[str, Complex[Array, "*modes"]]
    first: Complex[Array, "*modes"]
    second: Complex[Array, "*modes"]
    spread: dict[str, Complex[Array, "*modes"]]


def _symbol(dynamics: Dynamics, pairs: Pairs, scale: Array) -> Complex[Array, "*modes"]:
    """`scale` times what these linear terms multiply each Fourier mode by."""
    grid = dynamics.grid
    symbol = spectral_symbol if dynamics.spectral else stencil_symbol
    z = jnp.fft.rfftn(jnp.zeros(grid.shape, dynamics.dtype))
    for orders, c in operator(pairs, grid.ndim).items():
        z += (scale * c).astype(z.dtype) * jnp.asarray(symbol(orders, grid.shape, grid.dx), z.dtype)
    return z


def _first_order(dynamics: Dynamics, name: str, pairs: Pairs) -> dict[str, _Weights]:
    """The weights for a field of first order in time, whose linear terms are `pairs`."""
    z = _symbol(dynamics, pairs, dynamics.dt)
    first, second = (dynamics.dt.astype(z.dtype) * phi(order, z) for order in (1, 2))
    growth = z * phi(1, z)
    spread = jnp.sqrt(phi(1, 2 * z.real)).astype(z.dtype)
    return {name: _Weights({name: growth}, first, second, {name: spread})}


def _second_order(dynamics: Dynamics, name: str, pairs: Pairs) -> dict[str, _Weights]:
    """The weights for a field of second order in time and for its rate, from the exact `flow` of an oscillator."""
    names = (name, name + RATE)
    on_field = [(term, c) for term, c in pairs if name in term.fields]
    on_rate = [(term, c) for term, c in pairs if name + RATE in term.fields]
    a = _symbol(dynamics, on_field, dynamics.dt**2)
    b = _symbol(dynamics, on_rate, dynamics.dt)
    exact = flow(a, b)
    dt = dynamics.dt.astype(a.dtype)
    spread = root(exact.covariance)
    # The flow takes a step as the unit of time, so it acts on (u / dt, u_t).
    units = (dt, jnp.ones_like(dt))
    weights = {}
    for i, unit in enumerate(units):
        weights[names[i]] = _Weights(
            growth={part: exact.change[i, j] * unit / units[j] for j, part in enumerate(names)},
            first=exact.steady[i, 0] * unit * dt,
            second=exact.ramp[i, 0] * unit * dt,
            spread={part: spread[i, j] * unit for j, part in enumerate(names)},
        )
    return weights


class Exponential(Stepper):
    """With z = dt L on each Fourier mode, where L is the field's own linear terms and N the others:

        a  = eᶻ u + dt φ₁(z) N(u) + √φ₁(2 Re z) g ΔW
        u′ = a + dt φ₂(z) (N(a) − N(u))

    For a field of second order in time, u stands for (u, u_t), and z is a 2 × 2 matrix. A linear equation with
    additive noise gets the exact mean and variance of every mode, at any dt.
    """

    spectral = True
    needs_periodic_grid = True
    # The error of the terms that it does not take exactly is a sixth of the square of this.
    largest_step = 0.3
    _name = "exponential"

    def make_step(self, dynamics: Dynamics) -> Step:
        shape = dynamics.grid.shape
        linear, rest = split(dynamics.drift_terms | dynamics.force_terms, dynamics.grid.ndim, is_own)
        weights: dict[str, _Weights] = {}
        for name, pairs in linear.items():
            weights_of = _second_order if name in dynamics.force_terms else _first_order
            weights |= weights_of(dynamics, name, pairs)
        rest = {name: pairs for name, pairs in rest.items() if pairs}
        # Each part of the state that N drives, with the field in whose equation that N stands.
        driven = {name: name.removesuffix(RATE) for name in weights if name.removesuffix(RATE) in rest}

        def step(state: State, n: Int[Array, ""]) -> State:
            before = dynamics.rates(rest, state, n)
            modes, forces, kicks = map(_transformed, (state, before, _kicks(dynamics, state, n)))
            guess = {}
            for name, w in weights.items():
                change = sum(weight * modes[part] for part, weight in w.growth.items())
                if name in driven:
                    change += w.first * forces[driven[name]]
                for part, weight in w.spread.items():
                    if part in kicks:
                        change += weight * kicks[part]
                guess[name] = state[name] + jnp.fft.irfftn(change, shape)

            after = dynamics.rates(rest, dynamics.pinned(guess, n + 1), n + 1)
            gained = _transformed({name: after[name] - before[name] for name in rest})
            return guess | {
                name: guess[name] + jnp.fft.irfftn(weights[name].second * gained[field], shape)
                for name, field in driven.items()
            }

        return step

    def _exact_terms(self) -> TermRule:
        return is_own


def _transformed(fields: State) -> dict[str, Complex[Array, "*modes"]]:
    return {name: jnp.fft.rfftn(u) for name, u in fields.items()}


def _kicks(dynamics: Dynamics, state: State, n: Int[Array, ""]) -> State:
    """g ΔW for each part of the state that has noise.

    The exact step of (u, u_t) has a covariance of rank 2. So a field of second order takes a second, independent
    kick, under the name of u.
    """
    kicks = dynamics.kicks(state, dynamics.normals(n), n)
    waves = [name for name in dynamics.force_terms if name in dynamics.diffusion_terms]
    if not waves:
        return kicks
    spare = dynamics.kicks(state, dynamics.normals(n, spare=True), n)
    return kicks | {name: spare[name + RATE] for name in waves}
