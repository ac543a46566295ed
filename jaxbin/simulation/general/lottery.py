"""Draw nodes in proportion to their rates, several moves ahead.

On a large network a move mostly waits for memory: for the leaf of the tree, then for the place of
the node's links, then for the links. Drawing a batch lets those waits overlap. The rates change
while it is used up, and two steps keep the law exact. Each rise of a rate since the draw gets a
chance of its own, and each fall a rejection.
"""

from typing import NamedTuple

import numpy as np

from jaxbin.simulation.general import tree
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel, prefetch
from jaxbin.simulation.rng import uniform

_BATCH, _CHANGES = 8, 64
_FITS_IN_CACHE = 8192  # nodes
_LEFT, _NOTED, _NEXT_BATCH = range(3)
_AT_DRAW, _RISES = range(2)


class Lottery(NamedTuple):
    """The leaves of the tree of `rates` are always up to date. Since the nodes were `drawn`, those
    in `changed` have had their rates changed by `changes`, which the rest of the tree lacks.

    `counts` has how many drawn nodes are left, how many changes are noted, and the size of the next
    batch. `totals` has the total rate at the draw, and the sum of the rises.
    """

    rates: tree.Tree
    drawn: np.ndarray
    levels: np.ndarray
    changed: np.ndarray
    changes: np.ndarray
    counts: np.ndarray
    totals: np.ndarray


@kernel
def empty_lottery(size: int) -> Lottery:
    """For so many rates of 0."""
    batch = _BATCH if size > _FITS_IN_CACHE else 1
    return Lottery(
        tree.empty_tree(size),
        np.empty(batch, np.uint64),
        np.empty(batch),
        np.empty(_CHANGES, np.uint64),
        np.empty(_CHANGES),
        np.array([0, 0, 1]),
        np.zeros(2),
    )


@inlined
def intensity(lottery: Lottery, exact: bool) -> float:
    """The rate at which to call `propose`. If it is to be `exact`, no proposal is rejected."""
    if exact:
        lottery.counts[_LEFT], lottery.counts[_NEXT_BATCH] = 0, 1
    if not lottery.counts[_LEFT]:
        settle(lottery)
    return lottery.totals[_AT_DRAW] + lottery.totals[_RISES]


@inlined
def settle(lottery: Lottery) -> None:
    """Bring the tree up to date, and drop the rest of the batch, on which nothing depends yet."""
    tree.add_up(lottery.rates, lottery.changed, lottery.counts[_NOTED])
    lottery.counts[_LEFT], lottery.counts[_NOTED] = 0, 0
    lottery.totals[_AT_DRAW], lottery.totals[_RISES] = tree.total(lottery.rates), 0.0


@inlined
def set_rate(lottery: Lottery, node: int, rate: float) -> None:
    """Change one rate."""
    if lottery.counts[_NOTED] == _CHANGES:
        settle(lottery)
    change, noted = rate - lottery.rates.sums[node], np.uint64(lottery.counts[_NOTED])
    lottery.rates.sums[node], lottery.changed[noted], lottery.changes[noted] = rate, node, change
    lottery.counts[_NOTED] += change != 0
    lottery.totals[_RISES] += max(change, 0.0)


@inlined
def propose(lottery: Lottery, graph: Graph, rng: np.ndarray) -> tuple[np.uint32, float]:
    """A node, and a uniform level. It moves only if that is below its rate."""
    counts, totals = lottery.counts, lottery.totals
    if not counts[_LEFT]:
        _draw_batch(lottery, graph, rng)
    node, noted = lottery.drawn[np.uint64(counts[_LEFT] - 1)], np.uint64(counts[_NOTED])
    level = uniform(rng) * (totals[_AT_DRAW] + totals[_RISES]) if totals[_RISES] else np.inf
    if level < totals[_RISES]:
        for entry in range(noted):
            if lottery.changes[entry] > 0 and level >= 0:
                node, level = lottery.changed[entry], level - lottery.changes[entry]
    else:
        counts[_LEFT] -= 1
    rate, fallen = lottery.rates.sums[node], 0.0
    for entry in range(noted):
        if lottery.changed[entry] == node:
            fallen -= min(lottery.changes[entry], 0.0)
    level = (rate + fallen) * uniform(rng)
    if level >= rate:  # few nodes are active, so a batch goes stale
        counts[_LEFT], counts[_NEXT_BATCH] = 0, 1
    return np.uint32(node), level


@inlined
def upcoming(lottery: Lottery) -> int:
    """The node that is likely to be proposed next, or −1."""
    left = lottery.counts[_LEFT]
    return np.int64(lottery.drawn[left - 1]) if left else -1  # type: ignore[return-value]


@inlined
def fetch_links(graph: Graph, node: np.uint64) -> None:
    """Start to load the links of a node."""
    first, last = graph.indptr[node], graph.indptr[node + np.uint64(1)]
    prefetch(graph.slots, first)
    prefetch(graph.slots, (first + last) >> 1)
    prefetch(graph.slots, last - 1)


@inlined
def _draw_batch(lottery: Lottery, graph: Graph, rng: np.ndarray) -> None:
    counts, total = lottery.counts, lottery.totals[_AT_DRAW]
    size = counts[_NEXT_BATCH]
    for entry in range(size):
        lottery.levels[entry] = total * uniform(rng)
    tree.find(lottery.rates, lottery.levels, lottery.drawn, size)
    for entry in range(size):
        fetch_links(graph, lottery.drawn[entry])
    counts[_LEFT], counts[_NEXT_BATCH] = size, min(size + 1, lottery.drawn.size)
