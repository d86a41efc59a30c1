"""From the arguments of `Regression.from_data` to its statistics, with no decision taken from the data."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..data import Ensemble, lazy
from ..simulation.model import combination_of
from ..terms import (
    Functions,
    Library,
    Term,
    check_edges,
    check_field_name,
    check_terms,
    halo_of,
    parse_term,
    pasts_of,
)
from .conditions import Statistics
from .rules import RULES, steps_between
from .traced import Question, Recorded, Totals, totals_of
from .xla import einsum

_JITTER = 8  # times the rounding of one entry for each term, which keeps collinear instruments invertible


def _field(data: Ensemble, field: str | None) -> str:
    """The field whose equation is wanted. It may be left unnamed if only one field is not an input."""
    evolving = [name for name in data.fields if name not in data.inputs]
    if field is None and len(evolving) == 1:
        return evolving[0]
    if field not in evolving:
        raise ValueError(f"field= must say whose equation is wanted, one of {', '.join(evolving)}. Got {field!r}.")
    return field


def _constants(parameters: Mapping[str, Any] | None, data: Ensemble) -> dict[str, Float[Array, ""]]:
    """The values of `parameters=`, checked and converted to scalar arrays."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"parameters= gives each constant's value, as in {{'K': 0.8}}, got {parameters!r}.")
    for name, value in (parameters or {}).items():
        check_field_name(name)
        if name in data.fields:
            raise ValueError(f"{name!r} names both a field and a constant. Give the constant another name.")
        if np.ndim(value):
            raise ValueError(
                f"Here parameters= holds one value for each constant, not a range, and {name!r} has shape "
                f"{np.shape(value)}. To try several values, use jax.vmap."
            )
    return {name: jnp.asarray(value, float) for name, value in (parameters or {}).items()}


def _check_options(side: str, drift: Any, time_rule: str, moments: str, lag: Any, margin: Any) -> None:
    """Raises ValueError if an option is invalid, or contradicts another."""
    for name, value, choices in [
        ("side", side, ("drift", "diffusion")),
        ("time_rule", time_rule, RULES),
        ("moments", moments, ("pooled", "averaged")),
    ]:
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Use {' or '.join(map(repr, choices))}.")
    for name, value in {"lag": lag, "margin": margin}.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
            raise ValueError(f"{name} must be a Python integer, 0 or more, got {value!r}.")
    if drift is not None and side == "drift":
        raise ValueError("drift= is taken from the increments before they are squared. Pass side='diffusion' too.")
    if lag and moments == "averaged":
        raise ValueError("Averaged moments have no instruments, and so no lag. Leave out lag=, or pool the moments.")


def _check_data(data: Ensemble, terms: tuple[Term, ...], question: Question) -> None:
    """Raises ValueError if the data is too short for the lag, or its edges do not suit the terms and the margin."""
    grid = data.grid
    if data.frames < question.lag + 2:
        raise ValueError(
            f"An increment at lag {question.lag} takes {question.lag + 2} frames, and the data has {data.frames}."
        )
    if question.spectral and not all(grid.periodic):
        raise ValueError("Spectral derivatives need periodic data. Give boundary='periodic', or spectral=False.")
    check_edges(terms, grid)
    if not grid._is_open(data.fields):
        return
    reach = max(halo_of(terms, grid.ndim))
    if reach > question.margin:
        raise ValueError(
            f"A stencil of these terms reaches {reach} nodes, and only {question.margin} are left out at an open edge. "
            f"Pass margin={reach}, and the same for every library that you compare."
        )


def _forecast(products: Float[Array, "terms 2*terms+1"]) -> Float[Array, "terms terms+1"]:
    """X̂ᵀ[X̂, y] from Zᵀ[Z, X, y], where X̂ is the least-squares forecast of X from Z: two-stage least squares."""
    terms = len(products)
    energy = jnp.diag(products[:, :terms])
    norms = jnp.sqrt(jnp.where(energy > 0, energy, 1))
    jitter = _JITTER * terms * jnp.finfo(products.dtype).eps * jnp.eye(terms, dtype=products.dtype)
    lower = jnp.linalg.cholesky(products[:, :terms] / jnp.outer(norms, norms) + jitter)
    whitened = solve_triangular(lower, products[:, terms:] / norms[:, None], lower=True)
    return einsum("ik,il->kl", whitened[:, :terms], whitened)


def _check_totals(totals: Totals, question: Question) -> None:
    """Raises ValueError if a term is not finite on the data, or if no row is left. Traced sums are not checked.

    To leave out the rows where a term is undefined would make the ELBO one of other data.
    """
    if not isinstance(totals.undefined, jax.core.Tracer) and totals.undefined.any():
        factor = question.basis.factors[int(totals.undefined.argmax())]
        raise ValueError(
            f"{factor.name} is NaN or infinite on some of the data. Define it there too, as by clipping its argument, "
            "or mask those values."
        )
    if not isinstance(totals.rows, jax.core.Tracer) and totals.rows == 0:
        raise ValueError(
            "No increment can be used: all are within the margin of a gap or an open edge. Pass a smaller margin=."
        )


def statistics_of(
    data: Ensemble,
    library: Iterable[str],
    *,
    parameters: Mapping[str, Any] | None,
    functions: Mapping[str, Any] | None,
    field: str | None,
    side: str,
    drift: Any,
    time_rule: str,
    lag: int,
    moments: str,
    spectral: bool,
    margin: int,
) -> Statistics:
    """The arguments of the `Regression` that `Regression.from_data` describes."""
    if not isinstance(data, Ensemble):
        raise TypeError(f"The data must be an Ensemble, not {type(data).__name__}. Wrap it in Ensemble(u, dt=, dx=).")
    _check_options(side, drift, time_rule, moments, lag, margin)
    constants = _constants(parameters, data)
    supplied = Functions.of(functions)
    candidates = tuple(parse_term(name, supplied.operators) for name in Library(library))
    known = combination_of(drift, "drift", supplied.operators)
    if any(np.ndim(coefficient) for coefficient in known.coefficients):
        raise ValueError("Each coefficient of drift= is one number. To try several values, use jax.vmap.")
    subtracted = tuple(term for term, _ in known.pairs)
    question = Question(
        library=candidates,
        field=_field(data, field),
        drift=subtracted if side == "diffusion" else None,
        rule=RULES.index(time_rule),
        lag=int(lag),
        averaged=moments == "averaged",
        spectral=bool(spectral),
        margin=int(margin),
    )
    check_terms(candidates + subtracted, data.fields, data.grid.ndim, constants)
    if pasts_of(candidates + subtracted):
        raise ValueError(
            "from_data takes no term with a delay. Give the delayed field as an input, or use discover or "
            "log_likelihood."
        )
    _check_data(data, candidates + subtracted, question)

    fields = {name: u if isinstance(u, jax.Array) else lazy.take(u, ()) for name, u in data.fields.items()}
    coefficients = jnp.array(known.coefficients, float)
    steps = steps_between(data.times)
    recorded = Recorded(fields, data.grid, data.times, steps, constants, supplied, coefficients)  # type: ignore[arg-type]
    totals = totals_of(recorded, question)
    _check_totals(totals, question)

    products = _forecast(totals.products) if question.has_instruments else totals.products
    products = jnp.where(totals.undefined.any(), jnp.nan, products)
    gram, projection = products[:, :-1], products[:, -1]
    sizes = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), totals.rows) / totals.rows)
    return Statistics(gram, projection, totals.energy, totals.rows, None, None if question.averaged else 1 / sizes)
