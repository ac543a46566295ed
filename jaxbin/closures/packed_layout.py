"""Where the cells of each degree go in a table, and the few sizes that small tables are padded to.

Problems whose tables have one shape share their compiled programs.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

# Numbers of cells, and the heights that go with them when all degrees from 2 upward occur.
_COUNTS = (16, 32, 96, 160, 256, 384, 576, 896, 1344, 2048)
_HEIGHTS = (8, 13, 17, 22, 27, 33, 41, 51, 63)
_BLOCK = 16


class Table(NamedTuple):
    """A table that is numbered row by row. Each class runs down a column from its place `first`.

    Each column is cut into blocks of length `block`, and no block holds two classes.
    """

    first: np.ndarray
    height: int
    width: int
    block: int = 1


def _round_up(size: int, sizes: tuple[int, ...]) -> int:
    return next((larger for larger in sizes if larger >= size), size)


def is_small(sizes: np.ndarray) -> bool:
    """Whether classes of these sizes take so little time that padding them pays."""
    return sizes.sum() <= _COUNTS[-1]


def class_count(sizes: np.ndarray, padded: bool) -> int:
    """Room for as many classes as any network of this padded size can have."""
    if not padded:
        return len(sizes)
    return (math.isqrt(8 * _round_up(sizes.sum(), _COUNTS) + 1) - 1) // 2


def one_column(sizes: np.ndarray, padded: bool) -> Table:
    """The classes one after another."""
    count = int(sizes.sum())
    return Table(np.cumsum(sizes) - sizes, _round_up(count, _COUNTS) if padded else count, 1)


def whole_blocks(sizes: np.ndarray, padded: bool) -> Table:
    """One column, in which long classes fill whole blocks, so that sums by class are fast."""
    if padded or sizes.mean() < _BLOCK:
        return one_column(sizes, padded)
    return one_column(-(-sizes // _BLOCK) * _BLOCK, False)._replace(block=_BLOCK)


def packed_columns(sizes: np.ndarray, padded: bool) -> Table:
    """Classes end to end in columns as tall as the longest, so that a sweep over q is short.

    The longest choose first, each the tightest gap. Without padding, over half the table is filled.
    """
    height = _round_up(int(sizes.max()), _HEIGHTS if padded else ())
    column, row, width = np.empty_like(sizes), np.empty_like(sizes), 0
    gaps: list[tuple[int, int]] = []
    for index in np.argsort(-sizes, kind="stable"):
        tightest = bisect.bisect_left(gaps, (sizes[index], 0))
        free, chosen = gaps.pop(tightest) if tightest < len(gaps) else (height, width)
        width = max(width, chosen + 1)
        column[index], row[index] = chosen, height - free
        bisect.insort(gaps, (free - sizes[index], chosen))
    if padded:
        width = max(width, -(-one_column(sizes, True).height // height))
    return Table(row * width + column, height, width)


def packed_blocks(sizes: np.ndarray, padded: bool) -> Table:
    """`packed_columns` in which long classes fill whole blocks, so that sums by class are fast."""
    if padded or sizes.mean() < _BLOCK:
        return packed_columns(sizes, padded)
    block = _BLOCK // 2
    return packed_columns(-(-sizes // block) * block, False)._replace(block=block)
