"""What both event loops write down, and how they divide a run into epochs."""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.census import Census, count
from jaxbin.simulation.clock import Clock, timestamp
from jaxbin.simulation.configuration import ACTIVE, FLIPS, LINKS, RESTARTS, STATES, WORK
from jaxbin.simulation.flows import MoveCounts
from jaxbin.simulation.jit import inlined

_SHORTEST_EPOCH = 2048
_EPOCH_PER_NODE = 4
# A longer past has less bias from its finite size, but is slower to forget the start.
_TURNOVERS = 2
_ALL_MOVES = 2**63 - 1


class Log(NamedTuple):
    """The time, node and new state of each move, and whether a timer made it, if there is room.

    `moves[0]` counts them either way, and `latest` has the clock of the last.
    """

    moves: np.ndarray
    latest: np.ndarray
    times: np.ndarray = np.empty(0)
    nodes: np.ndarray = np.empty(0, np.uint32)
    new: np.ndarray = np.empty(0, np.int8)
    by_timer: np.ndarray = np.empty(0, bool)


class Record(NamedTuple):
    """Where to write the share of each state, and of active links, at the times `ts`.

    If `past` has rows, they are refreshed in turn with the current states, twice in the course of
    `ts`, and a run that dies out goes on from one of them.

    The last time may be inf. A run gives up on it once it has spent the work `patience` there.
    """

    ts: np.ndarray
    shares: np.ndarray
    active_links: np.ndarray
    past: np.ndarray
    census: Census
    log: Log
    patience: int = 0
    flows: MoveCounts = MoveCounts()


class Outcome(NamedTuple):
    """A run is `frozen` if its clock ran to infinity, since no node had a rate.

    `end_time` is that of its last move if it is at rest, and otherwise inf; or NaN if it gave up.
    """

    work: int
    restarts: int
    frozen: bool
    end_time: float


@inlined
def take_sample(
    record: Record,
    sample: int,
    words: np.ndarray,
    bits: int,
    tally: np.ndarray,
    size: int,
    active_links: float,
) -> None:
    """Record the present as one sample."""
    for state in range(record.shares.shape[1]):
        record.shares[sample, state] = tally[STATES + state] / size
    record.active_links[sample] = active_links
    count(record.census, words, bits, sample, record.ts.size)
    rows = len(record.past)
    if rows:
        stride = max(record.ts.size // (_TURNOVERS * rows), 1)
        for word in range(words.size * (sample % stride == 0)):
            record.past[sample // stride % rows, word] = words[word]


@inlined
def moves_to_log(record: Record) -> int:
    """How many moves of a run `log_move` must see. One test then serves the log and the flows."""
    return _ALL_MOVES if record.flows.numbers.size else record.log.times.size


@inlined
def log_move(
    record: Record,
    row: int,
    sample: int,
    node: int,
    old: int,
    new: int,
    time: float,
    by_timer: bool,
) -> None:
    """Write down the move that is about to be made. `sample` is the first that will see it."""
    log, counts, groups = record.log, record.flows, record.census.groups
    if row < log.times.size:
        log.times[row], log.nodes[row], log.new[row], log.by_timer[row] = time, node, new, by_timer
    if counts.numbers.size:
        move = counts.numbers[old, new]
        counts.by_run[sample, move] += 1
        if groups.size:
            counts.by_group[sample, groups[node], move] += 1


@inlined
def outcome_of(log: Log, tally: np.ndarray, clock: Clock, at_rest: bool, gave_up: bool) -> Outcome:
    """How a run has ended."""
    last = timestamp(Clock(log.latest[0], log.latest[1]), math.inf) if tally[FLIPS] else 0.0
    end_time = math.nan if gave_up else last if at_rest else math.inf
    return Outcome(tally[WORK], tally[RESTARTS], clock.rounded == math.inf, end_time)


@inlined
def share_of_run(record: Record, time: float) -> float:
    """How much of the run so much time is, for the progress bar."""
    return time / record.ts[-1] if time else 0.0


@inlined
def may_be_over(tally: np.ndarray) -> bool:
    """Whether all linked nodes are alike, or none is active."""
    return tally[LINKS] == 0 or tally[ACTIVE] == 0


@inlined
def end_of_epoch(tally: np.ndarray, size: int) -> int:
    """Epochs are long enough to pay for sorting all nodes by their rates. The first is a trial."""
    return tally[WORK] + max(_SHORTEST_EPOCH, _EPOCH_PER_NODE * size if tally[WORK] else 0)
