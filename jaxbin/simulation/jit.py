"""How the exact simulators are compiled: by numba, without the GIL, and cached on disk."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import is_jitted

from jaxbin.core.checks import is_traced

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call. As in NumPy, division by zero does not raise."""
    function.__qualname__ += f"_{_digest_of_imports(function)}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable: compile in each process.
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers. It may not allocate or return arrays.

    In return it does not count references to arrays, which takes an atomic operation that costs
    more than a whole event, and makes threads wait for each other.
    """
    return numba.njit(function, forceinline=True, _nrt=False, **_OPTIONS)


def require_concrete(*arguments: Any) -> None:
    """Refuse arguments that JAX is tracing, since kernels need their values."""
    if is_traced(arguments):
        raise TypeError(
            "The exact process runs outside JAX: call it outside jit, vmap and grad. For many "
            "values use jaxbin.sweep, and for gradients solve or langevin."
        )


def _digest_of_imports(function: Callable[..., Any]) -> str:
    """Part of a kernel's name on disk, since numba notices changes to its own file only."""
    modules, pending = {}, [function]
    while pending:
        caller = pending.pop()
        if caller.__module__ not in modules:
            modules[caller.__module__] = caller.__globals__.get("__spec__")
            pending += [item.py_func for item in caller.__globals__.values() if is_jitted(item)]
    del modules[function.__module__]
    sources = [spec.loader.get_source(name) for name, spec in sorted(modules.items()) if spec]
    return hashlib.sha256(repr(sources).encode()).hexdigest()[:8]
