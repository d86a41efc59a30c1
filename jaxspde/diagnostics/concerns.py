"""Reasons to distrust a fit. Each concern names its cause and a remedy; clean data raises none."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from ..data import Ensemble
from ..data.resolution import UNRESOLVED
from ..moments.constants import SDS
from ..results import Concern, Equation, Fit
from ..simulation import is_implicit
from ..terms import halo_of, linear_part, parse_term

_LEAST_FRAMES = 10
_CLEAR_WINNER = 0.7  # the probability that the best set of terms should have
_UNSURE_PIP = (0.25, 0.75)
_FASTEST_PACE = 1.5  # e-folds in one frame
_LAGS_OF_MEMORY = range(1, 9)
_MOST_CORRELATION = 0.08  # of the residuals, beyond the lag of the fit
_MOST_SPREAD = 0.2  # the share by which the coefficients may move between lags
_MOST_MISFIT = 0.5  # of the drift, in a field without process noise
_MOST_MISFIT_WITH_NOISE = 0.1
_MOST_DIVERGENCE = 0.25  # of the summands' mean square; a plane through isotropic turbulence has 0.5
_PINNED = 0.01  # of the change that independent nodes would give the mean


def of_data(data: Ensemble) -> Iterator[Concern]:
    """Warn if the sensors do not resolve the field, as its interpolation noted, or if there are few frames."""
    yield from (Concern("sparse_sensors", note) for note in data.notes if note.startswith(UNRESOLVED))
    if data.frames < _LEAST_FRAMES:
        yield Concern(
            "few_frames",
            f"{data.frames} frames are few. They cannot show whether the steps are short enough, or tell sensor noise "
            "from process noise well, so the intervals may be too narrow. Record more frames.",
        )


def no_dynamics(names: Sequence[str]) -> Concern:
    """The warning that earlier frames say nothing about later ones in these fields."""
    return Concern(
        "no_dynamics",
        f"Nothing in {' or '.join(names)} can be forecast from earlier frames, beyond a still pattern. Either nothing "
        "moves, or it moves too fast for the frames. Check the variable and the order of the axes, or record frames "
        "closer together.",
    )


def of_emptiness(name: str, drift: Fit) -> Iterator[Concern]:
    """Warn if no term of the drift was selected."""
    if not drift.selected.any():
        yield Concern(
            "empty_drift",
            f"No term of the library explains how {name} moves. It may be a random walk, or its drift is too weak for "
            "this much data, or is of a kind that the library lacks. Record longer runs, or try other terms.",
        )


def of_frame_means(
    name: str, frames: Float[np.ndarray, "frames *space"], equation: Equation, dt: float
) -> Iterator[Concern]:
    """Warn if each frame's mean seems to have been subtracted.

    Independent noise at N nodes gives the change in a frame's sum the variance N (g² dt + 2 σ²), with σ the sensor's
    sd. The test is whether the sum changes far less. A conservation law keeps the sum by itself, and a pressure may
    hold a flow's.
    """
    has_reaction = any(equation.drift._term(term).pointwise for term in equation.drift.coefficients)
    if equation.incompressible or (equation.noise._is_conserved and not has_reaction):
        return
    g2 = 0.0 if equation.noise._is_conserved else equation.diffusion.coefficients.get("1", 0.0)
    changes = np.diff(frames, axis=0).reshape(len(frames) - 1, -1)
    changes = changes[np.isfinite(changes).all(1)]
    expected = (g2 * dt + 2 * equation.measurement_sd**2) * changes.shape[1]
    if len(changes) > 1 and np.mean(changes.sum(1) ** 2) < _PINNED**2 * expected:
        yield Concern(
            "mean_subtracted",
            f"Every frame of {name} has the same mean, though its noise should move that. If the mean was subtracted "
            "or divided out, a linear equation still holds, but nonlinear terms are distorted or lost. Use the "
            "values as they were recorded.",
        )


def of_divergence(
    velocity: Sequence[str], frames: Float[np.ndarray, "axes frames *space"], dx: Sequence[float]
) -> Iterator[Concern]:
    """Warn if a velocity that was taken as incompressible is far from it.

    The mean square of the divergence is set against that of its summands. Both are taken between successive frames,
    in which sensor noise is independent.
    """
    summands = np.array([np.gradient(own, dx[axis], axis=1 + axis) for axis, own in enumerate(frames)])
    summands = np.where(np.isnan(summands).any(0), 0, summands)
    divergence = summands.sum(0)
    products = divergence[1:] * divergence[:-1]
    summand_power = np.sum(summands[:, 1:] * summands[:, :-1])
    standard_error = np.sqrt(np.sum(products**2))
    if products.sum() > max(_MOST_DIVERGENCE * summand_power, SDS * standard_error):
        share = np.sqrt(products.sum() / abs(summand_power))
        yield Concern(
            "compressible",
            f"The velocity ({', '.join(velocity)}) has a divergence as large as {share:.0%} "
            "of its summands, so it is no incompressible flow as it stands. Check that the components are in the "
            "order of the axes, and that none points against its axis, as v does in an image whose y runs down. A "
            "plane through a flow in space has a divergence too, and lacks terms.",
        )


def not_converged(what: str) -> Concern:
    """The warning that the solver named by `what` did not converge."""
    return Concern(
        "not_converged",
        f"{what} did not converge, so the terms and their probabilities may be off. Use a smaller library with fewer "
        "near-duplicate terms, or compare with another method=.",
    )


def of_pace(name: str, pace: float) -> Iterator[Concern]:
    """Warn if the frames are too far apart.

    `pace` is the e-folds by which one frame moves the modes that the fit rests on, and infinite if none lasts.
    """
    if pace > _FASTEST_PACE:
        if np.isinf(pace):
            symptom = "nothing in it lasts for more than a frame or two"
        else:
            symptom = f"it changes by {pace:.2g} e-folds in each"
        yield Concern(
            "coarse_frames",
            f"The frames are too far apart for the dynamics of {name}: {symptom}, so the rates and g² are in doubt. "
            "Record frames closer together, or a larger region, whose long waves are slower.",
        )


def of_memory(name: str, correlation: float) -> Iterator[Concern]:
    """Warn if the residuals keep this correlation beyond the longest lag at which the noise was measured."""
    if abs(correlation) > _MOST_CORRELATION:
        yield Concern(
            "residual_memory",
            f"What the equation of {name} leaves unexplained is not like white noise: it keeps a correlation of "
            f"{correlation:.2f} over several frames. The noise has a long memory, or a term or a field is missing, "
            "and the coefficients may be biased. Add any terms or fields that you suspect.",
        )


def hidden_field(name: str, time: float) -> Concern:
    """The warning that a field which follows this one with a memory of `time` improves its forecasts."""
    return Concern(
        "hidden_field",
        f"{name} seems to feel a field that was not recorded. One that follows {name} with a lag of about {time:.2g} "
        "was tried, and forecasts better. Without it the drift is biased, and g² takes up what it does. Name it, as in "
        'hidden="v" (--hidden v), to find both equations.',
    )


def is_white(innovations: Float[ArrayLike, "frames ..."]) -> bool:
    """Whether standardized innovations keep no correlation in time that `of_memory` would warn of."""
    z = np.nan_to_num(np.asarray(innovations, float))
    return all(abs(np.sum(z[lag:] * z[:-lag])) <= _MOST_CORRELATION * np.sum(z**2) for lag in _LAGS_OF_MEMORY)


def of_misfit(name: str, share: float, is_noisy: bool) -> Iterator[Concern]:
    """Warn if the model discrepancy, the residual's lasting part, is too large a `share` of the drift.

    The least flaw of an instrument leaves some of a smooth field unexplained. In a field with process noise such flaws
    average out, so a smaller share shows that the equation lacks something.
    """
    if share > (_MOST_MISFIT_WITH_NOISE if is_noisy else _MOST_MISFIT):
        yield Concern(
            "residual_memory",
            f"The equation of {name} is a poor description: what it leaves unexplained lasts from frame to frame, "
            f"and is {share:.0%} of its drift. The noise has a long memory, or a term or a field is missing, "
            "and the coefficients may be biased. Add any terms or fields that you suspect.",
        )


def of_negative_diffusion(name: str, share: float) -> Iterator[Concern]:
    """Warn if the fitted g² is negative on any `share` of the data."""
    if share > 0:
        yield Concern(
            "negative_diffusion",
            f"The fitted g² of {name} is negative on {100 * share:.2g}% of the data, where predict takes it as 0. "
            "Give a diffusion_library of terms that cannot be negative, such as 1, u^2 or abs(u).",
        )


def library_incomplete(name: str, side: str, terms: Sequence[str]) -> Concern:
    """The warning that one side of an equation needs a term outside the library, with `terms` best first."""
    others = f" (then {', '.join(terms[1:])})" if terms[1:] else ""
    return Concern(
        "library_incomplete",
        f"The {side} of {name} needs a term that the library lacks; the best candidate is {terms[0]}{others}. The "
        "selected terms may be standing in for it. Add it, or a term like it, to "
        f"{'the library' if side == 'drift' else 'diffusion_library'} and run again.",
    )


def _even_derivatives(name: str, drift: Fit, ndim: int) -> Iterator[Counter[int]]:
    """Along each axis, the coefficients of the field's own even derivatives, by order."""
    operators = []
    for text, coefficient in drift.coefficients.items():
        term = parse_term(text)
        if is_implicit(term, name, ndim) and (part := linear_part(term, ndim)):
            operators.append((coefficient, part[1]))
    for axis in range(ndim):
        by_order: Counter[int] = Counter()
        for coefficient, weights in operators:
            unmixed = {sum(orders): weight for orders, weight in weights.items() if orders[axis] == sum(orders)}
            by_order.update({order: coefficient * weight for order, weight in unmixed.items()})
        yield by_order


def of_step_size(name: str, drift: Fit, ndim: int, dt: float) -> Iterator[Concern]:
    """Warn if the coefficient of u_xxxx is no larger than D² dt, with D that of u_xx.

    Stepping D u_xx in a way that no time rule matches, as by a few substeps, mimics a fourth derivative up to that
    size.
    """
    if any(0 < abs(along[4]) <= along[2] ** 2 * dt for along in _even_derivatives(name, drift, ndim)):
        yield Concern(
            "coarse_frames",
            f"The fourth derivative in the equation of {name} is no larger than the error of one time step, so it is "
            "probably not real. Remove it from the library, or record frames closer together.",
        )


def of_stability(name: str, drift: Fit, ndim: int) -> Iterator[Concern]:
    """Warn if the equation is ill-posed, as backward diffusion is.

    A term c ∂ⁿu of even order makes a mode grow at the rate c (−1)^(n/2) kⁿ. If that is positive for the highest order,
    ever finer ripples grow ever faster. An axis is spared if a nonlinear term reaches as many nodes along it.
    """
    nonlinear = [term for term in map(parse_term, drift.coefficients) if linear_part(term, ndim) is None]
    nonlinear_reach = halo_of(nonlinear, ndim)
    for axis, along in enumerate(_even_derivatives(name, drift, ndim)):
        order = max(along, default=0)
        if order > 2 * nonlinear_reach[axis] and along[order] * (-1) ** (order // 2) > 0:
            yield Concern(
                "ill_posed",
                f"In the equation of {name}, the derivative of order {order} has the sign that makes ripples grow, "
                "so a forecast may blow up. It is probably standing in for something else: remove it from the library, "
                "add higher derivatives, or check that time runs forwards.",
            )
            return


def of_spread(name: str, spread: float) -> Iterator[Concern]:
    """Warn if the coefficients move between lags by too large a share, `spread`, beyond what chance explains."""
    if spread > _MOST_SPREAD:
        yield Concern(
            "inconsistent_scales",
            f"No equation from this library fits the fast and the slow changes of {name} alike: its coefficients move "
            f"by {spread:.0%} between lags. Add terms or fields, or check the boundary, frame rate and pixel size.",
        )


def of_selection(what: str, fit: Fit) -> Iterator[Concern]:
    """Warn if a term is about as likely in as out, or if no set of terms is a clear winner."""
    if fit.pip is None:
        return
    unsure = [name for name, pip in zip(fit.names, fit.pip, strict=True) if _UNSURE_PIP[0] < pip < _UNSURE_PIP[1]]
    if unsure or (fit.rivals and fit.rivals[0].probability < _CLEAR_WINNER):
        rivals = "; ".join(f"{{{', '.join(terms)}}} {probability:.0%}" for terms, probability in fit.rivals[:3])
        yield Concern(
            "ambiguous_terms",
            f"The data does not settle the terms of {what}: {rivals or 'unsure of ' + ', '.join(unsure)}. Add "
            "realizations, or a wider range of starts.",
        )
