"""The variables on `Links`: each node's chances, and perhaps each linked pair's, all over N."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.closures import surface
from jaxbin.closures.cells import STATIC
from jaxbin.closures.grouped.links import PairTable
from jaxbin.closures.space import Seeds, Shares, Space, Variables
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.patterns import Blocks, Pattern
from jaxbin.numerics.stacked import Stacked
from jaxbin.numerics.vectors import scrambled

ByNode = Float[Array, "states nodes"]
ByPair = Float[Array, "states states pairs"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NodeSpace(Space):
    """If it does not `keep_pairs`, they are independent. `sizes` has each pair's share of weight.

    The strongest node is as fast as one of degree `stiffness` would be among whole neighbours.
    With the averages held fixed, each node and each pair is a Markov chain of its own.
    """

    links: PairTable
    sizes: Float[Array, " pairs"]
    stiffness: Float[Array, ""]
    keeps_pairs: bool = dataclasses.field(metadata=STATIC)

    @property
    def node_columns(self) -> int:
        return len(self.links.degrees)

    @property
    def degrees(self) -> Array:
        return self.links.degrees

    @property
    def largest_degree(self) -> Array:
        return self.stiffness

    @property
    def link_weight(self) -> float | None:
        return self.node_columns / len(self.sizes) if self.keeps_pairs else None

    @property
    def block_height(self) -> float:
        return len(self.links.kinds) if self.keeps_pairs else 1

    def split(self, x: Variables) -> tuple[ByNode, ByPair]:
        """The nodes, and the pairs."""
        return self.links.split(x) if self.keeps_pairs else (x, self.independent(x))

    def join(self, nodes: Array, pairs: Array) -> Variables:
        """The inverse of `split`."""
        return self.links.join(nodes, pairs) if self.keeps_pairs else nodes

    def independent(self, nodes: ByNode) -> ByPair:
        """The pairs of nodes that are independent."""
        first, second = jnp.split(self.links.at_tails(nodes), 2, -1)
        return first[:, None] * (second * self.node_columns)

    @property
    def pattern(self) -> Pattern:
        kind, states = Blocks if self.has_parts else BlockTridiagonal, len(self.links.kinds)

        def chains(states: int, count: int) -> Pattern:
            return kind(states, jnp.arange(count), count, jnp.ones(count, bool), count)

        nodes = chains(states, self.node_columns)
        return Stacked(nodes, chains(states**2, len(self.sizes))) if self.keeps_pairs else nodes

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        columns = self.node_columns + self.keeps_pairs * self.links.places
        return jnp.ones((len(self.links.kinds), columns), bool)

    def touching(self, states: Bool[Array, " states"]) -> Bool[Array, "*variables"]:
        nodes = jnp.repeat(states[:, None], self.node_columns, 1)
        pairs = jnp.repeat((states[:, None] | states)[..., None], len(self.sizes), -1)
        return self.join(nodes, pairs)

    def conserved_by(self, parts: np.ndarray) -> surface.Sums:
        keys = np.stack(np.broadcast_arrays(np.arange(self.node_columns), parts[:, None], -1), -1)
        if self.keeps_pairs:
            pairs = np.arange(len(self.sizes))
            links = surface.keys_of_links(keys, pairs, parts[:, None, None], parts[:, None])
            keys = np.hstack([keys, links.reshape(len(parts), self.links.places, -1)])
        return surface.as_sums([keys], [np.ones(())])

    def generic_vector(self) -> Variables:
        return scrambled(self.mask.shape)

    def _nodes(self, seeds: Seeds) -> ByNode:
        by_group = jnp.broadcast_to(seeds.reshape(len(seeds), -1), (len(seeds), self.links.groups))
        return by_group[:, self.links.group_of] / self.node_columns

    def seeded(self, seeds: Seeds) -> Variables:
        return self.join(nodes := self._nodes(seeds), self.independent(nodes))

    def mean_seeds(self, seeds: Seeds) -> Shares:
        return seeds if seeds.ndim == 1 else self._nodes(seeds).sum(1)

    def mirrored(self, x: Variables) -> Variables:
        nodes, pairs = self.split(x)
        return self.join(nodes[::-1], pairs[::-1, ::-1])

    def error_weights(self) -> Array:
        return jnp.ones(())  # every node counts the same

    def balancer(self, x: Variables) -> Callable[[Variables], Variables]:
        if not self.keeps_pairs:
            return self.completed
        links, chances = self.links, self.node_columns * jax.lax.stop_gradient(self.split(x)[0])
        others = links.at_heads(chances)

        def balanced(change: Variables) -> Variables:
            nodes, pairs = self.split(change)
            lacking = links.at_tails(nodes) - links.on_arcs(pairs).sum(1)
            # Each end mends half of what the pair lacks in all.
            lacking -= lacking.sum(0) * links.at_tails(chances) / 2
            return links.join(nodes, pairs + links.on_pairs(lacking[:, None] * others))

        return balanced

    def completed(self, x: Variables) -> Variables:
        return x  # a node and the margin of its pairs follow the same chain
