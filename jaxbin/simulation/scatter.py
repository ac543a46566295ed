"""Exact counts for the whole network, placed among the nodes that the groups' own counts left free.

A group must get its share of them on average, however few of its nodes are free, so free nodes
have unequal chances. Sampford's method draws a fixed number with exactly those chances. But for one
node, it is independent draws conditioned on their number.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from jaxbin.simulation.configuration import state_of, toggle
from jaxbin.simulation.counts import Counts
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.rng import uniform

_CERTAIN = 1 - 1e-9


class Scatter(NamedTuple):
    """The `counts` of each state to place.

    Groups whose free nodes have the same chance form a pool. Group g is in `pools[g]`, and pool p
    has `free[p]` nodes, each with the chance `chances[p]`. From `starts[p]` on, `binomials` has the
    chance that independent draws take at most 0, 1, … of them.
    """

    counts: np.ndarray = np.empty(0, np.int64)
    pools: np.ndarray = np.empty(0, np.int64)
    free: np.ndarray = np.empty(0, np.int64)
    chances: np.ndarray = np.empty(0)
    starts: np.ndarray = np.empty(0, np.int64)
    binomials: np.ndarray = np.empty(0)


def scatter_of(counts: Counts) -> Scatter:
    """How to place the counts that may fall anywhere."""
    sizes, free = counts.in_groups.sum(1), counts.in_groups[:, 0]
    weights, pools = np.unique(sizes / np.maximum(free, 1) * (free > 0), return_inverse=True)
    free = np.bincount(pools, free).astype(np.int64)
    chances = _chances(weights, free, counts.anywhere.sum())
    binomials = [bdtr(np.arange(n), n, chance) for n, chance in zip(free, chances, strict=True)]
    return Scatter(
        counts=counts.anywhere,
        pools=pools.astype(np.int64),
        free=free,
        chances=chances,
        starts=np.append(0, free.cumsum()),
        binomials=np.concatenate(binomials),
    )


def _chances(weights: np.ndarray, free: np.ndarray, draws: float) -> np.ndarray:
    """In proportion to the increasing `weights`, but at most 1, and `draws` over all nodes."""
    chances, total_weights = np.zeros(len(free)), np.cumsum(weights * free)
    for pool in np.flatnonzero(free)[::-1]:
        chance = draws * weights[pool] / total_weights[pool]
        chances[pool] = 1 if chance > _CERTAIN else chance
        draws = max(draws - chances[pool] * free[pool], 0)
    return chances


@kernel
def place(
    scatter: Scatter, groups: np.ndarray, words: np.ndarray, bits: int, rng: np.ndarray
) -> None:
    """Move nodes of the first state to the others, in the packed states `words`."""
    taken, free, counts = _draw_by_pool(scatter, rng), scatter.free.copy(), scatter.counts.copy()
    for node in range(groups.size):
        if state_of(words, node, bits) == 0:
            pool = scatter.pools[groups[node]]
            if uniform(rng) * free[pool] < taken[pool]:
                state = _pick(counts, rng)
                toggle(words, node, bits, state)
                counts[state] -= 1
                taken[pool] -= 1
            free[pool] -= 1


@kernel
def _draw_by_pool(scatter: Scatter, rng: np.ndarray) -> np.ndarray:
    """How many nodes each pool gives."""
    taken, variances = np.zeros_like(scatter.free), scatter.chances * (1 - scatter.chances)
    variances *= scatter.free
    while True:
        for pool in range(taken.size):
            binomial = scatter.binomials[scatter.starts[pool] : scatter.starts[pool + 1]]
            taken[pool] = np.searchsorted(binomial, uniform(rng), side="right")
        if variances.sum() > 0:
            # One node, drawn in proportion to its variance, is taken whatever its own draw was.
            pool = _pick(variances, rng)
            taken[pool] += uniform(rng) * scatter.free[pool] >= taken[pool]
        if taken.sum() == scatter.counts.sum():
            return taken


@inlined
def _pick(weights: np.ndarray, rng: np.ndarray) -> int:
    """An index, in proportion to its weight."""
    total = 0.0
    for weight in weights:
        total += weight
    level, index, partial = total * uniform(rng), 0, float(weights[0])
    while partial <= level:
        index += 1
        partial += weights[index]
    return index
