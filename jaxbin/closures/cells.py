"""The layout of a state: one flat list of cells, with no padding between degrees."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaln

from jaxbin.core.checks import float_dtype
from jaxbin.core.limits import MAX_COMPARTMENTS
from jaxbin.numerics.lanes import Lanes, group_of_cells


class Cells:
    """A node of degree k is described by n = min(k, order) of its neighbours, drawn at random.

    Cell (k, q) holds the nodes for which q of those n are in state 1. With no order, n = k and the
    cells are the compartments of the AME. At order n they carry the same information as the
    moments of q up to n, but are symmetric in the two states, and keep a rare state's precision.
    """

    def __init__(self, degrees: tuple[int, ...], order: int | None) -> None:
        self.degrees = np.array(degrees)
        self.sizes = 1 + (self.degrees if order is None else np.minimum(self.degrees, order))
        self.count = int(self.sizes.sum())
        if 2 * self.count > MAX_COMPARTMENTS:
            raise ValueError(
                f"These degrees make {2 * self.count:,} compartments, and the limit is "
                f"{MAX_COMPARTMENTS:,}. Use fewer or smaller degrees, closure='mf', or simulate."
            )
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.group = group_of_cells(self.sizes)
        self.k = self.degrees[self.group].astype(float)
        self.n = self.sizes[self.group] - 1.0
        self.q = np.arange(self.count, dtype=float) - self.starts[self.group]
        self.stride, self.real = 1, np.ones(self.count, bool)

    @functools.cached_property
    def lanes(self) -> Lanes:
        """Where the banded solver keeps these cells."""
        return Lanes(self.sizes)

    @functools.cached_property
    def packed(self) -> "Cells":
        """The cells in their lanes, `stride` apart in q. Padding has no links and is not `real`."""
        cells = object.__new__(Cells)
        cells.degrees, cells.sizes, cells.lanes = self.degrees, self.sizes, self.lanes
        cells.group, cells.k, cells.n, cells.q, cells.real = (
            self.lanes.arranged(values, 0)
            for values in (self.group, self.k, self.n, self.q, self.real)
        )
        cells.count, cells.stride = len(cells.real), self.lanes.width
        return cells

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "2 cells"]:
        """How many of its k links a node of each cell has to state 0 and to state 1."""
        return np.stack([self.n - self.q, self.q]) * (self.k / np.maximum(self.n, 1))

    @functools.cached_property
    def link_balance(self) -> Float[np.ndarray, "2 cells"]:
        """Mixed links counted from state 0, less those counted from state 1: always 0 in sum."""
        return np.stack([self.ends[1], -self.ends[0]])

    @functools.cached_property
    def log_choose(self) -> Float[np.ndarray, " cells"]:
        """log C(n, q)."""
        return np.where(self.real, log_choose(self.n, self.q), -np.inf)

    def mirrored(self, x: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        """The state with 0 and 1 exchanged everywhere."""
        opposite = (np.arange(self.count) + self.stride * (self.n - 2 * self.q)).astype(np.int32)
        return jnp.asarray(x)[::-1].at[:, opposite].get(mode="promise_in_bounds")


def cells_of(degrees: tuple[int, ...], order: int | None = None) -> Cells:
    """The cells of these degrees, built once."""
    return _cells(degrees, order, float_dtype())


@functools.lru_cache(maxsize=32)
def _cells(degrees: tuple[int, ...], order: int | None, dtype: np.dtype) -> Cells:
    # JAX remembers the precision in which it first met an array, so each precision has its own.
    return Cells(degrees, order)


def log_choose(n: Any, q: Any) -> np.ndarray:
    """log C(n, q), and −∞ outside 0 ≤ q ≤ n."""
    inside = (q >= 0) & (q <= n)
    n, q = np.where(inside, n, 0), np.where(inside, q, 0)
    return np.where(inside, gammaln(n + 1) - (gammaln(q + 1) + gammaln(n - q + 1)), -np.inf)
