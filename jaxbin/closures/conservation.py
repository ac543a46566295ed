"""How to restore the balances of links: each link is counted from both of its ends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.patterns import Pattern
from jaxbin.numerics.vectors import weighted

Tilts = Float[Array, "pairs states cells"]


def tilts(cells: Cells, pattern: Pattern, x: Array, weights: Array) -> Tilts:
    """For each balance, a change that adds 1 to it. `weights` is |x| scaled to 1 in each class.

    They are in proportion to x, so that they do not disturb a rare state.
    """
    size = jax.lax.stop_gradient(jnp.abs(x))
    chances = cells.chances(size)

    def tilt(balance: Array) -> Array:
        """The covariance of the variables with the balance, among the nodes of each class."""
        of_node, of_links = balance, jnp.zeros(())
        if chances is not None:
            mean = (chances * cells.links(balance)).sum(1)
            of_node = cells.nodes(balance) + cells.hidden_ends * cells.on_cells(mean)
            of_links = size * cells.from_links(cells.links(balance) - mean[:, None])
        of_node -= pattern.spread(pattern.totals(weights * of_node))
        found = cells.completed(cells.nodes(size * of_node), chances) + of_links
        return ratio(found, jnp.vdot(balance, found))

    return jax.vmap(tilt)(cells.link_balances)


def balanced(cells: Cells, tilts: Tilts, change: Array) -> Array:
    """A change of state, less as much of each tilt as leaves every balance alone."""
    balances = cells.link_balances
    excess = (balances * change).sum((1, 2))
    if len(tilts) > 1:
        overlaps, unit = jnp.tensordot(balances, tilts, [(1, 2)] * 2), jnp.eye(len(tilts))
        overlaps = jnp.where(unit > 0, 1 + 8 * jnp.finfo(tilts.dtype).eps, overlaps)
        excess = jnp.linalg.inv(overlaps) @ excess
    return weighted(-excess, tilts, change)
