"""A model's rates, laid out for the event loop."""

from typing import Any, NamedTuple

import numpy as np

from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model
from jaxbin.models._rates import checked_rates

_MOST_GROUPS = 40
_BYTES_PER_CELL = 200


class Table(NamedTuple):
    """A node of degree k in state s, with q neighbours in state 1, has code `first[k] + 2q + s`.

    A node attempts to flip at `rate[code]`. The part `own[code]` of that always succeeds. The rest
    is a bound on what its `opposite[code]` neighbours in the other state cause, at the pair rates
    `up` (0 → 1) and `down`, which are indexed by half the codes of node and neighbour.

    Codes whose rates are within a factor of two share a `group`, and `bounds[group]` is the largest
    of those rates. Group 0 has rate zero. `peak[k]` is the largest rate at degree k.
    """

    first: np.ndarray
    peak: np.ndarray
    rate: np.ndarray
    own: np.ndarray
    opposite: np.ndarray
    group: np.ndarray
    bounds: np.ndarray
    up: np.ndarray
    down: np.ndarray


def tabulate(model: Model, degrees: np.ndarray) -> Table:
    """The table of a concrete model for nodes of these increasing degrees."""
    cells = int((degrees + 1).sum())
    require_memory(
        _BYTES_PER_CELL * cells,
        f"A table of rates for {degrees.size:,} degrees up to {degrees[-1]:,}",
        "Use a network with fewer or smaller degrees.",
    )
    starts = np.cumsum(degrees + 1) - (degrees + 1)
    k = np.repeat(degrees, degrees + 1)
    q = np.arange(cells) - np.repeat(starts, degrees + 1)
    rates = checked_rates(model, k.astype(float), q.astype(float))

    opposite = np.column_stack([q, k - q])
    own = np.array(rates.own.T, np.float64, order="C")
    rate = own.copy()
    for state, pair in enumerate(rates.pair):
        if pair is not None:
            rate[:, state] += opposite[:, state] * pair.max(axis=1).astype(np.float64)
            if pair.shape[1] == 1:
                own[:, state] = rate[:, state]

    first, peak = np.zeros(degrees[-1] + 1, np.int64), np.zeros(degrees[-1] + 1)
    first[degrees], peak[degrees] = 2 * starts, np.maximum.reduceat(rate.ravel(), 2 * starts)
    return Table(
        first,
        peak,
        rate.ravel(),
        own.ravel(),
        opposite.ravel().astype(np.int32),
        *_groups(rate.ravel()),
        *map(_pair_table, rates.pair),
    )


def _groups(rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Octaves of rate, from the fastest down. The slowest share a group if there are too many."""
    positive = rate > 0
    octave = np.frexp(rate[positive])[1]
    depth = octave.max(initial=-(2**11)) - octave
    rank = np.cumsum(np.bincount(depth) > 0)
    group = np.zeros(rate.size, np.uint8)
    group[positive] = np.minimum(rank, _MOST_GROUPS)[depth]
    bounds = np.zeros(group.max() + 1)
    np.maximum.at(bounds, group, rate)
    return group, bounds


def _pair_table(pair: Any) -> np.ndarray:
    return np.zeros((1, 1)) if pair is None else np.array(pair, np.float64, order="C")
