"""The way from a request to its answer: start from the moments, refine by the likelihood, and test the result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jax.sharding import Mesh

from .. import diagnostics
from ..data import Ensemble
from ..moments import Assumptions
from ..results import Concern, Findings, Parameter
from ..terms import pasts_of
from . import flow, memory, several
from .candidates import resolvable_terms
from .likelihood import refinement
from .likelihood.sizes import tested_by_filter
from .parameters import with_parameters
from .pooled import discover_pooled
from .profiles import axes_of, sparing, with_profiles
from .remedies import with_advice
from .request import Request
from .scan import Estimator, Range
from .selection import Selector
from .setting import Setting


@dataclass(frozen=True)
class Call:
    """The checked arguments of one call to `discover` or `fit`, but for the data.

    Attributes:
        request_for: Gives the terms and their priors, for an order in time.
        selector: The method that selects terms.
        assume: The user's decisions.
        ranges: The bounds of the constants inside terms.
        vary: The axes along which coefficients may vary.
        time_order: 1, or 2 for waves.
        mesh: The devices that share each pass.
        progress: Whether to show a bar.
        velocity: The fields that are an incompressible velocity.
    """

    request_for: Callable[[int], Request]
    selector: Selector
    assume: Assumptions
    ranges: Mapping[str, Range] = field(default_factory=dict)
    vary: Any = None
    time_order: int = 1
    mesh: Mesh | None = None
    progress: bool = False
    velocity: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.velocity and (self.vary or self.ranges or self.time_order == 2):
            raise ValueError(
                "An incompressible flow has constant coefficients, no constants inside its terms, and is of first "
                "order in time. Leave out vary= along an axis, parameters= and time_order=."
            )

    @property
    def request(self) -> Request:
        """The terms and their priors at the call's own order in time."""
        return self.request_for(self.time_order)

    @property
    def suits_the_likelihood(self) -> bool:
        """Whether the likelihood can fit what is asked for."""
        is_wider = self.vary or self.ranges or self.velocity or pasts_of(self.request.terms)
        return not is_wider and self.time_order == 1 and self.selector.method == "vb"

    def setting(self, data: Ensemble) -> Setting:
        """The data, mended and ready for the moments.

        Where a delay is to be found, the lag is held at the order in time, the shortest that is safe from sensor noise.
        While the delay is still wrong, the coefficients move with the lag, and a longer one would be chosen that can
        hardly tell one delay from another.
        """
        axes = axes_of(self.vary, data) if self.vary else ()
        assume = sparing(self.assume, axes)
        if assume.lag is None and any(past.constants for past in pasts_of(self.request.terms)):
            assume = replace(assume, lag=self.time_order)
        return Setting.of(
            data, self.request, self.selector, assume, self.time_order, self.mesh, self.progress, self.velocity
        )

    def _fit_once(self, setting: Setting, request: Request, constants: Mapping[str, float]) -> Findings:
        """One fit by the moments, with the constants inside terms held at these values."""
        if waves := setting.velocities:
            return waves.answered(discover_pooled(setting, waves.asked(request), constants))
        if self.velocity:
            found = discover_pooled(setting, flow.asked(request, self.velocity), constants)
            return flow.answered(found, request, self.velocity)
        return discover_pooled(setting, request, constants)

    def _with_constants(self, estimate: Estimator, setting: Setting) -> tuple[Findings, dict[str, Parameter]]:
        """The estimator's answer to the request, and the constants inside its terms."""
        if not self.ranges:
            return estimate(self.request, {}), {}
        return with_parameters(estimate, setting.mended.data, self.request, self.ranges, setting.selector)

    def by_moments(self, setting: Setting) -> tuple[Findings, dict[str, Parameter]]:
        """The moments' answer, and the fitted value of each constant in `parameters=`, by name.

        Profiles and constants are more columns for the one estimator, so each is a short loop around it.
        """

        def estimate(request: Request, constants: Mapping[str, float]) -> Findings:
            if not self.vary:
                return self._fit_once(setting, request, constants)
            data = setting.mended.data
            axes = axes_of(self.vary, setting.recording)
            rows = data.realizations * (data.frames - 1) * data.grid.size
            return with_profiles(lambda wider: self._fit_once(setting, wider, constants), request, axes, rows)

        return self._with_constants(estimate, setting)

    def one_law(self, settings: Sequence[Setting], by_run: bool) -> tuple[Findings, dict[str, Parameter]]:
        """The answer that several ensembles or runs share, each fitted by the estimator that suits it."""

        def estimate(request: Request, constants: Mapping[str, float]) -> Findings:
            def of_part(setting: Setting, request: Request) -> Findings:
                moments = self._fit_once(setting, request, constants)
                return self.by_likelihood(setting, moments, request) or moments

            return several.one_law(of_part, settings, request, by_run, self.progress)

        return self._with_constants(estimate, settings[0])

    def in_each(self, settings: Sequence[Setting], law: Findings) -> Iterator[Findings]:
        """The shared law, once for each ensemble.

        A fit by the moments is tested on that ensemble, or on its first run if the runs were fitted apart.
        """
        for index, setting in enumerate(settings):
            findings = several.of_ensemble(law, index)
            if all(equation.estimator == "moments" for equation in findings.equations.values()):
                by_run = len(law.parts[index]) > 1
                if by_run:
                    tested = self.tested(setting.of_run(0), several.of_ensemble(law, index, run=0), may_refit=False)
                else:
                    tested = self.tested(setting, findings, may_refit=False)
                equations = {
                    name: replace(equation, forecast_share=tested.equations[name].forecast_share)
                    for name, equation in findings.equations.items()
                }
                findings = tested._replace(equations=equations)
            yield findings._replace(concerns=[*law.concerns, *findings.concerns], notes=[*findings.notes, *law.notes])

    def by_likelihood(self, setting: Setting, moments: Findings, request: Request) -> Findings | None:
        """The likelihood's choice among the terms of this request, or None if it has no better answer.

        If its fit runs away from every start, this is the moments' answer with a warning that says so.
        """
        data = setting.recording
        if not self.suits_the_likelihood or not refinement.is_allowed(data, setting.assume, moments):
            return None
        probes = resolvable_terms(data, linear=not refinement.is_bench(data))
        threshold = self.selector.pip_threshold
        found = refinement.drift_by_likelihood(data, request, setting.assume, moments, probes, threshold)
        if found is None:
            return None
        found = found._replace(notes=list(dict.fromkeys([*setting.mended.notes, *found.notes])))
        return with_advice(found, data, self._attempt)

    def with_hidden_fields(self, setting: Setting, moments: Findings, request: Request) -> Findings:
        """The likelihood's choice among the terms of a request that has hidden fields, which the `moments` lacked."""
        found = refinement.with_hidden_fields(
            setting.recording, request, setting.assume, moments, self.selector.pip_threshold
        )
        if found is None:
            raise ValueError(
                "The equations run away on this data from every start. Check the signs of the known coefficients, and "
                "give each hidden field a term of its own by which it can decay."
            )
        return found._replace(notes=[*setting.mended.notes, *found.notes])

    def with_memory(self, setting: Setting, answer: Findings, request: Request) -> Findings:
        """The answer refitted with noise that has a memory, if that explains its residuals; else the same answer."""
        data, assume = setting.recording, setting.assume
        has_memory = any(concern.code == "residual_memory" for concern in answer.concerns)
        is_noisy = any(equation.diffusion.selected.any() for equation in answer.equations.values())
        is_possible = (
            self.suits_the_likelihood and len(request.drifts) == 1 and refinement.is_allowed(data, assume, answer)
        )
        if not (has_memory and is_noisy and is_possible):
            return answer
        found = memory.with_memory(data, request, assume, answer, self.selector.pip_threshold)
        return found._replace(notes=[*setting.mended.notes, *found.notes]) if found else answer

    def tested(self, setting: Setting, moments: Findings, may_refit: bool = True) -> Findings:
        """The moments' answer with the warnings that a test of its forecasts gives.

        With `may_refit`, a noise of the wrong size is fitted again. A remedy is tried, but only advised, never applied.
        """
        data = setting.recording
        if refinement.shows_no_dynamics(moments):
            return moments
        refit = may_refit and self.suits_the_likelihood and not refinement.is_on_lattice(data, moments)
        found = tested_by_filter(data, self.request, setting.assume, moments, refit)
        concerns = found.concerns
        if not self.suits_the_likelihood:  # the advice to name a hidden field could not be followed
            concerns = [concern for concern in concerns if concern.code != "hidden_field"]
        found = found._replace(concerns=[*concerns, *self._substitutes(found)])
        return with_advice(found, data, self._attempt)

    def _substitutes(self, found: Findings) -> Iterator[Concern]:
        """Warnings about selected terms that others could replace.

        An equation with process noise is not tested, since that would have stirred up every pattern. Nor is a fit with
        `vary=` or `parameters=`.
        """
        for name, equation in found.equations.items():
            if not (equation.diffusion.selected.any() or self.vary or self.ranges):
                chances = self.request.drifts[name].chances
                open_terms = (chances > 0) & (chances < 1)
                yield from diagnostics.of_substitutes(name, equation.drift, open_terms)

    def _attempt(self, data: Ensemble, options: Mapping[str, Any]) -> Findings:
        """The moments' answer with these further options of `discover`, for trying a remedy.

        It uses the default method, since only that can weigh every wider equation.
        """
        wider = replace(self, selector=self.selector.default, **options)
        findings, _ = wider.by_moments(wider.setting(data))
        return findings
