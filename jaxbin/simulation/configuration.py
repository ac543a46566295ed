"""The nodes of a running simulation: their codes, their groups by rate, and running counts."""

from typing import NamedTuple

import numpy as np

from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel, prefetch
from jaxbin.simulation.table import Table

ONES, LINKS, FLIPS, WORK, RESTARTS = range(5)


class Configuration(NamedTuple):
    """`words` holds the states, 64 to a word, and `codes` the row of each node in the `Table`.

    While nodes are kept in groups, group g > 0 is `members[g, :sizes[g]]`, and node i is at
    `places[i]` in its group. `tally` counts nodes in state 1, active links, flips, work and
    restarts. These are all integers, so nothing drifts.
    """

    words: np.ndarray
    codes: np.ndarray
    members: np.ndarray
    sizes: np.ndarray
    places: np.ndarray
    tally: np.ndarray


@kernel
def configure(table: Table, graph: Graph, words: np.ndarray) -> Configuration:
    """The configuration with these states. It updates `words` in place."""
    size, groups = graph.indptr.size - 1, table.bounds.size
    codes, tally = np.empty(size, np.uint32), np.zeros(5, np.int64)
    for node in range(size):
        k, q = graph.indptr[node + 1] - graph.indptr[node], 0
        for slot in range(graph.indptr[node], graph.indptr[node + 1]):
            q += state_of(words, graph.indices[slot])
        state = state_of(words, node)
        codes[node] = table.first[k] + 2 * q + state
        tally[ONES] += state
        tally[LINKS] += state * (k - q)
    # Most of `members` is never written, and so never takes memory.
    members, places = np.empty((groups, size), np.uint32), np.empty(size, np.uint32)
    return Configuration(words, codes, members, np.zeros(groups, np.int64), places, tally)


@inlined
def state_of(words: np.ndarray, node: int) -> int:
    """The state of a node, 0 or 1."""
    return (words[node >> 6] >> (node & 63)) & 1


@inlined
def toggle(words: np.ndarray, node: int) -> None:
    """Change the state of a node in `words` alone."""
    words[node >> 6] ^= 1 << (node & 63)


@inlined
def flip(table: Table, graph: Graph, nodes: Configuration, node: int, grouped: bool) -> None:
    """Flip a node, and tell its neighbours."""
    code = np.int64(nodes.codes[node])
    step = 1 - 2 * (code & 1)
    start, stop = graph.indptr[node], graph.indptr[node + 1]
    toggle(nodes.words, node)
    nodes.tally[ONES] += step
    nodes.tally[LINKS] += stop - start - 2 * table.opposite[code]
    nodes.tally[FLIPS] += 1
    nodes.tally[WORK] += stop - start
    if grouped:
        # The branches of regrouping would make a large graph's cache misses wait for each other.
        for slot in range(np.uint64(start), np.uint64(stop)):
            prefetch(nodes.codes, graph.indices[slot])
            prefetch(nodes.places, graph.indices[slot])
    _recode(table, nodes, node, step, grouped)
    for slot in range(np.uint64(start), np.uint64(stop)):
        _recode(table, nodes, graph.indices[slot], 2 * step, grouped)


@inlined
def regroup(table: Table, nodes: Configuration) -> None:
    """Sort all nodes into their groups, after flips that did not keep them."""
    for group in range(nodes.sizes.size):
        nodes.sizes[group] = 0
    for node in range(nodes.codes.size):
        _enter(nodes, node, table.group[nodes.codes[node]])


@inlined
def _recode(table: Table, nodes: Configuration, node: int, change: int, grouped: bool) -> None:
    before = nodes.codes[node]
    after = np.uint32(before + change)
    nodes.codes[node] = after
    if grouped and table.group[before] != table.group[after]:
        _leave(nodes, node, table.group[before])
        _enter(nodes, node, table.group[after])


@inlined
def _enter(nodes: Configuration, node: int, group: int) -> None:
    if group:
        place = np.uint32(nodes.sizes[group])
        nodes.members[group, place], nodes.places[node] = node, place
        nodes.sizes[group] += 1


@inlined
def _leave(nodes: Configuration, node: int, group: int) -> None:
    if group:
        nodes.sizes[group] -= 1
        place, last = nodes.places[node], nodes.members[group, np.uint32(nodes.sizes[group])]
        nodes.members[group, place], nodes.places[last] = last, place
