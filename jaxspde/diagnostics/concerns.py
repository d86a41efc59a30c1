"""Reasons to distrust a fit. Each concern names its cause and a remedy; clean data raises none."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from ..data.resolution import UNRESOLVED
from ..results import Concern, Equation, Fit
from ..simulation import is_implicit
from ..terms import halo_of, linear_part, parse_term

_FEW_FRAMES = 10
_CLEAR_WINNER = 0.7
_UNSURE_PIP = (0.25, 0.75)
_FASTEST_PACE = 1.5
_MEMORY = 0.08
_ROUGH = 0.2
_POOR = 0.5
_POOR_WITH_NOISE = 0.1
_PINNED = 0.01  # of the change that independent nodes would give the mean


def of_data(data: Ensemble) -> Iterator[Concern]:
    yield from (Concern("sparse_sensors", note) for note in data.notes if note.startswith(UNRESOLVED))
    if data.frames < _FEW_FRAMES:
        yield Concern(
            "few_frames",
            f"{data.frames} frames are few. They cannot show whether the steps are short enough, or tell sensor noise "
            "from process noise well, so the intervals may be too narrow. Record more frames.",
        )


def no_dynamics(names: Sequence[str]) -> Concern:
    return Concern(
        "no_dynamics",
        f"Nothing in {' or '.join(names)} can be forecast from earlier frames, beyond a still pattern. Either nothing "
        "moves, or it moves too fast for the frames. Check the variable and the order of the axes, or record frames "
        "closer together.",
    )


def of_emptiness(name: str, drift: Fit) -> Iterator[Concern]:
    if not drift.selected.any():
        yield Concern(
            "empty_drift",
            f"No term of the library explains how {name} moves. It may be a random walk, or its drift is too weak for "
            "this much data, or is of a kind that the library lacks. Record longer runs, or try other terms.",
        )


def of_frame_means(
    name: str, frames: Float[np.ndarray, "frames *space"], equation: Equation, dt: float
) -> Iterator[Concern]:
    """Whether each frame's mean was subtracted: it then stands still, though the noise that was found would move it."""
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


def not_converged(what: str) -> Concern:
    return Concern(
        "not_converged",
        f"{what} did not converge, so the terms and their probabilities may be off. Use a smaller library with fewer "
        "near-duplicate terms, or compare with another method=.",
    )


def of_pace(name: str, pace: float) -> Iterator[Concern]:
    if pace > _FASTEST_PACE:
        sign = (
            "nothing in it lasts for more than a frame or two"
            if np.isinf(pace)
            else f"it changes by {pace:.2g} e-folds in each"
        )
        yield Concern(
            "coarse_frames",
            f"The frames are too far apart for the dynamics of {name}: {sign}, so the rates and g² are in doubt. "
            "Record frames closer together, or a larger region, whose long waves are slower.",
        )


def of_memory(name: str, correlation: float, lag: int) -> Iterator[Concern]:
    if abs(correlation) > _MEMORY:
        yield Concern(
            "residual_memory",
            f"What the equation of {name} leaves unexplained is not like white noise: it keeps a correlation of "
            f"{correlation:.2f} after {lag + 1} frames. The noise has a long memory, or a term or a field is missing, "
            "and the coefficients may be biased. Add any terms or fields that you suspect.",
        )


def of_misfit(name: str, share: float, is_noisy: bool) -> Iterator[Concern]:
    """Whether the residual's lasting part is too large a share of the drift.

    The least flaw of an instrument leaves some of a smooth field unexplained. In one that noise stirs, such flaws
    average out, and less is needed to show that the equation lacks something.
    """
    if share > (_POOR_WITH_NOISE if is_noisy else _POOR):
        yield Concern(
            "residual_memory",
            f"The equation of {name} is a poor description: what it leaves unexplained lasts from frame to frame, "
            f"and is {share:.0%} of its drift. The noise has a long memory, or a term or a field is missing, "
            "and the coefficients may be biased. Add any terms or fields that you suspect.",
        )


def of_negative_diffusion(name: str, share: float) -> Iterator[Concern]:
    if share > 0:
        yield Concern(
            "negative_diffusion",
            f"The fitted g² of {name} is negative on {100 * share:.2g}% of the data, where predict takes it as 0. "
            "Give a diffusion_library of terms that cannot be negative, such as 1, u^2 or abs(u).",
        )


def library_incomplete(name: str, side: str, terms: Sequence[str]) -> Concern:
    others = f" (then {', '.join(terms[1:])})" if terms[1:] else ""
    return Concern(
        "library_incomplete",
        f"The {side} of {name} needs a term that the library lacks; the best candidate is {terms[0]}{others}. The "
        "selected terms may be standing in for it. Add it, or a term like it, to "
        f"{'the library' if side == 'drift' else 'diffusion_library'} and run again.",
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


def of_spread(name: str, spread: float) -> Iterator[Concern]:
    if spread > _ROUGH:
        yield Concern(
            "inconsistent_scales",
            f"No equation from this library fits the fast and the slow changes of {name} alike: its coefficients move "
            f"by {spread:.0%} between lags. Add terms or fields, or check the boundary, frame rate and pixel size.",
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
            "realizations, or a wider range of starts.",
        )
