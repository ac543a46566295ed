"""How to restore the balances of links: each link is counted from both of its ends."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.patterns import Pattern
from jaxbin.numerics.vectors import weighted

ByPair = Float[Array, "pairs states cells"]

_AT_ONCE = 32  # pairs, whose arrays are each as large as a state


def balances(cells: Cells) -> ByPair:
    """For two states, their links counted from one less those from the other: 0 in sum."""
    ends, unit = cells.link_ends, jnp.eye(len(cells.kinds))[..., None]
    first, second = np.triu_indices(len(unit), 1)
    if len(first) == 1:
        return (unit[0] * ends[1] - unit[1] * ends[0])[None]
    return unit[first] * ends[second, None] - unit[second] * ends[first, None]


def tilts(cells: Cells, pattern: Pattern, x: Array, weights: Array) -> ByPair:
    """For each balance, a change that adds 1 to it. `weights` is |x| scaled to 1 in each class.

    They are in proportion to x, so that they do not disturb a rare state.
    """
    covariance = _covariance(cells, pattern, x, weights)

    def tilt(balance: Array) -> Array:
        return ratio(found := covariance(balance), jnp.vdot(balance, found))

    return jax.vmap(tilt)(balances(cells))


def balancer(cells: Cells, pattern: Pattern, x: Array, weights: Array) -> Callable[[Array], Array]:
    """What takes from a change as much of each tilt as leaves every balance alone."""
    states = len(cells.kinds)
    if states == 2:
        tilt = tilts(cells, pattern, x, weights)
        return lambda change: weighted(-(balances(cells) * change).sum((1, 2)), tilt, change)
    # The tilts of many states would not fit in memory, so only sums of them are formed.
    covariance, ends = _covariance(cells, pattern, x, weights), cells.link_ends
    pairs, unit = np.triu_indices(states, 1), jnp.eye(states * (states - 1) // 2)

    def excess(change: Array) -> Float[Array, " pairs"]:
        links = change @ ends.T
        return (links - links.T)[pairs]

    def tilted(amounts: Float[Array, " pairs"]) -> Array:
        table = jnp.zeros((states, states)).at[pairs].set(amounts)
        return covariance((table - table.T) @ ends)

    overlaps = jax.lax.map(lambda e: excess(tilted(e)), unit, batch_size=_AT_ONCE).T
    sizes = jnp.diag(overlaps)
    overlaps = jnp.where(unit > 0, 1 + 8 * jnp.finfo(x.dtype).eps, ratio(overlaps, sizes))
    inverse = jnp.linalg.inv(overlaps)
    return lambda change: change - tilted(ratio(inverse @ excess(change), sizes))


def _covariance(
    cells: Cells, pattern: Pattern, x: Array, weights: Array
) -> Callable[[Array], Array]:
    """From a covector to the covariance of the variables with it, among the nodes of each class."""
    size = jax.lax.stop_gradient(jnp.abs(x))
    chances = cells.chances(size)

    def covariance(v: Array) -> Array:
        of_node, of_links = v, jnp.zeros(())
        if chances is not None:
            of_node = cells.nodes(v) + cells.over_hidden(cells.links(v), chances)
            of_links = size * cells.from_links(cells.deviations(cells.links(v), chances))
        of_node -= pattern.spread(pattern.totals(weights * of_node))
        return cells.completed(cells.nodes(size * of_node), chances) + of_links

    return covariance
