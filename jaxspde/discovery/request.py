"""The arguments of `discover`, checked and put in one form."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, logit

from ..moments.constants import LOG_ODDS_PER_DERIVATIVE, LOG_ODDS_PER_POWER
from ..regression import SpikeSlab
from ..terms import Library, Operator, Term, degrees, is_by_field, parse_term, with_operators

ONE = parse_term("1")


class Group(NamedTuple):
    """The columns that let one term's coefficient vary: the term times each of some waves.

    `owner` is the term's index among the free terms, and `members` are the indices of those products. `cycles` gives
    each wave's number of cycles along each axis.
    """

    owner: int
    members: Int[np.ndarray, " members"]
    cycles: Float[np.ndarray, "members axes"]


@dataclass(frozen=True)
class Side:
    """The terms of one drift or one g². The first are free and have a prior; the last have `known` coefficients.

    `stated` are the terms whose prior probability is final, as when the user gave it. `rigid` ones never vary.
    """

    terms: tuple[Term, ...]
    prior: SpikeSlab
    known: Float[np.ndarray, " known"]
    stated: frozenset[Term] = frozenset()
    groups: tuple[Group, ...] = ()
    rigid: frozenset[Term] = frozenset()

    @property
    def free(self) -> int:
        """The number of terms whose coefficient is to be fitted."""
        return len(self.terms) - len(self.known)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @property
    def functions(self) -> tuple[Operator, ...]:
        """The user's functions that the terms call."""
        return tuple(dict.fromkeys(own for term in self.terms for own in term.functions))

    @property
    def chances(self) -> Float[np.ndarray, " free"]:
        """The prior inclusion probability of each free term, as a new array."""
        return np.array(self.prior.inclusion_probability, float)

    @property
    def forced(self) -> Bool[np.ndarray, " free"]:
        """Which free terms have the prior probability 1."""
        return self.chances == 1

    @property
    def constant(self) -> Bool[np.ndarray, " free"]:
        """Which free terms are no member of a group, and so are not multiplied by a wave."""
        return ~np.isin(np.arange(self.free), [k for group in self.groups for k in group.members])

    def calling(self, functions: Sequence[Operator]) -> "Side":
        """The same side, in which terms call these functions of the user's."""
        terms = tuple(with_operators(term, functions) for term in self.terms)
        stated = frozenset(with_operators(term, functions) for term in self.stated)
        return replace(self, terms=terms, stated=stated)

    def with_chances(self, chances: Float[np.ndarray, " free"]) -> "Side":
        """The same side with these prior inclusion probabilities."""
        return replace(self, prior=_with_probability(self.prior, chances))

    def only(self, kept: Bool[np.ndarray, " free"]) -> "Side":
        """The side with the `kept` free terms alone, and with no known term or group."""
        terms = tuple(self.terms[k] for k in np.flatnonzero(kept))
        return Side(terms, _with_probability(self.prior, self.chances[kept]), np.empty(0), self.stated)

    def coefficients(self, free: Float[np.ndarray, " free"]) -> Float[np.ndarray, " terms"]:
        """The coefficients of all the terms: these for the free ones, and then the known ones."""
        return np.concatenate([free, self.known])

    def widened(self, extra: Sequence[Term]) -> "Side":
        """The side with `extra` free terms after its own. They are rigid, and have the default prior probability."""
        probability = np.append(self.prior.inclusion_probability, [SpikeSlab().inclusion_probability] * len(extra))
        terms = (*self.terms[: self.free], *extra, *self.terms[self.free :])
        return replace(self.with_chances(probability), terms=terms, rigid=self.rigid | {*extra})

    def favouring_simple_terms(self, disguised: Container[Term]) -> "Side":
        """The side with lower prior odds for high powers and high derivatives, except in its `stated` terms.

        Powers count double in the `disguised` terms, which an offset makes into near copies of simpler ones. All terms
        count as stated afterwards, so a second call changes nothing.
        """
        probability = self.chances
        for k, term in enumerate(self.terms[: self.free]):
            if term not in self.stated:
                power, order = degrees(term)
                cost = LOG_ODDS_PER_POWER * max(power - 1, 0) * (2 if term in disguised else 1)
                cost += LOG_ODDS_PER_DERIVATIVE * max(order - 2, 0)
                probability[k] = expit(logit(probability[k]) - cost)
        return replace(self.with_chances(probability), stated=frozenset(self.terms))

    def at_least(self, floor: Float[np.ndarray, " free"]) -> "Side":
        """The side with its prior probabilities raised to this floor. Terms that are ruled out stay at zero."""
        return self.with_chances(np.where(self.chances > 0, np.maximum(self.chances, floor), 0))


@dataclass(frozen=True)
class Request:
    """The drift and the g² of each field that gets an equation."""

    drifts: dict[str, Side]
    diffusions: dict[str, Side]

    @property
    def sides(self) -> list[Side]:
        """Every drift and then every g², which is the order of `Findings.fits`."""
        return [*self.drifts.values(), *self.diffusions.values()]

    def with_sides(self, sides: Iterable[Side]) -> "Request":
        """A request for the same fields with these sides, given in the order of `sides`."""
        given = iter(sides)
        drifts = {name: next(given) for name in self.drifts}
        diffusions = {name: next(given) for name in self.drifts}
        return Request(drifts, diffusions)

    def calling(self, functions: Sequence[Operator]) -> "Request":
        """The same request, in which terms call these functions of the user's."""
        return self.with_sides(side.calling(functions) for side in self.sides)

    @property
    def local(self) -> bool:
        """Whether every term is local, so that it can be evaluated on part of a frame."""
        return all(term.local for term in self.terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The distinct terms of all sides, which always include the term 1."""
        return tuple(dict.fromkeys([*(term for side in self.sides for term in side.terms), ONE]))


def _with_probability(prior: SpikeSlab, probability: Any) -> SpikeSlab:
    """A copy of the prior with these inclusion probabilities."""
    return SpikeSlab(
        float(prior.slab_variance), np.array(probability, float), float(prior.noise_shape), float(prior.noise_rate)
    )


def _by_field(given: Any, fields: Sequence[str], argument: str) -> dict[str, Any]:
    """An argument such as `force=` as a dict by field.

    `given` is already keyed by field if its values are collections or text. Otherwise it is meant for the only field.
    """
    if (
        isinstance(given, Mapping)
        and given
        and all(isinstance(v, Mapping | list | tuple | set | str) for v in given.values())
    ):
        if unknown := [name for name in given if name not in fields]:
            raise ValueError(
                f"{argument}= names the field {unknown[0]!r}, but the equations are for {', '.join(fields)}."
            )
        return dict(given)
    if given and len(fields) > 1:
        raise ValueError(
            f"With several fields, {argument}= must say whose equation it is for: {{'{fields[0]}': {given!r}}}."
        )
    return {fields[0]: given} if given else {}


def _numbers(given: Any, argument: str) -> dict[Term, float]:
    """An argument that maps terms to finite numbers, checked and with its terms parsed."""
    if not isinstance(given, Mapping) or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in given.values()):
        raise ValueError(f"{argument}= must map terms to finite numbers, such as {{'u_xx': 0.5}}, got {given!r}.")
    return dict(zip(Library(given)._terms, map(float, given.values()), strict=True)) if given else {}


def _drift_side(library: Library, prior: SpikeSlab, own_prior: bool, force: Any, inclusion: Any, known: Any) -> Side:
    """One field's drift, from its library and its part of `force=`, `inclusion=` and `known=`.

    `own_prior` says that the user gave the prior, which makes every free term's probability final.
    """
    chances = dict(zip(library._terms, np.broadcast_to(prior.inclusion_probability, len(library)), strict=True))
    stated = _numbers(inclusion, "inclusion")
    forced = [force] if isinstance(force, str) else force
    stated |= {parse_term(name): 1.0 for name in forced}
    fixed = _numbers(known, "known")
    if both := [term.name for term in fixed if term in stated]:
        raise ValueError(
            f"The term {both[0]!r} has a known coefficient, so it cannot also be forced or given a probability."
        )
    free = {term: chance for term, chance in (chances | stated).items() if term not in fixed}
    if not free:
        raise ValueError("Every term of the library has a known coefficient. Add terms to choose from.")
    prior = _with_probability(prior, list(free.values()))
    values = np.array(list(fixed.values()))
    return Side((*free, *fixed), prior, values, frozenset(free if own_prior else stated))


def _libraries(given: Any, fields: Sequence[str], argument: str) -> dict[str, Library]:
    """The library of each field, from one library for all or a dict by field.

    A dict of coefficients counts as the list of its terms.
    """
    if not is_by_field(given):
        return dict.fromkeys(fields, Library(given))
    if set(given) != set(fields):
        raise ValueError(
            f"{argument}= has terms for {', '.join(map(str, given))}, but the equations are for {', '.join(fields)}. "
            "Give a list of terms for each of those, or name a field that needs no equation in the data's inputs=."
        )
    return {name: Library(given[name]) for name in fields}


def build_request(
    fields: Sequence[str],
    library: Any,
    diffusion_library: Any,
    prior: SpikeSlab,
    own_prior: bool,
    force: Any,
    inclusion: Any,
    known: Any,
    constants: Iterable[str] = (),
    functions: Sequence[Operator] = (),
    any_variance: bool = False,
) -> Request:
    """The terms and priors of each side, in which terms may call these `functions`.

    Terms that are forced, known or given a probability join the library if they are not in it. By default g² lists the
    term 1 and the library's, less those with one of the `constants` inside. Only those without derivatives can be
    selected, unless `any_variance` allows all, as the paper does. A derivative changes sign, and its square grows with
    the noise itself, so that it can stand in for any true g².
    """
    if not isinstance(prior, SpikeSlab):
        raise TypeError(f"prior must be a SpikeSlab, got {type(prior).__name__}.")
    libraries = _libraries(library, fields, "library")
    per_term = np.ndim(prior.inclusion_probability) > 0
    for terms in libraries.values():
        if per_term and np.shape(prior.inclusion_probability) != (len(terms),):
            raise ValueError(
                f"The prior has {np.size(prior.inclusion_probability)} inclusion probabilities for {len(terms)} terms. "
                "Give one for each term of the library, or name the terms in inclusion=."
            )
    force = _by_field(force, fields, "force")
    inclusion = _by_field(inclusion, fields, "inclusion")
    known = _by_field(known, fields, "known")
    drifts = {
        name: _drift_side(
            libraries[name], prior, own_prior, force.get(name, {}), inclusion.get(name, {}), known.get(name, {})
        )
        for name in fields
    }

    def diffusion(terms: Sequence[Term]) -> Side:
        """A g² with these terms, all equally likely. Probabilities that were given by term are the drift's alone."""
        chance = SpikeSlab().inclusion_probability if per_term else prior.inclusion_probability
        slab = _with_probability(prior, np.full(len(terms), chance))
        return Side(tuple(terms), slab, np.empty(0), frozenset(terms if own_prior else ()))

    def by_default(library: Library) -> Side:
        """The g² that goes with a drift's library when the user names none."""
        plain = [with_operators(term, functions) for term in library._terms if term.fields.isdisjoint(constants)]
        side = diffusion(plain if ONE in plain else [ONE, *plain])
        return side.with_chances(side.chances * [term.pointwise or any_variance for term in side.terms])

    if diffusion_library is None:
        diffusions = {name: by_default(terms) for name, terms in libraries.items()}
    else:
        libraries = _libraries(diffusion_library, fields, "diffusion_library")
        diffusions = {name: diffusion(terms._terms) for name, terms in libraries.items()}
    return Request(drifts, diffusions).calling(functions)
