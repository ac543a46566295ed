"""How the exact simulators are compiled: by numba, without the GIL, and cached on disk."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from jaxbin.core.checks import is_traced

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compiled: list[Callable[..., Any]] = []


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call. As in NumPy, division by zero does not raise."""
    _compiled.append(function)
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
    _compiled.append(function)
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to load `array[index]` into the cache. It changes nothing, and cannot fail."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        read, keep, as_data = map(ir.IntType(32), (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, read.type, keep.type, as_data.type])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, read, keep, as_data])

    return numba.void(array, numba.int64), generate


prefetch: Any = _prefetch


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
            imported = [
                inspect.unwrap(item) for item in caller.__globals__.values() if callable(item)
            ]
            pending += [item for item in imported if any(item is known for known in _compiled)]
    del modules[function.__module__]
    sources = [spec.loader.get_source(name) for name, spec in sorted(modules.items()) if spec]
    return hashlib.sha256(repr(sources).encode()).hexdigest()[:8]
