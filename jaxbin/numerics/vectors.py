"""Small operations on arrays that the solvers share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_MOST_WRITTEN_OUT = 24  # more terms or rows would take longer to compile than they save


def weighted(weights: Any, increments: PyTree, origin: PyTree = None) -> PyTree:
    """origin + Σ weights[i]·increments[i]. A few are written out, and fuse into one loop."""

    def combined(k: Array) -> Array:
        if len(k) > _MOST_WRITTEN_OUT:
            return jnp.einsum("i...,i...->...", jnp.asarray(weights), k)
        return sum(weights[i] * k[i] for i in range(len(k)))  # type: ignore[return-value]

    total = jax.tree.map(combined, increments)
    return total if origin is None else jax.tree.map(jnp.add, origin, total)


def each(function: Callable, arguments: Array, work: int) -> Any:
    """`vmap`, but a few calls on large arrays are faster in turn: XLA would transpose the batch."""
    in_turn = work > 2000 and 0 < len(arguments) <= 8
    return jax.lax.map(function, arguments) if in_turn else jax.vmap(function)(arguments)


def put(rows: Array, index: Any, row: Array) -> Array:
    """`rows.at[index].set(row)` with no check of the index, which lets XLA write in place."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def move(x: Array, step: int) -> Array:
    """Move each entry by `step` along the last axis, and fill with zeros."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(step, -step, 0)])


def scrambled(shape: tuple[int, ...]) -> Array:
    """Fixed numbers in (−1, 1) with no symmetry."""
    places = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32)
    mixed = places * places * jnp.uint32(2654435761) + places * jnp.uint32(2246822519)
    return (mixed / 2.0**31 - 1).astype(float).reshape(shape)


def rows_of(x: Array, rows: Any) -> Array:
    """`x[rows]`. A few are slices, which fuse with what follows where a gather would not."""
    if len(rows) > _MOST_WRITTEN_OUT:
        return jnp.asarray(x).at[np.asarray(rows)].get(mode="promise_in_bounds")
    return jnp.stack([x[int(row)] for row in rows])


def size_of(x: Array) -> Array:
    """|x|, with the derivative from above at 0. Only the error of a step makes x negative."""
    return jnp.where(x < 0, -x, x)


def sum_by(index: Array, values: Array, count: int) -> Array:
    """The last axis summed into `count` places, each entry at its `index`."""
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), index, count, mode="promise_in_bounds")
    return jnp.moveaxis(sums, 0, -1)
