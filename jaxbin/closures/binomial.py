"""Binomial weights that are exact, with all their derivatives, at any degree and at p = 0 or 1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def monomials(log_factor: Any, zeros: Any, ones: Any, group: Any, odds: Array) -> Array:
    """exp(log_factor) · odds[0, ..., group]^zeros · odds[1, ..., group]^ones, in logarithms.

    Both probabilities are given, since 1 − p would lose a tiny complement. A negative one counts
    as 0. The first four arguments are NumPy arrays over the cells.
    """
    # The logarithm of 0 is kept finite, so that its zeroth power is 1.
    logs = jnp.where(odds <= 0, -1e30, jnp.log(odds))[..., group]
    return jnp.exp(log_factor + (np.maximum(zeros, 0) * logs[0] + np.maximum(ones, 0) * logs[1]))


@monomials.defjvp
def _power_rule(
    log_factor: Any, zeros: Any, ones: Any, group: Any, primals: Any, tangents: Any
) -> Any:
    # Differentiating through the logarithm would divide by a probability that may be 0.
    (odds,), slopes = primals, tangents[0][..., group]
    by_zero = zeros * monomials(
        np.where(zeros > 0, log_factor, -np.inf), zeros - 1, ones, group, odds
    )
    by_one = ones * monomials(np.where(ones > 0, log_factor, -np.inf), zeros, ones - 1, group, odds)
    return monomials(log_factor, zeros, ones, group, odds), by_zero * slopes[0] + by_one * slopes[1]


def binomial(
    cells: Cells, mass: Float[Array, "2 classes"], odds: Float[Array, "2 *states classes"]
) -> Float[Array, "2 cells"]:
    """Spread each state's mass over its cells, with neighbours in state s at `odds[s]`."""
    weights = monomials(cells.log_choose, cells.n - cells.q, cells.q, cells.group, odds)
    return mass[:, cells.group] * weights
