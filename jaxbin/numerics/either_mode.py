"""A function that is differentiated in one way forward, and in another in reverse.

No one loop is fast in both modes, and JAX lets a function have a rule for only one of them. So the
forward rule here ends in an operation of our own, which is linear in the tangents. If JAX evaluates
it, it runs the forward loop. If JAX transposes it, it runs the reverse one. Neither loop is traced
until then.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from jaxbin.core.checks import full_precision
from jaxbin.numerics.derivatives import Mode

T = TypeVar("T")
Arrays = Sequence[Array]
Map = Callable[[Arrays, Arrays], Arrays]


def in_either_mode(function: Callable[[PyTree, Mode], T], inputs: PyTree) -> T:
    """`function(inputs, Mode.NONE)`, with the derivatives of the form that suits their mode.

    The function may read no traced value but its `inputs`.
    """
    return _call(inputs, function=function)


@eqx.filter_custom_jvp
def _call(inputs: PyTree, *, function: Callable[[PyTree, Mode], T]) -> T:
    return function(inputs, Mode.NONE)


@_call.def_jvp
def _differentiate(
    primals: tuple[PyTree], tangents: tuple[PyTree], *, function: Callable[[PyTree, Mode], T]
) -> tuple[T, T]:
    output = _call(*primals, function=function)
    arrays, others = eqx.partition(primals[0], eqx.is_array)
    values, structure = jax.tree.flatten(arrays)
    changes = structure.flatten_up_to(eqx.filter(tangents[0], eqx.is_array))  # type: ignore[attr-defined]
    varied = [place for place, change in enumerate(changes) if change is not None]
    floats, float_structure = jax.tree.flatten(eqx.filter(output, eqx.is_inexact_array))

    def of_varied(values: Arrays, mode: Mode) -> tuple[Callable[[Arrays], Arrays], Arrays]:
        def evaluate(chosen: Arrays) -> Arrays:
            replaced = dict(zip(varied, chosen, strict=True))
            leaves = [replaced.get(place, value) for place, value in enumerate(values)]
            with full_precision():
                found = function(eqx.combine(jax.tree.unflatten(structure, leaves), others), mode)
            return jax.tree.leaves(eqx.filter(found, eqx.is_inexact_array))

        return evaluate, [values[place] for place in varied]

    def push(values: Arrays, changes: Arrays) -> Arrays:
        evaluate, point = of_varied(values, Mode.FORWARD)
        return jax.jvp(evaluate, (point,), (list(changes),))[1]

    def pull(values: Arrays, weights: Arrays) -> Arrays:
        return jax.vjp(*of_varied(values, Mode.REVERSE))[1](list(weights))[0]

    found = linear_map(push, pull, values, [changes[place] for place in varied], floats)
    return output, jax.tree.unflatten(float_structure, found)


def linear_map(push: Map, pull: Map, values: Arrays, changes: Arrays, like: Arrays) -> Arrays:
    """`push(values, changes)`, whose transpose is `pull(values, weights)`. It is shaped `like`."""
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in like)
    return _slope_p.bind(*values, *changes, slope=_Slope(push, pull, len(values), shapes))


class _Slope(NamedTuple):
    """A linear map and its transpose. Both take `count` values first, which say where it is."""

    push: Map
    pull: Map
    count: int  # type: ignore[assignment]
    shapes: tuple[tuple[tuple[int, ...], jnp.dtype], ...]


def _evaluate(*operands: Array, slope: _Slope) -> Arrays:
    return slope.push(operands[: slope.count], operands[slope.count :])


def _describe(*operands: object, slope: _Slope) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(*each) for each in slope.shapes]


def _transpose(weights: Arrays, *operands: Array, slope: _Slope) -> list[Array | None]:
    values, changes = operands[: slope.count], operands[slope.count :]
    pulled = slope.pull(values, [ad.instantiate_zeros(weight) for weight in weights])
    wanted = map(ad.is_undefined_primal, changes)
    return [None] * slope.count + [p if w else None for p, w in zip(pulled, wanted, strict=True)]


def _differentiate_again(operands: Arrays, changes: Arrays, *, slope: _Slope) -> tuple[Arrays, ...]:
    changes = tuple(map(ad.instantiate_zeros, changes))
    return jax.jvp(lambda *operands: _evaluate(*operands, slope=slope), tuple(operands), changes)


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, slope: _Slope
) -> tuple[Arrays, list[int]]:
    placed = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in placed if axis is not None)
    changes = [batching.bdim_at_front(x, axis, size) for x, axis in placed[slope.count :]]
    in_axes = (tuple(axes[: slope.count]), 0)
    push, pull = (jax.vmap(each, in_axes) for each in (slope.push, slope.pull))
    shapes = tuple(((size, *shape), dtype) for shape, dtype in slope.shapes)
    batched = _Slope(push, pull, slope.count, shapes)
    return _slope_p.bind(*operands[: slope.count], *changes, slope=batched), [0] * len(shapes)


_slope_p = Primitive("slope_in_either_mode")
_slope_p.multiple_results = True
_slope_p.def_impl(_evaluate)
_slope_p.def_abstract_eval(_describe)
ad.primitive_transposes[_slope_p] = _transpose
ad.primitive_jvps[_slope_p] = _differentiate_again
batching.primitive_batchers[_slope_p] = _batch
mlir.register_lowering(_slope_p, mlir.lower_fun(_evaluate, multiple_results=True))
