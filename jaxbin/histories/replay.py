"""Replay logged moves, and list the terms of their log-likelihood.

    log L = Σ over moves of log(rate just before) − Σ over nodes of ∫ (total rate) dt

A node's rates change only when it or a neighbour moves, a contact starts or ends, or a schedule
switches. So log L is a sum of *terms*, each a function of the parameters times an *amount* that
does not depend on them. Equal terms are merged, and with whole counts few are left:

- an exposure, −(total rate) in some neighbourhood, whose amount is the time spent there;
- a move, log(rate) in some neighbourhood, whose amount is how often it was made;
- a stay of some length in a state that has a `Duration`;
- a start, the log of the chance of a state at time 0.

Up to a later time t, each change adds a·t + b to the amount of a term. That makes log L at many
times a linear map of the terms' values, and one replay can apply either it or its transpose.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.configuration import state_of
from jaxbin.simulation.events import Logs
from jaxbin.simulation.general.calendar import Calendar, date_of, occupy
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.runs import interrupted

# The kinds of term. Exposures and moves in period p of the schedules are of the kind RATES + p.
START, STAY, RATES = range(3)
STATE_BITS, KIND_BITS = 6, 20
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Reading(NamedTuple):
    """What a replay needs to know of a model. None of it depends on the values of parameters.

    `places` are those of `LinkSums`. A state `listens` if a rate out of it reads the links. `timed`
    says, by old and new state, which moves have a duration; its diagonal, which states have any.
    Only the rates out of a state that is `by_group` can differ among any `groups`.
    Moves with one time stamp are made `together`, or else in the order of the log.
    """

    bits: int
    places: np.ndarray
    listens: np.ndarray
    timed: np.ndarray
    reads_k: bool
    groups: np.ndarray
    by_group: np.ndarray
    switches: np.ndarray
    with_starts: bool
    together: bool


class TermTable(NamedTuple):
    """The first `used[0]` rows are the terms so far. A count beyond the room means it is full.

    A label packs the group, the kind, the state and the new state, which is the same if there is no
    move. `read` has a node's sums and then k; or, for a stay, its length first. `places` is a hash
    table of rows, counted from 1.
    """

    labels: np.ndarray
    read: np.ndarray
    amounts: np.ndarray
    places: np.ndarray
    used: np.ndarray


def empty_table(room: int, width: int) -> TermTable:
    """A table for so many terms, a power of 2."""
    rows = np.zeros(room, np.int64), np.zeros((room, width)), np.zeros(room)
    return TermTable(*rows, np.zeros(2 * room, np.uint32), np.zeros(1, np.int64))


class Ledgers(NamedTuple):
    """`entries[run, j]` has two numbers for the changes that the time `ts[j]` is the first to see.

    In the transpose they are given, and turn a and b into amounts. `forward`, the table holds the
    terms' values in place of amounts, and the entries gain a and b times those.

    A run is followed until its `ends`. If `of_moves` has room, it gets the term of each move.
    """

    ts: np.ndarray
    ends: np.ndarray
    entries: np.ndarray
    forward: bool
    of_moves: np.ndarray


class _Walk(NamedTuple):
    """All that one run works with. Two more rows of `sums` hold zeros, and the length of a stay."""

    reading: Reading
    graph: Graph
    slots: np.ndarray
    table: TermTable
    entries: np.ndarray
    forward: bool
    states: np.ndarray
    sums: np.ndarray
    exposures: np.ndarray
    entered: np.ndarray
    entered_at: np.ndarray
    is_stale: np.ndarray
    stale: np.ndarray
    counters: np.ndarray


_STALE, _PERIOD, _SAMPLE = range(3)


@kernel
def replay(
    reading: Reading,
    graph: Graph,
    calendar: Calendar,
    logs: Logs,
    ledgers: Ledgers,
    table: TermTable,
    first: int,
    last: int,
    signal: np.ndarray,
) -> None:
    """Follow the runs from `first` to `last` − 1. It stops early if the table is full."""
    size = graph.indptr.size - 1
    slots = graph.slots.copy() if calendar.openings.size else graph.slots
    states, is_stale = np.empty(size, np.uint8), np.zeros(size, np.bool_)
    sums, entered = np.empty((size + 2, table.read.shape[1])), np.empty(size)
    exposures, entered_at = np.empty(size, np.uint32), np.empty(size, np.uint32)
    stale, counters = np.empty(size + 1, np.uint32), np.zeros(3, np.int64)
    olds = np.empty(logs.counts[first:last].max(), np.uint8)
    for run in range(first, last):
        for slot in range(slots.size if calendar.openings.size else 0):
            slots[slot] = graph.slots[slot]
        walk = _Walk(
            *(reading, graph, slots, table, ledgers.entries[run], ledgers.forward, states, sums),
            *(exposures, entered, entered_at, is_stale, stale, counters),
        )
        _begin(walk, calendar, logs.initial[run])
        _follow(walk, calendar, logs, ledgers, run, olds, signal)
        if _is_full(table) or interrupted(signal):
            return


@inlined
def _begin(walk: _Walk, calendar: Calendar, words: np.ndarray) -> None:
    reading, graph, sums, size = walk.reading, walk.graph, walk.sums, walk.states.size
    walk.counters[_STALE] = walk.counters[_PERIOD] = walk.counters[_SAMPLE] = 0
    for node in range(size + 2):
        for place in range(sums.shape[1]):
            sums[node, place] = 0
    for node in range(size):
        walk.states[node] = state = state_of(words, node, reading.bits)
        walk.entered[node], walk.entered_at[node], walk.is_stale[node] = 0, 0, False
        if reading.reads_k:
            degree = graph.indptr[node + 1] - graph.indptr[node]
            sums[node, -1] = graph.strengths[node] if graph.strengths.size else degree
        if reading.with_starts:
            _add(walk, _find(walk, START, node, state, state, size), 0, 0.0, 1.0)
    for node in range(size):
        _tell_neighbours(walk, node, -1, np.int64(walk.states[node]))
    for contact in calendar.openings:
        if contact.time == 0:
            _switch(walk, calendar, contact, True)
    for node in range(size):
        walk.exposures[node], walk.is_stale[node] = _exposure(walk, node), False
        _add(walk, walk.exposures[node], 0, 1.0, 0.0)
    walk.counters[_STALE] = 0


@inlined
def _follow(
    walk: _Walk,
    calendar: Calendar,
    logs: Logs,
    ledgers: Ledgers,
    run: int,
    olds: np.ndarray,
    signal: np.ndarray,
) -> None:
    """A move comes before a change of contacts, or a switch, that has the same time."""
    reading, counters, end = walk.reading, walk.counters, ledgers.ends[run]
    row, stop, change = logs.starts[run], logs.starts[run + 1], 0
    date, switches = date_of(calendar, 0), reading.switches
    while not (_is_full(walk.table) or interrupted(signal)):
        moved = logs.times[row] if row < stop else math.inf
        switch = switches[counters[_PERIOD]] if counters[_PERIOD] < switches.size else math.inf
        time = min(moved, date, switch)
        if time > end:
            break
        while ledgers.ts[counters[_SAMPLE]] < time:
            counters[_SAMPLE] += 1
        if moved == time:
            first = row
            while row == first or (reading.together and row < stop and logs.times[row] == time):
                node, new = int(logs.nodes[row]), int(logs.new[row])
                olds[row - first], term = walk.states[node], _move(walk, node, new, time)
                if ledgers.of_moves.size:
                    ledgers.of_moves[row] = term
                row += 1
            for each in range(first, row):
                node, new = int(logs.nodes[each]), int(logs.new[each])
                _tell_neighbours(walk, node, np.int64(olds[each - first]), new)
        elif date == time:
            while date == time:
                contact = calendar.changes[change % calendar.changes.size]
                _switch(walk, calendar, contact, contact.starts)
                change += 1
                date = date_of(calendar, change)
        else:
            counters[_PERIOD] += 1
            for node in range(walk.states.size):
                _mark(walk, node, True)
        _refresh(walk, time)
    for node in range(walk.states.size):
        state = np.int64(walk.states[node])
        if reading.timed[state, state] and walk.entered[node] < end:
            _end_stay(walk, node, state, end - walk.entered[node])


@inlined
def _move(walk: _Walk, node: int, new: int, time: float) -> int:
    """Make a move, of which the neighbours do not hear yet. Returns its term."""
    reading, old, sample = walk.reading, np.int64(walk.states[node]), walk.counters[_SAMPLE]
    term, length = 0, time - walk.entered[node]
    if reading.timed[old, new] and not reading.together:
        length = max(length, 1e-16 * time, 1e-300)  # the stamps may be too coarse to show it
    if reading.timed[old, new] or (reading.timed[old, old] and length > 0):
        term = _end_stay(walk, node, new, length)
    if not reading.timed[old, new]:
        term = _find(walk, RATES + walk.counters[_PERIOD], node, old, new, _row(walk, node))
        _add(walk, term, sample, 0.0, 1.0)
    walk.states[node], walk.entered[node], walk.entered_at[node] = new, time, sample
    _mark(walk, node, True)
    return term


@inlined
def _end_stay(walk: _Walk, node: int, new: int, length: float) -> int:
    """A stay counts from its start, when its length was drawn."""
    row = walk.states.size + 1
    walk.sums[row, 0] = length
    term = _find(walk, STAY, node, np.int64(walk.states[node]), new, row)
    _add(walk, term, walk.entered_at[node], 0.0, 1.0)
    return term


@inlined
def _tell_neighbours(walk: _Walk, node: int, old: int, new: int) -> None:
    """Move a node's weight from the sums of its `old` state, which may be none, to the `new`."""
    graph, places = walk.graph, walk.reading.places
    start, stop = np.uint64(graph.indptr[node]), np.uint64(graph.indptr[node + 1])
    if not walk.slots.size:
        before, after = places[old, 0] if old >= 0 else -1, places[new, 0]
        for place in range(start, stop if before != after else start):
            _shift(walk, graph.indices[place], before, after, 1.0)
        return
    for place in range(start, stop):
        slot = walk.slots[place]
        before, after = places[old, slot.layer] if old >= 0 else -1, places[new, slot.layer]
        if slot.outward and before != after:
            _shift(walk, slot.other, before, after, slot.weight)


@inlined
def _shift(walk: _Walk, node: int, before: int, after: int, weight: float) -> None:
    if before >= 0:
        walk.sums[node, np.uint64(before)] -= weight
    if after >= 0:
        walk.sums[node, np.uint64(after)] += weight
    _mark(walk, node, walk.reading.listens[walk.states[node]])


@inlined
def _switch(walk: _Walk, calendar: Calendar, contact: np.record, on: bool) -> None:
    """Begin a contact, or end it."""
    source, target, mutual = contact.source, contact.target, not calendar.directed
    weight, layer = contact.weight if on else -contact.weight, contact.layer
    occupy(walk.slots[contact.source_slot], target, weight, layer, on, on and mutual)
    occupy(walk.slots[contact.target_slot], source, weight, layer, on and mutual, on)
    for direction in range(1 + mutual):
        node, other = (source, target) if direction else (target, source)
        place = walk.reading.places[walk.states[other], layer]
        walk.sums[node, -1] += weight * walk.reading.reads_k
        if place >= 0 or walk.reading.reads_k:
            _shift(walk, node, -1, place, weight)


@inlined
def _mark(walk: _Walk, node: int, changed: bool) -> None:
    """Note that a node's rates may have `changed`. It has no branch to mispredict."""
    walk.stale[np.uint64(walk.counters[_STALE])] = node
    walk.counters[_STALE] += changed & ~walk.is_stale[node]
    walk.is_stale[node] |= changed


@inlined
def _refresh(walk: _Walk, time: float) -> None:
    """From this time on, the stale nodes spend their time in other exposures."""
    sample = walk.counters[_SAMPLE]
    for entry in range(np.uint64(walk.counters[_STALE])):
        node = walk.stale[entry]
        _add(walk, walk.exposures[node], sample, -1.0, time)
        walk.exposures[node], walk.is_stale[node] = _exposure(walk, node), False
        _add(walk, walk.exposures[node], sample, 1.0, -time)
    walk.counters[_STALE] = 0


@inlined
def _exposure(walk: _Walk, node: int) -> int:
    state = np.int64(walk.states[node])
    return _find(walk, RATES + walk.counters[_PERIOD], node, state, state, _row(walk, node))


@inlined
def _row(walk: _Walk, node: int) -> int:
    """The row of `sums` that a node's rates read."""
    return np.int64(node) if walk.reading.listens[walk.states[node]] else walk.states.size  # type: ignore[return-value]


@inlined
def _add(walk: _Walk, term: int, sample: int, a: float, b: float) -> None:
    """The term gains a·t + b, up to each time t from this sample on."""
    amounts, entries, row, at = walk.table.amounts, walk.entries, np.uint64(term), np.uint64(sample)
    if walk.forward:
        entries[at, 0] += a * amounts[row]
        entries[at, 1] += b * amounts[row]
    else:
        amounts[row] += a * entries[at, 0] + b * entries[at, 1]


@inlined
def _find(walk: _Walk, kind: int, node: int, state: int, new: int, row: int) -> int:
    """The term that reads this row of `sums`. It is added to the table if it is new."""
    table, sums, groups, at = walk.table, walk.sums, walk.reading.groups, np.uint64(row)
    has_group = groups.size and (kind < RATES or walk.reading.by_group[state])
    label = (groups[node] if has_group else 0) << KIND_BITS | kind
    label = (label << STATE_BITS | state) << STATE_BITS | new
    width, code = np.uint64(sums.shape[1]), np.uint64(label) * _MIXER
    for column in range(width):
        code ^= np.float64(sums[at, column]).view(np.uint64)
        code = (code ^ code >> np.uint64(32)) * _MIXER
    mask = np.uint64(table.places.size - 1)
    place = code >> np.uint64(32) & mask
    while table.places[place]:
        term = np.uint64(table.places[place]) - np.uint64(1)
        is_same = table.labels[term] == label
        for column in range(width):
            is_same &= table.read[term, column] == sums[at, column]
        if is_same:
            return np.int64(term)  # type: ignore[return-value]
        place = (place + np.uint64(1)) & mask
    count = table.used[0]
    table.used[0] += 1
    if _is_full(table):
        return 0
    table.places[place], table.labels[count] = count + 1, label
    for column in range(width):
        table.read[count, column] = sums[at, column]
    return count


@inlined
def _is_full(table: TermTable) -> bool:
    return table.used[0] > table.labels.size
