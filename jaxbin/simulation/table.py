"""A model's rates, laid out for the event loop."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxbin.core.limits import require_memory
from jaxbin.models._base import Model
from jaxbin.models._cells import cell_count, destinations, list_cells, why_so_many
from jaxbin.models._rates import checked_rates
from jaxbin.models._scheme import Scheme
from jaxbin.simulation.jit import inlined, kernel

_MOST_GROUPS = 40
_BYTES_PER_ENTRY = 40


class RateTable(NamedTuple):
    """A node of class k in state s and that class's cell c has code `first[k] + (c << bits) + s`.

    A class is a degree, unless the rates differ by group.

    With two kinds of neighbour, c counts the second. With more, `destinations` has the new cell
    when a neighbour changes kind. Cell 0 has all neighbours of kind 0.

    A node attempts to move at `rate[code]`. The part `own[code]` of that always succeeds, and ends
    in the first of `targets[s]` whose `partial[code]` sum of rates is above the draw. The rest is a
    bound on what its `opposite[code]` neighbours in the other of two states cause, at the pair
    rates `up` (0 → 1) and `down`, which are indexed by half the codes of node and neighbour.

    Codes whose rates are within a factor of two share a `group`, and `bounds[group]` is the largest
    of those rates. Group 0 has rate zero. `peak[k]` is the largest rate in class k. A run has died
    out when no node is in an `active` state.
    """

    bits: int
    kinds: np.ndarray
    active: np.ndarray
    first: np.ndarray
    destinations: np.ndarray
    peak: np.ndarray
    rate: np.ndarray
    own: np.ndarray
    targets: np.ndarray
    partial: np.ndarray
    opposite: np.ndarray
    group: np.ndarray
    bounds: np.ndarray
    up: np.ndarray
    down: np.ndarray


class RateTables(NamedTuple):
    """A table for each period of a schedule. The period p lasts until `ends[p]`.

    The fields of `stacked` that hold rates have a first axis for the periods. Of its bounds, a
    period uses the first `group_counts[p]`.
    """

    stacked: RateTable
    group_counts: np.ndarray
    ends: np.ndarray


_BY_PERIOD = ("peak", "rate", "own", "partial", "group", "bounds", "up", "down")


def in_turn(tables: Iterable[RateTable], switches: Any = ()) -> RateTables:
    """The tables of the periods between these `switches`, as one."""
    stacked, counts = None, []
    for period, table in enumerate(tables):
        counts.append(table.bounds.size)
        table = table._replace(bounds=np.pad(table.bounds, (0, _MOST_GROUPS + 1 - counts[-1])))
        stacked = stacked or _room_for(table, len(switches) + 1)
        for name in _BY_PERIOD if period else ():
            getattr(stacked, name)[period] = getattr(table, name)
    assert stacked is not None
    return RateTables(stacked, np.array(counts), np.append(np.asarray(switches, float), np.inf))


def _room_for(first: RateTable, periods: int) -> RateTable:
    arrays = {name: getattr(first, name)[None] for name in _BY_PERIOD}
    if periods > 1:
        require_memory(
            periods * sum(array.nbytes for array in arrays.values()),
            f"A table of rates for each of {periods:,} periods",
            "Use a Schedule with fewer times.",
        )
        arrays = {name: np.repeat(array, periods, 0) for name, array in arrays.items()}
    return first._replace(**arrays)


@kernel
def during(tables: RateTables, period: int) -> RateTable:
    """The table of one period."""
    each = tables.stacked
    return RateTable(
        each.bits,
        each.kinds,
        each.active,
        each.first,
        each.destinations,
        each.peak[period],
        each.rate[period],
        each.own[period],
        each.targets,
        each.partial[period],
        each.opposite,
        each.group[period],
        each.bounds[period][: tables.group_counts[period]],
        each.up[period],
        each.down[period],
    )


@inlined
def pair_rate(table: RateTable, code: int, other: int) -> float:
    """With two states, what a neighbour in the opposite one adds, given the codes of both."""
    pair = table.down if code & 1 else table.up
    return pair[code >> 1 if len(pair) > 1 else 0, other >> 1 if pair.shape[1] > 1 else 0]


def bits_for(states: int) -> int:
    """How many bits hold a state."""
    return (states - 1).bit_length()


def tabulate(
    model: Model, scheme: Scheme, degrees: np.ndarray, groups: Any = None, when: str = ""
) -> RateTable:
    """The table of a concrete model, for classes of these degrees and, if it matters, `groups`."""
    states, kinds, bits = len(scheme.states), scheme.kind_count, bits_for(len(scheme.states))
    cells = cell_count(degrees, kinds).sum()
    require_memory(
        _BYTES_PER_ENTRY * cells * (2**bits + 1.5 * len(scheme.moves)),
        f"A table of rates for {degrees.size:,} degrees up to {degrees.max():,}",
        why_so_many(scheme, degrees.max()) + "Use a network with fewer or smaller degrees.",
    )
    group, counts = list_cells(degrees, kinds)
    k, q = degrees[group].astype(float), counts[1:].astype(float)
    rates = checked_rates(model, scheme, k, q, 0 if groups is None else groups[group], when)

    leaving = [[m for m, (old, _) in enumerate(scheme.moves) if old == s] for s in range(states)]
    targets = np.zeros((states, max(map(len, leaving))), np.int64)
    partial = np.zeros((len(group), 2**bits, targets.shape[1]))
    for state, moves in enumerate(leaving):
        targets[state, : len(moves)] = [scheme.moves[move][1] for move in moves]
        partial[:, state, : len(moves)] = rates.own[moves].T
    partial = partial.cumsum(2)
    own, rate = partial[..., -1].copy(), partial[..., -1].copy()
    for state, pair in enumerate(rates.pair):
        if pair is not None:
            rate[:, state] += counts[1 - state] * pair.max(axis=1).astype(np.float64)
            if pair.shape[1] == 1:
                own[:, state] = rate[:, state]

    starts = np.searchsorted(group, np.arange(len(degrees))) << bits
    classes = degrees if groups is None else np.arange(len(degrees))
    first, peak = np.zeros(classes[-1] + 1, np.int64), np.zeros(classes[-1] + 1)
    first[classes], peak[classes] = starts, np.maximum.reduceat(rate.ravel(), starts)
    return RateTable(
        bits,
        np.array(scheme.kinds, np.int64),
        np.ones(states, np.int64),
        first,
        destinations(counts) if kinds > 2 else np.empty((0, 0, 0), np.int32),
        peak,
        rate.ravel(),
        own.ravel(),
        targets,
        partial.reshape(rate.size, -1),
        counts[1::-1].T.ravel().astype(np.int32),
        *_groups(rate.ravel()),
        *map(_pair_table, (*rates.pair, None)[:2]),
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
