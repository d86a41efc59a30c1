"""Which of a file's variables are the fields."""

from ..data.errors import listing, option
from .catalog import Catalog
from .names import bare, role_of
from .request import Choice, Entry, Request, expand, name_fields


def select_fields(catalog: Catalog, request: Request, notes: list[str]) -> tuple[dict[str, list[str]], tuple[str, ...]]:
    """The variables behind each field, and the names of the fields that are inputs."""
    names = list(catalog.variables)

    def resolve(entries: tuple[Entry, ...]) -> list[Choice]:
        return [(key, expand(name, names, catalog.source, catalog.contents())) for key, name in entries]

    chosen = resolve(request.variables)
    by_field = {key: variables for key, variables in chosen if key}
    inputs: list[Choice] = []
    for entry in request.inputs:
        if entry.name in by_field:
            inputs.append((None, by_field[entry.name]))
        else:
            inputs += resolve((entry,))

    saved_fields = []
    if not chosen and catalog.saved:
        header, _ = catalog.saved
        saved_fields = [name for name in header.names if name in names]
        chosen = [(None, [name]) for name in saved_fields]
        inputs += [(None, [name]) for name in header.inputs if name in saved_fields]
    if not chosen:
        only = _only_candidate(catalog, _variables_in(inputs))
        chosen = [(None, [only])]

    for name in _variables_in(chosen + inputs):
        if not catalog.variables[name].is_numeric:
            raise ValueError(
                f"'{name}' in {catalog.source} holds {catalog.variables[name].array.dtype}, not plain numbers. "
                f"Choose another of {catalog.contents()}, or save it as a numeric array."
            )
    fields, input_names = name_fields(chosen, inputs, notes, keep_names=bool(saved_fields))
    if len(input_names) == len(fields):
        raise ValueError(f"Every chosen variable is an input. Name one to explain, with {option('variable', 'NAME')}.")
    return fields, input_names


def leading_variable(fields: dict[str, list[str]], inputs: tuple[str, ...]) -> str:
    """The first variable of the first field that is no input. The axes are resolved on it."""
    return next(variables[0] for name, variables in fields.items() if name not in inputs)


def _variables_in(choices: list[Choice]) -> list[str]:
    """The variables of all these choices, in order."""
    return [name for _, variables in choices for name in variables]


def candidates(catalog: Catalog) -> list[str]:
    """The variables that could be a field: numbers over two or more axes, and not coordinates."""
    arrays = [n for n, v in catalog.variables.items() if v.is_numeric and len(v.extents) > 1]
    arrays = [n for n in arrays if not (catalog.variables[n].is_coordinate or catalog.variables[n].is_secondary)]
    # Arrays called X and T beside another one are what meshgrid makes, but T alone is a temperature.
    meshes = [name for name in arrays if role_of(name) in ("t", "x", "y", "z") and len(bare(name)) <= 2]
    return [name for name in arrays if name not in meshes] if 1 < len(meshes) < len(arrays) else arrays


def _only_candidate(catalog: Catalog, inputs: list[str]) -> str:
    """The only variable besides the `inputs` that could be a field. None or several are an error."""
    found = [name for name in candidates(catalog) if name not in inputs]
    if len(found) == 1:
        return found[0]
    if not found:
        raise ValueError(
            f"{catalog.source} has no numeric array over both time and space. It holds {catalog.contents()}."
        )
    raise ValueError(
        f"{catalog.source} holds {catalog.contents()}. Say which of {listing(found)} to read, as in "
        f"{option('variable', found[0])}; several names make several fields."
    )
