"""The estimator of one field's drift from lagged instruments."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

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
from ..moments.constants import DISCREPANCY, PLAUSIBLE, RULE_PRIORS, SDS
from ..moments.lagged import LaggedSums
from ..simulation import is_implicit
from ..terms import degrees, linear_part, rate_of
from .centring import Centring, centrings
from .lag_fit import Contrast, LagFit
from .request import Side
from .sampling import Sampling
from .solution import Alternative, Solution, Tolerance
from .solving import solve
from .task import Task

_MOST_ITERATIONS = 5
_QUIETEST_SENSOR = 1e-5  # of the field's size; less noise than that is a simulation's rounding, and has no gains
_WEAK = 2.0  # own instruments are weak if they leave sds so many times those that all instruments do
_STILL = 0.04  # the share of the drift by which it may move in the last iteration
_SIMPLE_DEGREE = 3  # a term's power plus the order of its derivatives
_HELD = 0.25  # the share by which a coefficient may change between lags and still count as having held


@dataclasses.dataclass(frozen=True, eq=False)
class LaggedEstimator:
    """One field's moment conditions at any lag, and the fits that they give on the sample.

    Attributes:
        task: The terms and the user's decisions.
        sampling: The sample.
        field: The name of the field.
        spectra: Its series on the sample.
        misfit: What the equation is not trusted to explain, if that was measured.
        first_fit: With a misfit, the fit that showed it.
    """

    task: Task
    sampling: Sampling
    field: str
    spectra: Spectra
    misfit: Misfit | None = None
    first_fit: Solution | None = None

    @classmethod
    def of(cls, task: Task, sampling: Sampling, field: str, background: bool) -> "LaggedEstimator":
        """The estimator that sets a steady `background` aside, or that does not."""
        return cls(task, sampling, field, sampling.spectra(field, background))

    @property
    def background(self) -> bool:
        """Whether a steady pattern is set aside."""
        return self.spectra.background

    def favoured(self, side: Side) -> Side:
        """The side with lower odds for its less simple terms, which lagged instruments make look alike."""
        basis = self.task.lattice.basis
        return side.favouring_simple_terms({t for t in basis.terms if t.fields & set(basis.shifted)})

    def _with_diffusion(self, chance: float) -> Side:
        """The drift's terms, with at least this prior probability for plain diffusion, unless the user gave one."""
        asked, ndim = self.task.request.drifts[self.field], self.task.lattice.data.grid.ndim
        diffuses = [
            is_implicit(term, self.field, ndim) and degrees(term)[1] == 2 and term not in asked.stated
            for term in asked.terms[: asked.free]
        ]
        return self.favoured(asked).at_least(np.multiply(diffuses, chance))

    @functools.cached_property
    def side(self) -> Side:
        """The drift's terms and their priors. Few rough fields lack diffusion, so with a misfit it has even odds."""
        return self._with_diffusion(0.5 if self.misfit else 0.0)

    def centrings(self, side: Side) -> list[Centring]:
        """The ways to write a side in the sample's columns, with its simple terms favoured."""
        return centrings(self.favoured(side), self.sampling.transform.basis, self.task.lattice.offsets)

    @property
    def tolerance(self) -> Tolerance:
        """The misfit of the whole drift that selection allows, beyond each mode's own: as assumed, or as seen."""
        return Tolerance(self.misfit.share if self.misfit else self.task.discrepancy)

    def means(self, rule: int) -> np.ndarray:
        """Where in a step each term acts under this time rule; see `step_means`."""
        return step_means(self.sampling.transform.basis.terms, self.field, self.task.lattice.data.grid.ndim)[rule]

    def model(self, solution: Solution) -> Model:
        """A solution under its heaviest alternative, in the form that the kernels take."""
        lead = solution.alternatives[solution.lead]
        stencil = self.sampling.transform.stencils.index(lead.stencil)
        return Model(stencil, self.means(lead.rule) * solution.columns(solution.lead))

    def start(self, lag: int) -> Model:
        """The model that starts the iteration: the least-squares fit of all the terms.

        It leaves the smallest residual. With weights from one that is too large, a wrong equation would justify itself.
        """
        basis, side = self.sampling.transform.basis, self.task.request.drifts[self.field]
        columns = np.delete(basis.columns(side.terms), np.flatnonzero(~side.constant))
        fitted = self.spectra.least_squares(columns, self.spectra.filter(lag))
        return Model(0, self.means(CONTINUOUS) * np.bincount(columns, fitted, len(basis.terms)))

    def gain_errors(self, model: Model) -> Float[np.ndarray, " modes"] | float:
        """The sum of squares that sensors with unequal gains would add to each mode's residual.

        That error lasts, so no lag removes it. It is as large in every mode, where the drift's derivatives magnify it.
        """
        nugget = self.sampling.nuggets[self.field]
        size = self.task.lattice.size_of(self.field)
        if not nugget.matters or 0 < nugget.variance < (_QUIETEST_SENSOR * size) ** 2:
            return 0.0
        spectra, terms = self.spectra, self.sampling.transform.basis.terms
        rates = rate_of(terms, model.coefficients.sum(0), size, spectra.modes.size)
        return (min(self.task.discrepancy, DISCREPANCY) * size * rates) ** 2 * spectra.counts

    @functools.cached_property
    def _weightings(self) -> dict[tuple[int, int, bytes], Weighting]:
        """A cache of `weighting`. The fit at a lag starts from the weights of the contrast with that lag."""
        return {}

    def weighting(self, lag: int, model: Model) -> Weighting:
        """The instruments and the weights that suit this model's residual."""
        asked = lag, model.stencil, model.coefficients.tobytes()
        if asked not in self._weightings:
            misfit = self.misfit or Misfit(self.task.discrepancy)
            misfit = misfit._replace(lasting=misfit.lasting + self.gain_errors(model))
            forecast = self.spectra.filter_for(lag, model)
            self._weightings[asked] = self.spectra.weighting(lag, model, forecast, misfit, self.sampling.share)
        return self._weightings[asked]

    def _alternative(self, sums: LaggedSums, covariance: np.ndarray, stencil: int, rule: int) -> Alternative:
        """The conditions under one stencil and time rule, with their prior probability.

        Sharp derivatives in continuous time, as in a real field, have even odds against all the other pairs together.
        """
        by_place_in_step = sums.design[self.sampling.transform.stencils.index(stencil)]
        design = np.einsum("cjk,ck->jk", by_place_in_step, self.means(rule))
        real = RULE_PRIORS["continuous"]
        prior = real if (stencil, rule) == (SHARP, CONTINUOUS) else (1 - real) / (2 * len(RULE_PRIORS) - 1)
        return Alternative(Conditions(design, sums.target, covariance, covariance), rule, stencil, np.log(prior))

    def _is_stable(self, solution: Solution, index: int) -> bool:
        """Whether an alternative meets von Neumann's condition, λ dt < 2 at the shortest wave, if it is explicit.

        No recording comes from a solver that would have blown up on it.
        """
        _, rule, stencil, *_ = solution.alternatives[index]
        grid = self.task.lattice.data.grid
        angle = np.pi if stencil == SHARP else 2  # k dx of the shortest wave, as the stencil sees it
        shortest = [-(angle**2) / dx**2 for dx in grid.dx]  # the symbol of ∂²/∂x²
        rate = 0.0
        for term, coefficient in zip(self.sampling.transform.basis.terms, solution.columns(index), strict=True):
            if is_implicit(term, self.field, grid.ndim) and (part := linear_part(term, grid.ndim)):
                for orders, weight in part[1].items():
                    rate -= coefficient * weight * np.prod(np.power(shortest, np.array(orders[: grid.ndim]) // 2))
        return rule != EXPLICIT or len(self.task.rules) == 1 or rate * self.spectra.dt < 2

    def solved(self, sums: LaggedSums, side: Side | None = None) -> Solution:
        """The terms that these sums select, and their coefficients, mixed over the stencils and time rules.

        Many weak instruments would pull the coefficients towards zero. So those come from the selected terms' own
        instruments, unless these are weak themselves, as the past of a wave is a quarter of a swing later.
        """
        covariance = covariance_of(sums)
        ways = itertools.product(self.sampling.transform.stencils, self.task.rules)
        alternatives = [self._alternative(sums, covariance, *way) for way in ways]
        written = self.centrings(side or self.side)
        found = solve(alternatives, written, self.task.selector, self.tolerance)
        stable = np.array([self._is_stable(found, index) for index in range(len(alternatives))])
        if found.weights[~stable].sum() > PLAUSIBLE:
            alternatives = list(itertools.compress(alternatives, stable))
            found = solve(alternatives, written, self.task.selector, self.tolerance)
        own = found.refitted(alternatives, Tolerance(), own=True)
        every = found.refitted(alternatives, Tolerance(), own=False)
        return every if (own.sd > _WEAK * every.sd).any() else own

    def overidentified(self, fit: LagFit) -> LagFit:
        """The fit with its stencils and time rules weighed on the probes too, unless a misfit would sway that."""
        if self.misfit:
            return fit
        return fit._replace(solution=fit.solution.overidentified(self.sampling.transform.basis.terms, self.tolerance))

    def refitted(self, solution: Solution, sums: LaggedSums) -> Solution:
        """The same terms, stencils, rules and kind of instruments, with coefficients from other sums."""
        covariance = covariance_of(sums)
        alternatives = [self._alternative(sums, covariance, a.stencil, a.rule) for a in solution.alternatives]
        return solution.refitted(alternatives, Tolerance(), solution.own_instruments)

    def contrast(self, lag: int, solution: Solution) -> Contrast:
        """The contrast of a solution with the fit of its terms at this lag."""
        columns = solution.used if solution.own_instruments else None
        weighting = self.weighting(lag, self.model(solution))._replace(columns=columns)
        return Contrast.between(solution, self.refitted(solution, self.spectra.sums(weighting)))

    def with_contrasts(self, fit: LagFit, later: Iterable[int]) -> LagFit:
        """The fit with its contrast at each of these later lags."""
        return fit._replace(later={lag: self.contrast(lag, fit.solution) for lag in later})

    def fit(self, lag: int, model: Model, iterations: int = _MOST_ITERATIONS, side: Side | None = None) -> LagFit:
        """Iterated GMM from this model: weights and coefficients in turn, until the weights are those of the answer."""
        supports: list[bytes] = []
        for _ in range(iterations):
            weighting = self.weighting(lag, model)
            solution = self.solved(self.spectra.sums(weighting), side)
            before, model = model, self.model(solution)
            supports.append(solution.selected.tobytes())
            # A set of terms that comes back is a cycle, between sets whose probabilities show them as tied.
            settled = _is_still(solution, before, model) or supports[-1] in supports[:-2]
            if settled:
                break
        return LagFit(weighting, solution, bool(settled), self.sampling.share, {})

    @functools.cached_property
    def lowest(self) -> LagFit:
        """The fit at the shortest lag that can be valid.

        With a misfit, the iteration starts from the first fit if that selected every plain diffusion term on offer, and
        otherwise from one in which those are forced. Weights that were made without diffusion would favour the modes
        that do not show it, so that it could never be selected again.
        """
        lag = self.sampling.lowest_lag
        if self.first_fit is None:
            return self.fit(lag, self.start(lag))
        diffusing = self._with_diffusion(1.0)
        start = self.first_fit
        if not start.selected[diffusing.forced].all():
            start = self.fit(lag, self.start(lag), side=diffusing).solution
        return self.fit(lag, self.model(start))

    def onward(self, fit: LagFit, lag: int) -> LagFit:
        """The fit at a later lag. Its instruments are weaker, so a simple term that has held starts at even odds."""
        side = self.task.request.drifts[self.field]
        terms = side.terms[: side.free]
        simple = np.array([sum(degrees(term)) <= _SIMPLE_DEGREE and term not in side.stated for term in terms])
        changed = np.any([contrast.exceeds(_HELD) for contrast in fit.later.values()], 0)
        has_held = simple & fit.solution.selected & ~changed
        side = self.side.at_least(np.where(has_held, 0.5, 0.0))
        return self.fit(lag, self.model(fit.solution), side=side)


def _is_still(solution: Solution, before: Model, after: Model) -> bool:
    """Whether an iteration kept the terms, and moved their sum by little beside its size or its standard error."""
    new, old = after.coefficients.sum(0), before.coefficients.sum(0)
    conditions = solution.alternatives[solution.lead].conditions.through(solution.centring.instruments)
    whitened = conditions.root @ conditions.design
    move = np.sum((whitened @ (new - old)) ** 2)
    size = np.sum((whitened @ new) ** 2)
    return np.array_equal(new != 0, old != 0) and move < max(_STILL**2 * size, SDS * np.count_nonzero(new))
