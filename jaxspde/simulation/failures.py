"""Turns what the core found into an error or a warning."""

import threading
import warnings

import numpy as np

from .arguments import Job
from .core import Paths

_EXPLOSIVE_GROWTH = 1e6
_ZIGZAG = 0.75


class BlowUpError(ValueError):
    """A simulation left the finite numbers, or would have because its step is unstable.

    Attributes:
        realization: The index of a realization that failed.
        step: Its first bad step.
        time: The time at the end of that step.

    >>> from jaxspde import SPDE, BlowUpError, simulate
    >>> from jaxspde import Grid
    >>> try:
    ...     simulate(SPDE("u^2"), Grid(4, length=1.0), 1.0, dt=0.01, steps=200)
    ... except BlowUpError as error:
    ...     print(error.realization, round(error.time, 1))
    0 1.1
    """

    def __init__(self, message: str, realization: int = 0, step: int = 0, time: float = 0.0) -> None:
        super().__init__(message)
        self.realization, self.step, self.time = realization, step, time


class Monitor:
    """Watches the pieces of one job: raises on a blow-up, and warns once for each field whose g² goes negative."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._negative: dict[str, int] = {}
        self._reported: set[str] = set()
        self._lock = threading.Lock()

    def check(self, paths: Paths, first_run: int, runs: int) -> None:
        bad = np.asarray(paths.first_bad_step)[:runs]
        if (bad >= 0).any():
            row = int(np.flatnonzero(bad == bad[bad >= 0].min())[0])
            run, step = first_run + row, int(bad[row])
            time = self._job.t0 + step * self._job.dt
            partial = ", ".join(["sqrt", "log", *self._job.problem.model.functions])
            raise BlowUpError(
                f"Realization {run} blew up at t = {time:.6g} (step {step}): its values are no longer finite. Use a "
                "smaller dt, with a larger save_every. If that does not help, the equation itself diverges or leaves "
                f"the domain of a {partial} or division: check the signs of its coefficients, or stop earlier."
                + " In very large or small units, give u0 in float64."
                * (self._job.dtype == np.float32),
                run,
                step,
                time,
            )
        for name, negative in paths.negative_diffusion.items():
            if len(rows := np.flatnonzero(np.asarray(negative)[:runs])):
                with self._lock:
                    self._negative[name] = min(first_run + int(rows[0]), self._negative.get(name, first_run + runs))

    def check_growth(
        self, early: dict[str, np.ndarray], late: dict[str, np.ndarray], first_run: int, frame: int
    ) -> None:
        """Catches an instability that is still finite by its signature: huge growth that alternates from node to node.

        Nonlinear terms and inputs can set a limit on dt that the linear check cannot see.
        """
        for name in self._job.problem.model.fields:
            before, after = (abs(u[name]).reshape(len(u[name]), -1).max(1) for u in (early, late))
            for row in np.flatnonzero((before > 0) & (after / _EXPLOSIVE_GROWTH > before)).tolist():
                u = late[name][row] / after[row]
                if any((u * np.roll(u, 1, axis)).sum() < -_ZIGZAG * (u * u).sum() for axis in range(u.ndim)):
                    step = frame * self._job.problem.save_every
                    time = self._job.t0 + step * self._job.dt
                    raise BlowUpError(
                        f"Realization {first_run + row} is unstable: by t = {time:.6g} (step {step}), {name!r} has "
                        f"reached {after[row]:.2g} and alternates from node to node. Use a smaller dt, with a larger "
                        "save_every, and check that no diffusivity is negative.",
                        first_run + row,
                        step,
                        time,
                    )

    def warn(self) -> None:
        """Apart from `check`, so that the warning comes from the caller's thread and line."""
        with self._lock:
            fresh = {name: run for name, run in self._negative.items() if name not in self._reported}
            self._reported |= set(fresh)
        for name, run in fresh.items():
            warnings.warn(
                f"The diffusion g² of {name!r} went negative, in realization {run} for one, and was taken as 0 there. "
                "Use a form that cannot be negative, such as u^2 or abs(u), or a smaller dt if u overshot.",
                RuntimeWarning,
                stacklevel=3,
            )
