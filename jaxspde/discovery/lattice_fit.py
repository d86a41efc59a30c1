"""The fit at lag 0 with central differences and flat weights, and the test of whether the data allows it."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..moments import CENTRAL, CONTINUOUS, RULES, Candidate, Sums, columns_in_play, least_squares
from ..moments.constants import DISCREPANCY, LEVEL, NOISE_TOLERANCE, PLAUSIBLE, RULE_PRIORS, SUBSTEP_SD
from ..moments.correlation import classify, spatial_correlation, standardized
from ..moments.kernels import RESIDUALS
from ..simulation import NodeNoise
from ..terms import degrees
from .centring import Centring, centrings, widened
from .request import Side
from .selection import Gaussian, Selector
from .solution import Alternative, Solution, Tolerance
from .solving import nothing, solve
from .task import FieldFit, MissingTerms, Task, needed_probes

_CORRELATION_ROWS = 2**18


def _independence(sums: Sums) -> float:
    """The Bayes factor for a time rule, from the correlation of neighbouring nodes' innovations under it.

    If the noise is independent between nodes, only the right rule leaves those uncorrelated. Such noise has the prior
    probability ½, and otherwise the correlation may be anything.
    """
    pairs, products, squares = np.asarray(sums.neighbours)
    if not squares > 0:
        return 0.5
    sd = 2 / np.sqrt(pairs)
    return 0.5 + np.exp(-0.5 * (products / squares / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class LatticeFit:
    """One field's fit at lag 0, made from sums over the data.

    `evaluations` holds a candidate equation and its sums for each time rule, the likeliest first. `bayes_factors` holds
    the `_independence` of each rule.
    """

    task: Task
    field: str
    evaluations: list[tuple[Candidate, Sums]]
    bayes_factors: dict[int, float]
    selector: Selector

    @classmethod
    def on_sample(cls, task: Task, field: str) -> "LatticeFit":
        """The fit on the sample, in two rounds: summed at the fit of all the terms, then at the selected ones."""
        lattice = task.lattice
        lattice.prepare_pass()
        size = len(lattice.basis.terms)
        own = lattice.basis.columns(task.request.drifts[field].terms)
        rates = lattice.products.rates[own, lattice.basis.fields.index(field)]
        gram = lattice.gram[np.ix_(own, own)]

        def unselected(rule: int) -> tuple[Candidate, Sums]:
            """The two-stage least-squares fit of all the terms under this rule, and its sums."""
            design = lattice.design(field, rule)[np.ix_(own, own)]
            projection = least_squares(gram, design).T
            drift = np.bincount(own, least_squares(projection @ design, projection @ rates), size)
            candidate = Candidate(field, rule, drift, np.zeros(size), columns_in_play(own.tolist(), 1, RESIDUALS))
            return candidate, lattice.on_sample(candidate)

        tried = sorted(map(unselected, task.rules), key=lambda pair: -_independence(pair[1]))
        factors = {candidate.rule: _independence(sums) for candidate, sums in tried}
        candidates = cls(task, field, tried, factors, task.selector.default).candidates
        return cls(task, field, [(c, lattice.on_sample(c)) for c in candidates], factors, task.selector)

    @property
    def _lead_candidate(self) -> Candidate:
        """The equation at which the sums were taken, under the likeliest time rule."""
        return self.evaluations[0][0]

    @property
    def _lead_sums(self) -> Sums:
        """The sums under the likeliest time rule."""
        return self.evaluations[0][1]

    @property
    def _by_rule(self) -> dict[int, tuple[Candidate, Sums]]:
        """The `evaluations`, by time rule."""
        return {candidate.rule: (candidate, sums) for candidate, sums in self.evaluations}

    def _centrings(self, side: Side) -> list[Centring]:
        """The ways to write a side in the lattice's columns."""
        return centrings(side, self.task.lattice.basis, self.task.lattice.offsets)

    @property
    def _scatter(self) -> Sums:
        """The sums that give S for every rule: those of the likeliest.

        With its own S, a rule that fits badly would excuse itself, and an empty drift could pass for valid.
        """
        return self.evaluations[0][1]

    @property
    def _strict(self) -> Tolerance:
        """The misfit under which the selected terms' coefficients are estimated; see `Task.strict`."""
        return Tolerance(self.task.strict)

    @functools.cached_property
    def _alternatives(self) -> list[Alternative]:
        """The drift's moment conditions under each time rule.

        The continuous rule is listed twice, at half the prior each. The second allows an error in where in the step the
        drift acts, as a solver with a few steps to a frame makes.
        """
        lattice = self.task.lattice
        alternatives = []
        for candidate, sums in self.evaluations:
            conditions = lattice.drift_conditions(candidate, sums, self._scatter)
            prior = RULE_PRIORS[RULES[candidate.rule]] * self.bayes_factors[candidate.rule]
            errors: list[list[np.ndarray]] = [[]]
            if candidate.rule == CONTINUOUS:
                _, last, first = lattice.products.design * (sums.rows / lattice.products.rows)
                errors.append([SUBSTEP_SD * (last - first) @ candidate.drift])
            alternatives += [
                Alternative(conditions, candidate.rule, CENTRAL, np.log(prior / len(errors)), e) for e in errors
            ]
        return alternatives

    @functools.cached_property
    def drift(self) -> Solution:
        """The selected terms of the drift, and their coefficients.

        The terms' own instruments are the best if the noise is plain. Others bring the error of their estimated
        covariance, so they are used only where they narrow an interval by more than that.
        """
        side = self.task.request.drifts[self.field]
        tolerance = Tolerance(self.task.discrepancy)
        found = solve(self._alternatives, self._centrings(side), self.selector, tolerance)
        found = found.overidentified(self.task.lattice.basis.terms, tolerance)
        own = found.refitted(self._alternatives, self._strict, own=True)
        every = found.refitted(self._alternatives, self._strict, own=False)
        return every if (every.sd < (1 - NOISE_TOLERANCE) * own.sd).any() else own

    @functools.cached_property
    def _wide(self) -> Solution:
        """The drift that is selected with the probes among the terms."""
        side, lattice = self.task.request.drifts[self.field], self.task.lattice
        wide = self._centrings(widened(side, lattice.basis.terms, lattice))
        return solve(self._alternatives, wide, self.task.selector.default, Tolerance(self.task.discrepancy))

    def _misfit(self, share: float) -> float:
        """The g² that an error of this share of the drift would pass for."""
        lattice, drift = self.task.lattice, self._lead_candidate.drift
        return float(share**2 * drift @ lattice.gram @ drift * lattice.data.dt / lattice.products.rows)

    def _diffusion_problem(self, drift: Solution) -> tuple[list[Alternative], list[int], Tolerance]:
        """The conditions on g² for each plausible alternative of the drift, their indices, and the misfit to allow.

        The indices are into the drift's alternatives. Under a wrong rule the drift's slope leaks into g², so a simple
        g² is evidence for the rule.
        """
        places = [int(j) for j in np.argsort(-drift.weights) if drift.weights[j] >= PLAUSIBLE / 2]
        alternatives = []
        for j in places:
            candidate, sums = self._by_rule[drift.alternatives[j].rule]
            conditions = self.task.lattice.diffusion_conditions(candidate, sums, self._scatter)
            alternatives.append(Alternative(conditions, candidate.rule, CENTRAL, np.log(drift.weights[j])))
        rows = float(self._lead_sums.rows)
        floor = rows * (self.task.rounding[self.field] + self._misfit(DISCREPANCY**2)) ** 2
        return alternatives, places, Tolerance(self.task.discrepancy, floor)

    def _at_fitted_drift(self, diffusion: Gaussian, alternative: int) -> Gaussian:
        """An estimate of g², corrected to the drift that was fitted under this alternative, with that drift's error.

        The squares were summed at the candidate's drift, and depend on it at first order.
        """
        drift = self.drift
        candidate, sums = self._by_rule[drift.alternatives[alternative].rule]
        # The relative change in g² for a unit change in each column's coefficient, and then in each free term's.
        in_play = -2 * sums.slopes[: len(candidate.in_play)] / (float(sums.energy) or 1)
        by_column = np.bincount(candidate.in_play, in_play, len(candidate.drift))
        by_term = by_column @ drift.centring.free
        mean = diffusion.mean * (1 + by_column @ (drift.columns(alternative) - candidate.drift))
        relative_variance = by_term @ drift.estimates[alternative].covariance @ by_term
        return Gaussian(mean, diffusion.covariance + np.outer(mean, mean) * relative_variance)

    @functools.cached_property
    def _solutions(self) -> tuple[Solution, Solution]:
        """The drift and g², with the drift's alternatives weighed again by the evidence from g²."""
        drift = self.drift
        written = self._centrings(self.task.request.diffusions[self.field])
        if self.task.assume.process_noise is False:
            return drift, nothing(written[0], self.selector)
        alternatives, places, tolerance = self._diffusion_problem(drift)
        diffusion = solve(alternatives, written, self.selector, tolerance)
        diffusion = diffusion.refitted(alternatives, tolerance._replace(share=self._strict.share), own=True)
        estimates = [self._at_fitted_drift(own, j) for j, own in zip(places, diffusion.estimates, strict=True)]
        weights = drift.weights.copy()
        weights[places] = weights[places].sum() * diffusion.weights
        return dataclasses.replace(drift, weights=weights), dataclasses.replace(diffusion, estimates=estimates)

    def _is_in_contention(self, rule: int) -> bool:
        """Whether a time rule is likely enough to be summed in the next pass.

        The correlation of neighbours rules one out for good. The moment conditions alone say little of the rule on a
        sample, and all the data often overturns them, so they must reject it outright.
        """
        is_ruled_out = self.bayes_factors[rule] < PLAUSIBLE * max(self.bayes_factors.values())
        drift, _ = self._solutions
        return drift.rules[RULES[rule]] >= (PLAUSIBLE if is_ruled_out else LEVEL)

    @property
    def in_contention(self) -> list[tuple[Candidate, Sums]]:
        """The `evaluations` whose time rule is still worth summing."""
        if len(self.evaluations) == 1:
            return self.evaluations
        return [(candidate, sums) for candidate, sums in self.evaluations if self._is_in_contention(candidate.rule)]

    @property
    def candidates(self) -> list[Candidate]:
        """The present fit as a `Candidate` for each plausible rule, the likeliest first, for the next pass."""
        drift, diffusion = self._solutions
        # The columns in play are ranked: known terms first, then by probability, then by simplicity.
        term_score = drift.selected + (0.0 if drift.choice.pip is None else drift.choice.pip)
        score = ((drift.centring.free != 0) * term_score).max(1) + 2 * (drift.centring.known != 0)
        complexity = [sum(degrees(term)) for term in self.task.lattice.basis.terms]
        ranked = np.lexsort([complexity, -score * (score > PLAUSIBLE)])
        in_play = columns_in_play(ranked.tolist(), int(np.sum(score > 0.5)), RESIDUALS)
        # Each rule is summed at its own g², since the sample's error in G counts against whichever is furthest off.
        g2_by_rule = {a.rule: own.mean for a, own in zip(diffusion.alternatives, diffusion.estimates, strict=False)}
        best: dict[int, Candidate] = {}
        exact = {a.rule: j for j, a in enumerate(drift.alternatives) if not a.errors}  # as the sums will take the rule
        for j in np.argsort(-drift.weights, kind="stable"):
            rule = drift.alternatives[j].rule
            if self._is_in_contention(rule):
                variance = diffusion.centring.columns(g2_by_rule.get(rule, diffusion.estimate.mean))
                best.setdefault(rule, Candidate(self.field, rule, drift.columns(exact[rule]), variance, in_play))
        return list(best.values())

    @property
    def settled(self) -> bool:
        """Whether no further pass is needed, as when the sample is all the data.

        Otherwise G must have been summed exactly for every selected term. And if a term has come in since the pass, the
        innovations without it must have had no memory.
        """
        used = self.drift.columns(0) != 0
        candidate = self._lead_candidate
        stale = (used & (candidate.drift == 0)).any() and not self.is_memoryless
        return self.task.lattice.complete or (set(np.flatnonzero(used)) <= set(candidate.in_play) and not stale)

    @property
    def _allowed(self) -> Tolerance:
        """The misfit that the specification tests allow: next to nothing, unless the user assumes more."""
        return Tolerance(max(self.task.assume.discrepancy or 0, self.task.strict))

    @property
    def _step_in_e_folds(self) -> float:
        """λ dt, where λ is the rate at which the drift answers a ripple a few nodes wide."""
        lattice = self.task.lattice
        return lattice.fastest_rate(self._lead_candidate) * lattice.data.dt

    @property
    def _trapezoid_memory(self) -> float:
        """The largest correlation of successive innovations that the continuous rule itself can cause.

        The innovations take the drift by the trapezoid, so that a mode decays by (1 − x/2) / (1 + x/2) in a step of
        x = λ dt, where it truly decays by e⁻ˣ. The difference is carried into the next innovation. The drift's own sums
        use a cubic and do not share that error, as long as a step is under one e-fold.
        """
        if self._lead_candidate.rule != CONTINUOUS:
            return 0.0
        x = min(self._step_in_e_folds, 1.0)
        return float(np.exp(-x) - (1 - x / 2) / (1 + x / 2))

    @property
    def is_memoryless(self) -> bool:
        """Whether successive innovations are uncorrelated, by the Arellano-Bond test.

        A correlation biases the drift by twice as much, so one under half the discrepancy passes. So does one that the
        allowed misfit or the trapezoid could cause.
        """
        sums = self._lead_sums
        products, variance, squares = np.asarray(sums.memory)
        unexplained = products - np.clip(products, 0, self._trapezoid_memory * squares)
        by_chance = ndtri(1 - LEVEL / 2) * np.sqrt(variance)
        by_misfit = sums.rows * self._misfit(self._allowed.share)
        return bool(abs(unexplained) <= max(by_chance, DISCREPANCY / 2 * squares, by_misfit))

    @property
    def is_valid(self) -> bool:
        """Whether the innovations pass the tests of Arellano-Bond and Hansen, with the probes' help if need be."""
        return self.is_memoryless and self._wide.hansen_p_value(self._allowed) > LEVEL

    @property
    def needs_no_lag(self) -> bool:
        """Whether a valid fit can be accepted without contrasts with longer lags, which saves their transforms.

        A real field can pass the tests by chance in three ways. A high derivative can make up the difference between
        two stencils, and smooth noise can hide it. And another term can make up the error of a long step, (λ dt)²/12.
        """
        wide = self._wide
        order = max((degrees(wide.side.terms[k])[1] for k in np.flatnonzero(wide.selected)), default=0)
        is_rough = self.bayes_factors[self._lead_candidate.rule] > 1 or not self._solutions[1].selected.any()
        is_stencil_sure = (order <= 2 and is_rough) or self.task.assume.spectral is False
        step_error = self._step_in_e_folds**2 / 12
        return is_stencil_sure and step_error <= DISCREPANCY

    def _missing_terms(self, drift: Solution, diffusion: Solution) -> Iterator[MissingTerms]:
        """The probes that the drift needs, or if there are none, those that g² needs."""
        lattice, side = self.task.lattice, self.task.request.diffusions[self.field]
        in_drift = list(needed_probes("drift", drift, self._wide))
        yield from in_drift
        if not in_drift and diffusion.alternatives:
            wide_side = widened(side, (term for term in lattice.basis.terms if term.pointwise), lattice)
            alternatives, _, tolerance = self._diffusion_problem(drift)
            wide = solve(alternatives, self._centrings(wide_side), self.task.selector.default, tolerance)
            yield from needed_probes("g²", diffusion, wide)

    def concluded(self) -> FieldFit:
        """The final `FieldFit`. Unless it is assumed, the kind of noise comes from the innovations' correlation."""
        drift, diffusion = self._solutions
        lattice, noise = self.task.lattice, self.task.noise
        if noise is None and diffusion.selected.any():
            values = standardized(*lattice.innovations(self.candidates[0], _CORRELATION_ROWS))
            noise = classify(*spatial_correlation(values, lattice.data.grid))
        return FieldFit(
            drift, diffusion, noise or NodeNoise(), list(self._missing_terms(drift, diffusion)), settled=self.settled
        )
