"""A tree of sums, which draws a node in proportion to its rate.

Each entry is summed afresh from its eight children, which fill one line of the cache. So the total
does not drift, is 0 exactly when nothing can happen, and copes with any range of rates.
"""

from typing import NamedTuple

import numpy as np

from jaxbin.simulation.jit import inlined, kernel


class Tree(NamedTuple):
    """Level i begins at `sums[starts[i]]`. Level 0 has the rates, and the last one their total."""

    sums: np.ndarray
    starts: np.ndarray


@kernel
def empty_tree(size: int) -> Tree:
    """A tree of so many rates of 0."""
    starts, levels = np.zeros(12, np.uint64), 1
    while size > 1 or levels == 1:
        size = (size + 7) // 8
        starts[levels] = starts[levels - 1] + np.uint64(8 * size)
        levels += 1
    room = np.zeros(np.int64(starts[levels - 1]) + 8)
    skipped = -np.int64(room.ctypes.data) // 8 % 8
    return Tree(room[skipped : skipped + room.size - 7], starts[:levels])


@inlined
def total(tree: Tree) -> float:
    """The sum of all rates."""
    return tree.sums[np.uint64(tree.sums.size - 1)]


@inlined
def add_up(tree: Tree, nodes: np.ndarray, count: int) -> None:
    """Sum what lies above the first `count` nodes, whose rates have changed. They are used up."""
    for level in range(tree.starts.size - 1):
        if 8 * count >= np.int64(tree.starts[level + 1] - tree.starts[level]):
            _add_up_level(tree, level)
            continue
        for entry in range(np.uint64(count)):
            nodes[entry] >>= np.uint64(3)
            _add_up(tree, level, nodes[entry])


@inlined
def rebuild(tree: Tree) -> None:
    """Sum all levels."""
    for level in range(tree.starts.size - 1):
        _add_up_level(tree, level)


@inlined
def find(tree: Tree, levels: np.ndarray, nodes: np.ndarray, count: int) -> None:
    """The `nodes` at which the partial sums pass the first `count` levels, which are used up.

    Rounding never leads to a rate of 0.
    """
    for entry in range(np.uint64(count)):
        nodes[entry] = 0
    for depth in range(tree.starts.size - 2, -1, -1):
        for entry in range(np.uint64(count)):
            place, level = nodes[entry] << np.uint64(3), levels[entry]
            first, partial, below, child = tree.starts[depth] + place, 0.0, 0.0, np.uint64(0)
            # Counting has no branch to mispredict.
            for each in range(7):
                partial += tree.sums[first + np.uint64(each)]
                child += np.uint64(partial <= level)
                below = max(below, partial * (partial <= level))
            while tree.sums[first + child] == 0:
                child -= np.uint64(1)
            nodes[entry], levels[entry] = place + child, level - below


@inlined
def _add_up_level(tree: Tree, level: int) -> None:
    for parent in range((tree.starts[level + 1] - tree.starts[level]) >> np.uint64(3)):
        _add_up(tree, level, np.uint64(parent))


@inlined
def _add_up(tree: Tree, level: int, parent: np.uint64) -> None:
    at = tree.starts[level] + (parent << np.uint64(3))
    tree.sums[tree.starts[level + 1] + parent] = _four(tree, at) + _four(tree, at + np.uint64(4))


@inlined
def _four(tree: Tree, at: np.uint64) -> float:
    return _two(tree, at) + _two(tree, at + np.uint64(2))


@inlined
def _two(tree: Tree, at: np.uint64) -> float:
    return tree.sums[at] + tree.sums[at + np.uint64(1)]
