"""The cells of a state, as arrays that enter compiled programs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from jaxbin.closures.packed_layout import Table
from jaxbin.models._cells import destinations, list_cells
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.vectors import move, rows_of, sum_by, weighted

STATIC = {"static": True}

HiddenLinks = Float[Array, "states hidden classes"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cells:
    """A node of degree k is described by n ≤ k of its neighbours, drawn at random.

    A cell holds the nodes of one class with the same `counts` of each kind among those n. With
    n = k the cells are the compartments of the AME. Otherwise they carry the same information as
    the moments of the counts up to n, but treat the states alike, and keep a rare one's precision.

    The cells fill a table row by row. With two kinds, q + 1 is `width` places on. Padding is not
    `real`, holds no nodes, has no links, and counts as part of class 0.

    States that share a kind are *hidden*. After the table comes a place for each hidden state and
    class, which holds no nodes but the ends of the links from that class to that state. Any number
    of kinds may be shared.
    """

    k: Float[Array, " cells"]
    n: Float[Array, " cells"]
    counts: Float[Array, "kinds cells"]
    group: Int[Array, " cells"]  # the class
    real: Bool[Array, " cells"]
    ends: Float[Array, "kinds cells"]  # how many of its k links a node has to each kind
    log_choose: Float[Array, " cells"]  # the logarithm of the multinomial coefficient
    destinations: Int[Array, "kinds kinds cells"] | None  # not needed for two kinds
    kinds: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # of each state
    width: int = dataclasses.field(metadata=STATIC)
    classes: int = dataclasses.field(metadata=STATIC)
    block: int = dataclasses.field(metadata=STATIC)

    @property
    def q(self) -> Float[Array, " cells"]:
        """The count of kind 1."""
        return self.counts[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a state: (states, cells)."""
        return len(self.kinds), len(self.k)

    @property
    def height(self) -> int:
        """The rows of the table, and of the links."""
        return len(self.k) // self.width

    @property
    def blocks(self) -> Int[Array, "blocks 1 width"]:
        """The class of each run of `block` cells down a column."""
        return self.group.reshape(-1, self.block, self.width if self.block > 1 else 1)[:, :1]

    def on_cells(self, values: Float[Array, "*batch classes"]) -> Float[Array, "*batch cells"]:
        """Each class's value on each of its cells. Other places may get that of any class."""
        return spread(values, self.blocks, len(self.k))

    def sum_by_class(self, x: Float[Array, "*batch cells"]) -> Float[Array, "*batch classes"]:
        """Sum the last axis over the cells of each class. In blocks, other places must hold 0.

        That axis may end where the table does.
        """
        if self.block > 1:
            x = (
                x.reshape(*x.shape[:-1], -1, self.block, self.width)
                .sum(-2)
                .reshape(*x.shape[:-1], -1)
            )
        return sum_by(self.blocks.ravel()[: x.shape[-1]], x, self.classes)

    def ends_by_class(self, x: Float[Array, "rows cells"]) -> Float[Array, "kinds rows classes"]:
        """How many links the nodes in each row and class have to each kind."""
        return self.sum_by_class(self.ends[:, None, : self.table_size] * x[:, : self.table_size])

    def moved(self, x: Array, old: int, new: int) -> Array:
        """x after one neighbour of every node has changed from the kind `old` to `new`."""
        if self.destinations is None:
            return move(x, (new - old) * self.width)
        sources = jnp.asarray(x).at[..., self.destinations[new, old]].get(mode="promise_in_bounds")
        return jnp.where(self.counts[new] > 0, sources, 0.0)

    def mirrored(self, x: Float[Array, "2 cells"]) -> Float[Array, "2 cells"]:
        """A state of two, with 0 and 1 exchanged everywhere."""
        opposite = jnp.arange(len(self.k)) + self.width * (self.n - 2 * self.q).astype(int)
        return x[::-1].at[:, opposite].get(mode="promise_in_bounds")

    # The links to hidden states

    @property
    def hidden(self) -> np.ndarray:
        """The states that share a kind, one kind after another."""
        return hidden_states(self.kinds)

    @property
    def table_size(self) -> int:
        """Where the table ends."""
        return len(self.k) - _link_places(len(self.hidden) * self.classes, self.block, self.width)

    @property
    def _shared(self) -> dict[int, slice]:
        """Each kind that is shared, and where its states are among the hidden."""
        kinds = [self.kinds[state] for state in self.hidden]
        return {g: slice(kinds.index(g), kinds.index(g) + kinds.count(g)) for g in kinds}

    def _kind_by_kind(self, links: HiddenLinks, rule: Callable[[int, Array], Array]) -> HiddenLinks:
        """A rule, applied to each shared kind and the links to its states."""
        found = [rule(kind, links[..., states, :]) for kind, states in self._shared.items()]
        return jnp.concatenate(found, -2)

    def nodes(self, x: Array) -> Array:
        """x with zeros in place of its links."""
        return x * (jnp.arange(len(self.k)) < self.table_size) if self.hidden.size else x

    def links(self, x: Array) -> HiddenLinks:
        """The links of x."""
        shape = (len(self.hidden), self.classes)
        return x[..., -math.prod(shape) :].reshape(*x.shape[:-1], *shape)

    def from_links(self, links: HiddenLinks) -> Array:
        """A state with these links and no nodes."""
        flat = links.reshape(len(links), -1)
        return jnp.pad(flat, [(0, 0), (len(self.k) - flat.shape[1], 0)])

    def within_kinds(self, weights: HiddenLinks) -> HiddenLinks:
        """Weights of the hidden states, as chances among those of one kind."""
        return self._kind_by_kind(weights, lambda _, some: as_chances(some, 1))

    def chances(self, x: Array) -> HiddenLinks | None:
        """By a node's state and class, the chance of a hidden neighbour's state, given its kind."""
        return self.within_kinds(self.links(x)) if self.hidden.size else None

    def on_states(self, values: HiddenLinks, rest: float) -> Float[Array, "states states classes"]:
        """Values for the hidden states, with `rest` for each of the others."""
        places = np.full(len(self.kinds), self.hidden.size)
        places[self.hidden] = np.arange(self.hidden.size)
        padded = jnp.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=rest)
        return rows_of(padded.swapaxes(0, 1), places).swapaxes(0, 1)

    def deviations(self, values: HiddenLinks, chances: HiddenLinks) -> HiddenLinks:
        """A value for each hidden neighbour, less its mean among those of the same kind."""
        terms = chances * values
        return values - self._kind_by_kind(
            terms, lambda _, some: jnp.broadcast_to(some.sum(-2, keepdims=True), some.shape)
        )

    def over_hidden(self, values: HiddenLinks, chances: HiddenLinks) -> Array:
        """For a node in each cell, the mean sum of these values over its hidden neighbours."""
        terms = chances * values
        first, *rest = (
            self.ends[kind] * self.on_cells(terms[..., states, :].sum(-2))
            for kind, states in self._shared.items()
        )
        return sum(rest, first)

    def over_counted(self, values: Float[Array, "*batch states"]) -> Float[Array, "*batch cells"]:
        """For a node in each cell, the sum of these values over its other neighbours."""
        counted = np.setdiff1d(np.arange(len(self.kinds)), self.hidden)
        if not counted.size:
            return jnp.zeros((*values.shape[:-1], len(self.k)))
        weights = rows_of(jnp.moveaxis(values, -1, 0), counted)[..., None]
        return weighted(weights, rows_of(self.ends, np.array(self.kinds)[counted]))

    def completed(self, x: Array, chances: HiddenLinks | None) -> Array:
        """x with the links that its nodes have and its table lacks, shared out by `chances`."""
        if chances is None:
            return x

        def lacking(kind: int, links: Array) -> Array:
            wanted = self.sum_by_class((self.ends[kind] * x)[:, : self.table_size])
            return jnp.broadcast_to((wanted - links.sum(1))[:, None], links.shape)

        return x + self.from_links(chances * self._kind_by_kind(self.links(x), lacking))

    @property
    def link_ends(self) -> Float[Array, "states cells"]:
        """x[a]·link_ends[b] counts the links from state a to state b."""
        if not self.hidden.size:
            return self.ends
        seen = np.array([[self.kinds.count(kind) == 1] for kind in self.kinds])
        unit: Any = np.eye(len(self.kinds))[:, self.hidden, None].repeat(self.classes, 2)
        return seen * self.ends[np.array(self.kinds)] + self.from_links(unit)


def hidden_states(kinds: tuple[int, ...]) -> np.ndarray:
    """The states that share their kind with another, one kind after another."""
    order = np.argsort(kinds, kind="stable")
    return order[np.bincount(kinds)[np.array(kinds)[order]] > 1]


def _link_places(links: int, block: int, width: int) -> int:
    """The links are padded in front to whole rows of blocks."""
    return links + -links % (block * width if block > 1 else 1)


def spread(values: Array, blocks: Array, cells: int) -> Array:
    """The value of each block's class on its cells."""
    batch, values = values.shape[:-1], jnp.asarray(values)
    values = values.at[..., blocks.ravel()].get(mode="promise_in_bounds")
    if cells == blocks.size:
        return values
    return jnp.repeat(values.reshape(*batch, *blocks.shape), cells // blocks.size, -2).reshape(
        *batch, -1
    )


def as_chances(weights: Array, axis: int) -> Array:
    """Weights scaled to a sum of 1. Where there are none, the first takes all."""
    # A weight that rounding has taken below zero must not give another a chance above one.
    kept = jnp.where(weights < 0, 0.0, weights)
    first = np.eye(kept.shape[axis])[0].reshape(-1, *[1] * (kept.ndim - 1 - axis))
    kept += first * (ratio(1.0, kept.sum(axis, keepdims=True)) == 0)
    return ratio(kept, kept.sum(axis, keepdims=True))


def arrange(
    degrees: np.ndarray,
    sampled: np.ndarray,
    kinds: tuple[int, ...],
    table: Table,
    classes: int,
    moving: bool = True,
) -> tuple[Cells, Int[np.ndarray, " real"]]:
    """NumPy cells in a table, and their places in the order that users see. The links are last.

    They have `destinations` only if processes will be `moving` nodes among them.
    """
    group, counts = list_cells(sampled, max(kinds) + 1)
    k, n = degrees[group].astype(float), sampled[group].astype(float)
    rows = np.arange(len(group)) - np.searchsorted(group, np.arange(len(degrees)))[group]
    places, size = table.first[group] + table.width * rows, table.height * table.width
    hidden, each = np.arange(len(hidden_states(kinds))), np.arange(len(degrees))
    size += _link_places(classes * hidden.size, table.block, table.width)
    links = (size - classes * hidden[::-1, None] - classes + each).ravel()

    def placed(values: np.ndarray, padding: Any = 0, of_links: Any = None) -> Any:
        whole = np.full((*values.shape[:-1], size), padding, values.dtype)
        whole[..., places] = values
        whole[..., links] = padding if of_links is None else of_links
        return whole

    cells = Cells(
        k=placed(k),
        n=placed(n),
        counts=placed(counts.astype(float)),
        group=placed(group, of_links=np.tile(each, hidden.size)),
        real=placed(rows >= 0, of_links=True),
        ends=placed(counts * (k / np.maximum(n, 1))),
        log_choose=placed(gammaln(n + 1) - gammaln(counts + 1).sum(0), -np.inf),
        destinations=placed(places[destinations(counts)].astype(np.int32))
        if len(counts) > 2 and moving
        else None,
        kinds=kinds,
        width=table.width,
        classes=classes,
        block=table.block,
    )
    return cells, np.concatenate([places, links])


def log_choose(n: Any, q: Any) -> np.ndarray:
    """log C(n, q), and −∞ outside 0 ≤ q ≤ n."""
    inside = (q >= 0) & (q <= n)
    n, q = np.where(inside, n, 0), np.where(inside, q, 0)
    return np.where(inside, gammaln(n + 1) - (gammaln(q + 1) + gammaln(n - q + 1)), -np.inf)
