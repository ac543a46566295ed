"""The general event loop, for rates that no table of whole counts can hold.

Changes of contacts, switches of a schedule and the moves of timers are *dated*. Between them
nothing has memory, so one clock serves: a unit exponential is spent at the total rate, whatever
that is at the time.

As in the loop on tables, there are two ways to choose the node, and each epoch takes the one that
was faster in the last. *By the tree*, every rate is kept up to date. *Thinning* evaluates only the
node that it tries, but needs a bound on the rates, links that never change, and no timers.

While no contact could change any rate, the run is *calm*. It then skips the contacts, and catches
up only where it has to know them.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxbin.simulation.clock import Clock, is_past, later, timestamp, until
from jaxbin.simulation.configuration import (
    ACTIVE,
    FLIPS,
    LINKS,
    RESTARTS,
    STATES,
    WORK,
    state_of,
)
from jaxbin.simulation.general import lottery, tree
from jaxbin.simulation.general.calendar import date_of
from jaxbin.simulation.general.nodes import (
    CHANGES,
    FAULT,
    IDLE,
    PERIOD,
    PRESENT,
    STALE,
    LinkRules,
    Nodes,
    catch_up,
    change_contacts,
    is_calm,
    move,
    place_nodes,
)
from jaxbin.simulation.general.operations import interpret
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel, prefetch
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
from jaxbin.simulation.timers import (
    Timers,
    has_timers,
    is_due,
    look_ahead,
    next_due,
    next_move,
    set_timer,
)

# In the units of the loop on tables, so that `measure` has one budget.
_THINNED_ATTEMPT, _DRAW, _EVALUATION = 2, 8, 3


class BadRateError(Exception):
    """Its arguments are the node, its state, the time, its sums, and the rates of its moves."""


class _Run(NamedTuple):
    """All that one run works with."""

    rules: LinkRules
    graph: Graph
    nodes: Nodes
    draws: lottery.Lottery
    registers: np.ndarray
    timers: Timers
    record: Record
    rng: np.ndarray


@kernel
def run_on_links(
    rules: LinkRules,
    graph: Graph,
    words: np.ndarray,
    timers: Timers,
    record: Record,
    rng: np.ndarray,
    signal: np.ndarray,
) -> Outcome:
    """As `run_on_tables`."""
    outcome, node, state, time, sums, rates = _attempt(
        rules, graph, words, timers, record, rng, signal
    )
    if node >= 0:  # raised out here, since numba would not free the arrays of the run
        raise BadRateError(node, state, time, sums, rates)
    return outcome


@kernel
def _attempt(
    rules: LinkRules,
    graph: Graph,
    words: np.ndarray,
    timers: Timers,
    record: Record,
    rng: np.ndarray,
    signal: np.ndarray,
) -> tuple[Outcome, int, int, float, np.ndarray, np.ndarray]:
    program, size = rules.program, graph.indptr.size - 1
    nodes = place_nodes(rules, graph, words, program.reads_k)
    draws, registers = lottery.empty_lottery(size), program.registers.copy()
    run = _Run(rules, graph, nodes, draws, registers, timers, record, rng)
    tally, counters = nodes.tally, nodes.counters
    can_thin = 0 < program.bound < math.inf and not has_timers(timers)
    clock, sample, done = Clock(0.0, 0.0), 0, 0.0
    most_work, gave_up = record.patience, False
    by_tree, in_tree = not can_thin or may_be_over(tally), False
    while sample < record.ts.size and not interrupted(signal):
        flips, stop = tally[FLIPS], rules.ends[counters[PERIOD]]
        if by_tree:
            clock, elapsed, sample = _tree_epoch(run, clock, stop, sample, in_tree)
        else:
            clock, elapsed, sample = _thinned_epoch(run, clock, stop, sample)
        record.log.moves[0] = tally[FLIPS]
        if counters[FAULT] or clock.rounded == math.inf:
            break
        if sample < record.ts.size:
            report(signal, share_of_run(record, elapsed))
            done = share_of_run(record, clock.rounded)
            if record.ts[sample] < math.inf:
                most_work = tally[WORK] + record.patience
            gave_up = tally[WORK] > most_work or clock.rounded > rules.calendar.horizon
            if gave_up:
                break
        attempts_per_flip = elapsed * size * program.bound / max(tally[FLIPS] - flips, 1)
        is_wasteful = attempts_per_flip > 3 * (2 + graph.indices.size / size)
        by_tree, in_tree = not can_thin or is_wasteful or may_be_over(tally), by_tree
        if until(clock, stop) <= 0:
            counters[PERIOD], counters[IDLE] = counters[PERIOD] + 1, 0
            nodes.is_stale[:], in_tree = True, False
    node = counters[FAULT] - 1
    state = int(nodes.states[node])
    if node < 0:
        _write(run, sample, Clock(math.inf, 0.0))
        report(signal, 1 - done)
    rates = run.registers[program.rates[state, : program.move_counts[state]]]
    at_rest = node < 0 and _is_at_rest(run, clock.rounded == math.inf)
    outcome = outcome_of(record.log, tally, clock, at_rest, gave_up)
    return outcome, node, state, clock.rounded, nodes.sums[node].copy(), rates


@inlined
def _tree_epoch(
    run: _Run, clock: Clock, stop: float, sample: int, in_tree: bool
) -> tuple[Clock, float, int]:
    """Returns the clock, the time that has passed, and the next sample."""
    rules, graph, nodes, draws, _, timers, record, rng = run
    calendar, tally, counters = rules.calendar, nodes.tally, nodes.counters
    end, began, unspent = end_of_epoch(tally, nodes.states.size), clock, exponential(rng)
    is_timed, logged = calendar.changes.size > 0, moves_to_log(record)
    calm, woken = not is_timed or is_calm(rules.program, nodes), is_timed
    while True:
        if woken:
            if clock.rounded > calendar.horizon:
                break
            catch_up(rules, nodes, clock.rounded)
        _refresh(run, in_tree)
        # A batch would make a run depend on the samples for which it caught up, or restart late.
        caught_up, may_restart = is_timed and (calm or woken), len(record.past) > 0
        total = lottery.intensity(draws, caught_up or (may_restart and may_be_over(tally)))
        in_tree, woken = True, False
        if counters[FAULT] or tally[WORK] >= end:
            break
        if may_restart and (tally[ACTIVE] == 0 or total == tally[LINKS] == 0):
            _restore(run, record.past[below(rng, len(record.past))])
            continue
        wait = unspent / total if total else math.inf
        by_timer = is_due(timers, clock, wait, stop)
        is_late = not by_timer and wait >= until(clock, stop)
        due = next_due(timers) if by_timer else Clock(stop, 0.0) if is_late else later(clock, wait)
        date, changes = math.inf, counters[CHANGES]
        while sample < record.ts.size:
            # A sample sees the contacts that start at its own time.
            is_sampled = until(due, record.ts[sample]) < 0
            if not calm:
                last = record.ts[sample] if is_sampled else np.nextafter(due.rounded, 0.0)
                date = change_contacts(rules, nodes, last)
            if date < math.inf or not is_sampled:
                break
            sample = _take_sample(run, sample)
        if date < math.inf:
            unspent = max(unspent - total * until(clock, date), 0.0)
            clock = Clock(date, 0.0)
            is_idle = total == 0 and timers.length[0] == 0
            counters[IDLE] = (counters[IDLE] + counters[CHANGES] - changes) * is_idle
            calm = stop == math.inf and _has_idled_for_a_period(run)
            continue
        clock = due
        if is_late or sample == record.ts.size:
            break
        if by_timer:
            node, new = next_move(timers)
            unspent = exponential(rng)
        else:
            node, level = lottery.propose(draws, graph, rng)
            unspent = exponential(rng)
            if level >= draws.rates.sums[node]:
                continue
            new = np.int64(_target(run, node, level))
        old, counters[IDLE] = nodes.states[node], 0
        record.log.latest[0], record.log.latest[1] = clock
        if tally[FLIPS] < logged:
            date = stop if calm or by_timer else min(date_of(calendar, counters[CHANGES]), stop)
            log_move(record, tally[FLIPS], sample, node, old, new, timestamp(clock, date), by_timer)
        if has_timers(timers):
            set_timer(timers, np.int64(node), new, clock, rng, False)
        _fetch_neighbours(run, _upcoming(run, by_timer))
        move(rules, graph, nodes, node, new, True)
        tally[WORK] += _DRAW + _EVALUATION * counters[STALE] * (not is_timed)
        if is_timed and (tally[STATES + old] == 0 or tally[STATES + new] == 1):
            calm, woken = is_calm(rules.program, nodes), calm
    return clock, -until(clock, began.rounded) - began.remainder, sample


@inlined
def _has_idled_for_a_period(run: _Run) -> bool:
    """Whether all the contacts have passed, and none has given a node a rate."""
    return run.nodes.counters[IDLE] > run.rules.calendar.changes.size


@inlined
def _is_at_rest(run: _Run, frozen: bool) -> bool:
    """Whether no timer is set, no node has a rate, and no contact to come could give it one."""
    rules, nodes = run.rules, run.nodes
    are_more = date_of(rules.calendar, nodes.counters[CHANGES]) < math.inf
    if are_more and not (is_calm(rules.program, nodes) or _has_idled_for_a_period(run)):
        return False
    for node in range(0 if frozen else nodes.states.size):
        if run.timers.length[0] or _evaluate(run, np.uint32(node)) != 0:
            return False
    return True


@inlined
def _upcoming(run: _Run, by_timer: bool) -> int:
    """The node that is likely to move next in the same way, or −1. It looks further ahead too."""
    if not (by_timer and run.timers.length[0]):
        return lottery.upcoming(run.draws)
    lottery.fetch_links(run.graph, look_ahead(run.timers, run.graph))
    return np.int64(next_move(run.timers)[0])  # type: ignore[return-value]


@inlined
def _fetch_neighbours(run: _Run, node: int) -> None:
    """Start to load what a move of this node would change."""
    if node >= 0:
        prefetch(run.nodes.sums, node * run.nodes.sums.shape[1])
        for place in range(
            np.uint64(run.graph.indptr[node]), np.uint64(run.graph.indptr[node + 1])
        ):
            other = np.int64(run.nodes.slots[place].other)
            prefetch(run.nodes.sums, other * run.nodes.sums.shape[1])
            prefetch(run.draws.rates.sums, other)


@inlined
def _thinned_epoch(run: _Run, clock: Clock, stop: float, sample: int) -> tuple[Clock, float, int]:
    """As `_tree_epoch`. The leaves of the tree keep the rates of the nodes that are not stale."""
    rules, graph, nodes, draws, _, _, record, rng = run
    rates = draws.rates
    size, tally, bound = nodes.states.size, nodes.tally, rules.program.bound
    end, elapsed, left = end_of_epoch(tally, size), 0.0, until(clock, stop)
    wait, due = 1 / (size * bound), min(until(clock, record.ts[sample]), left)
    second, third = np.uint32(below(rng, size)), np.uint32(below(rng, size))
    logged = moves_to_log(record)
    while tally[WORK] < end:
        tally[WORK] += _THINNED_ATTEMPT
        elapsed += wait * exponential(rng)
        if elapsed >= due:
            if elapsed >= left:
                return Clock(stop, 0.0), left, sample
            sample = _write(run, sample, later(clock, elapsed))
            if sample == record.ts.size:
                break
            due = min(until(clock, record.ts[sample]), left)
        node, second, third = second, third, np.uint32(below(rng, size))
        prefetch(graph.indptr, third)
        prefetch(rates.sums, third)
        prefetch(nodes.sums, np.int64(third) * nodes.sums.shape[1])
        prefetch(nodes.slots, graph.indptr[second])
        prefetch(nodes.slots, graph.indptr[second] + 4)
        if nodes.is_stale[node]:
            rates.sums[node], nodes.is_stale[node] = _evaluate(run, node), False
        level = bound * uniform(rng)
        if level < rates.sums[node]:
            new = _target(run, node, level)
            now = later(clock, elapsed)
            record.log.latest[0], record.log.latest[1] = now
            if tally[FLIPS] < logged:
                old, time = nodes.states[node], timestamp(now, stop)
                log_move(record, tally[FLIPS], sample, node, old, new, time, False)
            move(rules, graph, nodes, node, new, False)
            if len(record.past) and may_be_over(tally):
                break
    return later(clock, elapsed), elapsed, sample


@inlined
def _refresh(run: _Run, in_tree: bool) -> None:
    """Evaluate the stale nodes. Unless the others are `in_tree`, they are not listed."""
    nodes, rates = run.nodes, run.draws.rates
    for entry in range(nodes.counters[STALE] if in_tree else nodes.states.size):
        node = nodes.stale[entry] if in_tree else np.uint32(entry)
        if nodes.is_stale[node]:
            nodes.is_stale[node], rate = False, _evaluate(run, node)
            if not rate < math.inf:
                nodes.counters[FAULT] = node + 1
                return
            if in_tree:
                lottery.set_rate(run.draws, node, rate)
            else:
                rates.sums[node] = rate
    nodes.counters[STALE] = 0
    if not in_tree:
        tree.rebuild(rates)
        lottery.settle(run.draws)


@inlined
def _evaluate(run: _Run, node: int) -> float:
    """A node's total rate, or NaN if one is negative. Those of its moves stay in the registers."""
    program, nodes, registers = run.rules.program, run.nodes, run.registers
    state, width = nodes.states[node], np.uint64(nodes.sums.shape[1])
    for place in range(width):
        registers[place] = nodes.sums[node, place]
    for place in range(np.uint64(program.values.shape[2])):
        own = run.graph.classes[node]
        registers[width + place] = program.values[nodes.counters[PERIOD], own, place]
    interpret(program.code, program.first[state], program.first[state + np.uint8(1)], registers)
    total, least = 0.0, 0.0
    for each in range(program.move_counts[state]):
        rate = registers[program.rates[state, each]]
        total, least = total + rate, min(least, rate)
    return total if least >= 0 else math.nan


@inlined
def _target(run: _Run, node: int, level: float) -> int:
    """The new state of a node, by a `level` that is uniform below its total rate."""
    program, state, chosen = run.rules.program, run.nodes.states[node], 0
    if program.move_counts[state] > 1:
        _evaluate(run, node)
        for each in range(program.move_counts[state]):
            rate = run.registers[program.rates[state, each]]
            chosen = each if rate > 0 and level >= 0 else chosen
            level -= rate
    return np.int64(program.targets[state, chosen])  # type: ignore[return-value]


@inlined
def _write(run: _Run, sample: int, now: Clock) -> int:
    """Record the present for all samples before `now`. Returns the next sample."""
    while sample < run.record.ts.size and is_past(now, run.record.ts[sample]):
        sample = _take_sample(run, sample)
    return sample


@inlined
def _take_sample(run: _Run, sample: int) -> int:
    """Returns the next sample."""
    rules, nodes, record = run.rules, run.nodes, run.record
    if rules.calendar.changes.size:
        catch_up(rules, nodes, min(record.ts[sample], rules.calendar.horizon))
    active = nodes.tally[LINKS] / max(nodes.counters[PRESENT], 1)
    take_sample(record, sample, nodes.words, rules.bits, nodes.tally, nodes.states.size, active)
    return sample + 1


@inlined
def _restore(run: _Run, words: np.ndarray) -> None:
    rules, nodes = run.rules, run.nodes
    nodes.tally[WORK] += words.size // 4 + _DRAW
    nodes.tally[RESTARTS] += 1
    for word in range(words.size):
        node = 64 * (word // rules.bits)
        while words[word] != nodes.words[word]:
            if (words[word] ^ nodes.words[word]) >> (node & 63) & 1:
                move(rules, run.graph, nodes, node, state_of(words, node, rules.bits), True)
            node += 1
