"""Ready equations, each with a set-up that shows its typical pattern and from which it can be rediscovered.

Frames are close enough that the fastest linear mode decays by at most a factor e from one to the next.

>>> from jaxspde import gallery
>>> [example.name for example in gallery.examples()][:4]
['heat', 'allen_cahn', 'nagumo', 'burgers']
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .data import Ensemble
from .simulation import SPDE, ConservedNoise, CorrelatedNoise, Stepper, simulate
from .simulation.coefficients import map_coefficients
from .space import Grid, wavenumbers
from .terms import Library

__all__ = [
    "Example",
    "allen_cahn",
    "burgers",
    "cahn_hilliard_cook",
    "delayed_feedback",
    "examples",
    "exclusion",
    "fitzhugh_nagumo",
    "global_coupling",
    "gray_scott",
    "heat",
    "kpz",
    "kuramoto_sivashinsky",
    "michaelis_menten",
    "nagumo",
    "navier_stokes",
    "patchy_growth",
    "red_noise",
    "sensor_network",
    "shaken_string",
    "shared_weather",
    "swift_hohenberg",
    "unequal_samples",
    "unseen_recovery",
]


@dataclass(frozen=True, eq=False)
class Example:
    """A model, the arguments to simulate it with, and a library that holds its terms among others.

    `options` are any further arguments that `discover` needs, and `sensors` the flat indices of the nodes that are
    recorded, if not all are. Fields that the options name as `hidden` are simulated, but not recorded. A frame is
    kept every `save_every` steps.

    >>> import jax
    >>> from jaxspde import gallery
    >>> gallery.heat().simulate(key=jax.random.key(0), realizations=2, steps=10).fields["u"].shape
    (2, 11, 64)
    """

    name: str
    model: SPDE
    grid: Grid
    start: Any = field(repr=False)
    library: Library | Mapping[str, Library] = field(repr=False)
    dt: float
    steps: int
    realizations: int
    stepper: str | Stepper = "semi-implicit"
    options: Mapping[str, Any] = field(default_factory=dict)
    sensors: Int[np.ndarray, " sensors"] | None = field(default=None, repr=False)
    save_every: int = 1

    def simulate(
        self, *, key: PRNGKeyArray, realizations: int | None = None, steps: int | None = None, **options: Any
    ) -> Ensemble:
        """Runs the example in float64. Other options, such as `save_every` or `out`, go to `jaxspde.simulate`.

        Returns:
            The recording, on the grid or as the sensors give it.
        """
        settings: dict[str, Any] = {"dt": self.dt, "stepper": self.stepper, "save_every": self.save_every, **options}
        runs = self.realizations if realizations is None else realizations
        data = simulate(
            map_coefficients(lambda c: np.resize(c, runs) if np.ndim(c) else c, self.model),
            self.grid,
            self.start,
            steps=self.steps if steps is None else steps,
            realizations=runs,
            key=key,
            **settings,
        )
        data = data._without(self.options.get("hidden", ()))
        if self.sensors is None:
            return data
        places = np.stack(np.meshgrid(*self.grid.coordinates, indexing="ij"), -1).reshape(self.grid.size, -1)
        values = {name: u.reshape(*u.shape[:2], -1)[..., self.sensors] for name, u in data.read().items()}
        return Ensemble.from_points(values, places[self.sensors], times=data.times)


def _ripples(grid: Grid, width: float, sd: float, seed: int = 0) -> Float[np.ndarray, "*space"]:
    """A fixed random field of zero mean, smooth over this width."""
    squared = sum(k**2 for k in wavenumbers(grid.shape, grid.dx))
    modes = np.fft.rfftn(np.random.default_rng(seed).standard_normal(grid.shape)) * np.exp(-squared * width**2 / 2)
    u = np.fft.irfftn(modes, grid.shape, range(grid.ndim))
    return sd * (u - u.mean()) / u.std()


def _from_the_paper(name: str, drift: str, library: Library, steps: int) -> Example:
    grid = Grid(64, length=20.0)
    front = 1 / (1 + np.exp(-(2 - grid.x) / np.sqrt(2)))
    return Example(name, SPDE(drift, "1"), grid, front, library, dt=1 / steps, steps=steps, realizations=2000)


def heat() -> Example:
    """du = u_xx dt + dW, set up as in the paper's text.

    Returns:
        Its `Example`.

    >>> heat().model.drift
    {'u': {'u_xx': 1.0}}
    """
    return _from_the_paper("heat", "u_xx", Library.polynomial(degree=6, derivatives=5), 400)


def allen_cahn() -> Example:
    """du = (u_xx + u − u³) dt + dW, set up as in the paper's text.

    Returns:
        Its `Example`.

    >>> allen_cahn().grid
    Grid(64, length=20, boundary='periodic')
    """
    return _from_the_paper("allen_cahn", "u_xx + u - u^3", Library.polynomial(degree=6, derivatives=5), 400)


def nagumo() -> Example:
    """du = (u_xx + u (1 − u)(u + ½)) dt + dW, set up as in the paper's text.

    Returns:
        Its `Example`.

    >>> nagumo().steps
    1000
    """
    library = Library.polynomial(degree=4, derivatives=6)
    return _from_the_paper("nagumo", "u_xx + 0.5*u + 0.5*u^2 - u^3", library, 1000)


def burgers() -> Example:
    """du = (0.3 u_xx − u u_x) dt + 0.2 dW: a wave steepens into a shock.

    Returns:
        Its `Example`.

    >>> burgers().model.diffusion
    {'u': {'1': 0.04}}
    """
    grid, model = Grid(64, length=20.0), SPDE("0.3*u_xx - u*u_x", "0.04")
    start = 0.3 + 1.2 * np.sin(2 * np.pi * grid.x / 20)
    library = Library.polynomial(degree=3, derivatives=4)
    return Example("burgers", model, grid, start, library, dt=0.01, steps=1000, realizations=100)


def kpz() -> Example:
    """du = (u_xx + ½ u_x²) dt + 0.7 dW, the Kardar-Parisi-Zhang equation: a flat interface rises and roughens.

    Returns:
        Its `Example`.

    >>> kpz().model.drift
    {'u': {'u_x^2': 0.5, 'u_xx': 1.0}}
    """
    grid, model = Grid(64, length=20.0), SPDE("u_xx + 0.5*u_x^2", "0.49")
    library = Library([*Library.polynomial(degree=2, derivatives=4), "u_x^2", "u_x^3", "u_x*u_xx", "u_xx^2"])
    return Example("kpz", model, grid, np.zeros(64), library, dt=0.01, steps=1000, realizations=200)


def kuramoto_sivashinsky() -> Example:
    """du = (−u_xx − u_xxxx − u u_x) dt + 0.2 dW, with spectral derivatives: chaotic cells that merge and split.

    Returns:
        Its `Example`.

    >>> kuramoto_sivashinsky().stepper
    'exponential'
    """
    grid, model = Grid(64, length=60.0), SPDE("-u_xx - u_xxxx - u*u_x", "0.04")
    library = Library.polynomial(degree=2, derivatives=4)
    start = _ripples(grid, 1.5, 1.0)
    return Example("kuramoto_sivashinsky", model, grid, start, library, 0.008, 10_000, 8, stepper="exponential")


def swift_hohenberg() -> Example:
    """du = (0.4 u − (1 + ∇²)² u − u³) dt + 0.1 dW in 2D: a labyrinth of stripes.

    Returns:
        Its `Example`.

    >>> swift_hohenberg().grid.shape
    (48, 48)
    """
    grid, model = Grid((48, 48), dx=1.0), SPDE("-0.6*u - 2*lap(u) - lap(lap(u)) - u^3", "0.01")
    library = Library.polynomial(degree=3, derivatives=4, ndim=2, isotropic=True)
    return Example("swift_hohenberg", model, grid, _ripples(grid, 1.0, 0.2), library, 0.02, 1500, realizations=2)


def cahn_hilliard_cook() -> Example:
    """du = ∇²(u³ − u − ∇²u) dt + conserved noise in 2D: a mixture separates, and its domains coarsen.

    Returns:
        Its `Example`.

    >>> cahn_hilliard_cook().model.noise
    {'u': ConservedNoise()}
    """
    grid, model = Grid((48, 48), dx=1.0), SPDE("lap(u^3 - u - lap(u))", "0.16", ConservedNoise())
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_y", "lap(u)", "lap(u^2)", "lap(u^3)", "lap(lap(u))"])
    return Example("cahn_hilliard_cook", model, grid, _ripples(grid, 1.0, 0.3), library, 0.01, 2500, realizations=2)


def fitzhugh_nagumo() -> Example:
    """du = (u_xx + u − u³ − v) dt + 0.2 dW and dv = (0.2 v_xx + 0.3 u − 0.1 v) dt + 0.1 dW: travelling waves.

    Returns:
        Its `Example`.

    >>> fitzhugh_nagumo().model.fields
    ('u', 'v')
    """
    grid = Grid(64, length=48.0)
    model = SPDE({"u": "u_xx + u - u^3 - v", "v": "0.2*v_xx + 0.3*u - 0.1*v"}, {"u": "0.04", "v": "0.01"})
    phase = 2 * np.pi * grid.x / 48
    library = Library([*Library.polynomial(degree=3, derivatives=0, fields=("u", "v")), "u_x", "v_x", "u_xx", "v_xx"])
    start = {"u": np.cos(phase), "v": 0.5 * np.sin(phase)}
    return Example("fitzhugh_nagumo", model, grid, start, library, dt=0.02, steps=2000, realizations=20)


def gray_scott() -> Example:
    """du = (0.16 ∇²u − u v² + 0.035 (1 − u)) dt and dv = (0.08 ∇²v + u v² − 0.097 v) dt, with weak noise, in 2D.

    A few seeds grow and divide into spots and worms that fill the plane.

    Returns:
        Its `Example`.

    >>> gray_scott().model.drift["v"]
    {'v': -0.097, 'u*v^2': 1.0, 'lap(v)': 0.08}
    """
    grid = Grid((48, 48), dx=1.0)
    model = SPDE({"u": "0.16*lap(u) - u*v^2 + 0.035*(1 - u)", "v": "0.08*lap(v) + u*v^2 - 0.097*v"}, "4e-6")
    seeded = _ripples(grid, 2.5, 1.0) > 1
    library = Library([*Library.polynomial(degree=3, derivatives=0, fields=("u", "v")), "lap(u)", "lap(v)"])
    start = {"u": 1 - 0.5 * seeded, "v": 0.25 * seeded}
    return Example("gray_scott", model, grid, start, library, dt=0.5, steps=2000, realizations=1)


def patchy_growth() -> Example:
    """du = (u_xx + a(x) u − u³) dt + 0.7 dW, where the growth rate a(x) = 0.5 + sin(πx/10) is to be found.

    Returns:
        Its `Example`.

    >>> patchy_growth().options
    {'vary': 'x'}
    """
    grid, model = Grid(64, length=20.0), SPDE("u_xx + 0.5*u + sin(pi*x/10)*u - u^3", "0.49")
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx"])
    return Example("patchy_growth", model, grid, np.zeros(64), library, 0.02, 500, 40, options={"vary": "x"})


def shaken_string() -> Example:
    """u_tt = 2 u_xx − 0.4 u_t − u + smooth noise, of which only the displacement is recorded.

    Returns:
        Its `Example`.

    >>> shaken_string().model.time_order
    {'u': 2}
    """
    grid = Grid(64, length=20.0)
    model = SPDE("2*u_xx - 0.4*u_t - u", "0.25", CorrelatedNoise(0.7, "gaussian"), time_order=2)
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx", "u_xxxx", "u_t", "u_xxt", "u^2*u_t"])
    start = _ripples(grid, 1.0, 0.5)
    return Example("shaken_string", model, grid, start, library, 0.04, 500, 40, "exponential", {"time_order": 2})


def michaelis_menten() -> Example:
    """du = (0.5 u_xx + 1.5 − 3 u/(K + u)) dt + 0.1 dW: uptake that saturates, with K = 0.8 to be found.

    Returns:
        Its `Example`.

    >>> michaelis_menten().options
    {'parameters': {'K': (0.05, 20)}}
    """
    grid, model = Grid(64, length=20.0), SPDE("0.5*u_xx + 1.5 - 3*u/(0.8 + u)", "0.01")
    library, options = Library(["1", "u", "u^2", "u/(K + u)", "u_x", "u_xx"]), {"parameters": {"K": (0.05, 20)}}
    start = 3 + 2.8 * np.sin(np.pi * grid.x / 10)
    return Example("michaelis_menten", model, grid, start, library, 0.02, 300, 40, options=options)


def sensor_network() -> Example:
    """du = (∇²u − 2 u_x + u_y − 0.5 u) dt + smooth noise in 2D, seen by 400 scattered sensors.

    Returns:
        Its `Example`.

    >>> len(sensor_network().sensors)
    400
    """
    grid = Grid((48, 48), length=12.0)
    model = SPDE("lap(u) - 2*u_x + u_y - 0.5*u", "0.05", CorrelatedNoise(1.4, "gaussian"))
    library = Library(["1", "u", "u^2", "u_x", "u_y", "u*u_x", "lap(u)"])
    sensors, start = np.random.default_rng(0).choice(grid.size, 400, replace=False), _ripples(grid, 1.5, 0.15)
    return Example("sensor_network", model, grid, start, library, 0.05, 600, 6, "exponential", sensors=sensors)


def shared_weather() -> Example:
    """du = (u_xx + u − u³ − v) dt + 0.3 dW and dv = (0.3 v_xx + u − v) dt + 0.2 dW′, where dW dW′ = 0.6 dt.

    Each field has its own library.

    Returns:
        Its `Example`.

    >>> shared_weather().model.noise_correlation["u"]
    {'v': 0.6}
    """
    grid, drift = Grid(64, length=32.0), {"u": "u_xx + u - u^3 - v", "v": "0.3*v_xx + u - v"}
    model = SPDE(drift, {"u": "0.09", "v": "0.04"}, noise_correlation={"u": {"v": 0.6}})
    library = {"u": Library(["1", "u", "v", "u^2", "u*v", "u^3", "u_xx"]), "v": Library(["1", "u", "v", "v_x", "v_xx"])}
    start = {"u": _ripples(grid, 1.5, 1.0), "v": np.zeros(64)}
    return Example("shared_weather", model, grid, start, library, dt=0.02, steps=600, realizations=40)


def unseen_recovery() -> Example:
    """du = (u_xx + u − u³ − v) dt + 0.4 dW and dv = (0.3 u − 0.15 v) dt, of which only the voltage u is recorded.

    Returns:
        Its `Example`.

    >>> unseen_recovery().options["hidden"]
    ['v']
    """
    grid, model = Grid(64, length=32.0), SPDE({"u": "u_xx + u - u^3 - v", "v": "0.3*u - 0.15*v"}, {"u": "0.16"})
    library = {"u": Library(["1", "u", "u^2", "u^3", "u_x", "u_xx", "v"]), "v": Library(["u", "v", "u^2", "v_xx"])}
    start, options = {"u": _ripples(grid, 2.0, 1.0), "v": np.zeros(64)}, {"hidden": ["v"], "known": {"u": {"v": -1}}}
    return Example("unseen_recovery", model, grid, start, library, 0.05, 1000, 8, "exponential", options)


def red_noise() -> Example:
    """du = (u_xx − u) dt + noise that remembers for a time of 0.25, or five frames.

    Returns:
        Its `Example`.

    >>> red_noise().model.noise_time
    {'u': 0.25}
    """
    grid, model = Grid(64, length=32.0), SPDE("u_xx - u", "0.5", noise_time=0.25)
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx"])
    return Example("red_noise", model, grid, np.zeros(64), library, 0.005, 4000, 16, "exponential", save_every=10)


def global_coupling() -> Example:
    """du = (u_xx + u − u³ − 0.8 ⟨u⟩) dt + 0.5 dW: the field is pulled against its own mean, and splits into domains.

    Returns:
        Its `Example`.

    >>> global_coupling().model.drift["u"]["mean(u)"]
    -0.8
    """
    grid, model = Grid(64, length=32.0), SPDE("u_xx + u - u^3 - 0.8*mean(u)", "0.25")
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx", "mean(u)"])
    return Example("global_coupling", model, grid, 0.5 + _ripples(grid, 2.0, 0.5), library, 0.02, 800, 32)


def delayed_feedback() -> Example:
    """du = (u_xx − 0.8 u − 1.2 u(t − T)) dt + 0.5 dW, with the delay T = 1 to be found.

    Returns:
        Its `Example`.

    >>> delayed_feedback().options
    {'parameters': {'T': (0.2, 3)}}
    """
    grid, model = Grid(64, length=32.0), SPDE("u_xx - 0.8*u - 1.2*delay(u, 1)", "0.25")
    library, options = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx", "delay(u, T)"]), {"parameters": {"T": (0.2, 3)}}
    return Example("delayed_feedback", model, grid, _ripples(grid, 2.0, 0.5), library, 0.04, 600, 24, options=options)


def navier_stokes() -> Example:
    """du = (−(u·∇)u + 0.05 ∇²u − 0.3 u − ∇p) dt + smooth noise, with ∇·u = 0: a stirred layer of fluid in 2D.

    Returns:
        Its `Example`.

    >>> navier_stokes().options
    {'incompressible': 'u,v'}
    """
    grid = Grid((48, 48), length=2 * np.pi)
    advection = {c: f"u*{c}_x + v*{c}_y" for c in "uv"}
    drift = {c: {advection[c]: -1, f"lap({c})": 0.05, c: -0.3} for c in "uv"}
    model = SPDE(drift, "0.6", CorrelatedNoise(0.5, "gaussian"), incompressible="u,v")
    library = {c: Library([c, f"(u^2 + v^2)*{c}", advection[c], f"lap({c})", f"lap(lap({c}))"]) for c in "uv"}
    start = {"u": _ripples(grid, 0.4, 1.0), "v": _ripples(grid, 0.4, 1.0, seed=1)}
    return Example(
        "navier_stokes", model, grid, start, library, 0.02, 1000, 3, "exponential", {"incompressible": "u,v"}
    )


def unequal_samples() -> Example:
    """du = (D u_xx − u) dt + 0.5 dW in six samples, whose diffusivities D run from 0.5 to 1.5.

    Returns:
        Its `Example`.

    >>> unequal_samples().options
    {'vary': 'run'}
    """
    grid, model = Grid(64, length=32.0), SPDE({"u_xx": np.linspace(0.5, 1.5, 6), "u": -1}, "0.25")
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx"])
    return Example("unequal_samples", model, grid, np.zeros(64), library, 0.02, 1000, 6, options={"vary": "run"})


def exclusion() -> Example:
    """du = u_xx dt + div(√(0.002 u (1 − u)) dW): the density of particles that hop only to empty sites.

    Returns:
        Its `Example`.

    >>> exclusion().model.diffusion
    {'u': {'u': 0.002, 'u^2': -0.002}}
    """
    grid, model = Grid(64, length=64.0), SPDE("u_xx", "0.002*u - 0.002*u^2", ConservedNoise())
    library = Library(["1", "u", "u^2", "u^3", "u_x", "u_xx", "u*u_xx"])
    return Example("exclusion", model, grid, 0.5 + 0.3 * np.sin(2 * np.pi * grid.x / 64), library, 0.05, 800, 24)


def examples(wider: bool = False) -> list[Example]:
    """The classic examples; with `wider`, also those of wider kinds, which may have `options` or `sensors`.

    Returns:
        A list of `Example`s.

    >>> len(examples()), len(examples(wider=True))
    (10, 22)
    """
    line = (heat, allen_cahn, nagumo, burgers, kpz, kuramoto_sivashinsky)
    classic = (*line, swift_hohenberg, cahn_hilliard_cook, fitzhugh_nagumo, gray_scott)
    more: tuple[Callable[[], Example], ...] = (
        patchy_growth,
        shaken_string,
        michaelis_menten,
        sensor_network,
        shared_weather,
    )
    more += (unseen_recovery, red_noise, global_coupling, delayed_feedback, navier_stokes, unequal_samples, exclusion)
    return [make() for make in (classic + more if wider else classic)]
