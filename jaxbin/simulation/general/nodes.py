"""The nodes of a run in the general loop: their states, their sums and their links."""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.configuration import ACTIVE, FLIPS, LINKS, STATES, WORK, state_of, toggle
from jaxbin.simulation.general.calendar import (
    Calendar,
    candidates,
    changes_until,
    occupy,
    phase_after,
)
from jaxbin.simulation.general.program import Program
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel

CHANGES, PRESENT, STALE, PERIOD, FAULT, IDLE = range(6)


class LinkRules(NamedTuple):
    """The rates and the contacts. The fields that it shares with `RateTables` mean the same."""

    program: Program
    calendar: Calendar
    ends: np.ndarray
    bits: int
    active: np.ndarray


class Nodes(NamedTuple):
    """`words` and `states` hold the same, and `tally` is that of a `Configuration`.

    A row of `sums` has what the program reads of a node. When that changes the node `is_stale`, and
    may be listed among the `stale`. `counters` has the changes of contacts that have been made, the
    size of all links that are present, the length of that list, the period of the schedule, one
    more than a node whose rate is not valid, and the changes made since any node could move.
    """

    words: np.ndarray
    states: np.ndarray
    sums: np.ndarray
    slots: np.ndarray
    is_stale: np.ndarray
    stale: np.ndarray
    tally: np.ndarray
    counters: np.ndarray


@kernel
def place_nodes(rules: LinkRules, graph: Graph, words: np.ndarray, reads_k: bool) -> Nodes:
    """The nodes at time 0, all stale. They update `words` in place."""
    program, calendar, size = rules.program, rules.calendar, graph.indptr.size - 1
    nodes = Nodes(
        words,
        np.empty(size, np.uint8),
        np.zeros((size, program.sum_count + reads_k)),
        graph.slots.copy() if calendar.openings.size else graph.slots,
        np.ones(size, np.bool_),
        np.empty(size + 1, np.uint32),
        np.zeros(STATES + len(program.places), np.int64),
        np.zeros(6, np.int64),
    )
    for node in range(size):
        state = state_of(words, node, rules.bits)
        nodes.states[node] = state
        nodes.tally[STATES + state] += 1
        nodes.tally[ACTIVE] += rules.active[state]
        if reads_k:
            nodes.sums[node, -1] = graph.strengths[node]
    first_is_read = program.places[0].max() >= 0
    for node in range(size):
        state = np.int64(nodes.states[node])
        if state or first_is_read:
            for place in range(graph.indptr[node], graph.indptr[node + 1]):
                slot = nodes.slots[place]
                nodes.tally[LINKS] += (nodes.states[slot.other] < state) * _size(
                    calendar, slot.weight
                )
                if slot.outward and program.places[state, slot.layer] >= 0:
                    nodes.sums[slot.other, program.places[state, slot.layer]] += slot.weight
    nodes.counters[PRESENT] = _lasting_size(calendar, graph)
    _switch_all(rules, nodes, 0.0, True)
    return nodes


@inlined
def move(rules: LinkRules, graph: Graph, nodes: Nodes, node: int, new: int, listed: bool) -> None:
    """Put a node in the state `new`, and tell those that read it."""
    old, places, listens = np.int64(nodes.states[node]), rules.program.places, rules.program.listens
    start, stop, links = np.uint64(graph.indptr[node]), np.uint64(graph.indptr[node + 1]), 0
    toggle(nodes.words, node, rules.bits, old ^ new)
    nodes.states[node] = new
    _mark(nodes, node, True, listed)
    for place in range(start, stop):
        slot = nodes.slots[place]
        other, weight = slot.other, slot.weight
        state = nodes.states[other]
        links += (np.int64(state == old) - np.int64(state == new)) * _size(rules.calendar, weight)
        before, after = places[np.uint64(old), slot.layer], places[np.uint64(new), slot.layer]
        if slot.outward and before != after:
            if before >= 0:
                nodes.sums[other, np.uint32(before)] -= weight
            if after >= 0:
                nodes.sums[other, np.uint32(after)] += weight
            _mark(nodes, other, listens[state], listed)
    if rules.calendar.openings.size and listens[np.uint64(new)]:
        recount(rules.program, graph, nodes, node)
    nodes.tally[np.uint64(STATES + old)] -= 1
    nodes.tally[np.uint64(STATES + new)] += 1
    nodes.tally[ACTIVE] += rules.active[np.uint64(new)] - rules.active[np.uint64(old)]
    nodes.tally[LINKS] += links
    nodes.tally[FLIPS] += 1
    nodes.tally[WORK] += np.int64(stop - start)


@inlined
def switch(rules: LinkRules, nodes: Nodes, contact: np.record, on: bool) -> None:
    """Begin a contact, or end it."""
    source, target, mutual = contact.source, contact.target, not rules.calendar.directed
    weight, layer = contact.weight * on, contact.layer
    occupy(nodes.slots[contact.source_slot], target, weight, layer, True, mutual)
    occupy(nodes.slots[contact.target_slot], source, weight, layer, mutual, True)
    size = contact.size if on else -contact.size
    first, second = np.uint64(nodes.states[source]), np.uint64(nodes.states[target])
    nodes.counters[PRESENT] += size
    nodes.tally[LINKS] += size * (first != second)
    # Most contacts change no rate, and one branch tells so.
    if (rules.program.hears[second] >> first | rules.program.hears[first] >> second) & np.uint64(1):
        _feel(rules.program, nodes, target, source, 2 * weight - contact.weight, layer)
        if mutual:
            _feel(rules.program, nodes, source, target, 2 * weight - contact.weight, layer)


@inlined
def change_contacts(rules: LinkRules, nodes: Nodes, last: float) -> float:
    """Make the changes up to the time `last`. If it stops before that, it returns the date.

    It stops where a node has become stale, or a period ends. All the changes of one date are made
    together, since rates need not be valid between them.
    """
    changes, counters, done = rules.calendar.changes, nodes.counters, nodes.counters[CHANGES]
    if done >= changes.size and rules.calendar.period == math.inf:
        return math.inf
    laps = 0 if done < changes.size else done // changes.size
    offset, date = laps * rules.calendar.period if laps else 0.0, math.inf
    first = place = done - laps * changes.size
    while offset + changes[np.uint64(place)].time <= last:
        change = changes[np.uint64(place)]
        switch(rules, nodes, change, change.starts)
        place += 1
        if place == changes.size or counters[STALE] * change.is_last:
            date = offset + change.time
            nodes.tally[WORK] += 1 + changes.size * (place == changes.size)
            break
    counters[CHANGES] += place - first
    return date


@inlined
def catch_up(rules: LinkRules, nodes: Nodes, time: float) -> None:
    """Bring the contacts up to this time: change by change, or in one jump if that is shorter."""
    calendar, done = rules.calendar, nodes.counters[CHANGES]
    nodes.counters[CHANGES] = due = changes_until(calendar, done, time)
    before, after = phase_after(calendar, done), phase_after(calendar, due)
    jump = 32 * calendar.longest.size
    for phase in (before, after):
        for octave in range(calendar.longest.size * (due - done > jump)):
            first, last = candidates(calendar, octave, phase)
            jump += last - first
    if due - done <= jump:
        for number in range(done, due):
            change = calendar.changes[number % calendar.changes.size]
            switch(rules, nodes, change, change.starts)
    else:
        for phase, on in ((before, False), (after, True)):
            _switch_all(rules, nodes, phase, on)


@inlined
def is_calm(program: Program, nodes: Nodes) -> bool:
    """Whether no contact could change any rate, until some state is entered that is now empty."""
    present, states = np.uint64(0), len(program.places)
    for state in range(states):
        present |= np.uint64(nodes.tally[STATES + state] > 0) << np.uint64(state)
    for state in range(states):
        count = nodes.tally[STATES + state]
        if count == nodes.states.size and program.calm_alone[state]:
            return True
        if count and (present & program.reads[state] or not program.calm_without[state]):
            return False
    return True


@inlined
def _switch_all(rules: LinkRules, nodes: Nodes, phase: float, on: bool) -> None:
    """Switch the contacts that are present at this time of the first period."""
    calendar = rules.calendar
    for octave in range(calendar.longest.size):
        first, last = candidates(calendar, octave, phase)
        for contact in range(first, last):
            if calendar.closings[contact] > phase:
                switch(rules, nodes, calendar.openings[contact], on)


@inlined
def _feel(program: Program, nodes: Nodes, node: int, other: int, weight: float, layer: int) -> None:
    """Add to the weight that a node has from another."""
    place = program.places[nodes.states[other], layer]
    keeps_k = nodes.sums.shape[1] > program.sum_count
    if keeps_k:
        nodes.sums[node, np.uint64(program.sum_count)] += weight
    nodes.sums[node, np.uint32(max(place, 0))] += weight * (place >= 0)
    _mark(nodes, node, program.listens[nodes.states[node]] & (keeps_k | (place >= 0)), True)


@inlined
def recount(program: Program, graph: Graph, nodes: Nodes, node: int) -> None:
    """Sum a node's links afresh. Contacts add only to the sums that its present rates read."""
    for place in range(nodes.sums.shape[1]):
        nodes.sums[node, place] = 0
    for entry in range(graph.indptr[node], graph.indptr[node + 1]):
        slot = nodes.slots[entry]
        if slot.inward:
            _feel(program, nodes, node, slot.other, slot.weight, slot.layer)


@inlined
def _mark(nodes: Nodes, node: int, changed: bool, listed: bool) -> None:
    """Note that a node's rates may have `changed`. It has no branch to mispredict."""
    if listed:
        nodes.stale[np.uint64(nodes.counters[STALE])] = node
        nodes.counters[STALE] += changed & ~nodes.is_stale[node]
    nodes.is_stale[node] |= changed


@inlined
def _size(calendar: Calendar, weight: float) -> np.int64:
    """What a link counts towards the active links: a whole number, and never 0."""
    return np.int64(np.ceil(abs(weight) * calendar.scale))


@inlined
def _lasting_size(calendar: Calendar, graph: Graph) -> int:
    total = 0
    for slot in graph.slots:
        total += _size(calendar, slot.weight)
    return total // 2
