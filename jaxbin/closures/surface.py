"""The part of its space that a start confines a system to.

A closed-out set that is empty stays empty, and the parts of a model keep their nodes and their
links. Off that surface the Jacobian has directions that are neutral or even unstable, though
nothing can move along them. A confined drift makes those decay, and is the same on the surface.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbin.closures.cells import Cells
from jaxbin.numerics.averages import ratio

# A row of whole numbers for each entry of a state. Entries with equal rows belong to one sum.
Keys = Int[np.ndarray, "states cells digits"]


class Sums(NamedTuple):
    """Each entry counts once towards the sum `labels[0]`, and with `weights` towards any others."""

    labels: Int[Array, "layers states cells"]
    weights: Float[Array, "layers states cells"]
    totals: Float[Array, " sums"]

    def of(self, x: Array, layers: int | None = None) -> Float[Array, " sums"]:
        """The sums of a state."""
        terms, labels = (self.weights * x)[:layers].ravel(), self.labels[:layers].ravel()
        return jax.ops.segment_sum(terms, labels, len(self.totals), mode="promise_in_bounds")

    def restoring(self, x: Array) -> Array:
        """The change, in proportion to x, that would give each sum its total."""
        own = self.of(x, 1)
        wanted = self.totals if len(self.labels) == 1 else self.totals - (self.of(x) - own)
        return x * (ratio(wanted, own)[self.labels[0]] - 1)


class Surface(NamedTuple):
    """The states that are `empty`, and the sums that are `conserved` beyond those of any model."""

    empty: Bool[Array, " states"] | None = None
    conserved: Sums | None = None


def as_sums(keys: list[Keys], weights: list[np.ndarray]) -> Sums:
    """The sums with these layers. Their totals are 0 as yet."""
    stacked = np.stack(keys)
    distinct, labels = np.unique(
        stacked.reshape(-1, stacked.shape[-1]), axis=0, return_inverse=True
    )
    shape = stacked.shape[:-1]
    each = np.stack([np.broadcast_to(weight, shape[1:]) for weight in weights]).astype(float)
    return Sums(labels.reshape(shape).astype(np.int32), each, np.zeros(len(distinct)))  # type: ignore[arg-type]


def keys_of_cells(cells: Cells, kinds: tuple[int, ...], parts: np.ndarray) -> Keys:
    """A node keeps its class, its part, and its number of neighbours in each part.

    Parts that share a kind of neighbour are counted together.
    """
    merged = parts
    for members in np.equal.outer(np.arange(max(kinds) + 1), kinds):
        merged = np.where(np.isin(merged, merged[members]), merged[members].min(), merged)
    of_kind = merged[np.unique(kinds, return_index=True)[1]]
    counts = (np.unique(merged)[:, None] == of_kind) @ np.asarray(cells.counts)
    group = np.where(cells.real, cells.group, -1)
    digits = np.broadcast_arrays(group, parts[:, None], -1, *counts.round().astype(int))
    return np.stack(digits, -1)


def keys_of_links(like: Keys, place: np.ndarray, first: np.ndarray, second: np.ndarray) -> Keys:
    """The keys of the links in a `place` whose two ends are in the parts `first` and `second`."""
    return np.stack(np.broadcast_arrays(place, first, second, *[0] * (like.shape[-1] - 3)), -1)


def cells_touching(
    cells: Cells, kinds: tuple[int, ...], states: Array
) -> Bool[Array, "states cells"]:
    """The cells of nodes that are in these states, or that are sure to have a neighbour in them."""
    states, members = jnp.asarray(states), np.equal.outer(np.arange(max(kinds) + 1), kinds)
    whole_kinds = ~(~states & members).any(1)
    return states[:, None] | (whole_kinds[:, None] & (cells.counts > 0)).any(0)
