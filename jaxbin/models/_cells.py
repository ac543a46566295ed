"""A cell says how many neighbours of each kind a node has. Theory and simulation share them."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import binom

from jaxbin.models._scheme import Scheme


def cell_count(neighbours: Any, kinds: int) -> Any:
    """In how many ways `neighbours` can be divided among kinds. It is a float, and may be huge."""
    return np.round(binom(np.add(neighbours, kinds - 1.0), kinds - 1))


def list_cells(
    neighbours: np.ndarray, kinds: int
) -> tuple[Int[np.ndarray, " cells"], Int[np.ndarray, "kinds cells"]]:
    """The cells for each number of neighbours in turn: the index of that number, and the counts.

    The count of kind 1 changes fastest, then that of kind 2, and so on. Kind 0 has the rest.
    """
    group, counts = np.arange(len(neighbours), dtype=np.int32), np.array(neighbours)[None]
    for _ in range(1, kinds):
        sizes = counts[0] + 1
        taken = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        group, counts = np.repeat(group, sizes), np.repeat(counts, sizes, 1)
        counts = np.vstack([counts[0] - taken, taken, counts[1:]])
    return group, counts


def even_mixes(kinds: int) -> Float[np.ndarray, "kinds mixes"]:
    """Shares of the kinds on a coarse grid, where rates are probed if no table can list them."""
    parts = 8 if kinds <= 4 else 2
    return list_cells(np.array([parts]), kinds)[1] / parts


def destinations(counts: np.ndarray) -> Int[np.ndarray, "kinds kinds cells"]:
    """The cell that each becomes when a neighbour changes kind, or itself if it has no such one.

    With one neighbour taken out, the cells that have any of a kind are the same list for all kinds.
    """
    table = np.tile(np.arange(counts.shape[1], dtype=np.int32), (len(counts), len(counts), 1))
    having = np.array([np.flatnonzero(row) for row in counts])
    for old, cells in enumerate(having):
        table[old][:, cells] = having
    return table


def why_so_many(scheme: Scheme, largest_degree: int) -> str:
    """A sentence on what makes the cells many, if there is more to it than the degrees."""
    if scheme.kind_count == 2:
        return ""
    return (
        f"{scheme.kind_count} kinds of neighbour are counted, so a node of degree "
        f"{largest_degree:,} alone has {cell_count(largest_degree, scheme.kind_count):.3g} cells. "
        "Count fewer states. "
    )
