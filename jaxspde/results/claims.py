"""What a result claims of a recording, in the form that a check tests."""

import numpy as np

from ..checking import Claim
from .contents import Contents
from .models import fits_of, likeliest_rule, principal_directions, with_sides, with_slopes
from .summary import Equation, recorded_fields


def time_rule_of(found: Contents) -> str:
    """How the result's frames follow each other. Averaged moments are the paper's, and so have its solver."""
    return likeliest_rule(found.equations, found.assumptions) if found.moments == "pooled" else "semi-implicit"


def _has_offsets(equation: Equation) -> bool:
    """Whether the sensors' offsets are large enough beside their noise to show in a check."""
    return equation.instrument is not None and equation.instrument.offset_sd > equation.measurement_sd / 4


def claim_of(found: Contents) -> Claim:
    """What a check tests. Hidden fields are inputs of its model."""
    from scipy.linalg import block_diag

    equations = {name: found.equations[name] for name in recorded_fields(found.equations)}
    assumed, rule = found.assumptions, time_rule_of(found)
    fits = [getattr(equation, side)._expanded for side in ("drift", "diffusion") for equation in equations.values()]
    blocks = [
        np.zeros((0, fit.selected.sum()))
        if fit.covariance is None
        else principal_directions(fit.covariance)[:, fit.selected]
        for fit in fits
    ]
    lag = getattr(assumed, "lag", None)
    if lag is None:  # the result is from before the lag was recorded
        lag = int(bool(assumed.sensor_noise or assumed.blur))
    return Claim(
        model=with_sides(equations, [with_slopes(fit).coefficients for fit in fits_of(equations)], traced=False),
        directions=block_diag(*blocks),
        sensor_sd={name: equation.measurement_sd for name, equation in equations.items()},
        memory=lag * found.dt,
        background=bool(getattr(assumed, "background", None)) or any(map(_has_offsets, equations.values())),
        spectral=bool(assumed.spectral),
        stepper="exponential" if rule == "continuous" else rule,
        step=found.dt,
    )
