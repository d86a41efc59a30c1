"""Reasons to distrust a fit. Each concern names its cause and a remedy; clean data raises none."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from ..moments import Residuals
from ..results import Concern, Equation, Fit, ResidualProfile
from ..simulation import is_implicit
from ..terms import halo_of, linear_part, parse_term
from .noise import standardized

_FEW_FRAMES = 10
_CLEAR_WINNER = 0.7
_UNSURE_PIP = (0.25, 0.75)
_LEAST_PERSISTENCE = 0.4
_MEMORY = 0.08
_POOR_FIT = 0.1
_HEAVY_TAILS = 1.0
_FAR_OUT = 6.0
_FAR_REACHING = 0.2
_LAGS = 8


def of_data(data: Ensemble) -> Iterator[Concern]:
    if data.frames < _FEW_FRAMES:
        yield Concern(
            "few_frames",
            f"{data.frames} frames are few. They cannot show whether the steps are short enough, or tell sensor noise "
            "from process noise well, so the intervals may be too narrow. Record more frames, or force the terms that "
            "you trust and read the result as a fit of those.",
        )


def not_converged(what: str) -> Concern:
    return Concern(
        "not_converged",
        f"{what} did not converge, so the terms and their probabilities may be off. Use a smaller library with fewer "
        "near-duplicate terms, or compare with another method=.",
    )


def coarse_frames(name: str, sign: str) -> Concern:
    return Concern(
        "coarse_frames",
        f"The frames are too far apart for the dynamics of {name}: {sign}, so fast rates and g² are biased. Record "
        "frames closer together, or average neighbouring nodes to remove the fastest scales.",
    )


def _even_derivatives(name: str, drift: Fit, ndim: int) -> Iterator[Counter[int]]:
    """Along each axis, the coefficients of the field's own even derivatives, by order."""
    terms = {parse_term(term): value for term, value in drift.coefficients.items()}
    linear = {term: part[1] for term in terms if is_implicit(term, name, ndim) and (part := linear_part(term, ndim))}
    for axis in range(ndim):
        along: Counter[int] = Counter()
        for term, weights in linear.items():
            along.update({sum(o): terms[term] * w for o, w in weights.items() if o[axis] == sum(o)})
        yield along


def of_step_size(name: str, drift: Fit, ndim: int, dt: float) -> Iterator[Concern]:
    """Stepping D u_xx in a way that no time rule matches, as by a few substeps, mimics up to D² dt u_xxxx."""
    if any(0 < abs(along[4]) <= along[2] ** 2 * dt for along in _even_derivatives(name, drift, ndim)):
        yield Concern(
            "coarse_frames",
            f"The fourth derivative in the equation of {name} is no larger than the error of one time step, so it is "
            "probably not real. Remove it from the library, or record frames closer together.",
        )


def of_stability(name: str, drift: Fit, ndim: int) -> Iterator[Concern]:
    """If the highest derivative of the field sharpens it, ever finer ripples grow ever faster."""
    others = halo_of([term for term in map(parse_term, drift.coefficients) if linear_part(term, ndim) is None], ndim)
    for axis, along in enumerate(_even_derivatives(name, drift, ndim)):
        order = max(along, default=0)
        if order > 2 * others[axis] and along[order] * (-1) ** (order // 2) > 0:
            yield Concern(
                "ill_posed",
                f"In the equation of {name}, the derivative of order {order} has the sign that makes ripples grow, "
                "so a forecast may blow up. It is probably standing in for something else: remove it from the library, "
                "add higher derivatives, or check that time runs forwards.",
            )
            return


def inconsistent_scales() -> Concern:
    return Concern(
        "inconsistent_scales",
        "No equation from this library fits the fine and the coarse scales of the data alike, so the result is at best "
        "an approximation at coarse scales. Add terms, or check the boundary, the frame rate and the pixel size.",
    )


def of_selection(what: str, fit: Fit) -> Iterator[Concern]:
    if fit.pip is None:
        return
    unsure = [name for name, pip in zip(fit.names, fit.pip, strict=True) if _UNSURE_PIP[0] < pip < _UNSURE_PIP[1]]
    if unsure or (fit.rivals and fit.rivals[0].probability < _CLEAR_WINNER):
        rivals = "; ".join(f"{{{', '.join(terms)}}} {probability:.0%}" for terms, probability in fit.rivals[:3])
        yield Concern(
            "ambiguous_terms",
            f"The data does not settle the terms of {what}: {rivals or 'unsure of ' + ', '.join(unsure)}. Add "
            "realizations or a wider range of starts, shrink the library, or force the terms that you know.",
        )


def of_residuals(name: str, equation: Equation, residuals: Residuals, lagged: bool) -> Iterator[Concern]:
    """Tests that the frames follow the dynamics, and that what is left is like Wiener increments."""
    yield from _frame_rate(name, residuals, lagged)
    yield from _memory(name, residuals, lagged)
    if equation.diffusion.selected.any():
        yield from _jumps(name, residuals, equation.measurement_sd)
        if share := np.count_nonzero(residuals.variance < 0) / residuals.count:
            yield Concern(
                "negative_diffusion",
                f"The fitted g² of {name} is negative on {100 * share:.2g}% of the data, where predict takes it as 0. "
                "Give a diffusion_library of terms that cannot be negative, such as 1, u^2 or abs(u).",
            )


def _frame_rate(name: str, residuals: Residuals, lagged: bool) -> Iterator[Concern]:
    if not residuals.drift.any():
        return
    first, second = (residuals.autocorrelation(lag, residuals.drift) for lag in (1, 2))
    # Sensor noise lowers the correlation at all lags alike, so their ratio is free of it.
    if lagged:
        if not first.above(0):
            return
        first = second._replace(value=second.value / first.value, error=second.error / first.value)
    if first.value + 2 * first.error < _LEAST_PERSISTENCE:
        yield coarse_frames(name, f"its drift keeps a correlation of only {first.value:.2f} from one to the next")


def _memory(name: str, residuals: Residuals, lagged: bool) -> Iterator[Concern]:
    for lag in range(1 + lagged, 4):
        correlation = residuals.autocorrelation(lag)
        lasts = correlation.above(_MEMORY) or correlation.below(-_MEMORY)
        if lasts and abs(correlation.value) * residuals.unexplained > _POOR_FIT**2:
            yield Concern(
                "residual_memory",
                f"The residuals of {name} are not like Wiener increments: their correlation at a lag of {lag} is "
                f"{correlation.value:.2f}. The noise has memory, or a term or a field is missing, and the coefficients "
                "may be biased. Add terms or fields, or keep only every k-th frame so that the memory fades.",
            )
            return


def _jumps(name: str, residuals: Residuals, measurement_sd: float) -> Iterator[Concern]:
    strong = residuals.used & (residuals.variance >= residuals.variance.sum() / residuals.count / 4)
    squares = standardized(residuals, 2 * measurement_sd**2)[strong] ** 2
    if not squares.any():
        return
    squares /= squares.mean()
    kurtosis = np.mean(squares**2) - 3
    far = np.count_nonzero(squares > _FAR_OUT**2)
    if kurtosis > _HEAVY_TAILS + 4 * np.sqrt(24 / squares.size) or far > 3 + 1e-5 * squares.size:
        yield Concern(
            "residual_jumps",
            f"The residuals of {name} are not like Wiener increments: their tails are heavy (excess kurtosis "
            f"{kurtosis:.2g}, {far} values beyond {_FAR_OUT:g} sd), so g² takes in jumps or outliers. "
            "Mask the outliers, or add the terms on which the noise depends to diffusion_library.",
        )


def of_correlation(name: str, correlation: Float[np.ndarray, "*lags"], error: float) -> Iterator[Concern]:
    """For frames that were cut into tiles, which count as independent."""
    edge = max(abs(correlation.take(0, axis)).max() for axis in range(correlation.ndim))
    if correlation.size > 1 and edge > max(_FAR_REACHING, 5 * error * np.sqrt(np.sum(correlation**2))):
        yield Concern(
            "long_range_noise",
            f"The noise of {name} is still correlated ({edge:.2f}) across the tiles that were taken as independent, so "
            "the intervals are too narrow and the PIPs too sure. Add frames or realizations, or coarsen the grid.",
        )


def profile(residuals: Residuals, measurement_sd: float, fastest_rate: float) -> ResidualProfile:
    sample = residuals.thinned(2**18)
    values = standardized(sample, 2 * measurement_sd**2)[sample.used]
    edges = np.linspace(-_FAR_OUT, _FAR_OUT, 49)
    counts = np.histogram((values / (values.std() or 1)).clip(edges[0], edges[-1]), edges)[0]
    lags = range(1, min(_LAGS, sample.used.shape[1] - 1) + 1)
    density = counts / max(counts.sum(), 1) / np.diff(edges)
    return ResidualProfile(
        edges.tolist(), density.tolist(), [sample.autocorrelation(k).value for k in lags], fastest_rate
    )
