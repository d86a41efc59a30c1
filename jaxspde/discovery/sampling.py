"""The sample on which the lagged moments make their decisions: which pieces of the data, and which of their modes."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..moments import CENTRAL, SHARP, Basis, Model, Modes, Spectra, Transform, parts_of
from ..moments.constants import FEW_FRAMES, LEVEL, SDS
from ..moments.instruments import ratio
from ..moments.rates import RateSpectra, displacement_of
from ..moments.sensor import Nugget, nugget, steady_modes, variance_law
from ..moments.series import Series
from ..streaming import Piece, Pieces, in_background, in_parallel
from ..terms import reach_of, scalars_in
from .task import Task

_OVERVIEW_VALUES = 2**21
_SAMPLE_ENTRIES = 2**23  # modes × frames × terms that are held in memory
_LAW_VALUES = 2**19
_STEADY_FRAMES = 16  # a shorter run cannot tell what is steady from what is slow


def _spectra(
    transform: Transform,
    series: list[Series],
    field: str,
    background: bool,
    trust: Any = 1.0,
    concentration: float = 1.0,
) -> Spectra:
    """One field's `Spectra` from these series, or its `RateSpectra` if the field is a velocity."""
    steady = np.array([not term.fields for term in transform.basis.terms])
    parts = parts_of(series, transform.basis.fields.index(field), transform.dt)
    given = parts, transform.modes, transform.dt, background, steady, transform.sizes, trust, concentration
    if displacement_of(field) not in transform.basis.fields:
        return Spectra(*given)
    frames = parts_of(series, transform.basis.fields.index(displacement_of(field)), transform.dt)
    return RateSpectra(*given, displacement=frames)


def _within_reach(basis: Basis, modes: Modes) -> Basis:
    """The basis without the probes that would cost rows at an open edge."""

    def reach(terms: Any) -> np.ndarray:
        """How far these terms reach along each axis, counted as zero along a periodic one."""
        nodes = reach_of(scalars_in(terms), len(modes.shape), modes.widths)
        return np.multiply(nodes, np.logical_not(modes.periodic))

    own = basis.terms[: basis.required]
    most = reach(own).clip(modes.widths)
    probes = [term for term in basis.terms[basis.required :] if (reach([term]) <= most).all()]
    return dataclasses.replace(basis, terms=(*own, *probes))


def _nugget(task: Task, name: str, spectra: Spectra) -> Nugget:
    """A field's sensor noise: as the user assumes, or as its increments and its rounding show."""
    assumed = task.assume.sensor_noise
    found = Nugget(0.0, False) if assumed is False else nugget(spectra)
    quantum = task.mended.quanta[name]
    if quantum.matters and assumed is None:
        found = Nugget(max(found.variance, quantum.size**2 / 12), True)
    return found._replace(matters=found.matters or bool(assumed))


@dataclass(frozen=True, eq=False)
class Overview:
    """What the fields show by themselves, before any term is evaluated.

    Attributes:
        transform: From pieces of the data to the modes of the fields.
        pieces: The pieces of the data that were read.
        fields: The series of each field that gets an equation.
        nuggets: The sensor noise of each.
        steady: Whether a fixed pattern may lie under the fields.
        least_lag: 1 for velocities, each of which shares a frame with the last, and otherwise 0.
    """

    transform: Transform
    pieces: list[Piece]
    fields: dict[str, Spectra]
    nuggets: dict[str, Nugget]
    steady: bool
    least_lag: int

    @classmethod
    def of(cls, task: Task) -> "Overview":
        """The overview of a bounded sample: transforms the fields, then tests for a steady pattern and sensor noise."""
        data, assume = task.lattice.data, task.assume
        basis = task.lattice.basis
        pieces = Pieces(data, batch=2 * _SAMPLE_ENTRIES // len(basis.terms), whole=not basis.local)
        modes = Modes.of(pieces.tile, data.grid.dx, pieces.periodic)
        transform = Transform(pieces, _within_reach(basis, modes), modes, task.lattice.offsets, {})
        read = pieces.sample(_OVERVIEW_VALUES // pieces.values)
        series = list(in_parallel(transform, read))
        fields = {name: _spectra(transform, series, name, False) for name in transform.basis.fields}
        steady = assume.background
        if steady is None:
            is_seen = any(steady_modes(field).mean() > SDS * LEVEL for field in fields.values())
            steady = bool(assume.uneven_light or is_seen) and pieces.length > _STEADY_FRAMES
        fields = {name: dataclasses.replace(fields[name], background=steady) for name in task.request.drifts}
        nuggets = {name: task.nuggets.get(name) or _nugget(task, name, own) for name, own in fields.items()}
        return cls(transform, read, fields, nuggets, steady, int(bool(task.nuggets)))

    @functools.cached_property
    def skill(self) -> Float[np.ndarray, "fields modes"]:
        """The share of each mode that can be forecast from the first frame that sensor noise does not spoil."""
        lags = {name: self.least_lag + found.matters for name, found in self.nuggets.items()}
        return np.array([self.fields[name].filter(lag).skill for name, lag in lags.items()])

    @property
    def has_instruments(self) -> bool:
        """Whether every field has a mode that can be forecast, so that its past can serve as an instrument.

        That needs something that outlives a frame, in a window that the gaps leave.
        """
        return bool(self.skill.any(1).all())

    @property
    def shows_no_dynamics(self) -> bool:
        """Whether nothing in any field can be forecast, though there are frames enough to show it.

        Taking out the mean of n frames alone gives them a skill of up to about 1/n, which is Nickell's bias.
        """
        least = 2 / self.transform.pieces.length if self.steady else 0.0
        return self.skill.max() <= least and all(own.counts.max() >= FEW_FRAMES for own in self.fields.values())

    def flicker_sd(self, field: str) -> float:
        """The sd of a field's values about a still picture, if they are independent from frame to frame."""
        return float(np.sqrt(self.fields[field].motion.mean() / 2) * self.transform.dt)


class _Sensor(NamedTuple):
    """A field's sensor noise: its variance as a quadratic in the field, and its `Spectra.concentration`."""

    law: Float[np.ndarray, " 3"]
    concentration: float = 1.0

    @classmethod
    def uniform(cls, variance: float) -> "_Sensor":
        """Sensor noise whose variance does not depend on the field."""
        return cls(np.array([variance, 0, 0]))


def _sensor(task: Task, overview: Overview, field: str) -> _Sensor:
    """How the variance of a field's sensor noise depends on the field, and how concentrated it is in the frame.

    The quadratic is scaled so that its mean is the nugget, on the values and under the window that gave the nugget.
    """
    transform, pieces = overview.transform, overview.transform.pieces
    variance = overview.nuggets[field].variance
    offset = transform.offsets.get(field, 0)
    most_frames = max(_LAW_VALUES * pieces.length // pieces.values, 8)
    first = overview.pieces[0]._replace(frames=overview.pieces[0].frames[:most_frames])
    readings = pieces.read(first, (field,))[field][:, : len(first.frames)]
    law = variance_law(readings.astype(float) - offset)
    if not law[1:].any():
        return _Sensor.uniform(variance)

    # For each frame, the mean and the mean square of the windowed variance that the quadratic predicts.
    some = slice(None, None, math.ceil(pieces.values / _LAW_VALUES))
    by_frame = []
    for values, window, seen, _ in map(transform.read, overview.pieces):
        predicted = np.polyval(law[::-1], values[field][:, some].astype(float) - offset).clip(0)
        local = predicted * window[:, None] ** 2
        local = local.reshape(*local.shape[:2], -1)
        of_window = np.mean(window.reshape(len(window), 1, -1) ** 4, -1)
        moments = np.stack([local.mean(-1), ratio((local**2).mean(-1), of_window)])
        by_frame.append(moments[:, seen[:, some]])
    means, squares = np.concatenate(by_frame, axis=1)
    if not means.any():
        return _Sensor.uniform(variance)
    return _Sensor(law * variance / means.mean(), concentration=max(squares.sum() / (means @ means), 1.0))


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sample that lagged fits are made on: the modes of all terms, on as much of the data as memory holds.

    Attributes:
        transform: From pieces of the data to those modes.
        pieces: The pieces of the data that make up the sample.
        nuggets: The sensor noise of each field.
        steady: Whether a fixed pattern may lie under the fields.
        trust: The factor on each mode's instruments that the user's blur implies.
        concentration: As in `Spectra`.
        lowest_lag: The shortest lag that can be valid, or the one that the user assumes.
    """

    transform: Transform
    pieces: list[Piece]
    nuggets: dict[str, Nugget]
    steady: bool
    trust: Float[np.ndarray, " modes"]
    concentration: float
    lowest_lag: int

    @classmethod
    def of(cls, task: Task, overview: Overview) -> "Sampling":
        """The sample that keeps the mean, and the longest of the modes that can be forecast."""
        assume, lattice = task.assume, task.lattice
        pieces, basis = overview.transform.pieces, overview.transform.basis
        wanted = np.array(overview.skill.any(0))
        wanted[0] = True
        entries = pieces.runs * pieces.length * len(basis.terms)
        most_modes = max(_SAMPLE_ENTRIES // entries, 1)
        modes = overview.transform.modes.only(np.flatnonzero(wanted)[:most_modes])
        most_pieces = min(_SAMPLE_ENTRIES // (entries * len(modes)), 4 * _OVERVIEW_VALUES // pieces.values)
        sample = pieces.sample(most_pieces)

        stencils: tuple[int, ...] = (SHARP, CENTRAL)
        if assume.spectral is not None:
            stencils = (SHARP,) if assume.spectral else (CENTRAL,)
        sizes = lattice.term_sizes[lattice.basis.columns(basis.terms)]
        sensors = {name: _Sensor.uniform(found.variance) for name, found in task.nuggets.items() if name in basis.names}
        noisy = [name for name, found in overview.nuggets.items() if found.variance and name not in sensors]
        sensors |= {name: _sensor(task, overview, name) for name in noisy}
        laws = {name: sensor.law for name, sensor in sensors.items() if sensor.law.any()}
        if basis.velocity and basis.velocity[0] in laws:  # one sensor reads all the components
            laws |= dict.fromkeys(basis.velocity, _Sensor.uniform(overview.nuggets[basis.velocity[0]].variance).law)
        transform = Transform(pieces, basis, modes, lattice.offsets, laws, stencils, sizes)

        # The transfer function of the assumed Gaussian blur.
        trust = np.exp(-((assume.blur or 0) ** 2) * (modes.angles**2).sum(0) / 2)
        if assume.flicker:  # once that is divided out, the frame's mean no longer follows the equation
            trust[modes.index == 0] = 0
        is_noisy = any(found.matters for found in overview.nuggets.values())
        lowest = overview.least_lag + is_noisy if assume.lag is None else assume.lag
        concentration = max((sensor.concentration for sensor in sensors.values()), default=1.0)
        return cls(transform, sample, overview.nuggets, overview.steady, trust, concentration, int(lowest))

    @property
    def share(self) -> float:
        """The share of the data's pieces that are in the sample."""
        return len(self.pieces) / len(self.transform.pieces.all)

    @functools.cached_property
    def series(self) -> list[Series]:
        """The time series of the modes, for each piece. The kernels that sum them are compiled meanwhile."""
        blank = _spectra(self.transform, [self.transform.blank()], next(iter(self.nuggets)), background=False)
        in_background(blank.rehearse)
        return list(in_parallel(self.transform, self.pieces))

    @functools.cached_property
    def _spectra_by_kind(self) -> dict[tuple[str, bool], Spectra]:
        """A cache of `spectra`, whose forecasts and uploads serve every estimator."""
        return {}

    def spectra(self, field: str, background: bool) -> Spectra:
        """One field's `Spectra` on the sample. With `background`, a steady pattern is set aside."""
        known = self._spectra_by_kind
        if (field, False) not in known:
            known[field, False] = _spectra(self.transform, self.series, field, False, self.trust, self.concentration)
        if (field, background) not in known:
            known[field, background] = dataclasses.replace(known[field, False], background=background, _filters={})
        return known[field, background]

    def for_model(self, spectra: Spectra, field: str, model: Model) -> tuple[Spectra, Model]:
        """The spectra of a model's own terms on a larger sample, and the model restricted to those terms.

        Its terms are few, so more pieces fit in memory. If the sample cannot grow, both are returned as they are.
        """
        whole = self.transform
        used = np.flatnonzero(model.coefficients.any(0))
        if self.share == 1 or not len(used):
            return spectra, model
        basis = dataclasses.replace(whole.basis, terms=tuple(whole.basis.terms[k] for k in used), required=len(used))
        narrow = dataclasses.replace(
            whole, basis=basis, stencils=(whole.stencils[model.stencil],), sizes=whole.sizes[used]
        )
        entries = whole.pieces.runs * whole.pieces.length * len(whole.modes) * len(used)
        count = min(_SAMPLE_ENTRIES // entries, 2 * _OVERVIEW_VALUES // whole.pieces.values)
        if count <= len(self.pieces):
            return spectra, model
        series = list(in_parallel(narrow, whole.pieces.sample(count)))
        larger = _spectra(narrow, series, field, spectra.background, self.trust, self.concentration)
        return larger, Model(0, model.coefficients[:, used])
