"""Discovery as in the paper: two independent regressions on ensemble means."""

import dataclasses

import numpy as np

from .. import diagnostics
from ..data import Ensemble
from ..moments import Assumptions, Basis, Lattice, averaged_products, averaged_statistics, continuum_factor
from ..regression import Regression
from ..results import Concern, Equation, Findings, Fit
from ..simulation import NodeNoise
from .request import Request, Side
from .screening import check_rows, check_values
from .selection import Selector, summarize

_NOTE = "Averaged moments test neither the library nor the residuals, and their intervals ignore the time step's bias."


def discover_averaged(
    data: Ensemble, request: Request, selector: Selector, assume: Assumptions, progress: bool
) -> Findings:
    """The findings of the paper's method: f and g² are regressed separately on the terms' ensemble means."""
    if dataclasses.replace(assume, spectral=None) != Assumptions():
        raise ValueError("With averaged moments, only spectral can be assumed. Use moments='pooled' for the rest.")
    basis = Basis(request.terms, len(request.terms), tuple(request.drifts))
    spectral = bool(assume.spectral)
    if spectral and not all(data.grid.periodic):
        raise ValueError("Spectral derivatives need periodic data. Give boundary='periodic', or do not assume them.")
    check_values(Lattice(data, basis))
    products, rows = averaged_products(data, basis, spectral, progress)
    check_rows(rows, products, len(basis.terms))
    concerns: list[Concern] = []

    def fit(name: str, side: Side, target: int) -> Fit:
        """The regression of the `target` column on a side's terms. Its warnings are added to `concerns`."""
        regression = Regression(*averaged_statistics(products, rows, basis.columns(side.terms), target, side.known))
        choice, estimate = selector.single(regression, side)
        concerns.extend(diagnostics.of_collinearity(side.names, np.asarray(regression.gram)))
        if not choice.converged:
            concerns.append(diagnostics.not_converged(f"The fit of {name}"))
        return summarize(side, choice, estimate, regression)

    equations = {}
    for i, (name, drift) in enumerate(request.drifts.items()):
        target = len(basis.terms) + 2 * i  # after the terms, each field has a column for f and then one for g²
        drift_fit = fit(name, drift, target)
        diffusion_fit = fit(name, request.diffusions[name], target + 1)
        equations[name] = Equation(drift_fit, diffusion_fit, continuum_factor(NodeNoise(), data.grid))
    return Findings(equations, concerns, [_NOTE], Assumptions(spectral=spectral))
