"""The cells of a state, as arrays that enter compiled programs."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from jaxbin.closures.packed_layout import Table

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cells:
    """A node of degree k is described by n ≤ k of its neighbours, drawn at random.

    A cell holds the nodes of one class for which q of those n are in state 1. With n = k the cells
    are the compartments of the AME. Otherwise they carry the same information as the moments of q
    up to n, but are symmetric in the two states, and keep a rare state's precision.

    The cells fill a table row by row, so q + 1 is `width` places on. Padding is not `real`, holds
    no nodes, has no links, and counts as part of class 0.
    """

    k: Float[Array, " cells"]
    n: Float[Array, " cells"]
    q: Float[Array, " cells"]
    group: Int[Array, " cells"]  # the class
    real: Bool[Array, " cells"]
    ends: Float[Array, "2 cells"]  # how many of its k links a node has to each state
    log_choose: Float[Array, " cells"]  # log C(n, q)
    width: int = dataclasses.field(metadata=STATIC)
    classes: int = dataclasses.field(metadata=STATIC)
    block: int = dataclasses.field(metadata=STATIC)

    @property
    def blocks(self) -> Int[Array, " blocks"]:
        """The class of each run of `block` cells."""
        return self.group[:: self.block]

    @property
    def link_balance(self) -> Float[Array, "2 cells"]:
        """Mixed links counted from state 0, less those counted from state 1: always 0 in sum."""
        return self.ends[::-1] * np.array([[1], [-1]])

    def mirrored(self, x: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        """The state with 0 and 1 exchanged everywhere."""
        opposite = jax.numpy.arange(len(self.k)) + self.width * (self.n - 2 * self.q).astype(int)
        return x[::-1].at[:, opposite].get(mode="promise_in_bounds")

    def sum_by_class(self, x: Float[Array, "*batch cells"]) -> Float[Array, "*batch classes"]:
        """Sum the last axis over the cells of each class."""
        if self.block > 1:
            x = x.reshape(*x.shape[:-1], -1, self.block).sum(-1)
        rows = jax.numpy.moveaxis(x, -1, 0)
        sums = jax.ops.segment_sum(rows, self.blocks, self.classes, mode="promise_in_bounds")
        return jax.numpy.moveaxis(sums, 0, -1)


def arrange(
    degrees: np.ndarray, sizes: np.ndarray, table: Table, classes: int
) -> tuple[Cells, Int[np.ndarray, " real"]]:
    """NumPy cells in a table, and their places in the order that users see: by degree, then q."""
    group = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    k, n = degrees[group].astype(float), sizes[group] - 1.0
    q = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
    places = table.first[group] + table.width * q

    def placed(values: np.ndarray, padding: Any = 0) -> Any:
        whole = np.full((*values.shape[:-1], table.height * table.width), padding, values.dtype)
        whole[..., places] = values
        return whole

    columns = (k, n, q.astype(float), group, q >= 0, np.stack([n - q, q]) * (k / np.maximum(n, 1)))
    choose, shape = placed(log_choose(n, q), -np.inf), (table.width, classes, table.block)
    return Cells(*map(placed, columns), choose, *shape), places  # type: ignore


def log_choose(n: Any, q: Any) -> np.ndarray:
    """log C(n, q), and −∞ outside 0 ≤ q ≤ n."""
    inside = (q >= 0) & (q <= n)
    n, q = np.where(inside, n, 0), np.where(inside, q, 0)
    return np.where(inside, gammaln(n + 1) - (gammaln(q + 1) + gammaln(n - q + 1)), -np.inf)
