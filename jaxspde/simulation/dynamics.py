"""The equations as one realization sees them, which is what a stepper is built from."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..space import Dirichlet, Grid, fields_of, own_walls, projected, resolve_boundaries
from ..terms import RATE, Past, Term, evaluate, pasts_of, wall_terms, walls_at
from .coefficients import model_of_run
from .history import Memory
from .model import ONE
from .normals import normals, threefry
from .profiles import gathered
from .sharing import mixtures

if TYPE_CHECKING:
    from .problem import Problem

State: TypeAlias = dict[str, Float[Array, "*space"]]
Pairs: TypeAlias = Sequence[tuple[Term, Float[Array, ""]]]
Normals: TypeAlias = dict[str, Float[Array, "..."]]

# A sum of terms may be negative by this many roundings of its parts before it counts as negative.
_ROUNDINGS = 8


def _with_inputs(problem: "Problem") -> Grid:
    """The grid, with walls for the inputs too where they go by field.

    An input that has none carries on its slope, as Dirichlet's ghost nodes do.
    """
    grid = problem.grid
    named = fields_of(grid.boundary)
    if not named:
        return grid
    walls = {name: own_walls(grid.boundary, name, Dirichlet()) for name in (*named, *problem.inputs)}
    return grid._with(resolve_boundaries(walls, grid.ndim))


class Dynamics:
    """The equations of the realization with this index.

    The members that the docstring of `Stepper` lists are public, and the others serve the library's own steppers.

    Attributes:
        drift_terms: The terms and coefficients of f, for each field of first order in time.
        force_terms: The same for each field of second order.
        diffusion_terms: Those of g², for each field that has noise.
        kicked: For each field that has noise, the part of the state that the noise enters: the field or its rate.
        shared_drift: Whether all realizations have the same coefficients in f.
        moving_walls: Whether any boundary value depends on t.
        memory: The run's last steps, for terms with a delay. The loop sets it before each step.
    """

    def __init__(self, problem: "Problem", index: Int[Array, ""]) -> None:
        self.problem = problem
        self.index = index
        self.grid = _with_inputs(problem)
        self.dt = problem.dt
        self.spectral = problem.spectral
        self.dtype = problem.dt.dtype
        self.memory: Memory | None = None
        self.shared_drift = not any(c.ndim for c in jax.tree.leaves(problem.model._drift))
        self.moving_walls = any("t" in term.coordinates for term in wall_terms(self.grid))

        model = model_of_run(problem.model, index)
        self.model = model
        drifts = {name: side.pairs for name, side in zip(model.fields, model._drift, strict=True)}
        diffusions = {name: side.pairs for name, side in zip(model.fields, model._diffusion, strict=True)}
        self.drift_terms = {name: pairs for name, pairs in drifts.items() if name not in model._waves}
        self.force_terms = {name: drifts[name] for name in model._waves}
        self.diffusion_terms = {name: pairs for name, pairs in diffusions.items() if pairs}
        self.kicked = {name: model._driven_part(name) for name in self.diffusion_terms}

        self._increments = {name: model.noise[name]._make_increment(self.grid) for name in self.diffusion_terms}
        self._mixtures = mixtures(model._links)
        # Each field of each realization has two random streams: the usual one, and a spare (see `normals`).
        seed = problem.seed[0], problem.seed[1]
        sources = [(name, spare) for spare in (False, True) for name in sorted(model.fields)]
        self._streams = {source: threefry(seed, index, rank) for rank, source in enumerate(sources)}

    def time(self, n: Int[Array, ""]) -> Float[Array, ""]:
        """t0 + n dt."""
        return self.problem.t0 + self.dt * n.astype(self.dtype)

    def drift(self, state: State, n: Int[Array, ""]) -> State:
        """f for each part of the state. A field of second order has the drift u_t, and u_t has the acceleration."""
        rates = self.rates(self.drift_terms | self.force_terms, state, n)
        velocities = {name: state[name + RATE] for name in self.force_terms}
        return {self.model._driven_part(name): rate for name, rate in rates.items()} | velocities

    def diffusion(self, state: State, n: Int[Array, ""]) -> State:
        """max(g², 0) for each part of the state."""
        sums = self.rates(self.diffusion_terms, state, n)
        return self._completed({self.kicked[name]: jnp.maximum(g2, 0) for name, g2 in sums.items()})

    def noise(self, state: State, n: Int[Array, ""]) -> State:
        """g ΔW for each part of the state. ΔW is fixed by n, so another state gets the same Brownian increment."""
        return self._completed(self.kicks(state, self.normals(n), n))

    def wiener(self, n: Int[Array, ""]) -> State:
        """ΔW for each part of the state."""
        return self._completed(self.unit_kicks(self.normals(n)))

    def pinned(self, state: State, n: Int[Array, ""]) -> State:
        """The state with its Dirichlet end nodes set to their values at step n, and no divergence in its velocity."""
        if velocity := self.model.incompressible:
            solenoidal = projected(jnp.stack([state[name] for name in velocity]), self.grid.dx)
            state = state | dict(zip(velocity, solenoidal, strict=True))
        return {name: self.pin(name, u, n) for name, u in state.items()}

    def _completed(self, parts: State) -> State:
        """A whole state from some of its parts, with zeros for the others."""
        return dict.fromkeys(self.model._state, jnp.zeros(self.grid.shape, self.dtype)) | parts

    def pin(self, name: str, u: Float[Array, "*space"], n: Int[Array, ""]) -> Float[Array, "*space"]:
        """The field, or its rate, with the end nodes set to their Dirichlet values at step n."""
        grid = walls_at(self.grid, name, self.time(n), self.dtype)
        for axis, (size, walls) in enumerate(zip(grid.shape, grid.boundary, strict=True)):
            nodes = np.arange(size).reshape([-1 if a == axis else 1 for a in range(grid.ndim)])
            for end, wall in zip((0, size - 1), walls, strict=True):
                if isinstance(wall, Dirichlet):
                    u = jnp.where(nodes == end, jnp.asarray(wall.value, u.dtype), u)
        return u

    def inputs(self, n: Int[Array, ""]) -> State:
        """Each input at step n."""

        def value(given: Any) -> Array:
            if callable(given):
                return jnp.asarray(given(self.time(n)), self.dtype)
            run = self.index if given.shape[0] > 1 else 0
            step = n if given.shape[1] > 1 else 0
            return given[run, step]

        return {name: jnp.broadcast_to(value(given), self.grid.shape) for name, given in self.problem.inputs.items()}

    def _past(self, past: Past, now: State, n: Int[Array, ""]) -> Float[Array, "*space"]:
        """The field of a delayed term at step n less its delay: from the run's memory, or from the given history.

        Outside the loop there is no memory, and the field is taken as it is `now`.
        """
        if self.memory is None:
            return now[past.field]
        steps_back = past.delay() / self.dt
        own = self.memory.at(past.field, n, steps_back)
        if past.field not in self.problem.history:
            return own
        given = jnp.asarray(self.problem.history[past.field](self.time(n) - past.delay()), self.dtype)
        if given.ndim > self.grid.ndim:
            given = given[self.index if len(given) > 1 else 0]
        return jnp.where(n < steps_back, given, own)

    def parts(self, sides: Mapping[str, Pairs], state: State, n: Int[Array, ""]) -> dict[str, list[Array]]:
        """For each field of `sides`, the value of each coefficient × term at step n. A constant stays a scalar."""
        functions = self.model._functions
        sides = {name: gathered(pairs, self.grid, self.time(n), functions) for name, pairs in sides.items()}
        terms = list(dict.fromkeys(term for pairs in sides.values() for term, _ in pairs if term != ONE))
        fields = state | self.inputs(n)
        fields |= {past.name: self._past(past, fields, n) for past in pasts_of(terms)}
        arrays = evaluate(functions.bound(terms), fields, self.grid, self.time(n), self.spectral)
        values = dict(zip(terms, arrays, strict=True))
        return {name: [c if term == ONE else c * values[term] for term, c in pairs] for name, pairs in sides.items()}

    def rates(self, sides: Mapping[str, Pairs], state: State, n: Int[Array, ""]) -> State:
        """Σ coefficient × term for each field."""
        zero = jnp.zeros(self.grid.shape, self.dtype)
        return {name: sum(parts, zero) for name, parts in self.parts(sides, state, n).items()}

    def is_negative(self, state: State, n: Int[Array, ""]) -> dict[str, Bool[Array, ""]]:
        """For each field that has noise, whether its g² is negative anywhere by more than rounding."""
        negative = {}
        for name, parts in self.parts(self.diffusion_terms, state, n).items():
            g2 = functools.reduce(jnp.add, parts)
            size = functools.reduce(jnp.add, map(abs, parts))
            negative[name] = jnp.any(g2 < -_ROUNDINGS * jnp.finfo(self.dtype).eps * size)
        return negative

    def kicks(self, state: State, draws: Normals, n: Int[Array, ""]) -> State:
        """g ΔW from these normals, for only those parts of the state that the noise enters."""
        kicks = {}
        for name, parts in self.parts(self.diffusion_terms, state, n).items():
            g2 = functools.reduce(jnp.add, parts)
            kicks[self.kicked[name]] = self._increments[name](jnp.maximum(g2, 0) * self.dt, draws[name])
        return kicks

    def unit_kicks(self, draws: Normals) -> State:
        """ΔW from these normals: `kicks` with g = 1."""
        return {self.kicked[name]: increment(self.dt, draws[name]) for name, increment in self._increments.items()}

    def normals(self, n: Int[Array, ""], spare: bool = False) -> Normals:
        """The standard normals of step n for each field that has noise, correlated between fields as the model says.

        `spare` gives a second set, which is independent of the first.
        """

        @functools.cache
        def source(name: str, shape: tuple[int, ...]) -> Array:
            return normals(self._streams[name, spare], n, shape).astype(self.dtype)

        ndim = self.grid.ndim
        shapes = {name: tuple(self.model.noise[name].normals_shape(self.grid)) for name in self.diffusion_terms}
        draws = {name: source(name, shape) for name, shape in shapes.items() if name not in self._mixtures}
        # Correlated noises may need normals of different extents. All are drawn on one box that holds the largest, and
        # are then cut to size, so that they meet node by node.
        extents = {name: shapes[name][-ndim:] for name in self._mixtures}
        box = tuple(map(max, zip(*extents.values(), strict=True)))
        for name, weights in self._mixtures.items():
            mixed = [weight * source(other, shapes[name][:-ndim] + box) for other, weight in weights.items()]
            draws[name] = functools.reduce(jnp.add, mixed)[..., *map(slice, extents[name])]
        return draws
