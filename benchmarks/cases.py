"""Every case of the benchmark. Peers and JAX are imported only in the process that runs a case."""

from typing import Any, NamedTuple

from problem import Size

SOLVERS = ("fit_vb", "search_supports", "fit_gibbs", "fit_sindy")
FILTER_CALLS = ("value", "gradient")
FILTER_SIZES = {"": 1, "_tenfold": 10}  # by the suffix of the case's name: its frames, over the usual number


class Case(NamedTuple):
    """`setup` names a function, as "module.function", that takes `argument` and returns the `Work`.

    If it `reads`, the argument is the `Size` of a file that is written beforehand, and the folder is passed as well.
    `seconds` caps the whole process, which makes one cold call and `repeats` warm ones.
    """

    setup: str
    argument: Any
    reads: bool = False
    repeats: int = 3
    seconds: float = 180


def cases(quick: bool) -> dict[str, Case]:
    """The cases by name; if `quick`, at sizes that only show whether they run."""
    line = Size(40, 100, (64,)) if quick else Size(2000, 400, (64,))
    tenth = line._replace(realizations=line.realizations // 10)
    longer = line._replace(realizations=10 * line.realizations)
    side, steps = (8, 20) if quick else (64, 320)
    small, large = Size(16, steps, (side, side)), Size(1, steps, (4 * side, 4 * side))
    film = Size(1, 39, (32, 32)) if quick else Size(1, 999, (512, 512))
    quarter = film._replace(steps=(film.steps + 1) // 4 - 1)
    smooth = Size(2, 100, (64,)) if quick else Size(10, 200, (128,))
    spots = Size(1, 199, (48, 48)) if quick else Size(1, 399, (192, 192))
    few_spots = spots if quick else Size(1, 249, (64, 64))
    frames = 20 if quick else 256
    filtered = {"dense": Size(1, 2 * frames, (16,)), "spectral": Size(1, frames, (side // 2, side // 2))}
    return {
        "matmul": Case("roofline.matmul", 256 if quick else 2048, repeats=5),
        "bandwidth": Case("roofline.bandwidth", 2**20 if quick else 2**26, repeats=5),
        "simulate": Case("simulation.ours", line, repeats=5),
        "plain_scan": Case("simulation.plain_scan", line, repeats=5),
        "diffrax": Case("simulation.diffrax", line, seconds=60),
        "py_pde": Case("simulation.py_pde", line, repeats=2, seconds=60),
        "discover": Case("discovery.in_memory", line, reads=True, repeats=1),
        "discover_tenth": Case("discovery.in_memory", tenth, reads=True, repeats=2),
        "sfi": Case("discovery.sfi", tenth, reads=True, repeats=0, seconds=240),
        "discover_smooth": Case("weak_form.ours", smooth, repeats=1),
        "pysindy": Case("weak_form.pysindy", smooth, repeats=1, seconds=60),
        "discover_particles": Case("particles.ours", spots, repeats=1),
        "fit_particles": Case("particles.given", spots, repeats=2),
        "fastddm": Case("particles.fastddm", spots, repeats=1, seconds=60),
        "disk": Case("discovery.from_disk", line, reads=True, repeats=0),
        "disk_tenfold": Case("discovery.from_disk", longer, reads=True, repeats=0),
        "simulate_small_grid": Case("simulation.ours", small),
        "simulate_large_grid": Case("simulation.ours", large),
        "exponax_large_grid": Case("simulation.exponax", large, seconds=60),
        "py_pde_large_grid": Case("simulation.py_pde", large, repeats=2, seconds=90),
        "discover_small_grid": Case("discovery.in_memory", small, reads=True, repeats=1),
        "discover_large_grid": Case("discovery.in_memory", large, reads=True, repeats=1),
        "film_quarter": Case("discovery.from_disk", quarter, reads=True, repeats=0),
        "film": Case("discovery.from_disk", film, reads=True, repeats=0),
        **{name: Case("solvers.solve", name, repeats=2) for name in SOLVERS},
        "data_pass": Case("roofline.data_pass", line, reads=True, repeats=1),
        "sample_products": Case("roofline.sample_products", line, reads=True),
        "traffic": Case("traffic.on_the_lattice", tenth, reads=True, repeats=0),
        "traffic_film": Case("traffic.on_a_film", few_spots, repeats=0),
        **{
            f"{name}_{kind}{suffix}": Case(f"filters.{kind}", size._replace(steps=times * size.steps), repeats=2)
            for name, size in filtered.items()
            for kind in FILTER_CALLS
            for suffix, times in FILTER_SIZES.items()
        },
    }
