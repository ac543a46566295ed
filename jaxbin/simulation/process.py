"""The event loop on tables of whole counts: the fast path of the exact process.

Attempts to flip arrive at a rate that bounds the true one, and are accepted with the ratio. There
are two ways to choose the node. *Thinning* takes any node, against one bound for all: it keeps no
lists, and is the faster while a fair share of attempts succeed. *Composition–rejection* first
takes a group of nodes with like rates, so that half or more succeed. The loop works in epochs, and
picks the way for each from the share that thinning did or would achieve in the last one. Both are
exact, so the choice changes the speed only.

Waiting times have no memory. So where a schedule switches, the attempt that was due after that time
is dropped, and the loop goes on from the switch with the next table of rates.

Moves with a duration have the rate 0 in the table. Their timers compete with the next attempt, and
if one runs out first, that attempt is dropped too. Only composition–rejection looks at the timers.

An epoch counts the time since it began, so the choice of the next way needs no difference of times.
"""

import math

import numpy as np

from jaxbin.simulation.clock import Clock, is_past, later, timestamp, until
from jaxbin.simulation.configuration import (
    ACTIVE,
    FLIPS,
    LINKS,
    RESTARTS,
    WORK,
    Configuration,
    configure,
    flip,
    regroup,
    state_of,
)
from jaxbin.simulation.graphs import Graph, class_of
from jaxbin.simulation.jit import called, inlined, kernel, prefetch
from jaxbin.simulation.record import (
    Outcome,
    Record,
    end_of_epoch,
    log_move,
    may_be_over,
    moves_to_log,
    outcome_of,
    share_of_run,
    take_sample,
)
from jaxbin.simulation.rng import below, exponential, uniform
from jaxbin.simulation.runs import interrupted, report
from jaxbin.simulation.table import RateTable, RateTables, during, pair_rate
from jaxbin.simulation.timers import Timers, has_timers, is_due, next_due, next_move, set_timer

# Work is counted in attempts of thinning and visits to neighbours, which cost about the same.
_GROUPED_ATTEMPT = 8


@kernel
def run_on_tables(
    tables: RateTables,
    graph: Graph,
    words: np.ndarray,
    timers: Timers,
    record: Record,
    rng: np.ndarray,
    signal: np.ndarray,
) -> Outcome:
    """Advance the states in `words`, and their `timers`, from time 0 to the last of the record.

    No move depends on `record.ts`. A sample sees the moves at its own time.
    """
    period, table = 0, during(tables, 0)
    nodes = configure(table, graph, words, tables.group_counts.max())
    size, tally = nodes.codes.size, nodes.tally
    bound = _largest_rate(table, graph)
    clock, sample, done = Clock(0.0, 0.0), 0, 0.0
    most_work, gave_up = record.patience, False
    grouped, listed = bound == 0 or may_be_over(nodes.tally) or has_timers(timers), False
    while sample < record.ts.size and not interrupted(signal):
        flips, stop = tally[FLIPS], tables.ends[period]
        if grouped:
            if not listed:
                regroup(table, nodes)
            clock, elapsed, sample = _grouped_epoch(
                table, graph, nodes, timers, record, rng, clock, stop, sample
            )
        else:
            clock, elapsed, sample = _thinned_epoch(
                table, graph, nodes, record, rng, clock, stop, sample, bound
            )
        record.log.moves[0] = tally[FLIPS]
        if clock.rounded == math.inf:
            break
        if sample < record.ts.size:
            report(signal, share_of_run(record, elapsed))
            done = share_of_run(record, clock.rounded)
            if record.ts[sample] < math.inf:
                most_work = tally[WORK] + record.patience
            elif tally[WORK] > most_work:
                gave_up = True
                break
            # The bound on pair rates may stay above 0 when every one of them is 0.
            is_idle = tally[FLIPS] == flips and stop == record.ts[-1] == math.inf
            if is_idle and _is_at_rest(table, graph, nodes, timers):
                break
        attempts_per_flip = elapsed * size * bound / max(tally[FLIPS] - flips, 1)
        # Thinning cannot tell that nothing can happen, but the groups by rate can. So use them
        # where the run may be over.
        grouped, listed = (
            attempts_per_flip > _break_even(graph)
            or may_be_over(nodes.tally)
            or has_timers(timers),
            grouped,
        )
        if until(clock, stop) <= 0:
            period += 1
            table = during(tables, period)
            bound = _largest_rate(table, graph)
            grouped, listed = grouped or bound == 0, False
    _write(table, graph, nodes, record, sample, Clock(math.inf, 0.0))
    report(signal, 1 - done)
    at_rest = clock.rounded == math.inf or _is_at_rest(table, graph, nodes, timers)
    return outcome_of(record.log, tally, clock, at_rest, gave_up)


@inlined
def _thinned_epoch(
    table: RateTable,
    graph: Graph,
    nodes: Configuration,
    record: Record,
    rng: np.ndarray,
    clock: Clock,
    stop: float,
    sample: int,
    bound: float,
) -> tuple[Clock, float, int]:
    """Returns the clock, the time that has passed, and the next sample.

    All waits have one scale, so a plain sum from the start of the epoch keeps their digits.
    """
    size, end, elapsed, left = (
        nodes.codes.size,
        end_of_epoch(nodes.tally, nodes.codes.size),
        0.0,
        until(clock, stop),
    )
    wait, due = 1 / (size * bound), min(until(clock, record.ts[sample]), left)
    # Nodes are drawn two attempts ahead, so that their links are in the cache when they are due.
    second, third = np.uint32(below(rng, size)), np.uint32(below(rng, size))
    moved, logged = -1.0, moves_to_log(record)
    while nodes.tally[WORK] < end:
        nodes.tally[WORK] += 1
        elapsed += wait * exponential(rng)
        if elapsed >= due:
            if elapsed >= left:
                break
            sample = _write(table, graph, nodes, record, sample, later(clock, elapsed))
            if sample == record.ts.size:
                break
            due = min(until(clock, record.ts[sample]), left)
        node, second, third = second, third, np.uint32(below(rng, size))
        prefetch(nodes.codes, third)
        prefetch(graph.indptr, third)
        prefetch(graph.indices, graph.indptr[second])
        level = bound * uniform(rng)
        if _succeeds(table, graph, nodes, node, level, rng):
            new = _target(table, nodes, node, level)
            moved = elapsed
            if nodes.tally[FLIPS] < logged:
                old, time = _state(table, nodes, node), timestamp(later(clock, elapsed), stop)
                log_move(record, nodes.tally[FLIPS], sample, node, old, new, time, False)
            flip(table, graph, nodes, node, new, False)
            if len(record.past) and may_be_over(nodes.tally):
                break
    if moved >= 0:
        record.log.latest[0], record.log.latest[1] = later(clock, moved)
    if elapsed >= left:
        return Clock(stop, 0.0), left, sample
    return later(clock, elapsed), elapsed, sample


@inlined
def _grouped_epoch(
    table: RateTable,
    graph: Graph,
    nodes: Configuration,
    timers: Timers,
    record: Record,
    rng: np.ndarray,
    clock: Clock,
    stop: float,
    sample: int,
) -> tuple[Clock, float, int]:
    """As `_thinned_epoch`. A burst may follow a long wait, so each wait goes onto the clock."""
    end, elapsed, logged = end_of_epoch(nodes.tally, nodes.codes.size), 0.0, moves_to_log(record)
    while nodes.tally[WORK] < end:
        nodes.tally[WORK] += _GROUPED_ATTEMPT
        total = _total_rate(table, nodes)
        if len(record.past) and (nodes.tally[ACTIVE] == 0 or total == nodes.tally[LINKS] == 0):
            _restore(table, graph, nodes, record.past[below(rng, len(record.past))])
            total = _total_rate(table, nodes)
        wait, left = exponential(rng) / total if total else math.inf, until(clock, stop)
        by_timer = is_due(timers, clock, wait, stop)
        if by_timer:
            clock, elapsed = next_due(timers), elapsed + until(clock, next_due(timers).rounded)
        elif wait >= left:
            return Clock(stop, 0.0), elapsed + left, sample
        else:
            clock, elapsed = later(clock, wait), elapsed + wait
        if is_past(clock, record.ts[sample]):
            sample = _write(table, graph, nodes, record, sample, clock)
            if sample == record.ts.size:
                break
        if by_timer:
            node, new = next_move(timers)
        else:
            group = _group_at(table, nodes, total * uniform(rng))
            node = nodes.members[group, below(rng, nodes.sizes[group])]
            prefetch(nodes.codes, node)
            prefetch(nodes.places, node)
            prefetch(graph.indices, graph.indptr[node])
            level = table.bounds[group] * uniform(rng)
            if not _succeeds(table, graph, nodes, node, level, rng):
                continue
            new = np.int64(_target(table, nodes, node, level))
        record.log.latest[0], record.log.latest[1] = clock
        if nodes.tally[FLIPS] < logged:
            old, time = _state(table, nodes, node), timestamp(clock, stop)
            log_move(record, nodes.tally[FLIPS], sample, node, old, new, time, by_timer)
        if has_timers(timers):
            set_timer(timers, np.int64(node), new, clock, rng, False)
        flip(table, graph, nodes, node, new, True)
    return clock, elapsed, sample


@called
def _is_at_rest(table: RateTable, graph: Graph, nodes: Configuration, timers: Timers) -> bool:
    """Whether no timer is set, and no node has a rate."""
    for node in range(nodes.codes.size):
        code = np.int64(nodes.codes[node])
        if timers.length[0] or table.own[code] > 0:
            return False
        if table.rate[code] > 0:
            for slot in range(graph.indptr[node], graph.indptr[node + 1]):
                other = np.int64(nodes.codes[graph.indices[slot]])
                if (code ^ other) & 1 and pair_rate(table, code, other) > 0:
                    return False
    return True


@inlined
def _succeeds(
    table: RateTable, graph: Graph, nodes: Configuration, node: int, level: float, rng: np.ndarray
) -> bool:
    """Whether the node's true rate is above `level`, which is uniform below a bound on it.

    Pair rates enter through one random opposite neighbour, whose mean is the sum over all.
    """
    code = np.int64(nodes.codes[node])
    if level >= table.rate[code]:
        return False
    if level < table.own[code]:
        return True
    start, stop = graph.indptr[node], graph.indptr[node + 1]
    other = code
    while (other ^ code) & 1 == 0:
        other = np.int64(nodes.codes[graph.indices[start + below(rng, stop - start)]])
    return level < table.own[code] + table.opposite[code] * pair_rate(table, code, other)


@inlined
def _state(table: RateTable, nodes: Configuration, node: int) -> int:
    return np.int64(nodes.codes[node]) & ((1 << table.bits) - 1)  # type: ignore[return-value]


@inlined
def _target(table: RateTable, nodes: Configuration, node: int, level: float) -> int:
    """The new state of a node whose attempt at this `level` has succeeded."""
    code, move = np.int64(nodes.codes[node]), 0
    if table.bits == 1:
        return int(~code & 1)
    # Counting has no branch to mispredict.
    for earlier in range(table.targets.shape[1] - 1):
        move += level >= table.partial[code, earlier]
    return table.targets[code & ((1 << table.bits) - 1), move]


@inlined
def _total_rate(table: RateTable, nodes: Configuration) -> float:
    """Summed afresh from whole numbers, so that it is zero exactly when nothing can happen."""
    total = 0.0
    for group in range(1, table.bounds.size):
        total += nodes.sizes[group] * table.bounds[group]
    return total


@inlined
def _group_at(table: RateTable, nodes: Configuration, level: float) -> int:
    """The group at which the partial sums of `_total_rate` pass `level`."""
    group, partial = 0, 0.0
    while partial <= level:
        group += 1
        partial += nodes.sizes[group] * table.bounds[group]
    return group


@inlined
def _write(
    table: RateTable, graph: Graph, nodes: Configuration, record: Record, sample: int, now: Clock
) -> int:
    """Record the present for all samples before `now`. Returns the next sample."""
    while sample < record.ts.size and is_past(now, record.ts[sample]):
        active = 2 * nodes.tally[LINKS] / max(graph.indices.size, 1)
        take_sample(record, sample, nodes.words, table.bits, nodes.tally, nodes.codes.size, active)
        sample += 1
    return sample


@inlined
def _restore(table: RateTable, graph: Graph, nodes: Configuration, words: np.ndarray) -> None:
    nodes.tally[WORK] += words.size // 4
    nodes.tally[RESTARTS] += 1
    for word in range(words.size):
        node = 64 * (word // table.bits)
        while words[word] != nodes.words[word]:
            if (words[word] ^ nodes.words[word]) >> (node & 63) & 1:
                flip(table, graph, nodes, node, state_of(words, node, table.bits), True)
            node += 1


@inlined
def _largest_rate(table: RateTable, graph: Graph) -> float:
    largest = 0.0
    for node in range(graph.indptr.size - 1):
        largest = max(largest, table.peak[class_of(graph, node)])
    return largest


@inlined
def _break_even(graph: Graph) -> float:
    """The attempts of thinning that cost as much as keeping the groups through one flip."""
    return _GROUPED_ATTEMPT + graph.indices.size / (graph.indptr.size - 1)
