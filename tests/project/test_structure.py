"""The direction of imports, and the promise of the public names."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxspde

PACKAGE = Path(jaxspde.__file__).parent
LAYERS = [
    "space",
    "terms",
    "data",
    "io",
    "preprocessing",
    "simulation",
    "gallery",
    "streaming",
    "statespace",
    "moments",
    "regression",
    "plot",
]
LAYERS += ["checking", "results", "diagnostics", "discovery", "cli"]
SIGNATURES = Path(__file__).with_name("signatures.txt")


def imported_layers(path):
    package = ["jaxspde", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            names = [[*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == "jaxspde" and len(name) > 1)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    assert files
    assert {name for path in files for name in imported_layers(path)} <= allowed


def test_the_files_of_results_import_each_other_in_no_circle():
    def siblings(path):
        nodes = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom))
        return {name for n in nodes if n.level == 1 for name in ([n.module] if n.module else [a.name for a in n.names])}

    files = list((Path(jaxspde.__file__).parent / "results").glob("*.py"))
    order = graphlib.TopologicalSorter({path.stem: siblings(path) for path in files}).static_order()
    assert len(list(order)) == len(files)


def test_the_solvers_know_nothing_of_pdes():
    solvers = [path for path in PACKAGE.glob("regression/*.py") if path.name != "problem.py"]
    assert {name for path in solvers for name in imported_layers(path)} == {"regression"}


def test_every_folder_has_a_place():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("_")} == {*LAYERS, "py"}


def test_importing_loads_no_plotting_or_file_library_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxspde
assert {key: jax.config.values[key] for key in before} == before
heavy = {"matplotlib", "h5py", "xarray", "pandas", "sympy", "netCDF4", "zarr", "tifffile", "scipy.io"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def public():
    for module in (jaxspde, jaxspde.plot, jaxspde.gallery):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"\s+", " ", str(inspect.Signature(parameters)))


def describe(name, value):
    yield name + signature(value.__init__ if inspect.isclass(value) else value)
    members = vars(jaxspde.results.contents.Contents) | vars(value) if value is jaxspde.Discovery else vars(value)
    for member, attribute in sorted(members.items()) if inspect.isclass(value) else ():
        if not member.startswith(("_", "tree_")):
            if isinstance(attribute, property):
                yield f"{name}.{member}"
            elif inspect.isroutine(getattr(value, member)):
                yield f"{name}.{member}{signature(getattr(value, member))}"


def interface():
    return [line for pair in public() for line in describe(*pair)]


def test_public_signatures_are_as_promised():
    """A line may be added to the file, and an optional argument to a line. Nothing may be removed or renamed."""
    assert interface() == SIGNATURES.read_text(encoding="utf-8").splitlines()


def test_public_names_have_an_example_and_a_place_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in jaxspde.__all__ if f"`{name}`" not in manual] == []
    assert [name for name, value in public() if ">>>" not in (value.__doc__ or "")] == []
