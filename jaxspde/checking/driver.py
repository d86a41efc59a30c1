"""`check`: sample the data, simulate it again, measure both, compare."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from tqdm import tqdm

from ..data import Ensemble
from ..simulation.programs import make_room_to_compile
from ..streaming import one_blas_thread
from ..terms import RATE
from .claim import REPLICAS, Claim
from .comparison import Measured, compare
from .dynamics import Solver, scheme_for
from .response import Response, response
from .sample import Fields, Sample, judged_part, whole_sample
from .scales import lasting_scales
from .statistics import Gauge, partners_of, probes_for
from .verdict import Check, Clip, FieldCheck
from .waves import filters_for, with_rates

# Replicas must not replay the noise of a simulation that was made with the same key.
_STREAM = 2**31 - 2
# The most frames that are kept to be shown beside a replica.
_CLIP_FRAMES = 48
# If the first replica of continuous data blows up, the solver takes this many times more steps.
_REFINEMENT = 4
# The further frames that a field of second order needs, for its velocity.
_VELOCITY_FRAMES = 3


def check(
    claim: Claim,
    data: Ensemble,
    units: Mapping[str, str],
    score: Callable[[Ensemble], float],
    key: PRNGKeyArray | None,
    progress: bool = False,
) -> Check:
    """Compares a recording with the claim's simulations of it. See `Discovery.check`.

    `score` gives the mean log density of a recording under the claim.
    """
    make_room_to_compile()
    least = 2 if data.frames < 2 else claim.lag(data.dt) + 2
    if claim.model._waves:
        least += _VELOCITY_FRAMES
    if data.frames < least:
        raise ValueError(
            f"The check needs {least} frames or more, and the data has {data.frames}. "
            "Hold out a larger share, or check on the data that was fitted."
        )
    key = jax.random.key(0) if key is None else key
    with jax.enable_x64(True), one_blas_thread(), np.errstate(all="ignore"):
        try:
            keys = jax.random.split(jax.random.fold_in(key, _STREAM), REPLICAS)
        except (TypeError, ValueError) as error:
            raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.") from error
        return _check(claim, data, units, score, keys, progress)


def last_state(claim: Claim, data: Ensemble) -> dict[str, Float[np.ndarray, "runs *space"]]:
    """The displacement and the velocity of each field of second order at the last frame, less the sensor noise."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        sample = with_rates(whole_sample(data, claim.model), claim)
        linear = response(claim, sample)
        filters = filters_for(claim, sample, linear)
        states = Solver(claim, sample, scheme_for(claim, sample, linear), filters).observed.states
    last: Any = (slice(None), -1, *map(slice, sample.shape))
    return {name: u[last] for name, u in states.items()}


def _check(
    claim: Claim,
    data: Ensemble,
    units: Mapping[str, str],
    score: Callable[[Ensemble], float],
    keys: PRNGKeyArray,
    progress: bool,
) -> Check:
    """The work of `check`, in float64, with one of the `keys` for each replica."""
    model = claim.model
    is_nonlocal = bool(model.incompressible) or not all(term.local for term in model._terms)
    part = judged_part(data, whole=is_nonlocal)
    sample = with_rates(whole_sample(part, model), claim)
    names = model.fields
    lag = min(claim.lag(sample.dt), len(sample.times) - 2)
    linear = response(claim, sample)
    claim = claim.widened(linear.grams)
    filters = filters_for(claim, sample, linear)
    gauges = {name: _gauge(claim, sample, linear, name, lag) for name in names}

    scheme = scheme_for(claim, sample, linear)
    solver = Solver(claim, sample, scheme, filters)
    example = solver.replica(keys[0])
    if not solver.bounded(example) and claim.is_continuous:
        solver = Solver(claim, sample, scheme._replace(rounds=_REFINEMENT * scheme.rounds), filters)
        example = solver.replica(keys[0])
    observed = {name: gauge(sample.fields, solver.observed) for name, gauge in gauges.items()}
    replicas = _replicas(solver, gauges, keys, progress) if solver.bounded(solver.observed.residuals) else []
    comparisons = compare(gauges, claim, observed, replicas) if replicas else {name: {} for name in names}

    fields = {}
    for name, gauge in gauges.items():
        k = gauge.scales.wavenumbers[gauge.scales.judged]
        wavelengths = (2 * np.pi / k.max(), 2 * np.pi / k.min())
        clip = _clip(sample, example, name)
        fields[name] = FieldCheck(comparisons[name], wavelengths, observed[name]["histogram"], clip)
    judged = (*sample.fields[names[0]].shape[:2], *sample.shape)
    whole = (data.realizations, data.frames, *data.grid.shape)
    return Check(score(part), fields, judged, whole, len(replicas), lag, units)


def _gauge(claim: Claim, sample: Sample, linear: Response, name: str, lag: int) -> Gauge:
    """The `Gauge` of one field, with its scales and its mean taken from the data."""
    resolved = bool(lag) or (claim.spectral and sample.has_margin)
    return Gauge(
        sample=sample,
        scales=lasting_scales(sample, name, max(lag, 1), resolved=resolved, background=claim.background),
        symbols={of: linear.symbol[of] for of in (name, name + RATE) if of in linear.symbol},
        level=np.asarray(np.average(sample.fields[name], weights=sample.window(name))),
        name=name,
        probes=probes_for(claim.model, name, sample.grid.ndim),
        partners=partners_of(claim.model, name),
        lag=lag,
        background=claim.background,
    )


def _clip(sample: Sample, replica: Fields, name: str) -> Clip:
    """Evenly spaced frames of the data and of a replica, from the run with the fewest gaps. Gaps are NaN in both."""
    shown = np.unique(np.linspace(0, len(sample.times) - 1, _CLIP_FRAMES).round().astype(int))
    known = sample.known[name]
    run = int(known.sum((1, *sample.axes)).argmax())
    part: Any = (run, shown, *map(slice, sample.shape))
    data = np.where(known[part], sample.fields[name][part], np.nan)
    model = np.where(known[part], replica[name][part], np.nan)
    coordinates = tuple(x[:nodes] for x, nodes in zip(sample.grid.coordinates, sample.shape, strict=True))
    return Clip(sample.times[shown], coordinates, data, model)


def _replicas(
    solver: Solver, gauges: Mapping[str, Gauge], keys: PRNGKeyArray, progress: bool
) -> list[dict[str, Measured]]:
    """The measurements of each replica that stays bounded, or an empty list if most do not.

    Each replica is one batch of all runs.
    """
    measured: list[dict[str, Measured]] = []
    for tried, key in enumerate(tqdm(keys, "Checking", leave=False, disable=not progress, delay=1), start=1):
        fields = solver.replica(key)
        track = solver.track(fields) if solver.bounded(fields) else None
        if track is not None and solver.bounded(track.residuals):
            measured.append({name: gauge(fields, track) for name, gauge in gauges.items()})
        elif tried - len(measured) > len(keys) // 2:
            return []
    return measured
