"""The pairs of classes that are linked, and where their links stand in a state."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbin.closures import packed_layout
from jaxbin.closures.cells import STATIC, arrange
from jaxbin.closures.layout import Arrangement, Layout, cell_counts, cells_for_rates
from jaxbin.core import checks
from jaxbin.networks.groups import Groups
from jaxbin.numerics.vectors import rows_of, sum_by

_BLOCK = 4
_FEW_STATES = 16

# [a, b, arc] counts the links that leave the arc's tail in state a, and reach its head in state b.
OnArcs = Float[Array, "states states arcs"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PairTable:
    """Each linked pair of classes is two arcs, one for each direction: first all the forward ones.

    A state holds the table of cells, and after it the links of each pair by the states of their two
    ends, as seen along the forward arc. Within one class the direction is arbitrary, and only the
    sum of the two arcs acts on anything.
    """

    tails: Int[Array, " arcs"]
    heads: Int[Array, " arcs"]
    counts: Float[Array, " pairs"]  # links, for each node of the network
    degrees: Float[Array, " classes"]
    group_of: Int[Array, " classes"]
    lone: Int[Array, "kinds classes"]  # the cell with one neighbour of a kind, and the rest of 0
    kinds: tuple[int, ...] = dataclasses.field(metadata=STATIC)  # of each state
    groups: int = dataclasses.field(metadata=STATIC)

    @property
    def places(self) -> int:
        """How many entries the links add to each row of a state."""
        return len(self.kinds) * len(self.counts)

    def split(self, x: Array) -> tuple[Float[Array, "states cells"], Array]:
        """The cells of a state, and its links by pair."""
        first = x.shape[1] - self.places
        return x[:, :first], x[:, first:].reshape(len(x), len(x), len(self.counts))

    def join(self, cells: Array, by_pair: Array) -> Array:
        """The inverse of `split`."""
        return jnp.hstack([cells, by_pair.reshape(len(cells), self.places)])

    def on_arcs(self, by_pair: Array) -> OnArcs:
        """The links as each end sees them."""
        return jnp.concatenate([by_pair, by_pair.swapaxes(0, 1)], -1)

    def on_pairs(self, by_arc: OnArcs) -> Array:
        """The sum of what happens to the links at each end."""
        forward, backward = jnp.split(by_arc, 2, -1)
        return forward + backward.swapaxes(0, 1)

    def at_tails(self, values: Float[Array, "*batch classes"]) -> Float[Array, "*batch arcs"]:
        """The value of each arc's first class."""
        return jnp.asarray(values).at[..., self.tails].get(mode="promise_in_bounds")

    def at_heads(self, values: Float[Array, "*batch classes"]) -> Float[Array, "*batch arcs"]:
        """The value of each arc's second class."""
        return jnp.asarray(values).at[..., self.heads].get(mode="promise_in_bounds")

    def sum_by_tail(self, values: Float[Array, "*batch arcs"]) -> Float[Array, "*batch classes"]:
        """The sum over the arcs that leave each class."""
        return sum_by(self.tails, values, len(self.degrees))

    def sum_by_head(self, values: Float[Array, "*batch arcs"]) -> Float[Array, "*batch classes"]:
        """The sum over the arcs that reach each class."""
        return sum_by(self.heads, values, len(self.degrees))

    def sum_by_group(self, values: Float[Array, "*batch classes"]) -> Float[Array, "*batch groups"]:
        """The sum over the classes of each group."""
        return sum_by(self.group_of, values, self.groups)

    def by_kind(self, by_state: Array) -> Array:
        """The first axis summed over the states of each kind."""
        if len(self.kinds) > _FEW_STATES:
            return jnp.tensordot(np.eye(max(self.kinds) + 1)[:, self.kinds], by_state, 1)
        members = [np.flatnonzero(np.equal(self.kinds, g)) for g in range(max(self.kinds) + 1)]
        return jnp.stack([sum(by_state[int(state)] for state in states) for states in members])

    def by_state(self, by_kind: Array) -> Array:
        """Each state's row of an array whose first axis follows the kinds."""
        return rows_of(by_kind, self.kinds)


class GroupedArrangement(NamedTuple):
    """The table of cells, the links, the group of each cell, and the `totals` of a `System`."""

    table: Arrangement
    links: PairTable
    group: np.ndarray
    totals: Any


def grouped_arrangement(groups: Groups, kinds: tuple[int, ...]) -> GroupedArrangement:
    """The layout of a network with groups, built once."""
    return _arrangement(groups, kinds, checks.float_dtype())


@functools.lru_cache(maxsize=8)
def _arrangement(groups: Groups, kinds: tuple[int, ...], dtype: np.dtype) -> GroupedArrangement:
    (degrees, group_of, of_node), (first, second, counts) = groups._classes, groups._pairs
    sizes, every_kind = cell_counts(degrees, kinds).astype(int), tuple(range(max(kinds) + 1))
    table = packed_layout.packed_columns(-(-sizes // _BLOCK) * _BLOCK, False)._replace(block=_BLOCK)
    # The cells know kinds of neighbour only. What tells states apart within a kind is the links.
    cells, places = arrange(degrees, degrees, every_kind, table, len(degrees))
    real, q = np.asarray(cells.real), np.asarray(cells.counts[1:])
    lone = np.tile(table.first, (len(every_kind), 1))
    kind, cell = np.nonzero(real & (q == 1) & (q.sum(0) == 1))
    lone[kind + 1, cells.group[cell]] = cell
    arrays: dict[str, Any] = {
        "tails": np.hstack([first, second]).astype(np.int32),
        "heads": np.hstack([second, first]).astype(np.int32),
        "counts": counts / len(of_node),
        "degrees": degrees.astype(float),
        "group_of": group_of.astype(np.int32),
        "lone": lone.astype(np.int32),
    }
    links = PairTable(**arrays, kinds=kinds, groups=len(groups._labels))
    places = np.hstack([places, len(real) + np.arange(links.places)])
    totals = np.hstack([np.bincount(of_node), counts])
    with jax.core.eval_context():
        layout, links, totals = jax.device_put((Layout(cells), links, totals / len(of_node)))
    whole = Arrangement(layout, places, cells_for_rates(cells, degrees), len(real) + links.places)
    return GroupedArrangement(whole, links, group_of[cells.group], totals)
