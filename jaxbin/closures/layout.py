"""How a closure's variables and the AME's compartments are laid out for one network."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures import packed_layout
from jaxbin.closures.cells import Cells, arrange, hidden_states, log_choose
from jaxbin.closures.traits import RateCells, rate_cells
from jaxbin.core import checks
from jaxbin.core.limits import MAX_COMPARTMENTS
from jaxbin.models._cells import cell_count


class Layout(NamedTuple):
    """What compiled programs know of the network.

    Processes act on the `compartments`. A closure that samples fewer neighbours has `sampled` cells
    of its own, a column for each class. `chances[j]` is then the chance that a sample falls in
    row j of those: with two states, that j of the sampled neighbours are in state 1. The links to
    hidden states say that themselves, so one neighbour among such states needs no `chances`.
    """

    compartments: Cells
    sampled: Cells | None = None
    chances: Float[Array, "rows compartments"] | None = None

    @property
    def variables(self) -> Cells:
        """The cells of the closure's variables."""
        return self.sampled or self.compartments


class Arrangement(NamedTuple):
    """A layout, and what the host needs to move values into it and out again.

    In `rate_cells` the first compartment stands in for all that holds no nodes.
    """

    layout: Layout
    places: np.ndarray
    rate_cells: RateCells
    size: int  # of a row of the variables

    def pack(self, values: Any) -> Any:
        """The values of a `State` as variables."""
        padded = checks.numpy_for(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        sources = np.full(self.size, -1)
        sources[self.places] = np.arange(len(self.places))
        return padded[..., sources]


def cell_counts(degrees: Any, kinds: tuple[int, ...], order: int | None = None) -> np.ndarray:
    """How many cells each degree has, if a node is described by at most `order` neighbours."""
    if order is None:
        return cell_count(np.array(degrees), max(kinds) + 1)
    return cell_count(np.minimum(degrees, order), len(kinds))


def variable_count(degrees: Any, kinds: tuple[int, ...], order: int | None = None) -> int:
    """How many variables those cells make, with the links."""
    links = len(degrees) * len(hidden_states(kinds)) if order is None else 0
    return len(kinds) * int(cell_counts(degrees, kinds, order).sum() + links)


def arrangement(
    degrees: tuple[int, ...],
    order: int | None,
    kinds: tuple[int, ...] = (0, 1),
    padded: bool = False,
    packed: bool = False,
) -> Arrangement:
    """The layout for a closure of this order, built once. `packed` is for linear solves."""
    return _arrangement(degrees, order, kinds, padded, packed, checks.float_dtype())


@functools.lru_cache(maxsize=32)
def _arrangement(
    support: tuple[int, ...],
    order: int | None,
    kinds: tuple[int, ...],
    padded: bool,
    packed: bool,
    dtype: np.dtype,
) -> Arrangement:
    if (count := variable_count(support, kinds)) > MAX_COMPARTMENTS:
        raise ValueError(
            f"These degrees make {count:,} compartments, and the limit is "
            f"{MAX_COMPARTMENTS:,}. Use fewer or smaller degrees, closure='mf', or simulate."
        )
    degrees, sizes = np.array(support), cell_counts(support, kinds).astype(int)
    padded = padded and packed_layout.is_small(sizes)
    classes = packed_layout.class_count(sizes, padded)
    if not hidden_states(kinds).size:
        for_solves = packed_layout.packed_columns if order is None else packed_layout.whole_blocks
        table = (for_solves if packed else packed_layout.one_column)(sizes, padded)
    elif order is None:  # the drift sums over each class, which whole blocks make fast
        table = (packed_layout.packed_blocks if packed else packed_layout.whole_blocks)(
            sizes, padded
        )
    else:  # the projection sums cells and links together, so they share one column
        table = packed_layout.one_column(sizes, padded)
    cells, places = arrange(degrees, degrees, kinds, table, classes)
    tabulated = cells_for_rates(cells, degrees)
    layout = Layout(cells)
    if order is not None:
        height = int(cell_count(order, len(kinds)))
        table, states = (
            packed_layout.Table(np.arange(len(degrees)), height, classes),
            range(len(kinds)),
        )
        sampled, places = arrange(
            degrees, np.minimum(degrees, order), tuple(states), table, classes, moving=False
        )
        layout = Layout(cells, sampled, _chances(cells, degrees, order))
    with jax.core.eval_context():
        return Arrangement(jax.device_put(layout), places, tabulated, len(layout.variables.k))


def cells_for_rates(cells: Cells, degrees: np.ndarray) -> RateCells:
    """Where to tabulate the rates for these NumPy cells, whose classes have these degrees."""
    holds_nodes = np.asarray(cells.log_choose > -np.inf)
    k, q = np.where(holds_nodes, cells.k, degrees[0]), np.asarray(cells.counts[1:])
    return rate_cells(k, q, np.asarray(cells.group), holds_nodes)


def _chances(cells: Any, degrees: np.ndarray, order: int) -> Any:
    if len(cells.kinds) == 2:
        n, j = np.minimum(cells.k, order), np.arange(order + 1)[:, None]
        ways = (
            log_choose(cells.q, j) + log_choose(cells.k - cells.q, n - j) - log_choose(cells.k, n)
        )
        return cells.real * np.exp(ways) / np.exp(ways).sum(0)
    nodes = cells.log_choose > -np.inf
    if order == 0:
        return 1.0 * nodes[None]
    if cells.hidden.size:
        return None
    with jax.core.eval_context():
        chances = np.array(cells.link_ends) * cells.real / np.maximum(degrees[cells.group], 1)
    chances[0] += nodes & (cells.k == 0)
    return chances
