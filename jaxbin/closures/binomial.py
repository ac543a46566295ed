"""Binomial weights that are exact, with all their derivatives, at any degree and at p = 0 or 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells


@jax.custom_jvp
def monomials(log_factor: Any, zeros: Any, ones: Any, blocks: Any, p: Array) -> Array:
    """exp(log_factor) · p[0]^zeros · p[1]^ones on each cell, with the p of its class.

    Both probabilities are given, since 1 − p would lose a tiny complement. A negative one counts
    as 0. The first four arguments are constants of the cells.
    """
    # The logarithm of 0 is kept finite, so that its zeroth power is 1.
    logs = _on_cells(jnp.where(p <= 0, -1e30, jnp.log(p)), blocks, zeros.shape[-1])
    return jnp.exp(log_factor + (jnp.maximum(zeros, 0) * logs[0] + jnp.maximum(ones, 0) * logs[1]))


@monomials.defjvp
def _power_rule(primals: Any, tangents: Any) -> Any:
    # Differentiating through the logarithm would divide by a probability that may be 0.
    log_factor, zeros, ones, blocks, p = primals
    slopes = _on_cells(tangents[-1], blocks, zeros.shape[-1])
    by_zero = monomials(jnp.where(zeros > 0, log_factor, -jnp.inf), zeros - 1, ones, blocks, p)
    by_one = monomials(jnp.where(ones > 0, log_factor, -jnp.inf), zeros, ones - 1, blocks, p)
    return monomials(*primals), zeros * by_zero * slopes[0] + ones * by_one * slopes[1]


def _on_cells(values: Array, blocks: Array, cells: int) -> Array:
    values = values.at[..., blocks].get(mode="promise_in_bounds")
    return values if cells == len(blocks) else jnp.repeat(values, cells // len(blocks), -1)


def binomial(
    cells: Cells, mass: Float[Array, "2 classes"], probabilities: Float[Array, "2 *states classes"]
) -> Float[Array, "2 cells"]:
    """Spread each state's mass over its cells, with neighbours in state s at `probabilities[s]`."""
    weights = monomials(cells.log_choose, cells.n - cells.q, cells.q, cells.blocks, probabilities)
    return _on_cells(mass, cells.blocks, len(cells.k)) * weights
