"""A seed is an int or a JAX key. `seed=n` and `seed=jax.random.key(n)` mean the same."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbin.core.checks import integer, is_traced

Seed = int | np.integer | Array | np.ndarray


def seed_words(seed: Seed) -> Any:
    """The seed as 32-bit words, the form that both NumPy and JAX start from."""
    if isinstance(seed, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.ndim == 0:
            return jax.random.key_data(seed)
        if seed.dtype == np.uint32 and seed.shape == (2,):
            return seed
        if is_traced(seed):
            return jax.random.key_data(jax.random.key(seed))
    try:
        value = integer("seed", seed, 0, 2**64 - 1)
    except TypeError:
        raise TypeError(f"seed must be an int or one JAX key, not {seed!r:.80}.") from None
    return np.array(divmod(value, 2**32), np.uint32)


def as_key(seed: Seed) -> PRNGKeyArray:
    """The seed as a JAX key."""
    return jax.random.wrap_key_data(seed_words(seed)[-2:], impl="threefry2x32")


def seed_sequence(seed: Seed, *stream: int) -> np.random.SeedSequence:
    """An independent NumPy stream for each `stream`, such as the index of a run."""
    if is_traced(seed):
        raise TypeError("The exact process runs outside JAX: call it outside jit, vmap and grad.")
    return np.random.SeedSequence(np.asarray(seed_words(seed)).tolist(), spawn_key=stream)
