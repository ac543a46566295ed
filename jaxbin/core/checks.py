"""Checks of users' arguments: at once for concrete values, at run time for traced ones."""

import contextlib
import contextvars
import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.core.versions import opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

# The trace in which checks are being deferred, and their conditions so far.
_DEFERRED: contextvars.ContextVar[tuple[object, list[Array]]] = contextvars.ContextVar("deferred")


def leaves_of(tree: Any) -> list[Any]:
    """`jax.tree.leaves`, also of a dict by labels that have no order, such as 7 and "seven"."""
    try:
        return jax.tree_util.tree_leaves(tree)
    except (TypeError, ValueError):
        parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, dict))
        return leaves_of(
            [list(part.values()) if isinstance(part, dict) else part for part in parts]
        )


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(map(_is_tracer_type, set(map(type, leaves_of(tree)))))


@functools.cache  # this is asked hundreds of times in every call
def _is_tracer_type(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def numpy_for(*trees: Any) -> Any:
    """`jax.numpy` if anything here is traced, and otherwise NumPy, which compiles nothing."""
    return jnp if is_traced(trees) else np


def float_dtype() -> np.dtype:
    """The floating-point type that JAX is computing in."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def by_precision(double: float, single: float) -> float:
    """The first value in 64-bit mode and the second in 32-bit mode."""
    return double if float_dtype() == np.float64 else single


def choice(name: str, value: Any, allowed: Iterable[str]) -> str:
    """`value` if it is among `allowed`; otherwise an error that offers the nearest match."""
    options = list(allowed)
    if isinstance(value, str) and value in options:
        return value
    hint = suggestion(value, options, 0.5)
    listed = ", ".join(map(repr, options)) or "none"
    raise ValueError(f"Unknown {name} {value!r}.{hint} Allowed: {listed}.")


def suggestion(value: Any, options: Iterable[Any], likeness: float = 0.6) -> str:
    """A sentence that offers the option nearest in spelling, if any is so near."""
    folded = {str(option).lower(): option for option in options}
    nearest = difflib.get_close_matches(str(value).lower(), folded, n=1, cutoff=likeness)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def refuse_unknown(owner: str, given: Iterable[str], allowed: Iterable[str]) -> None:
    """Refuse an unknown keyword as Python does, with a TypeError, but offer the nearest match."""
    try:
        for name in given:
            choice(f"keyword of {owner}", name, allowed)
    except ValueError as error:
        raise TypeError(str(error)) from None


def full_precision() -> contextlib.AbstractContextManager:
    """In 32 bits a GPU would round the factors of dot products to TF32's three digits."""
    if float_dtype() == np.float64:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def check_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """A public function that checks the spelling of its keywords, and has `full_precision`."""
    allowed = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        refuse_unknown(function.__name__, kwargs, allowed)
        with full_precision():
            return function(*args, **kwargs)

    return checked


def flag(name: str, value: Any) -> bool:
    """A switch. Text such as "no" is refused, because it would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """A concrete whole number in [low, high]. A whole float, such as 1e4, is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of arrays, so jit, vmap and grad cannot vary it.")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}.")
    whole = int(value)  # type: ignore[call-overload]
    if whole < low or (high is not None and whole > high):
        allowed = f"at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        raise ValueError(f"{name} must be {allowed}, not {whole:,}.")
    return whole


def floats(name: str, value: Any) -> Any:
    """Real numbers as one float array: NumPy if they are concrete, JAX if they are traced.

    The result has a strong dtype, so 1, 1.0 and `jnp.array(1.0)` share one compilation.
    """
    if is_traced(value):
        return jnp.asarray(value, float_dtype())
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.80}.")
    return array.astype(np.float64)


def describe_range(low: float, high: float, strict: bool = False) -> str:
    """The words that follow "must be" for a finite number in this range."""
    if high < math.inf:
        return f"in {'(' if strict else '['}{low:g}, {high:g}]"
    if low > -math.inf:
        return f"finite and {'above' if strict else 'at least'} {low:g}"
    return "finite"


def in_range(value: Any, low: float, high: float, strict: bool = False) -> Any:
    """Elementwise: finite and in [low, high], or in (low, high] if `strict`."""
    return (value > low if strict else value >= low) & (value <= high) & (abs(value) < math.inf)


@contextlib.contextmanager
def deferred() -> Iterator[list[Array]]:
    """Collect the conditions of traced checks, which then raise nothing."""
    conditions: list[Array] = []
    token = _DEFERRED.set((opaque_trace_state(None), conditions))
    try:
        yield conditions
    finally:
        _DEFERRED.reset(token)


def require(value: Any, holds: Any, message: str) -> Any:
    """`value`, unless `holds` is false somewhere. Use the result: it carries a traced check."""
    if is_traced(holds):
        trace, conditions = _DEFERRED.get((None, []))
        if trace is None or trace != opaque_trace_state(None):  # it could not leave an inner trace
            return eqx.error_if(value, ~jnp.all(holds), message)
        conditions.append(jnp.all(holds))
        return value
    if not np.all(holds):
        raise ValueError(message)
    return value


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> Any:
    """One finite number in [low, high], or in (low, high] if `strict`. It may be traced."""
    value = one_number(name, value)
    got = "" if is_traced(value) else f", not {value:g}"
    message = f"{name} must be {describe_range(low, high, strict)}{got}."
    return require(value, in_range(value, low, high, strict), message)


def number_or_nan(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> Any:
    """`number` for a constructor, which cannot know whether the analysis is to raise an error.

    A traced value outside the range becomes NaN, for the analysis to report.
    """
    if not is_traced(value):
        return number(name, value, low, high, strict=strict)
    value = one_number(name, value)
    return jnp.where(in_range(value, low, high, strict), value, jnp.nan)


def one_number(name: str, value: Any) -> Any:
    """Any one real number. It may be traced."""
    value = floats(name, value)
    if value.ndim:
        raise ValueError(
            f"{name} must be one number, not an array of shape {value.shape}. "
            "For many values use jax.vmap or jaxbin.sweep."
        )
    return value


def times(ts: Any, *, to_the_end: bool = False) -> Float[Array, " times"]:
    """The output times: not negative, in order, and finite unless `to_the_end`. They may repeat."""
    ts = floats("ts", ts)
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(
            f"ts must be a non-empty list of times, such as [10.0] or np.linspace(0, 10, 51), "
            f"not an array of shape {ts.shape}."
        )
    if to_the_end:
        ts = require(ts, ts >= 0, "ts must be finite and not negative, but the last may be inf.")
    else:
        is_endless = not is_traced(ts) and np.isposinf(ts).any()
        hint = " Only jaxbin.simulate takes a last time of inf." * bool(is_endless)
        message = f"ts must be finite and not negative: time starts at 0.{hint}"
        ts = require(ts, in_range(ts, 0, math.inf), message)
    return require(ts, ts[1:] >= ts[:-1], "ts must be sorted from early to late; use np.sort(ts).")
