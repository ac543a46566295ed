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
def set_rate(tree: Tree, node: int, rate: float) -> None:
    """Change one rate."""
    place = np.uint64(node)
    if tree.sums[place] != rate:
        tree.sums[place] = rate
        for level in range(tree.starts.size - 1):
            place >>= np.uint64(3)
            _add_up(tree, level, place)


@inlined
def rebuild(tree: Tree) -> None:
    """Sum all levels, after rates were written directly."""
    for level in range(tree.starts.size - 1):
        for parent in range((tree.starts[level + 1] - tree.starts[level]) >> np.uint64(3)):
            _add_up(tree, level, np.uint64(parent))


@inlined
def draw(tree: Tree, level: float) -> np.uint32:
    """The node at which the partial sums pass `level`. Rounding never leads to a rate of 0."""
    place = np.uint64(0)
    for depth in range(tree.starts.size - 2, -1, -1):
        first = tree.starts[depth]
        at = first + (place << np.uint64(3))
        at, level = _branch(at, 4, level, _four(tree, at), _four(tree, at + np.uint64(4)))
        at, level = _branch(at, 2, level, _two(tree, at), _two(tree, at + np.uint64(2)))
        at, level = _branch(at, 1, level, tree.sums[at], tree.sums[at + np.uint64(1)])
        place = at - first
    return np.uint32(place)


@inlined
def _branch(
    at: np.uint64, width: int, level: float, left: float, right: float
) -> tuple[np.uint64, float]:
    goes_right = (level >= left) & (right > 0)
    return at + np.uint64(width * goes_right), level - left * goes_right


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
