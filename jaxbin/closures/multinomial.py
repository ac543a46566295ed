"""Multinomial weights that are exact, with all derivatives, at any degree and at p = 0 or 1."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells, spread


@jax.custom_jvp
def monomials(log_factor: Any, powers: Sequence[Any], blocks: Any, p: Array) -> Array:
    """exp(log_factor) · Π p[g]^powers[g] on each cell, with the p of its class.

    All probabilities are given, since 1 − p would lose a tiny complement. A negative one counts as
    0. The first three arguments are constants of the cells.
    """
    # The logarithm of 0 is kept finite, so that its zeroth power is 1.
    logs = spread(jnp.where(p <= 0, -1e30, jnp.log(p)), blocks, powers[0].shape[-1])
    return jnp.exp(log_factor + sum(jnp.maximum(n, 0) * logs[g] for g, n in enumerate(powers)))


@monomials.defjvp
def _power_rule(primals: Any, tangents: Any) -> Any:
    # Differentiating through the logarithm would divide by a probability that may be 0.
    log_factor, powers, blocks, p = primals
    slopes, terms = spread(tangents[-1], blocks, powers[0].shape[-1]), []
    for g, n in enumerate(powers):
        lower = [*powers[:g], n - 1, *powers[g + 1 :]]
        rest = monomials(jnp.where(n > 0, log_factor, -jnp.inf), lower, blocks, p)
        terms.append(n * rest * slopes[g])
    return monomials(*primals), sum(terms[1:], terms[0])


def multinomial(
    cells: Cells,
    mass: Float[Array, "states classes"],
    probabilities: Float[Array, "states #states classes"],
) -> Float[Array, "states cells"]:
    """Spread each state's mass over its cells, with neighbours in state s at `probabilities[s]`."""
    by_kind, chances = probabilities, None
    if cells.hidden.size:
        by_kind = jax.ops.segment_sum(probabilities, jnp.array(cells.kinds), len(cells.counts))
        of_hidden = probabilities[cells.hidden].reshape(cells.hidden.size, -1, cells.classes)
        chances = cells.within_kinds(of_hidden.swapaxes(0, 1))
    if len(cells.counts) > 2 and cells.height <= len(cells.counts) and by_kind.ndim == 2:
        # No cell counts two neighbours, so each has one factor at most, however many the kinds.
        factors = cells.counts * cells.on_cells(jnp.where(by_kind < 0, 0.0, by_kind))
        weights = jnp.exp(cells.log_choose) * (factors.sum(0) + (cells.n == 0))
    else:
        weights = monomials(cells.log_choose, list(cells.counts), cells.blocks, by_kind)
    return cells.completed(cells.on_cells(mass) * weights, chances)
