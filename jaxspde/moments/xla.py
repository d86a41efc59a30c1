"""How the kernels are compiled: XLA's options, a barrier against fusion, and a bounded cache of programs."""

import functools
import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..streaming import current_device

Result = TypeVar("Result")

# A GPU would otherwise multiply float32 as TF32.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

# On a CPU the first more than halves the time to compile, which is most of a first call, and costs a tenth in running.
# The second compiles a program in two parts and not in 32, each of which would hold memory mappings of its own.
QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}

# Most kernels take batches that fit in a core's cache, and the host runs one on each core. XLA's own threads would then
# only get in their way.
ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# A program holds about a hundred memory mappings, and Linux ends a process at 65,530. One discovery needs about twenty.
MOST_PROGRAMS = 64


@functools.cache
def _cpu_options(threaded: bool, optimization: int) -> dict[str, Any]:
    """The options for a CPU, or none if this version of XLA does not know one of them."""
    options = QUICK_COMPILING | ({} if threaded else ONE_THREAD) | {"xla_backend_optimization_level": optimization}
    try:
        jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


class _Program:
    """A function that is jitted for one set of shapes. Threads take turns on its first call, so one compiles it."""

    def __init__(self, jitted: Callable[..., Any]) -> None:
        self._jitted = jitted
        self._first_call = threading.Lock()
        self._is_compiled = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_compiled:
            return self._jitted(*args, **kwargs)
        with self._first_call:
            result = self._jitted(*args, **kwargs)
        self._is_compiled = True
        return result


_programs: OrderedDict[Hashable, _Program] = OrderedDict()
_programs_lock = threading.Lock()


def _program(signature: Hashable, jitted: Callable[[], Callable[..., Any]]) -> _Program:
    """The program with this signature, made by `jitted` if need be. The least recently used one makes room for it."""
    with _programs_lock:
        program = _programs.pop(signature, None) or _Program(jitted())
        _programs[signature] = program
        while len(_programs) > MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program


def kernel(
    *static: str, threaded: bool = False, optimization: int = 1
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` with these static arguments, for a function that only the host calls.

    JAX would keep the code for every shape that it has seen, and a loop over recordings would run out of memory
    mappings. All kernels together keep at most `MOST_PROGRAMS`.

    On a CPU, one call uses several cores only if it is `threaded`. There `optimization` is LLVM's level. Beside
    level 1, level 0 compiles in a third of the time and runs three times as long, and level 2 may gain a tenth.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        names = list(inspect.signature(function).parameters)

        def jitted(platform: str) -> Callable[..., Result]:
            # JAX keeps compiled code for as long as the function lives, so each program gets a function of its own.
            own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
            options = _cpu_options(threaded, optimization) if platform == "cpu" else None
            return jax.jit(own, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Result:
            device = current_device()
            traced = dict(zip(names, args, strict=False)) | kwargs
            constants = tuple(traced.pop(name, None) for name in static)
            leaves, structure = jax.tree.flatten(traced)
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            signature = call, device.platform, constants, structure, shapes
            # JAX compiles again if the default device is named in one call and left unset in another.
            with jax.default_device(device):
                return _program(signature, lambda: jitted(device.platform))(*args, **kwargs)

        vars(call)["jitted"] = jitted
        return call

    return decorate


def apart(work: Callable[[], Any], always: ArrayLike) -> Any:
    """The result of `work`, which on a CPU is not fused with what comes before or after.

    There it runs as a branch that is `always` taken. XLA would otherwise recompute a stencil for every consumer and be
    30 times slower, barriers or not. `always` must be a traced True that the compiler cannot see through.
    """
    traced = jax.jit(work)

    def as_branch() -> Any:
        return jax.lax.cond(always, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))

    return jax.lax.platform_dependent(cpu=as_branch, default=traced)
