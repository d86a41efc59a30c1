"""An ensemble with further inputs that are derived from it, or from a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .ensemble import Ensemble


def with_inputs(data: Ensemble, inputs: Mapping[str, Any]) -> Ensemble:
    """The data on its grid, with these arrays of its full shape as more inputs. Nothing is checked or read."""
    (arrays, grid, times), header = data.tree_flatten()
    header = dataclasses.replace(header, names=(*header.names, *inputs), inputs=(*header.inputs, *inputs))
    return data.tree_unflatten(header, ((*arrays, *inputs.values()), grid, times))
