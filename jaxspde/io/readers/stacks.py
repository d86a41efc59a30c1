"""A microscope's stack of pictures, whose axes have the letters T, C, Z, Y and X, as variables."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ...data.lazy import LazyArray, rearranged
from ..catalog import Step, Variable, sliceable
from ..names import RUN
from .colour import channels, colour_variables

# P and M count the positions of the stage, each of which is a run. S is the colour.
_ROLES = {"T": "t", "Z": "z", "Y": "y", "X": "x", "P": RUN, "M": RUN}


def stack_variables(name: str, array: LazyArray, letters: str, spacings: Mapping[str, Step]) -> dict[str, Variable]:
    """The stack under `name`, or each of its channels as `channel0` and so on. `spacings` go by letter."""
    kept = [axis for axis, size in enumerate(array.shape) if size > 1]
    letters = "".join(letters[axis] for axis in kept)
    is_known = set(letters) <= {*_ROLES, "C", "S"}
    stack = Variable(
        rearranged(array, kept),
        usual_axes=tuple(_ROLES.get(letter, letter) for letter in letters) if is_known else None,
        spacings={letters.index(letter): step for letter, step in spacings.items() if letter in letters},
    )
    variables = {name: stack}
    if "C" in letters:
        parts = channels(stack, letters.index("C"))
        variables = {f"{name.removeprefix('image')}channel{number}": part for number, part in enumerate(parts)}
    if "S" in letters:
        axis = letters.replace("C", "").index("S")
        groups = [colour_variables(label, variable, axis) for label, variable in variables.items()]
        variables = {label: variable for group in groups for label, variable in group.items()}
    return variables


def time_variable(times: Float[np.ndarray, " frames"], unit: str | None) -> Variable:
    """The measured time of each frame, as a coordinate."""
    return Variable(sliceable(times), attrs={"units": unit}, is_coordinate=True)
