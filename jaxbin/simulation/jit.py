"""How the exact simulators are compiled: by numba, without the GIL, and cached on disk."""

import functools
import hashlib
from collections.abc import Callable
from importlib import resources
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from jaxbin.core.checks import is_traced
from jaxbin.core.notices import warn

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call. As in NumPy, division by zero does not raise."""
    function.__qualname__ += f"_{_digest_of_package()}"
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable: compile in each process.
        return numba.njit(function, **_OPTIONS)
    if cache := getattr(compiled, "_cache", None):  # there is none under NUMBA_DISABLE_JIT
        cache.save_overload = functools.partial(_save, cache.save_overload)
    return compiled


def _save(save: Callable[..., None], *arguments: Any) -> None:
    """numba lets a full disk or quota end the call, though the code is compiled by then."""
    try:
        save(*arguments)
    except OSError as error:
        _warn_of_cache(error.strerror)


@functools.cache
def _warn_of_cache(reason: str) -> None:
    warn(
        f"The compiled simulator cannot be saved ({reason}), so each process will compile it "
        "again. Set NUMBA_CACHE_DIR to a folder that has room."
    )


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a step of an inner loop into its callers. It may not allocate or return arrays.

    In return it does not count references to arrays, which takes an atomic operation that costs
    more than a whole event, and makes threads wait for each other.
    """
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def called(function: Callable[..., Any]) -> Any:
    """As `inlined`, for a rare step on a few numbers, which would only make its callers longer."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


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


@intrinsic
def _borrowed(typing_context: Any, whole: Any) -> Any:
    """Arrays, or tuples of them, whose references are not counted. Their owner must outlive them.

    Counting those of all the arrays that a run is handed would take as long as a small outbreak.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        def without_owner(kind: numba.types.Type, value: ir.Value) -> ir.Value:
            if isinstance(kind, numba.types.Array):
                array = context.make_array(kind)(context, builder, value)
                array.meminfo = array.meminfo.type(None)
                return array._getvalue()
            for place, member in enumerate(getattr(kind, "types", ())):
                part = without_owner(member, builder.extract_value(value, place))
                value = builder.insert_value(value, part, place)
            return value

        return without_owner(whole, arguments[0])

    return whole(whole), generate


prefetch: Any = _prefetch
borrowed: Any = _borrowed


def require_concrete(*arguments: Any) -> None:
    """Refuse arguments that JAX is tracing, since kernels need their values."""
    if is_traced(arguments):
        raise TypeError(
            "The exact process runs outside JAX: call it outside jit, vmap and grad. For many "
            "values use jaxbin.sweep, and for gradients solve or langevin."
        )


@functools.cache
def _digest_of_package() -> str:
    """Part of a kernel's name on disk, since numba misses changes to the files that it calls."""
    folder = resources.files("jaxbin.simulation")
    files = [*folder.iterdir(), *(folder / "general").iterdir()]
    sources = sorted(file.read_bytes() for file in files if file.name.endswith(".py"))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]
