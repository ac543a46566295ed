"""How a closure's variables and the AME's compartments are laid out for one network."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures import packed_layout
from jaxbin.closures.cells import Cells, arrange, log_choose
from jaxbin.core import checks
from jaxbin.core.limits import MAX_COMPARTMENTS


class Layout(NamedTuple):
    """What compiled programs know of the network.

    Processes act on the `compartments`. A closure that samples fewer neighbours has `sampled` cells
    of its own, a column for each class. `chances[j]` is then the hypergeometric chance of finding j
    of the sampled neighbours in state 1.
    """

    compartments: Cells
    sampled: Cells | None = None
    chances: Float[Array, "order+1 compartments"] | None = None

    @property
    def variables(self) -> Cells:
        """The cells of the closure's variables."""
        return self.sampled or self.compartments


class Arrangement(NamedTuple):
    """A layout, and what the host needs to move values into it and out again.

    Rates are tabulated at `k` and `q`, in which the first compartment stands in for the padding.
    """

    layout: Layout
    places: np.ndarray
    k: np.ndarray
    q: np.ndarray

    def pack(self, values: Any) -> Any:
        """The values of a `State` as variables."""
        padded = checks.numpy_for(values).pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])
        sources = np.full(len(self.layout.variables.k), -1)
        sources[self.places] = np.arange(len(self.places))
        return padded[..., sources]


def cell_counts(degrees: tuple[int, ...], order: int | None = None) -> np.ndarray:
    """How many cells each degree has, if a node is described by at most `order` neighbours."""
    return 1 + np.minimum(degrees, degrees[-1] if order is None else order)


def arrangement(
    degrees: tuple[int, ...], order: int | None, padded: bool = False, packed: bool = False
) -> Arrangement:
    """The layout for a closure of this order, built once. `packed` is for linear solves."""
    return _arrangement(degrees, order, padded, packed, checks.float_dtype())


@functools.lru_cache(maxsize=32)
def _arrangement(
    support: tuple[int, ...], order: int | None, padded: bool, packed: bool, dtype: np.dtype
) -> Arrangement:
    degrees, sizes = np.array(support), cell_counts(support)
    if 2 * sizes.sum() > MAX_COMPARTMENTS:
        raise ValueError(
            f"These degrees make {2 * sizes.sum():,} compartments, and the limit is "
            f"{MAX_COMPARTMENTS:,}. Use fewer or smaller degrees, closure='mf', or simulate."
        )
    padded = padded and packed_layout.is_small(sizes)
    classes = packed_layout.class_count(sizes, padded)
    for_solves = packed_layout.packed_columns if order is None else packed_layout.whole_blocks
    table = (for_solves if packed else packed_layout.one_column)(sizes, padded)
    cells, places = arrange(degrees, sizes, table, classes)
    layout, k, q = Layout(cells), np.where(cells.real, cells.k, degrees[0]), np.asarray(cells.q)
    if order is not None:
        table = packed_layout.Table(np.arange(len(degrees)), order + 1, classes)
        sampled, places = arrange(degrees, cell_counts(support, order), table, classes)
        n, j = np.minimum(k, order), np.arange(order + 1)[:, None]
        ways = np.exp(log_choose(q, j) + log_choose(k - q, n - j) - log_choose(k, n))
        layout = Layout(cells, sampled, cells.real * ways / ways.sum(0))
    k.flags.writeable = q.flags.writeable = False  # the user's rates see them
    with jax.core.eval_context():
        return Arrangement(jax.device_put(layout), places, k, q)
