"""A user's function as data, for the places where no table can stand for it."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

_KEYS: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Code:
    """A jaxpr that equals any other with the same operations and literals."""

    key: Hashable
    output: Any
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedFunction:
    """A function of one array, with the values that it read when it was traced.

    JAX would key its programs by the Python function, and miss a changed global. This is keyed by
    what the function does, so tracing it at every call compiles only when that has changed.
    """

    constants: list[Any]
    bound: list[Any]
    code: _Code = dataclasses.field(metadata={"static": True})

    @property
    def work(self) -> int:
        """The size of the largest array that it read."""
        return max(map(np.size, self.constants), default=0)

    def __call__(self, x: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *self.bound, x)
        return jax.tree.unflatten(self.code.output, leaves)


def trace(
    function: Callable[[Any, Any], Any], bound: Any, shape: tuple[int, ...]
) -> TracedFunction:
    """x ↦ function(bound, x) for floats x of this shape. The arrays in `bound` stay variables."""
    arrays, rest = eqx.partition(bound, eqx.is_array)
    closed, output = jax.make_jaxpr(
        lambda arrays, x: function(eqx.combine(arrays, rest), x), return_shape=True
    )(arrays, np.zeros(shape))
    code = _Code(_jaxpr_key(closed.jaxpr), jax.tree.structure(output), closed.jaxpr)
    return TracedFunction(list(closed.consts), jax.tree.leaves(arrays), code)


def layers_of(value: object) -> Iterator[jax.core.Tracer]:
    """The tracer of each transformation around a value, as far out as the nearest `jit`."""
    while isinstance(value, jax.core.Tracer):
        yield value
        value = getattr(value, "primal" if hasattr(value, "primal") else "val", None)


def _jaxpr_key(jaxpr: Any) -> Hashable:
    if jaxpr in _KEYS:
        return _KEYS[jaxpr]
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> tuple:
        return tuple(
            (v.aval, _key(np.asarray(v.val)))
            if isinstance(v, Literal)
            else (v.aval, numbers.setdefault(v, len(numbers)))
            for v in variables
        )

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (eqn.primitive, names(eqn.invars), names(eqn.outvars), _key(list(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    # A frozenset remembers its hash, which JAX asks for at every call.
    return _KEYS.setdefault(jaxpr, frozenset([(inputs, steps, names(jaxpr.outvars))]))


def _key(value: Any) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if eqx.is_array(value):
        return value.shape, np.asarray(value).tobytes()
    if hasattr(value, "eqns"):
        return _jaxpr_key(getattr(value, "jaxpr", value)), _key(getattr(value, "consts", ()))
    if hasattr(value, "call_wrapped"):  # a custom derivative, which JAX wraps anew in each trace
        return value.debug_info.func_src_info
    return value if isinstance(value, Hashable) else object()
