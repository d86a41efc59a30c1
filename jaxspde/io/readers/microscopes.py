"""The formats of Nikon, Zeiss and Leica microscopes, each through a library that is installed apart."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import listing, option, require
from ...data.lazy import LIBRARY_LOCK, Index, LazyArray, lengths
from ..catalog import Catalog, Step
from ..request import Request, lookup
from .stacks import stack_variables, time_variable

_MICRONS_IN_A_METRE = 1e6


def read_nd2(path: Path) -> Catalog:
    """The catalog of a Nikon ND2 file, with the times at which its frames were taken."""
    nd2 = require("nd2", "Reading Nikon's ND2 format", "nd2")
    with nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        dtype = file.dtype
        voxel = file.voxel_size()
        places = file.loop_indices
        clocks = file.events(orient="records")
    loops = [letter for letter in sizes if letter not in "CYXS"]
    numbers = {tuple(place[letter] for letter in loops): number for number, place in enumerate(places)}
    letters = [*loops, *(letter for letter in "CYXS" if letter in sizes)]
    shape = [sizes[letter] for letter in letters]

    def plane(file: Any, at: tuple[int, ...]) -> np.ndarray:
        return file.read_frame(numbers[at])

    array = _by_plane(shape, len(loops), dtype, lambda: nd2.ND2File(path), plane)
    # The library reports 1 µm where the microscope was not calibrated.
    spacings = {letter: Step(size, "µm") for letter, size in zip("XYZ", voxel, strict=True) if size != 1}
    catalog = Catalog(f"'{path.name}'", "ND2", stack_variables("image", array, "".join(letters), spacings))
    seconds: dict[int, float] = {}
    for event in clocks:
        if "T Index" in event and "Time [s]" in event:
            seconds.setdefault(event["T Index"], event["Time [s]"])
    if len(seconds) == sizes.get("T"):
        catalog.variables["time"] = time_variable(np.array([seconds[frame] for frame in sorted(seconds)]), "s")
    return catalog


def read_czi(path: Path) -> Catalog:
    """The catalog of a Zeiss CZI file. Each scene is a variable, and its tiles are joined by the library."""
    czi = require("pylibCZIrw.czi", "Reading Zeiss's CZI format", "pylibCZIrw")
    catalog = Catalog(f"'{path.name}'", "CZI", {})
    with czi.open_czi(str(path)) as file:
        bounds = file.total_bounding_box
        scenes = file.scenes_bounding_rectangle or {None: file.total_bounding_rectangle}
        metadata = file.metadata["ImageDocument"]["Metadata"]
        corner = next(iter(scenes.values()))
        pixel = file.read(roi=(corner.x, corner.y, 1, 1))
    others = [letter for letter, (low, high) in bounds.items() if high - low > 1 and letter not in "TCZYX"]
    if others:
        raise ValueError(f"'{path.name}' also varies along {listing(others)}. Export one entry of that as OME-TIFF.")
    ranges = [range(*bounds.get(letter, (0, 1))) for letter in "TCZ"]
    distances = _inside(metadata, "Scaling", "Items", "Distance") or []
    if isinstance(distances, dict):  # a single entry is not put in a list
        distances = [distances]
    metres = {item["@Id"]: float(item.get("Value") or 0) for item in distances if isinstance(item, dict)}
    spacings = {letter: Step(_MICRONS_IN_A_METRE * size, "µm") for letter, size in metres.items() if size > 0}
    for scene, box in scenes.items():

        def plane(file: Any, at: tuple[int, ...], scene: int | None = scene, box: Any = box) -> np.ndarray:
            place = {letter: indices[number] for letter, indices, number in zip("TCZ", ranges, at, strict=True)}
            return file.read(roi=tuple(box), plane=place, scene=scene)[..., ::-1]  # colour is stored as B, G, R

        shape = [*map(len, ranges), box.h, box.w, pixel.shape[-1]]
        array = _by_plane(shape, 3, pixel.dtype, lambda: czi.open_czi(str(path)), plane)
        name = "image" if len(scenes) == 1 else f"scene{scene}"
        catalog.variables |= stack_variables(name, array, "TCZYXS", spacings)
    interval = _inside(metadata, "Information", "Image", "Dimensions", "T", "Positions", "Interval", "Increment")
    if interval and float(interval) > 0:
        catalog.interval = Step(float(interval), "s")
    return catalog


def read_lif(path: Path, request: Request) -> Catalog:
    """The catalog of one image of a Leica LIF file. If several have a time axis, `sheet` chooses."""
    liffile = require("liffile", "Reading Leica's LIF format", "liffile")
    with liffile.LifFile(path) as file:
        images = list(file.images)
        number = _chosen_image(images, path, request.sheet)
        sizes = dict(images[number].sizes)
        dtype = images[number].dtype
        coordinates = images[number].coords
    loops = [letter for letter in sizes if letter not in "YXS"]
    letters = [*loops, *(letter for letter in "YXS" if letter in sizes)]

    def plane(file: Any, at: tuple[int, ...]) -> np.ndarray:
        return file.images[number].frame(**dict(zip(loops, at, strict=True)))

    array = _by_plane([sizes[letter] for letter in letters], len(loops), dtype, lambda: liffile.LifFile(path), plane)
    steps = {letter: abs(float(line[1] - line[0])) for letter, line in coordinates.items() if _is_line(line)}
    spacings = {letter: Step(_MICRONS_IN_A_METRE * steps[letter], "µm") for letter in "XYZ" if steps.get(letter)}
    single_letters = "".join(letter if len(letter) == 1 else "?" for letter in letters)
    variables = stack_variables("image", array, single_letters, spacings)
    interval = Step(steps["T"], "s") if steps.get("T") else None
    return Catalog(f"'{path.name}'", "LIF", variables, interval=interval)


def _chosen_image(images: list[Any], path: Path, wanted: str | int | None) -> int:
    """The index of the image that `wanted` names or numbers: by default the only film, or else the only image."""
    names = [image.name for image in images]
    if wanted is None:
        films = [number for number, image in enumerate(images) if "T" in image.sizes] or list(range(len(images)))
        if len(films) != 1:
            example = option("sheet", names[films[0]] if films else "NAME")
            raise ValueError(f"'{path.name}' holds the images {listing(names)}. Choose one, as in {example}.")
        return films[0]
    if wanted not in names and str(wanted).isdecimal() and int(wanted) < len(names):
        return int(wanted)
    return names.index(lookup(str(wanted), names, f"'{path.name}'", f"the images {listing(names)}"))


def _is_line(coordinate: np.ndarray) -> bool:
    """Whether a coordinate holds two or more floats, and so has a step."""
    return coordinate.dtype.kind == "f" and len(coordinate) > 1


def _inside(tree: Any, *keys: str) -> Any:
    """The entry of nested dicts at this path, or None."""
    for key in keys:
        tree = tree.get(key) if isinstance(tree, dict) else None
    return tree


def _by_plane(
    shape: Sequence[int],
    outer: int,
    dtype: Any,
    opened: Callable[[], AbstractContextManager[Any]],
    plane: Callable[[Any, tuple[int, ...]], np.ndarray],
) -> LazyArray:
    """An array that is read by `plane(file, place)`, for each place along its first `outer` axes."""

    def planes(file: Any, index: Index) -> Iterator[np.ndarray]:
        wanted = [range(size)[picks] for size, picks in zip(shape[:outer], index, strict=False)]
        for place in itertools.product(*wanted):
            yield np.reshape(plane(file, place), shape[outer:])[index[outer:]].copy()

    def read(index: Index) -> np.ndarray:
        with LIBRARY_LOCK, opened() as file:
            return np.reshape(list(planes(file, index)), lengths(index))

    return LazyArray(tuple(shape), np.dtype(dtype), read)
