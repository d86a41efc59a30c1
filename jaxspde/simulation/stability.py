"""Von Neumann analysis of each field's own linear terms, before any step is taken."""

import math
import warnings

import numpy as np
from jaxtyping import Bool, Complex

from ..space import Dirichlet, Grid, Robin
from ..terms import RATE
from .arguments import Job
from .dynamics import Pairs
from .failures import BlowUpError
from .linear import is_own, operator, split
from .steppers import STEPPERS, Stepper
from .steppers.amplification import Symbols

_MODES = {1: 128, 2: 16, 3: 8}  # about how many modes are sampled along each axis, by the grid's dimension
_BATCH = 1024  # runs that are analysed at once
# Euler's method amplifies every undamped wave a little. That is an instability once it adds up to this factor.
_SPURIOUS_GROWTH = 10.0


def _eigenvalues(grid: Grid, axis: int, spectral: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the first and second derivative, on a sample of an axis's modes that includes the finest."""
    n, dx, walls = grid.shape[axis], grid.dx[axis], grid.boundary[axis]
    pinned = sum(isinstance(wall, Dirichlet) for wall in walls)
    if grid.periodic[axis]:
        angles = 2 * np.pi * np.fft.rfftfreq(n)
    else:
        angles = np.pi * (np.arange(max(n - pinned, 1)) + pinned / 2) / (n - 1)
    most = _MODES[grid.ndim]
    if len(angles) > most:
        evenly = np.linspace(0, len(angles) - 1, most // 2 + 1)
        geometrically = np.geomspace(1, len(angles) - 1, most // 2)
        picked = np.concatenate([evenly, geometrically]).round().astype(int)
        angles = angles[np.unique(picked)]
    if axis > 0:  # the modes k and −k grow alike, so one axis needs only one sign
        angles = np.concatenate([angles, -angles])
    if spectral:
        return 1j * angles * (abs(angles) < np.pi) / dx, -((angles / dx) ** 2)
    first, second = 1j * np.sin(angles), -4 * np.sin(angles / 2) ** 2
    for wall in walls:
        loss = dx * wall.a / wall.b if isinstance(wall, Robin) else 0
        if loss > 0:
            # A lossy wall holds a mode of its own that decays faster than any wave.
            first = np.append(first, 0)
            second = np.append(second, -2 - 2 * math.hypot(1, loss))
    return first / dx, second / dx**2


def _symbol(pairs: Pairs, grid: Grid, spectral: bool, runs: slice) -> Complex[np.ndarray, "runs modes"]:
    """What these linear terms multiply each sampled mode by, in each of these runs."""
    axes = [_eigenvalues(grid, axis, spectral) for axis in range(grid.ndim)]
    total = np.zeros((1, 1), complex)
    chosen = [(term, np.asarray(c[runs] if c.ndim else c, float)) for term, c in pairs]
    for orders, coefficient in operator(chosen, grid.ndim).items():  # type: ignore[arg-type]
        factors = [first ** (m % 2) * second ** (m // 2) for m, (first, second) in zip(orders, axes, strict=True)]
        on_all_modes = math.prod(np.ix_(*factors)).reshape(1, -1)  # type: ignore
        total = total + np.reshape(coefficient, (-1, 1)) * on_all_modes
    return total


def _symbols(job: Job, name: str, pairs: Pairs, runs: slice) -> Symbols:
    """The symbols of a field's own linear terms, split as the stepper splits them."""
    problem = job.problem
    grid = problem.grid._of(name)
    order = problem.model.time_order[name]
    implicit, explicit = split({name: pairs}, grid.ndim, problem.stepper._implicit_terms(order))
    operands = [name] if order == 1 else [name, name + RATE]
    symbols = []
    for operand in operands:
        for side in (implicit, explicit):
            part = [(term, c) for term, c in side[name] if operand in term.fields]
            symbols.append(_symbol(part, grid, problem.spectral, runs))
    return np.stack(np.broadcast_arrays(*symbols))


def _unstable(stepper: Stepper, symbols: Symbols, dt: float, duration: float, waves: bool) -> Bool[np.ndarray, " runs"]:
    """Whether a step of dt overshoots some mode, or (with `waves`) amplifies one that it should only carry along."""
    overshot, factor = stepper._amplification(symbols, dt)
    amplified = factor > _SPURIOUS_GROWTH ** min(dt / duration, 1)
    return (overshot | (waves & amplified)).any(axis=1)


def _largest_step(stepper: Stepper, symbols: Symbols, dt: float, duration: float) -> float:
    """The largest stable step below dt, by bisection, rounded down to two digits."""
    low, high = dt * 1e-30, dt
    for _ in range(40):
        middle = math.sqrt(low * high)
        if _unstable(stepper, symbols, middle, duration, waves=True).any():
            high = middle
        else:
            low = middle
    unit = 10.0 ** (math.floor(math.log10(low)) - 1)
    return math.floor(low / unit) * unit


def _remedy(job: Job, symbols: Symbols, order: int, duration: float) -> str:
    """What to change so that modes with these symbols are stable."""
    stepper = job.problem.stepper
    is_periodic = all(job.problem.grid.periodic)
    limit = _largest_step(stepper, symbols, job.dt, duration)
    # The implicit solve divides by 1 − dt L, or by 1 − (dt/2)² L at second order, which only growing modes make 0.
    if (symbols[0].real * (job.dt / order) ** order >= 1).any():
        return f"They make fine scales grow, so check the signs of their coefficients, or use dt <= {limit:.2g}"
    others = [name for name in stepper._more_stable if is_periodic or not STEPPERS[name].needs_periodic_grid]
    return f"Use dt <= {limit:.2g}" + "".join(f", or stepper={name!r}" for name in others)


def check_stability(job: Job) -> None:
    """Refuses a step that is past the stepper's linear stability limit, or warns if other terms may save it."""
    model, stepper = job.problem.model, job.problem.stepper
    drift = {name: side.pairs for name, side in zip(model.fields, model._drift, strict=True)}
    linear, others = split(drift, job.problem.grid.ndim, is_own)
    duration = job.dt * int(job.problem.steps)
    for name, pairs in linear.items():
        # Other terms with derivatives may damp the waves, as a nonlinear diffusion does, so growth is then not certain.
        certain = all(term.pointwise for term, _ in others[name])
        distinct_runs = job.realizations if any(c.ndim for _, c in pairs) else 1
        for first in range(0, distinct_runs, _BATCH):
            symbols = _symbols(job, name, pairs, slice(first, first + _BATCH))
            refused = _unstable(stepper, symbols, job.dt, duration, waves=certain)
            doubted = refused if refused.any() else _unstable(stepper, symbols, job.dt, duration, waves=True)
            if not doubted.any():
                continue
            run = first + int(doubted.argmax())
            verb = "would" if refused.any() else "may"
            remedy = _remedy(job, symbols[:, doubted], model.time_order[name], duration)
            message = (
                f"dt = {job.dt:g} is unstable for the linear terms of {name!r} with the {stepper._name} stepper: "
                f"realization {run} {verb} blow up from time t = {job.t0:g} on. {remedy}."
            )
            if refused.any():
                raise BlowUpError(message, run, 1, job.t0 + job.dt)
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            break
