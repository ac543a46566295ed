"""Nodes that are seeded independently, with a probability for each class: mean and covariance.

What a node adds to v·x is split into a part for its own state, a part for each link, and a rest.
A link's part is split again, into one for each end and one that needs both. All these are
uncorrelated, once the parts that depend on one node's state have been gathered at that node.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.cells import Cells
from jaxbin.closures.grouped.links import PairTable
from jaxbin.closures.multinomial import multinomial
from jaxbin.closures.noise import Modes
from jaxbin.closures.processes import Mode
from jaxbin.closures.seeding import Counted
from jaxbin.numerics.averages import ratio

ByClass = Float[Array, "states classes"]


def seeded(
    cells: Cells, links: PairTable, totals: Float[Array, " classes"], chances: ByClass
) -> Array:
    """The mean state, if a node of class c is in state s with probability `chances[s, c]`."""
    there, counts = links.at_heads(chances), jnp.tile(links.counts, 2)
    around = ratio(links.sum_by_tail(counts * there), links.sum_by_tail(counts))
    phi = multinomial(cells, totals * chances, links.by_kind(around)[:, None])
    second, first = jnp.split(there, 2, -1)
    return links.join(phi, links.counts * first[:, None] * second)


def seeding_modes(
    cells: Cells, links: PairTable, totals: Array, chances: ByClass, counted: Counted
) -> Modes:
    """The modes of that seeding, given the numbers of nodes that are `counted` out."""
    phi, by_pair = links.split(seeded(cells, links, totals, chances))
    here, there, counts = (
        links.at_tails(chances),
        links.at_heads(chances),
        jnp.tile(links.counts, 2),
    )
    weights = jnp.concatenate([phi[None], cells.ends[:, None] * phi])

    def modes(v: Array) -> Iterator[Mode]:
        v, of_pairs = links.split(v)
        means = ratio(cells.sum_by_class(weights * v), cells.sum_by_class(weights))
        own, slopes = means[0], means[1:] - means[0]
        additive = cells.on_cells(own) + (cells.ends[:, None] * cells.on_cells(slopes)).sum(0)
        yield Mode(phi, v - additive)

        of_ends = links.by_state(links.at_tails(slopes)).swapaxes(0, 1)
        link = links.on_arcs(of_pairs + links.on_pairs(of_ends))
        one_end = (link * there).sum(1)
        mean = (here * one_end).sum(0)
        one_end -= mean
        both = jnp.split(link - mean, 2, -1)[0] - links.on_pairs(one_end[:, None] + 0 * link)
        shape = (len(phi) ** 2, len(links.counts))
        yield Mode(by_pair.reshape(shape), both.reshape(shape))

        typical = ratio(links.sum_by_tail(counts * one_end), links.sum_by_tail(counts))
        yield Mode(counts * here, one_end - links.at_tails(typical))
        node = own + links.degrees * typical
        node -= (chances * node).sum(0)
        yield Mode(totals * chances, node - _fixed_part(links, totals, chances, counted, node))

    return modes


def _fixed_part(
    links: PairTable, totals: Array, chances: ByClass, counted: Counted, values: ByClass
) -> ByClass:
    """The part of a node's `values` that cannot vary in sum: their regression on the counts.

    States that are counted in each group explain their own mean there. The others share the nodes
    that are left, and only their counts in the whole network are known.
    """
    nodes = links.sum_by_group(totals * chances)
    means = links.sum_by_group(totals * values) / links.sum_by_group(totals)
    left = jnp.where(counted.in_each_group[:, None], 0.0, nodes)
    among_left = ratio(left, left.sum(0))
    mean_of_left = (among_left * means).sum(0)
    # The covariance of those counts, scaled so that a rare state keeps its digits. Their sum is
    # known already, so the commonest state's count is left out.
    sizes = jax.lax.stop_gradient(left.sum(1))
    scale = ratio(1.0, jnp.sqrt(sizes)) * (jnp.arange(len(sizes)) != sizes.argmax())
    covariance = scale[:, None] * (jnp.diag(left.sum(1)) - left @ among_left.T) * scale
    ridge = 64 * jnp.finfo(sizes.dtype).eps * jnp.eye(len(sizes))
    with_values = scale * (left * (means - mean_of_left)).sum(1)
    slopes = scale * (jnp.linalg.inv(covariance + ridge) @ with_values)
    of_left = mean_of_left + slopes[:, None] - slopes @ among_left
    explained = jnp.where(counted.in_each_group[:, None], means, of_left)
    return counted.exactly * explained[:, links.group_of]
