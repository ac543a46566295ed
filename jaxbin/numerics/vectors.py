"""Small operations on arrays that the solvers share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def weighted(weights: Any, increments: PyTree, origin: PyTree = None) -> PyTree:
    """origin + Σ weights[i]·increments[i], written out so that it fuses into one loop."""
    total = jax.tree.map(lambda k: sum(weights[i] * k[i] for i in range(len(k))), increments)
    return total if origin is None else jax.tree.map(jnp.add, origin, total)


def move(x: Array, step: int) -> Array:
    """Move each entry by `step` along the last axis, and fill with zeros."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(step, -step, 0)])


def generic_vector(shape: tuple[int, ...]) -> np.ndarray:
    """A fixed vector with no symmetry, to start an iteration from."""
    return np.random.default_rng(0).uniform(-1, 1, shape)
