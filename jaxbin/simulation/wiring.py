"""A random simple graph with given degrees.

Link ends are paired at random. Self-loops and repeated links are then switched with other links,
which keeps every degree. Where that touches more than a trace of the graph, or a fixed
construction has to take over, random switches of all links restore a nearly uniform law.
"""

from typing import NamedTuple

import numpy as np

from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.rng import below
from jaxbin.simulation.runs import interrupted

_TRACE = 1e-3  # of the links
_TRIES_PER_REPAIR = 1000
_SWITCHES_PER_REPAIRED_LINK = 5
_SWITCHES_PER_CONSTRUCTED_LINK = 30


class _Links(NamedTuple):
    """Compressed rows. The other end of the link in slot s is in slot `mates[s]`."""

    indptr: np.ndarray
    indices: np.ndarray
    mates: np.ndarray


@kernel
def wire(degrees: np.ndarray, rng: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`indptr` and `indices` of a graph with these increasing degrees, in some order of nodes."""
    size = degrees.size
    # In a dense graph nearly every switch is refused, so its complement is wired instead.
    dense = 2 * degrees.sum() > size * (size - 1)
    left = np.empty(size, np.int64)
    for node in range(size):
        left[node] = size - 1 - degrees[size - 1 - node] if dense else degrees[node]
    links = _pair_ends(left, rng)
    count = links.indices.size // 2
    repairs = _repair(links, rng, signal)
    switches = _SWITCHES_PER_REPAIRED_LINK * count if repairs > _TRACE * count else 0
    if repairs < 0:
        _havel_hakimi(links, left)
        switches = _SWITCHES_PER_CONSTRUCTED_LINK * count
    for _ in range(switches):
        _switch(links, below(rng, 2 * count), below(rng, 2 * count))
        if interrupted(signal):
            break
    return _complement(links) if dense else (links.indptr, links.indices)


@kernel
def _pair_ends(degrees: np.ndarray, rng: np.ndarray) -> _Links:
    indptr = np.empty(degrees.size + 1, np.int64)
    indptr[0] = 0
    for node in range(degrees.size):
        indptr[node + 1] = indptr[node] + degrees[node]
    ends = indptr[-1]
    links = _Links(indptr, np.empty(ends, np.uint32), np.empty(ends, np.int64))
    slots = np.empty(ends, np.int64)
    for node in range(degrees.size):
        for slot in range(indptr[node], indptr[node + 1]):
            links.indices[slot], slots[slot] = node, slot
    for place in range(1, ends, 2):
        other = place + below(rng, ends - place)
        slots[place], slots[other] = slots[other], slots[place]
    for place in range(0, ends, 2):
        s, t = slots[place], slots[place + 1]
        _join(links, links.indices[s], s, links.indices[t], t)
    return links


@kernel
def _repair(links: _Links, rng: np.ndarray, signal: np.ndarray) -> int:
    """Switch away self-loops and repeated links. Returns how many, or −1 if one would not go."""
    size, repairs = links.indptr.size - 1, 0
    seen_from = np.full(size, -1, np.int32)
    for node in range(size):
        seen_from[node] = node
        for slot in range(links.indptr[node], links.indptr[node + 1]):
            if seen_from[links.indices[slot]] == node:
                repairs += 1
                tries = 0
                while not _switch(links, slot, below(rng, links.indices.size)):
                    tries += 1
                    if tries == _TRIES_PER_REPAIR or interrupted(signal):
                        return -1
            seen_from[links.indices[slot]] = node
    return repairs


@inlined
def _havel_hakimi(links: _Links, left: np.ndarray) -> None:
    """Link each node to those with the most ends `left`, so that `left` stays in order."""
    size = left.size
    for node in range(size):
        if left[node] == 0:
            continue
        least = left[size - left[node]]
        tied, above = _first_above(left, node + 1, least - 1), _first_above(left, node + 1, least)
        for turn in range(left[node]):
            other = above + turn if above + turn < size else tied + above + turn - size
            left[node] -= 1
            left[other] -= 1
            s, t = links.indptr[node] + left[node], links.indptr[other] + left[other]
            _join(links, node, s, other, t)


@inlined
def _first_above(increasing: np.ndarray, low: int, value: int) -> int:
    high = increasing.size
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if increasing[middle] > value else (middle + 1, high)
    return low


@inlined
def _switch(links: _Links, s: int, t: int) -> bool:
    """Replace the links a–b and c–d in two slots by a–d and c–b, if both are new and simple."""
    back_s, back_t = links.mates[s], links.mates[t]
    a, b = links.indices[back_s], links.indices[s]
    c, d = links.indices[back_t], links.indices[t]
    if a == d or c == b or (a == b and c == d) or _linked(links, a, d) or _linked(links, c, b):
        return False
    _join(links, a, s, d, back_t)
    _join(links, c, t, b, back_s)
    return True


@inlined
def _linked(links: _Links, a: int, b: int) -> bool:
    indptr = links.indptr
    if indptr[a + 1] - indptr[a] > indptr[b + 1] - indptr[b]:
        a, b = b, a
    # With no early exit and unsigned slots, the compiler compares many neighbours at once.
    found = False
    for slot in range(np.uint64(indptr[a]), np.uint64(indptr[a + 1])):
        found |= links.indices[slot] == b
    return found


@inlined
def _join(links: _Links, a: int, slot_of_a: int, b: int, slot_of_b: int) -> None:
    links.indices[slot_of_a], links.mates[slot_of_a] = b, slot_of_b
    links.indices[slot_of_b], links.mates[slot_of_b] = a, slot_of_a


@kernel
def _complement(links: _Links) -> tuple[np.ndarray, np.ndarray]:
    size, ends = links.indptr.size - 1, 0
    indptr = np.empty(size + 1, np.int64)
    indices = np.empty(size * (size - 1) - links.indices.size, np.uint32)
    seen_from = np.full(size, -1, np.int32)
    for node in range(size):
        indptr[node], seen_from[node] = ends, node
        for slot in range(links.indptr[node], links.indptr[node + 1]):
            seen_from[links.indices[slot]] = node
        for other in range(size):
            if seen_from[other] != node:
                indices[ends] = other
                ends += 1
    indptr[size] = ends
    return indptr, indices
