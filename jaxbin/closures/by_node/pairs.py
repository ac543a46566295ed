"""The linked pairs of nodes, and which pair each arc of the `Links` belongs to."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbin.closures.grouped.links import PairTable
from jaxbin.networks.groups import Groups
from jaxbin.networks.links import Links


class NodePairs(NamedTuple):
    """Two nodes are one pair, however many layers and directions join them.

    `sizes` is each pair's share of all the weight, whatever its sign. The arc a of the links is
    read along the arc `of_arc[a]` of a `PairTable`, by the node at its tail.
    """

    first: Int[np.ndarray, " pairs"]
    second: Int[np.ndarray, " pairs"]
    sizes: Float[np.ndarray, " pairs"]
    of_arc: Int[np.ndarray, " arcs"]

    @property
    def tails(self) -> Int[np.ndarray, " 2*pairs"]:
        """The node that reads along each arc of the table."""
        return np.append(self.first, self.second)

    def table(self, nodes: int, kinds: tuple[int, ...], groups: Groups | None) -> PairTable:
        """The table in which each node is a class of its own."""
        arrays = {
            "tails": self.tails,
            "heads": np.append(self.second, self.first),
            "counts": np.full(len(self.first), 1 / nodes),
            "degrees": np.bincount(self.tails, minlength=nodes).astype(float),
            "group_of": (groups._of_node if groups else np.zeros(nodes)).astype(np.int32),
            "lone": np.empty((0, 0), np.int32),
        }
        return PairTable(**arrays, kinds=kinds, groups=len(groups._labels) if groups else 1)  # type: ignore[arg-type]


@functools.lru_cache(maxsize=4)
def pairs_of(links: Links) -> NodePairs:
    """They are found once."""
    sources, targets, weights, _ = links._arcs
    low, high = np.minimum(sources, targets).astype(np.int64), np.maximum(sources, targets)
    keys, of_arc = np.unique(low << 32 | high, return_inverse=True)
    return NodePairs(
        first=(keys >> 32).astype(np.int32),
        second=(keys & 2**32 - 1).astype(np.int32),
        sizes=np.bincount(of_arc, np.abs(weights)) / np.abs(weights).sum(),
        of_arc=of_arc + len(keys) * (targets == high),
    )
