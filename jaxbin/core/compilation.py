"""Compiled programs, and the loops that run them.

An analysis is plain Python that calls a few small programs. Called directly, its loops run on the
host, where they show progress and hear Ctrl-C. Under `jit`, `vmap` or `grad` the same code is
traced into the user's one program.
"""

import contextlib
import functools
import inspect
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbin.core.checks import full_precision, is_traced
from jaxbin.core.programs import compiler_options, kept_program
from jaxbin.core.progress import progress_bar

T = TypeVar("T")

ALL_STEPS = np.int32(2**31 - 1)
_NUMPY = (np.ndarray, np.generic)
# From arrays of this size, a kernel gains more from several threads than it costs to wake them.
_PARALLEL_SIZE = 100_000
# Up to these sizes of arrays, optimising triples the time to compile and gains little.
_SMALL_LOOP, _SMALL_PROGRAM = 32, 1000
# A program takes up to some hundreds of memory mappings, and Linux allows a process 65,530.
_PROGRAMS_KEPT = 256
_PROGRAMS: dict[Hashable, Callable] = {}  # the last one used comes last
_VALUES_IN_A_FIRST_SLICE = 5_000_000
_SECONDS_IN_A_SLICE = 0.3


def without_derivatives(tree: T) -> T:
    """The same tree with no derivatives. Under `grad` alone, that makes it concrete."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def on_host(tree: T) -> T:
    """The tree in NumPy, unless it is traced. Slicing it there compiles nothing."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def compiled(function: Callable[..., T], optimised_from: int = _SMALL_LOOP) -> Callable[..., T]:
    """`jax.jit`, with the keyword-only arguments static. Concrete arguments give concrete results.

    An argument may say, as its `work`, how large the arrays are that the program computes with.
    """
    parameters = inspect.signature(function).parameters.values()
    static = [entry.name for entry in parameters if entry.kind == entry.KEYWORD_ONLY]
    nested = jax.jit(function, static_argnames=static)  # JAX allows no options on such a program

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if is_traced(leaves):
            with full_precision():
                return nested(*args, **kwargs)
        with jax.core.eval_context():
            kinds = tuple([_kind(leaf) for leaf in leaves])
            key = (function, structure, kinds, tuple(kwargs.items()), optimised_from, *_settings())
            if (program := _PROGRAMS.pop(key, None)) is None:
                program = _program(function, args, kwargs, kinds, optimised_from)
                for oldest in list(_PROGRAMS)[:-_PROGRAMS_KEPT]:
                    _PROGRAMS.pop(oldest, None)
            _PROGRAMS[key] = program
            return program(*leaves)

    return call


def compiled_quickly(function: Callable[..., T]) -> Callable[..., T]:
    """`compiled` for a program with no long loop, which must be large to repay optimising."""
    return compiled(function, _SMALL_PROGRAM)


def _kind(leaf: Any) -> tuple[object, ...]:
    """What a program needs to know of an argument. An array may have been placed on devices."""
    if isinstance(leaf, _NUMPY):
        return leaf.shape, leaf.dtype, False, None
    if isinstance(leaf, jax.Array):
        kind = leaf.aval
        return kind.shape, kind.dtype, kind.weak_type, leaf.sharding if leaf.committed else None
    return (), type(leaf), True, None


def _settings() -> tuple[Hashable, ...]:
    """Those of JAX's settings that users switch between calls. Under the last, JAX must compile."""
    return (
        jax.enable_x64.value,
        jax.default_device.value,
        jax.threefry_partitionable.value,
        jax.config.jax_disable_jit  # type: ignore[attr-defined]
        or jax.debug_nans.value
        or not jax.sharding.get_abstract_mesh().empty,
    )


def _program(
    function: Callable, args: tuple, static: dict[str, Any], kinds: tuple, optimised_from: int
) -> Callable:
    """The function of the leaves of its arguments, from the disk if it can be."""
    leaves, structure = jax.tree.flatten(args)

    def program(*leaves: Any) -> Any:
        with full_precision():
            return function(*jax.tree.unflatten(structure, leaves), **static)

    program.__name__ = function.__name__
    work = max(getattr(argument, "work", 0) for argument in args)
    choices = (bool(work > optimised_from), bool(work >= _PARALLEL_SIZE))
    if _settings()[-1] or any(placed for *_, placed in kinds):
        return jax.jit(program, compiler_options=compiler_options(*choices))
    return kept_program(program, leaves, choices, (function, structure, kinds, static))


def in_slices(
    name: str, work: float, program: Callable[..., T], carry: Any, *args: Any, **static: Any
) -> T:
    """Finish a loop, a fraction of a second at a time.

    `program(carry, until, *args)` runs while `carry.running` and `carry.steps < until`. Where it
    pauses has no effect on the result. `work` is about how many values one step computes.
    """
    if is_traced((carry, args)):
        return program(carry, ALL_STEPS, *args, **static)
    steps = _VALUES_IN_A_FIRST_SLICE / work
    with contextlib.ExitStack() as stack:
        bar, done = None, int(carry.steps)
        while True:
            begun, steps = time.perf_counter(), max(steps, 4)
            carry = program(carry, np.int32(min(done + steps, float(ALL_STEPS))), *args, **static)
            if not carry.running:
                return carry
            steps *= np.clip(_SECONDS_IN_A_SLICE / (time.perf_counter() - begun), 0.5, 4)
            if bar is None:
                bar = stack.enter_context(progress_bar(None, f"{name}: steps"))
            done = int(carry.steps)
            bar.update(done - bar.n)


def repeat(going: Callable[[T], Any], body: Callable[[T], T], carry: T, inputs: Any) -> T:
    """`lax.while_loop`, which runs on the host unless the `inputs` of its body are traced."""
    if is_traced((carry, inputs)):
        return jax.lax.while_loop(going, body, carry)
    with jax.core.eval_context():
        while going(carry):
            carry = body(carry)
    return carry


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any, inputs: Any, name: str = ""
) -> tuple[T, Any]:
    """`lax.scan`, which runs on the host unless the `inputs` of its body are traced.

    There, a scan with a `name` shows its progress.
    """
    if is_traced((carry, xs, inputs)):
        return jax.lax.scan(jax.checkpoint(body), carry, jax.tree.map(jnp.asarray, xs))
    outputs, count = [], len(jax.tree.leaves(xs)[0])
    with progress_bar(count, name) if name else contextlib.nullcontext() as bar:
        for index in range(count):
            carry, output = body(carry, jax.tree.map(lambda x, index=index: x[index], xs))
            outputs.append(output)
            if bar is not None:
                bar.update()
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)
