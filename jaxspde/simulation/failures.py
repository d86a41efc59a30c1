"""Turns what the core found into an error or a warning."""

import threading
import warnings

import numpy as np
from jaxtyping import Float

from .arguments import Job
from .core import Paths

# A field counts as unstable if it has grown by this factor, and neighbours are more anticorrelated than `_ZIGZAG`.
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


def _peaks(u: Float[np.ndarray, "runs *space"]) -> Float[np.ndarray, " runs"]:
    """The largest |u| in each run."""
    return abs(u).reshape(len(u), -1).max(1)


def _alternates(u: Float[np.ndarray, "*space"]) -> bool:
    """Whether the correlation between neighbouring nodes is below −`_ZIGZAG` along some axis."""
    return any((u * np.roll(u, 1, axis)).sum() < -_ZIGZAG * (u * u).sum() for axis in range(u.ndim))


class Monitor:
    """Watches the pieces of one job: raises on a blow-up, and warns once for each field whose g² goes negative."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._negative: dict[str, int] = {}  # by field, the first run in which its g² went negative
        self._reported: set[str] = set()
        self._lock = threading.Lock()

    def check(self, paths: Paths, first_run: int, runs: int) -> None:
        """Raises for the earliest blow-up in the first `runs` rows, and notes any negative g² for `warn`.

        `first_run` is the index of the first row's realization.
        """
        bad = np.asarray(paths.first_bad_step)[:runs]
        if (bad >= 0).any():
            step = int(bad[bad >= 0].min())
            row = int(np.flatnonzero(bad == step)[0])
            raise self._not_finite(first_run + row, step)
        for name, negative in paths.negative_diffusion.items():
            rows = np.flatnonzero(np.asarray(negative)[:runs])
            if len(rows):
                run = first_run + int(rows[0])
                with self._lock:
                    self._negative[name] = min(run, self._negative.get(name, run))

    def _not_finite(self, run: int, step: int) -> BlowUpError:
        """The error for a run that stopped being finite at this step."""
        time = self._job.t0 + step * self._job.dt
        functions = ", ".join(["sqrt", "log", *self._job.problem.model.functions])
        message = (
            f"Realization {run} blew up at t = {time:.6g} (step {step}): its values are no longer finite. Use a "
            "smaller dt, with a larger save_every. If that does not help, the equation itself diverges or leaves "
            f"the domain of a {functions} or division: check the signs of its coefficients, or stop earlier."
        )
        if self._job.dtype == np.float32:
            message += " In very large or small units, give u0 in float64."
        return BlowUpError(message, run, step, time)

    def check_growth(
        self, early: dict[str, np.ndarray], late: dict[str, np.ndarray], first_run: int, frame: int
    ) -> None:
        """Raises for an instability that is still finite: huge growth that alternates from node to node.

        `early` and `late` hold the fields [run, *space] at two frames, of which the later is `frame`. The check is
        needed since nonlinear terms and inputs can set a limit on dt that the linear analysis cannot see.
        """
        for name in self._job.problem.model.fields:
            before, after = _peaks(early[name]), _peaks(late[name])
            exploded = (before > 0) & (after / _EXPLOSIVE_GROWTH > before)
            for row in np.flatnonzero(exploded).tolist():
                if _alternates(late[name][row] / after[row]):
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
        """Warns of each field whose g² has gone negative, unless it has been reported before.

        It is apart from `check`, so that the warning comes from the caller's thread and line.
        """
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
