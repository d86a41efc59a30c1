"""What all the fits of one discovery share: the mended data, the probes and the user's decisions."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from ..data import Ensemble
from ..data.derived import with_inputs
from ..moments import Assumptions
from ..moments.sensor import Nugget
from ..preprocessing import FAULTS, Mended, mend
from ..terms import Term
from .candidates import flow_probes, probes_for
from .request import Request
from .selection import Selector
from .waves import Velocities, check_second_order


class Setting(NamedTuple):
    """What the fits of one call share.

    Attributes:
        recording: The data with its faults mended.
        mended: What the moments read: the same, or for a second order in time its `velocities`.
        probes: The terms that are tested beside the library.
    """

    recording: Ensemble
    mended: Mended
    probes: list[Term]
    selector: Selector
    assume: Assumptions
    mesh: Mesh | None
    progress: bool
    velocities: Velocities | None

    @classmethod
    def of(
        cls,
        data: Ensemble,
        request: Request,
        selector: Selector,
        assume: Assumptions,
        time_order: int,
        mesh: Mesh | None,
        progress: bool,
        velocity: tuple[str, ...] = (),
    ) -> "Setting":
        """The setting for this request: lists the probes, mends the data, and for a second order makes velocities."""
        if time_order == 2:
            check_second_order(data, assume)
        probes = flow_probes(data, velocity) if velocity else probes_for(data, request.terms, time_order)
        selector = dataclasses.replace(selector, width=len(request.terms) + len(probes))
        selector.prepare(request.sides[-1])
        mended = mend(data, {fault: getattr(assume, fault) for fault in FAULTS})
        faults: dict[str, Any] = dict.fromkeys(mended.faults, True)
        assume = dataclasses.replace(assume, **faults)
        if time_order == 1:
            return cls(mended.data, mended, probes, selector, assume, mesh, progress, None)
        velocities = Velocities.of(mended, assume)
        assume = dataclasses.replace(assume, time_rule="continuous")
        return cls(mended.data, velocities.mended, probes, selector, assume, mesh, progress, velocities)

    def of_run(self, run: int) -> "Setting":
        """The same setting for one run alone, which was mended together with the others."""
        mended = dataclasses.replace(self.mended, data=self.mended.data[run])
        return self._replace(recording=self.recording[run], mended=mended, progress=False)

    @property
    def nuggets(self) -> Mapping[str, Nugget]:
        """The sensor noise that is known before the fit, by name. Only velocities have any."""
        return self.velocities.nuggets if self.velocities else {}


def with_constants(data: Ensemble, constants: Mapping[str, float]) -> Ensemble:
    """The data with each constant as one more input field, so that a new value needs no compilation."""
    shape = (data.realizations, data.frames, *data.grid.shape)
    return with_inputs(data, {name: np.broadcast_to(np.float64(value), shape) for name, value in constants.items()})
