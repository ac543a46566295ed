"""The covariance of the compartments when nodes are seeded independently.

Split what a node adds to v·φ into parts that depend on its own state, on one neighbour, on both of
these, and on more. The second part is moved to the neighbour that it depends on. The third is
shared by the two ends of a link, or cancels. What remains is independent from node to node.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.closures.cells import Cells
from jaxbin.closures.noise import Modes
from jaxbin.closures.processes import Mode
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.vectors import rows_of


class Counted(NamedTuple):
    """Whether each state gets `exactly` its share of the nodes, and which do so `in_each_group`."""

    exactly: Bool[Array | np.ndarray, ""]
    in_each_group: Bool[Array | np.ndarray, " states"]


def seeding_modes(
    cells: Cells, x: Float[Array, "states cells"], shares: Float[Array, " states"], exact_count: Any
) -> Modes:
    """The modes of the seeding with these `shares`, whose mean is x."""
    chances, phi, hidden = cells.chances(x), cells.nodes(x), cells.hidden
    basis, norms = _contrasts(shares)
    mean_degree = (cells.k * phi).sum()

    def by_degree(values: Array) -> Array:
        return cells.on_cells(cells.sum_by_class(values.sum(0)))

    def modes(v: Array) -> Iterator[Mode]:
        if chances is not None:
            links, of_links = cells.links(x), cells.deviations(cells.links(v), chances)
            v += cells.over_hidden(cells.links(v), chances)
        v -= ratio(by_degree(phi * v), by_degree(phi))
        # What the nodes in state a add, summed over their links to state b.
        if chances is None:
            sums = (cells.ends * (phi * v)[:, None]).sum(-1)
        else:
            by_kind = rows_of(cells.ends_by_class(phi * v), cells.kinds).swapaxes(0, 1)
            sums = (cells.on_states(chances, 1.0) * by_kind).sum(-1)
            sums = sums.at[:, hidden].add((links * of_links).sum(-1))
        neighbour = ratio(basis @ sums.sum(0), mean_degree * norms) @ basis
        both = ratio(ratio(basis @ sums @ basis.T, mean_degree * norms), norms[:, None])
        moved = neighbour[:, None] - neighbour - basis.T @ (both - both.T) @ basis / 2
        node = v + cells.over_counted(moved)
        if chances is not None:
            node += cells.over_hidden(moved[:, hidden, None], chances)
        node -= exact_count * (ratio(basis @ (phi * node).sum(1), norms) @ basis)[:, None]
        yield Mode(phi, node)
        yield Mode(
            mean_degree * jnp.outer(norms, norms).reshape(-1, 1), (both + both.T).reshape(-1, 1) / 2
        )
        if chances is not None:
            drawn = cells.deviations(of_links + moved[:, hidden, None], chances)
            yield Mode(links.reshape(-1, cells.classes), drawn.reshape(-1, cells.classes))

    return modes


def _contrasts(shares: Array) -> tuple[Float[Array, "states-1 states"], Array]:
    """Orthogonal functions of a state with mean 0, and their variances. Each sets one state against
    all later ones, so that a rare state keeps its precision."""
    later = np.triu(np.ones((len(shares) - 1, len(shares))), 1)
    own, rest = shares[:-1], later @ shares
    return own[:, None] * later - rest[:, None] * np.eye(*later.shape), own * rest * (own + rest)
