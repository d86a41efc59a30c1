"""The drift of one field from lagged instruments, at any lag, and how it moves from one lag to another."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..moments import (
    CONTINUOUS,
    EXPLICIT,
    SHARP,
    Conditions,
    Misfit,
    Model,
    Spectra,
    Weighting,
    covariance_of,
    step_means,
)
from ..moments.constants import DISCREPANCY, DRIFT_SDS, PLAUSIBLE, RULE_PRIORS, SDS
from ..moments.lagged import LaggedSums
from ..simulation import is_implicit
from ..terms import Term, degrees, linear_part, rate_of
from .request import Side
from .selection import Gaussian
from .solution import Alternative, Solution, Tolerance, solve
from .spelling import Spelling, spellings, widened
from .survey import Survey
from .task import Gap, Task, gaps

_MOST_ITERATIONS = 5


class Step(NamedTuple):
    """How the same terms' coefficients differ under other instruments, and the sd of that if both are valid."""

    change: np.ndarray
    sd: np.ndarray
    other: Gaussian

    @classmethod
    def between(cls, here: Solution, there: Solution) -> "Step":
        """As in Hausman's test, the variance is the difference of the two, though never under a quarter of either."""
        first, second = (solution.estimates[here.lead] for solution in (here, there))
        a, b = np.diag(first.covariance), np.diag(second.covariance)
        return cls(second.mean - first.mean, np.sqrt(np.maximum(abs(b - a), np.maximum(a, b) / 4)), there.estimate)

    def beyond(self, share: float, sds: float = DRIFT_SDS) -> Bool[np.ndarray, " free"]:
        """The coefficients that change by more than this share, and by more than chance."""
        return abs(self.change) > np.maximum(sds * self.sd, share * abs(self.other.mean))

    @property
    def moved(self) -> bool:
        return bool(self.beyond(DISCREPANCY).any())


class Rung(NamedTuple):
    """The fit at one lag on this `share` of the data, and its steps to the later lags."""

    weighting: Weighting
    solution: Solution
    settled: bool
    steps: dict[int, Step]
    share: float = 1.0

    @property
    def moved(self) -> bool:
        return any(step.moved for step in self.steps.values())

    @property
    def fleeting(self) -> Bool[np.ndarray, " free"]:
        """The terms whose coefficients change by much at some later lag."""
        return np.any([step.beyond(1 / SDS) for step in self.steps.values()], 0)

    @property
    def suspect(self) -> bool:
        """Whether the fit may be making up for aliasing: with a high derivative that the next lag has no need of, or at
        lag 0 with a solver's stencil or time rule, though the first rung found no lattice."""
        solution, ways = self.solution, [(a.stencil, a.rule) for a in self.solution.alternatives]
        sizes = abs(solution.estimate.mean / solution.scale)
        high = solution.selected & [degrees(term)[1] > 2 for term in solution.side.terms[: solution.side.free]]
        for mean, covariance in [step.other for step in self.steps.values()][:1]:
            needed = mean**2 > DRIFT_SDS**2 * np.diag(covariance)
            if (high & ~solution.side.forced & ~needed).any() and needed[sizes.argmax()]:
                return True
        return not self.weighting.lag and (SHARP, CONTINUOUS) in ways and ways[solution.lead] != (SHARP, CONTINUOUS)

    def relative(self, variance: np.ndarray) -> float:
        """An error of each coefficient, as a share of the drift that the instruments see."""
        size = np.sum((self.solution.estimate.mean / self.solution.scale) ** 2)
        return float(np.sqrt(np.sum(variance / self.solution.scale**2) / size)) if size else np.inf

    @property
    def scatter(self) -> float:
        """The statistical error that all the data would leave."""
        return self.relative(self.share * np.diag(self.solution.estimate.covariance))

    @property
    def spread(self) -> float:
        """The largest step that all the data would show."""
        squares = ((step.change**2 - (1 - self.share) * step.sd**2).clip(0) for step in self.steps.values())
        return max(map(self.relative, squares), default=0.0)

    @property
    def sure_spread(self) -> float:
        """The part of it that chance cannot explain."""
        squares = ((abs(step.change) - DRIFT_SDS * step.sd).clip(0) ** 2 for step in self.steps.values())
        return max(map(self.relative, squares), default=0.0) * self.moved


@dataclass(frozen=True, eq=False)
class Ladder:
    """One field's conditions at any lag."""

    task: Task
    survey: Survey
    field: str
    spectra: Spectra
    misfit: Misfit | None = None

    @property
    def background(self) -> bool:
        return self.spectra.background

    @functools.cached_property
    def _disguised(self) -> set[Term]:
        basis = self.task.lattice.basis
        return {term for term in basis.terms if term.fields & set(basis.shifted)} - basis.centred

    def spellings(self, side: Side) -> list[Spelling]:
        return spellings(
            side.favouring_simple_terms(self._disguised), self.survey.transform.basis, self.task.lattice.offsets
        )

    @property
    def tolerance(self) -> Tolerance:
        """On top of each mode's own, what the user asked for or the residual showed."""
        return Tolerance(self.misfit.share if self.misfit else self.task.assume.discrepancy or 0.0)

    def means(self, rule: int) -> np.ndarray:
        return step_means(self.survey.transform.basis.terms, self.field, self.task.lattice.data.grid.ndim)[rule]

    def model(self, solution: Solution) -> Model:
        _, rule, stencil, *_ = solution.alternatives[solution.lead]
        return Model(self.survey.transform.stencils.index(stencil), self.means(rule) * solution.columns(solution.lead))

    def start(self, lag: int) -> Model:
        basis = self.survey.transform.basis
        columns = basis.columns(self.task.request.drifts[self.field].terms)
        fitted = self.spectra.least_squares(columns, self.spectra.filter(lag))
        return Model(0, self.means(CONTINUOUS) * np.bincount(columns, fitted, len(basis.terms)))

    def _gain_errors(self, model: Model) -> Float[np.ndarray, " modes"] | float:
        """No two sensors are quite alike. That error is fine in space and lasts, so no lag removes it.

        It is as large in every mode, where the drift's derivatives magnify it. This is its sum of squares.
        """
        if not self.survey.nuggets[self.field].matters:
            return 0.0
        spectra, terms = self.spectra, self.survey.transform.basis.terms
        size = self.task.lattice.size_of(self.field)
        rates = rate_of(terms, model.coefficients.sum(0), size, spectra.modes.size)
        return (min(self.task.discrepancy, DISCREPANCY) * size * rates) ** 2 * spectra.differences[4, 0].real

    def weighting(self, lag: int, model: Model) -> Weighting:
        misfit = self.misfit or Misfit(self.task.discrepancy)
        misfit = misfit._replace(lasting=misfit.lasting + self._gain_errors(model))
        return self.spectra.weighting(lag, model, self.spectra.filter_for(lag, model), misfit, self.survey.share)

    def alternatives(self, sums: LaggedSums) -> list[Alternative]:
        """A real field, or else any of the solvers, at even odds."""
        covariance, real, alternatives = covariance_of(sums), RULE_PRIORS["continuous"], []
        for (j, stencil), rule in itertools.product(enumerate(self.survey.transform.stencils), self.task.rules):
            design = np.einsum("cjk,ck->jk", sums.design[j], self.means(rule))
            prior = real if (stencil, rule) == (SHARP, CONTINUOUS) else (1 - real) / (2 * len(RULE_PRIORS) - 1)
            alternatives.append(
                Alternative(Conditions(design, sums.target, covariance, covariance), rule, stencil, np.log(prior))
            )
        return alternatives

    def _could_be(self, solution: Solution, j: int) -> bool:
        """No data comes from explicit steps that are too long to be stable on its own grid."""
        _, rule, stencil, *_ = solution.alternatives[j]
        grid, rate = self.task.lattice.data.grid, 0.0
        finest = [-((np.pi if stencil == SHARP else 2) ** 2) / dx**2 for dx in grid.dx]
        for term, coefficient in zip(self.survey.transform.basis.terms, solution.columns(j), strict=True):
            if is_implicit(term, self.field, grid.ndim) and (part := linear_part(term, grid.ndim)):
                rate -= coefficient * sum(
                    w * np.prod(np.power(finest, np.array(o[: grid.ndim]) // 2)) for o, w in part[1].items()
                )
        return rule != EXPLICIT or len(self.task.rules) == 1 or rate * self.spectra.dt < 2

    def solved(self, sums: LaggedSums, side: Side | None = None) -> Solution:
        written, alternatives = self.spellings(side or self.task.request.drifts[self.field]), self.alternatives(sums)
        found = solve(alternatives, written, self.task.selector, self.tolerance)
        possible = np.array([self._could_be(found, j) for j in range(len(alternatives))])
        if found.weights[~possible].sum() > PLAUSIBLE:
            alternatives = list(itertools.compress(alternatives, possible))
            found = solve(alternatives, written, self.task.selector, self.tolerance)
        return found.refitted(alternatives, Tolerance(), own=True)

    def refitted(self, solution: Solution, sums: LaggedSums) -> Solution:
        kept = {(a.rule, a.stencil) for a in solution.alternatives}
        return solution.refitted(
            [a for a in self.alternatives(sums) if (a.rule, a.stencil) in kept], Tolerance(), own=True
        )

    def weighting_for(self, lag: int, solution: Solution) -> Weighting:
        """For a refit of its terms alone."""
        return self.weighting(lag, self.model(solution))._replace(columns=solution.used)

    def step(self, lag: int, solution: Solution) -> Step:
        return Step.between(solution, self.refitted(solution, self.spectra.sums(self.weighting_for(lag, solution))))

    def fit(self, lag: int, model: Model, iterations: int = _MOST_ITERATIONS, side: Side | None = None) -> Rung:
        """Weights and coefficients in turn, until the weights are those of the answer."""
        supports: list[bytes] = []
        for _ in range(iterations):
            weighting = self.weighting(lag, model)
            solution = self.solved(self.spectra.sums(weighting), side)
            before, model = model, self.model(solution)
            conditions = solution.alternatives[solution.lead].conditions.through(solution.spelling.instruments)
            new, old = model.coefficients.sum(0), before.coefficients.sum(0)
            move, size = (np.sum((conditions.root @ conditions.design @ a) ** 2) for a in (new - old, new))
            supports.append(solution.selected.tobytes())
            still = np.array_equal(new != 0, old != 0) and move < max(
                (SDS * DISCREPANCY) ** 2 * size, SDS * np.count_nonzero(new)
            )
            # The rest is a cycle, of two echoes or of two sets of terms that their probabilities show as tied.
            if settled := still or supports[-1] in supports[:-2]:
                break
        return Rung(weighting, solution, bool(settled), {}, self.survey.share)

    def rough_fit(self, rung: Rung) -> Rung:
        """Weights that were made without diffusion favour the modes where its estimate is shrunk, and so keep it out.
        The fit is therefore also started with it, and the one that leaves less misfit is kept."""
        lag, side = rung.weighting.lag, self.task.request.drifts[self.field].favouring_simple_terms(self._disguised)
        fits, ndim = [self.fit(lag, self.model(rung.solution))], self.task.lattice.data.grid.ndim
        spreads = np.array([is_implicit(t, self.field, ndim) and degrees(t)[1] == 2 for t in side.terms[: side.free]])
        if (spreads & ~fits[0].solution.selected).any():
            forced = self.fit(lag, self.start(lag), side=side.at_least(spreads * 1.0))
            fits.append(self.fit(lag, self.model(forced.solution)))
        best = min(fits, key=lambda fit: (self._misfit_of(lag, fit.solution) or Misfit(0.0)).share)
        return self.with_steps(best, rung.steps)

    def _misfit_of(self, lag: int, solution: Solution) -> Misfit | None:
        model = self.model(solution)
        return self.spectra.misfit(lag, model, self._gain_errors(model))

    def with_steps(self, rung: Rung, later: Iterable[int]) -> Rung:
        steps = {lag: self.step(lag, rung.solution) for lag in later}
        return rung._replace(steps=steps)

    def onward(self, rung: Rung, lag: int) -> Rung:
        """The fit at a later lag. Its instruments are weaker, so a simple term that has held starts at even odds."""
        side = self.task.request.drifts[self.field]
        plain = np.array([sum(degrees(term)) <= 3 and term not in side.stated for term in side.terms[: side.free]])
        side = side.favouring_simple_terms(self._disguised).at_least(
            (plain & rung.solution.selected & ~rung.fleeting) / 2
        )
        return self.fit(lag, self.model(rung.solution), side=side)

    def tempered(self, rung: Rung) -> Rung:
        """Where the conditions scatter more than their covariance says, it is scaled up, as in quasi-likelihood."""
        before = rung.solution
        p_value, dispersion = before.overidentification(self.tolerance)
        if p_value > PLAUSIBLE or next(gaps("drift", before.side, self._wide(rung, self.tolerance)), None):
            return rung
        return self._reselected(rung, [a.dispersed(dispersion) for a in before.alternatives], self.tolerance)

    def _reselected(self, rung: Rung, alternatives: Sequence[Alternative], tolerance: Tolerance) -> Rung:
        found = solve(alternatives, [rung.solution.spelling], self.task.selector, tolerance)
        found = dataclasses.replace(
            found.refitted(alternatives, Tolerance(), True), regression=rung.solution.regression
        )
        same = np.array_equal(found.selected, rung.solution.selected)
        return self.with_steps(rung._replace(solution=found), rung.steps) if not same else rung._replace(solution=found)

    def without_corrections(self, rung: Rung) -> Rung:
        """A term that only makes up for what this lag has left is within the spread, and changes much at the next."""
        if not rung.moved:
            return rung
        other = self._reselected(rung, rung.solution.alternatives, Tolerance(max(self.tolerance.share, rung.spread)))
        differs = other.solution.selected != rung.solution.selected
        return other if differs.any() and rung.fleeting[differs].all() else rung

    @functools.cached_property
    def lowest(self) -> Rung:
        return self.fit(self.survey.lowest_lag, self.start(self.survey.lowest_lag))

    def _wide(self, rung: Rung, tolerance: Tolerance) -> Solution:
        side, terms = self.task.request.drifts[self.field], self.survey.transform.basis.terms
        wide = widened(side, (term for term in terms if term.fields or not self.background), self.task.lattice)
        return solve(rung.solution.alternatives, self.spellings(wide), self.task.selector.default, tolerance)

    def roughened(self, rung: Rung) -> "Ladder":
        """Allowing for the misfit that the probes leave with no tolerance, so that no poor fit excuses itself."""
        if self.task.assume.discrepancy is not None or not self._misfit_of(rung.weighting.lag, rung.solution):
            return self
        return dataclasses.replace(self, misfit=self._misfit_of(rung.weighting.lag, self._wide(rung, Tolerance())))

    def gaps(self, rung: Rung) -> Iterator[Gap]:
        """A missing term is one that the next lag needs too: the others only correct what this lag has left."""
        found = self._wide(rung, self.tolerance)
        for gap in gaps("drift", rung.solution.side, found):
            for lag in list(rung.steps)[:1]:
                mean, covariance = self.step(lag, found).other
                lasts = mean * np.sign(found.estimate.mean) > np.maximum(
                    DRIFT_SDS * np.sqrt(np.diag(covariance)), abs(found.estimate.mean) / 2
                )
                gap = gap._replace(terms=[term for term in gap.terms if lasts[found.side.terms.index(term)]])
            if gap.terms:
                yield gap
