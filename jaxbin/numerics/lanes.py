"""A layout in which a sweep along every group is a short loop over contiguous rows."""

import bisect
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Lanes:
    """Groups of cells packed end to end into the columns of a table as tall as the longest group.

    The table's places are numbered row by row, so a cell's successor is `width` places on. Less
    than half of them are padding, and usually very few.
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes = sizes
        lane, offset = _best_fit(sizes)
        self.height, self.width = int(sizes.max()), int(lane.max()) + 1
        group = group_of_cells(sizes)
        row = np.arange(len(group)) + (offset - (np.cumsum(sizes) - sizes))[group]
        self.place = (row * self.width + lane[group]).astype(np.int32)

    def arranged(self, values: np.ndarray, padding: Any) -> np.ndarray:
        """A constant over the cells, as one over the places."""
        table = np.full((*values.shape[:-1], self.height * self.width), padding, values.dtype)
        table[..., self.place] = values
        return table

    def pack(self, x: Float[Array, "*batch cells"]) -> Float[Array, "*batch places"]:
        """x in this layout, padded with zeros."""
        # A gather would be simpler, but XLA would then compute x inside it, one entry at a time.
        empty = jnp.zeros((*x.shape[:-1], self.height * self.width), x.dtype)
        return empty.at[..., self.place].set(x, unique_indices=True, mode="promise_in_bounds")

    def unpack(self, x: Float[Array, "*batch places"]) -> Float[Array, "*batch cells"]:
        """The inverse of `pack`."""
        return x.at[..., self.place].get(unique_indices=True, mode="promise_in_bounds")


def group_of_cells(sizes: np.ndarray) -> np.ndarray:
    """The group of each cell, where groups of these sizes follow one another."""
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)


def _best_fit(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lane of each group, and where in it the group starts. The longest choose first."""
    length, lanes = int(sizes.max()), 0
    lane, offset = np.empty_like(sizes), np.empty_like(sizes)
    room: list[tuple[int, int]] = []
    for group in np.argsort(-sizes, kind="stable"):
        tightest = bisect.bisect_left(room, (sizes[group], 0))
        free, chosen = room.pop(tightest) if tightest < len(room) else (length, lanes)
        lanes = max(lanes, chosen + 1)
        lane[group], offset[group] = chosen, length - free
        bisect.insort(room, (free - sizes[group], chosen))
    return lane, offset
