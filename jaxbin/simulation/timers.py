"""The moves that are due when durations run out. Both event loops keep them here.

A node that enters a state draws a time for each move out of it that has a duration. Its *timer* is
set to the earliest, and any other move of the node cancels it. The timers are in a heap.

These moves read no neighbour, so the order of those that are due together changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.clock import Clock, later, until
from jaxbin.simulation.configuration import state_of
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import called, inlined, prefetch
from jaxbin.simulation.laws import Laws, draw
from jaxbin.simulation.rng import uniform

_CHILDREN = 4
_UNSET = 2**32 - 1
_LONGEST_WAIT = 1e300
# The end of a wait is rounded to one float if that changes the wait by less than this share. So
# fixed times add up as they do in Python, and meet the times that a user asks for.
_NEGLIGIBLE = 1e-12


class Timers(NamedTuple):
    """Place p < `length[0]` of the heap has the timer of `nodes[p]`, whose clock is at `dues[2p:]`.

    Node i has the place `places[i]`, if any, and will go to the state `targets[i]`. If `drawn` has
    rows, `drawn[i, m]` is when the last time that node i drew for move m of the `laws` runs out.
    """

    laws: Laws
    length: np.ndarray
    dues: np.ndarray
    nodes: np.ndarray
    places: np.ndarray
    targets: np.ndarray
    drawn: np.ndarray


def new_timers(laws: Laws, size: int, keeps_draws: bool = False) -> Timers:
    """Room for the timers of `size` nodes, which serves one run after another."""
    room = size if laws.targets.size else 0
    return Timers(
        laws=laws,
        length=np.zeros(1, np.int64),
        dues=np.empty(2 * room),
        nodes=np.empty(room, np.uint32),
        places=np.empty(room, np.uint32),
        targets=np.empty(room, np.uint8),
        drawn=np.zeros((room * keeps_draws, laws.targets.size)),
    )


@inlined
def has_timers(timers: Timers) -> bool:
    """Whether any move has a duration."""
    return timers.nodes.size > 0


@called
def start_timers(
    timers: Timers, words: np.ndarray, bits: int, left: np.ndarray, run: int, rng: np.ndarray
) -> None:
    """Set all timers at time 0. If `left` has rows, a time in it that is not NaN is not drawn."""
    timers.length[0] = 0
    for node in range(timers.nodes.size):
        timers.places[node] = _UNSET
        for move in range(timers.drawn.shape[1] if len(left) else 0):
            timers.drawn[node, move] = left[run % len(left), node, move]
        set_timer(timers, node, state_of(words, node, bits), Clock(0.0, 0.0), rng, len(left) > 0)


@inlined
def is_due(timers: Timers, clock: Clock, wait: float, stop: float) -> bool:
    """Whether a timer runs out within this `wait`, and before the time `stop`."""
    if not has_timers(timers) or timers.length[0] == 0:
        return False
    due = next_due(timers)
    return until(clock, due.rounded) + due.remainder <= wait and until(due, stop) > 0


@inlined
def next_due(timers: Timers) -> Clock:
    """When the first timer runs out."""
    return _due_at(timers, 0)


@inlined
def next_move(timers: Timers) -> tuple[np.uint32, np.int64]:
    """The node of the first timer, and its new state."""
    return timers.nodes[0], np.int64(timers.targets[timers.nodes[0]])


@inlined
def look_ahead(timers: Timers, graph: Graph) -> np.uint64:
    """The node of the second timer, if any is set. It starts to find the links of later ones."""
    second = _earliest_child(timers, 0)
    for child in range(1, _CHILDREN + 1):
        place = min(_CHILDREN * second + child, timers.length[0] - 1)
        prefetch(graph.indptr, timers.nodes[place])
    return np.uint64(timers.nodes[second])


@inlined
def set_timer(
    timers: Timers, node: int, state: int, clock: Clock, rng: np.ndarray, resumed: bool
) -> None:
    """Replace the timer of a node that enters this state. Moves that tie have equal chances."""
    laws, shortest, ties = timers.laws, math.inf, 0
    for move in range(laws.first[state], laws.first[state + 1]):
        wait = timers.drawn[node, move] if resumed else math.nan
        if math.isnan(wait):
            wait = min(draw(laws, move, node, rng), _LONGEST_WAIT)
        if len(timers.drawn):
            timers.drawn[node, move] = later(clock, wait).rounded
        if wait <= shortest:
            shortest, ties = wait, ties + 1 if wait == shortest else 1
            if ties == 1 or ties * uniform(rng) < 1:
                timers.targets[node] = laws.targets[move]
    place = np.int64(timers.places[node])
    if not ties and place == _UNSET:
        return
    if ties:
        due = later(clock, shortest)
        if abs(due.remainder) < _NEGLIGIBLE * shortest:
            due = Clock(due.rounded, 0.0)
        if place == _UNSET:
            place = timers.length[0]
            timers.length[0] += 1
    else:  # the last timer of the heap takes its place
        timers.places[node] = _UNSET
        timers.length[0] = last = timers.length[0] - 1
        if place == last:
            return
        node, due = int(timers.nodes[last]), _due_at(timers, last)
    _sift(timers, place, node, due)


@inlined
def _sift(timers: Timers, place: int, node: int, due: Clock) -> None:
    """Put a timer into the heap, in which this place is free."""
    while place > 0 and _precedes(due, _due_at(timers, (place - 1) // _CHILDREN)):
        place = _fill_from(timers, place, (place - 1) // _CHILDREN)
    while _CHILDREN * place + 1 < timers.length[0]:
        grandchild = _CHILDREN * (_CHILDREN * place + 1) + 1
        for child in range(_CHILDREN):
            prefetch(timers.dues, 2 * (grandchild + _CHILDREN * child + 1))
        earliest = _earliest_child(timers, place)
        if not _precedes(_due_at(timers, earliest), due):
            break
        place = _fill_from(timers, place, earliest)
    _put(timers, place, node, due)


@inlined
def _earliest_child(timers: Timers, place: int) -> int:
    """Among the four, of which the last may stand for missing ones.

    All pairs are compared, so that no comparison waits for another, and none is a branch.
    """
    first, last = _CHILDREN * place + 1, timers.length[0] - 1
    a, b = _due_at(timers, min(first, last)), _due_at(timers, min(first + 1, last))
    c, d = _due_at(timers, min(first + 2, last)), _due_at(timers, min(first + 3, last))
    is_b = _precedes(b, a) & ~_precedes(c, b) & ~_precedes(d, b)
    is_c = _precedes(c, a) & _precedes(c, b) & ~_precedes(d, c)
    is_d = _precedes(d, a) & _precedes(d, b) & _precedes(d, c)
    return min(first + is_b + 2 * is_c + 3 * is_d, last)


@inlined
def _fill_from(timers: Timers, free: int, place: int) -> int:
    """Move the timer at a place to the free one. Returns the place that is free now."""
    _put(timers, free, np.int64(timers.nodes[np.uint64(place)]), _due_at(timers, place))
    return place


@inlined
def _put(timers: Timers, place: int, node: int, due: Clock) -> None:
    timers.dues[np.uint64(2 * place)], timers.dues[np.uint64(2 * place + 1)] = due
    timers.nodes[np.uint64(place)], timers.places[np.uint64(node)] = node, place


@inlined
def _due_at(timers: Timers, place: int) -> Clock:
    return Clock(timers.dues[np.uint64(2 * place)], timers.dues[np.uint64(2 * place + 1)])


@inlined
def _precedes(one: Clock, other: Clock) -> np.bool_:
    return np.less(one.rounded - other.rounded, other.remainder - one.remainder)
