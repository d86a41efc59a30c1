"""The terms to consider when the user names none, and the probes for what a library lacks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from ..data import Ensemble
from ..space import AXES
from ..terms import Library, Term, degrees, frame_mean, halo_of, parse_term
from .flow import vector_terms

_MOST_PROBES = 60


def _transport(data: Ensemble, name: str) -> Iterator[str]:
    """The terms for the transport of a field by the inputs, in conservative form.

    With as many inputs as axes, those are taken as the components of one velocity.
    """
    axes = AXES[: data.grid.ndim]
    if len(data.inputs) == len(axes) > 1:
        yield f"div({', '.join(f'{speed}*{name}' for speed in data.inputs)})"
    elif len(data.inputs) >= len(axes):
        yield from (f"({speed}*{name})_{axis}" for speed, axis in itertools.product(data.inputs, axes))


def _usual_terms(data: Ensemble, time_order: int) -> Iterator[str]:
    """The names of the usual terms: reaction, transport, diffusion and their nonlinear forms, most common first."""
    ndim, fields = data.grid.ndim, tuple(data.fields)
    evolving = [name for name in fields if name not in data.inputs]

    def laplacian(name: str) -> str:
        return f"{name}_xx" if ndim == 1 else f"lap({name})"

    yield from Library.polynomial(3, 0, fields=evolving)
    yield from data.inputs
    yield from (f"{a}*{b}" for a, b in itertools.product(data.inputs, evolving))
    for name in evolving:
        yield laplacian(name)
        yield from _transport(data, name)
        if time_order == 2:
            yield from (
                f"{name}_t",
                f"{name}^2*{name}_t",
                f"{name}_t^3",
                f"{name}_xxt" if ndim == 1 else f"lap({name}_t)",
            )
        for factor, axis in itertools.product(["", *(f"{other}*" for other in fields)], AXES[:ndim]):
            yield f"{factor}{name}_{axis}"
    for name in evolving:
        yield from (f"{factor}*{laplacian(name)}" for factor in fields)
        if ndim == 1:
            yield from (f"{name}_x^2", f"{name}_xxx", f"{name}_xxxx")
        else:
            yield from (f"grad({name})^2", f"lap(lap({name}))")
        yield f"lap({name}^3)"


def _fitting(names: Iterable[str], data: Ensemble) -> list[Term]:
    """The distinct terms of these names whose stencils reach less than a third of the way along each axis."""

    def fits(term: Term) -> bool:
        halo = halo_of([term], data.grid.ndim)
        return all(3 * reach < nodes for reach, nodes in zip(halo, data.grid.shape, strict=True))

    return [term for term in dict.fromkeys(map(parse_term, names)) if fits(term)]


def default_library(data: Ensemble, time_order: int = 1) -> Library:
    """The usual terms for the data's fields and dimension."""
    return Library(term.name for term in _fitting(_usual_terms(data, time_order), data))


def resolvable_terms(data: Ensemble, linear: bool = False) -> list[Term]:
    """The usual terms that a few sensors or frames can tell apart: reactions, advection and plain diffusion.

    A higher derivative would rest on differences finer than the sensors show. A diffusivity that follows the field
    cannot be told from their unequal gains, or from an uneven medium. If `linear`, only those terms are listed.
    """

    def is_resolvable(term: Term) -> bool:
        power, order = degrees(term)
        if power <= 1:
            return order <= 2
        return order <= 1 and not linear

    return [term for term in _fitting(_usual_terms(data, 1), data) if is_resolvable(term)]


def probes_for(data: Ensemble, present: Sequence[Term], time_order: int) -> list[Term]:
    """Plausible terms that are not among those `present`, with the derivatives last."""
    evolving = [name for name in data.fields if name not in data.inputs]
    axes = AXES[: data.grid.ndim]
    more = [f"{name}^{power}" for name in evolving for power in (4, 5)]
    more += [f"{name}_{a}{b}" for name in evolving for a, b in itertools.combinations_with_replacement(axes, 2)]
    names = [*axes, "t", *_usual_terms(data, time_order), *more]
    probes = [term for term in _fitting(names, data) if term not in present][:_MOST_PROBES]
    probes += [frame_mean(name) for name in evolving if parse_term(f"mean({name})") not in present]
    return sorted(probes, key=lambda term: not term.pointwise)


def flow_libraries(data: Ensemble, velocity: Sequence[str]) -> dict[str, list[str]]:
    """By field, the usual terms beside an incompressible velocity.

    The velocity gets whole vector terms: drag, cubic drag, advection, viscosity and hyperviscosity. Each other field
    may push it along any axis. Those fields react, are carried by the flow and diffuse.
    """
    others = [name for name in data.fields if name not in velocity]
    scalars = [name for name in others if name not in data.inputs]
    speed_squared = " + ".join(f"{name}^2" for name in velocity)

    def advection(name: str) -> str:
        return " + ".join(f"{component}*{name}_{axis}" for component, axis in zip(velocity, AXES, strict=False))

    def terms(name: str) -> list[str]:
        transport = [advection(name), f"lap({name})", f"lap(lap({name}))"]
        if name in velocity:
            return [name, f"({speed_squared})*{name}", *transport, *others]
        return [*Library.polynomial(3, 0, fields=scalars), *data.inputs, *velocity, *transport]

    evolving = (name for name in data.fields if name not in data.inputs)
    return {name: [term.name for term in _fitting(terms(name), data)] for name in evolving}


def flow_probes(data: Ensemble, velocity: tuple[str, ...]) -> list[Term]:
    """The usual terms beside an incompressible velocity, with its own as vectors."""
    libraries = {name: list(map(parse_term, names)) for name, names in flow_libraries(data, velocity).items()}
    scalars = (term for name, own in libraries.items() if name not in velocity for term in own)
    return [*dict.fromkeys(scalars), *vector_terms([libraries[name] for name in velocity], velocity)]
