"""How the theory is compiled when it is called outside `jit`, `vmap` and `grad`."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from jaxbin.core import watch
from jaxbin.core.checks import is_traced

F = TypeVar("F", bound=Callable[..., Any])

# Below this many values in a step, optimising takes seconds and saves milliseconds.
SMALL_WORK = 300
# From here a step takes long enough to pay for a word with the host.
LARGE_WORK = 5000
# From here a kernel gains more from several threads than it costs to wake them.
PARALLEL_WORK = 100_000

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

_traced_since_check = False


def frozen(tree: Any) -> Any:
    """The same tree with no derivatives."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@functools.cache
def compiler_options(quick: bool, parallel: bool = False) -> dict[str, Any]:
    """XLA's options on a CPU, less any that this version of it does not know."""
    wanted: dict[str, Any] = {
        # A few modules in place of one for each kernel: each takes memory mappings, which run out.
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8),
        # This library is tuned for large matrices, and is slow on our thin ones.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    if quick:
        wanted["xla_backend_optimization_level"] = 0
    if not parallel:
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    known = {}
    for name, value in wanted.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def compiled(work: Callable[..., float], watched: bool = False) -> Callable[[F], F]:
    """`eqx.filter_jit`, which skips the optimiser where `work(*args)` is small.

    Where it is large, a function that is `watched` shows its progress and stops at Ctrl-C.
    """

    def decorate(function: F) -> F:
        @functools.cache
        def variant(quick: bool | None, parallel: bool, long: bool) -> Callable[..., Any]:
            @functools.wraps(function)
            def traced(*args: Any) -> Any:
                global _traced_since_check
                _traced_since_check = True
                with watch.asking(work(*args) if long else None):
                    return function(*args)

            options = None if quick is None else compiler_options(quick, parallel)
            return eqx.filter_jit(traced, compiler_options=options)  # type: ignore[call-overload]

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            _leave_room()
            # Options are for the outermost program only, and a transformation builds its own.
            if get_opaque_trace_state() != _UNTRANSFORMED:
                return variant(None, False, False)(*args)
            size = work(*args)
            long = watched and size >= LARGE_WORK and watch.can_watch()
            program = variant(size <= SMALL_WORK, size >= PARALLEL_WORK, long)
            if long:
                return watch.watch(lambda: program(*args), function.__name__.strip("_"))
            return program(*args)

        return call  # type: ignore[return-value]

    return decorate


def _leave_room() -> None:
    """Drop JAX's programs before they use up Linux's memory mappings, at which XLA would crash."""
    global _traced_since_check
    if not _traced_since_check:
        return
    _traced_since_check = False
    with contextlib.suppress(OSError, ValueError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > 0.75 * limit:
            jax.clear_caches()
