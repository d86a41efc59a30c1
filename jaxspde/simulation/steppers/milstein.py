"""Milstein's method, with the drift of the semi-implicit stepper."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...space import Grid
from ..dynamics import Dynamics, State
from ..model import SPDE
from .semi_implicit import SemiImplicit


class Milstein(SemiImplicit):
    """(1 − dt L) u′ = u + dt N(u) + g ΔW + ¼ ∂g²/∂u (ΔW² − q dt), where q dt is the variance of ΔW at the node.

    The last term is Milstein's ½ g ∂g/∂u (ΔW² − q dt), written so that it never divides by g. It raises the strong
    order from ½ to 1 if the noise commutes. That holds, however the noise is correlated between nodes and fields,
    when the only noisy value that g² depends on is the field's own at the same node. Any other dependence would need
    Lévy areas, and is refused. For a field of second order in time, the noisy value is u_t.
    """

    _name = "milstein"

    def check(self, model: SPDE, grid: Grid) -> None:
        """Refuses a model whose noise may not commute."""
        diffusions = {name: g2 for name, g2 in zip(model.fields, model._diffusion, strict=True) if g2.names}
        noisy = {model._driven_part(name) for name in diffusions}
        for name, g2 in diffusions.items():
            own = model._driven_part(name)
            for term, _ in g2.pairs:
                _, with_derivatives = term.factorize()
                if others := sorted(term.fields & (noisy - {own})):
                    cause = f"depends on {others[0]}, which has noise of its own"
                elif own in with_derivatives.fields:
                    cause = f"depends on {own} at other nodes"
                elif own in term.fields and not model.noise[name]._is_pointwise:
                    cause = f"depends on {own}, and conserved noise passes it to other nodes"
                else:
                    continue
                raise ValueError(
                    f"Milstein's stepper needs noise that commutes, but the term {term.name!r} in the diffusion of "
                    f"{name!r} {cause}. Use stepper='semi-implicit', whose strong order is ½."
                )

    def _kicks(self, dynamics: Dynamics, state: State, n: Int[Array, ""]) -> State:
        """g ΔW, with Milstein's correction where g² depends on the noisy value."""
        normals = dynamics.normals(n)
        kicks = dynamics.kicks(state, normals, n)
        wiener = dynamics.unit_kicks(normals)
        for name, own in dynamics.kicked.items():
            if any(own in term.fields for term, _ in dynamics.diffusion_terms[name]):
                variance = jnp.asarray(dynamics.model.noise[name].variance(dynamics.grid), dynamics.dtype)
                kicks[own] += _slope(dynamics, name, state, n) / 4 * (wiener[own] ** 2 - variance * dynamics.dt)
        return kicks


def _slope(dynamics: Dynamics, name: str, state: State, n: Int[Array, ""]) -> Float[Array, "*space"]:
    """∂g²/∂u at each node. It is 0 where g² ≤ 0, so that a node without noise gets none from the correction."""
    own = dynamics.kicked[name]
    terms = {name: dynamics.diffusion_terms[name]}

    def diffusion(u: Float[Array, "*space"]) -> Float[Array, "*space"]:
        return dynamics.rates(terms, state | {own: u}, n)[name]

    # The Jacobian is diagonal, so its product with ones is its diagonal.
    g2, slope = jax.jvp(diffusion, [state[own]], [jnp.ones_like(state[own])])
    return jnp.where(g2 > 0, slope, 0)
