"""What a result claims of a recording, in the form that a check tests."""

import numpy as np
from jaxtyping import Float

from ..checking import Claim
from .contents import Contents
from .models import fits_of, likeliest_rule, principal_directions, with_sides, with_slopes
from .summary import Equation, Fit, recorded_fields


def time_rule_of(found: Contents) -> str:
    """The time rule by which one frame follows from the last.

    Averaged moments are the paper's method, and so take the paper's semi-implicit solver.
    """
    return likeliest_rule(found.equations, found.assumptions) if found.moments == "pooled" else "semi-implicit"


def _has_offsets(equation: Equation) -> bool:
    """Whether the sensors' offsets are large enough beside their noise to show in a check."""
    return equation.instrument is not None and equation.instrument.offset_sd > equation.measurement_sd / 4


def _posterior_directions(fit: Fit) -> Float[np.ndarray, "directions selected"]:
    """Rows L with LᵀL the covariance of the selected coefficients. There are none if the fit has no covariance."""
    if fit.covariance is None:
        return np.zeros((0, fit.selected.sum()))
    return principal_directions(fit.covariance)[:, fit.selected]


def claim_of(found: Contents) -> Claim:
    """The model, its uncertainty and its sensor noise, as a check tests them. Hidden fields are inputs of the model."""
    from scipy.linalg import block_diag

    equations = {name: found.equations[name] for name in recorded_fields(found.equations)}
    assumed = found.assumptions
    rule = time_rule_of(found)
    fits = [getattr(equation, side)._expanded for side in ("drift", "diffusion") for equation in equations.values()]
    blocks = [_posterior_directions(fit) for fit in fits]
    lag = assumed.lag
    if lag is None:  # the result is from before the lag was recorded
        lag = int(bool(assumed.sensor_noise or assumed.blur))
    return Claim(
        model=with_sides(equations, [with_slopes(fit).coefficients for fit in fits_of(equations)], traced=False),
        directions=block_diag(*blocks),
        sensor_sd={name: equation.measurement_sd for name, equation in equations.items()},
        memory=lag * found.dt,
        background=bool(assumed.background) or any(map(_has_offsets, equations.values())),
        spectral=bool(assumed.spectral),
        stepper="exponential" if rule == "continuous" else rule,
        step=found.dt,
    )
