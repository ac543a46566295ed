"""Runs of the exact process that are ready to be made. A seed fixes each, so they repeat."""

import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbin.core import checks
from jaxbin.core.seeds import Seed
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding
from jaxbin.networks.groups import Groups
from jaxbin.networks.types import Node
from jaxbin.simulation import endings, states
from jaxbin.simulation.census import Batches, Census
from jaxbin.simulation.events import Logs, log_of
from jaxbin.simulation.flows import Counter, MoveCounts
from jaxbin.simulation.graphs import Graphs, draw_graph
from jaxbin.simulation.jit import borrowed, kernel
from jaxbin.simulation.record import Record
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import Work, interrupted
from jaxbin.simulation.simulator import Rules, Simulator, run_events
from jaxbin.simulation.states import InitialStates, NodeStates, draw_states
from jaxbin.simulation.timers import Timers, has_timers, new_timers, start_timers

InitialNodes = Iterable[Hashable] | Mapping[str, Iterable[Hashable]]
Start = Seeding | Mapping[Node, int | str] | NodeStates


class Plan(NamedTuple):
    """What the runs start from, and how long they last. `waits` are those of `waits_left`."""

    bits: int
    graphs: Graphs
    start: InitialStates
    waits: np.ndarray
    rngs: np.ndarray
    ts: np.ndarray
    patience: int


class Found(NamedTuple):
    """A row for each run. If there is room, `words` has its last states, and `dues` its timers."""

    shares: np.ndarray
    active_links: np.ndarray
    end_times: np.ndarray
    words: np.ndarray
    dues: np.ndarray


class PlannedRuns(NamedTuple):
    """A `Plan`, with all else that its runs need."""

    simulator: Simulator
    rules: Rules
    plan: Plan

    def part(self, first: int, last: int) -> "PlannedRuns":
        """The runs from `first` to `last` − 1."""
        plan = self.plan

        def some(rows: np.ndarray) -> np.ndarray:
            return rows[first:last] if len(rows) > 1 else rows

        start = plan.start._replace(words=some(plan.start.words))
        plan = plan._replace(start=start, waits=some(plan.waits), rngs=some(plan.rngs))
        return self._replace(plan=plan)

    def room(self, final_states: bool = False) -> Found:
        """Arrays for what the runs find."""
        runs, times, size = len(self.plan.rngs), self.plan.ts.size, self.plan.graphs.ensemble.size
        timed = len(self.simulator.durations)
        return Found(
            shares=np.empty((runs, times, len(self.simulator.scheme.states))),
            active_links=np.empty((runs, times)),
            end_times=np.zeros(runs),
            words=np.empty(
                (runs, states.word_count(size, self.plan.bits) * final_states), np.int64
            ),
            dues=np.empty((runs, size * bool(final_states and timed), timed)),
        )

    def work(self, found: Found, logs: Logs, counter: Counter, batches: Batches) -> Work:
        """What `share_runs` takes to make the runs, and to fill these four."""
        plan, laws, model = self.plan, self.simulator.laws, self.simulator.periods.model
        keeps_draws = bool(found.words.size or len(plan.waits))

        def run_some(census: Census, first: int, last: int, signal: np.ndarray) -> None:
            timers = new_timers(laws, plan.graphs.ensemble.size, keeps_draws)
            _run(
                self.rules, plan, timers, found, logs, census, counter.counts(), first, last, signal
            )
            for run in first + np.flatnonzero(np.isnan(found.end_times[first:last])):
                raise endings.not_ended(model, int(run), logs.counts[run])

        return functools.partial(batches.record, run_some)


def plan_runs(
    simulator: Simulator,
    ts: np.ndarray,
    runs: int,
    seed: Seed,
    initial: Start | None,
    initial_nodes: InitialNodes | None = None,
    exact_count: bool = False,
) -> PlannedRuns:
    """The runs that these arguments of `simulate` stand for."""
    labels, graphs = simulator.labels, simulator.graphs
    given = (initial, initial_nodes, exact_count)
    start = _start(simulator.scheme, *given, labels, simulator.groups, graphs.ensemble.size, runs)
    waits, rules = states.waits_left(initial, labels, list(simulator.durations)), simulator.rules()
    if ts[-1] == np.inf:
        endings.require_an_end(simulator)
    rngs = generators(seed, runs, states.earlier_simulations(initial))
    plan = Plan(simulator.bits, graphs, start, waits, rngs, ts, endings.patience(simulator))
    return PlannedRuns(simulator, rules, plan)


def _start(
    scheme: Scheme,
    initial: Any,
    initial_nodes: Any,
    exact_count: bool,
    labels: Sequence[Hashable] | None,
    groups: Groups | None,
    size: int,
    runs: int,
) -> InitialStates:
    if initial is None and initial_nodes is None:
        raise TypeError("simulate needs initial= or initial_nodes=, or both.")
    by_shares = initial is not None and not states.is_by_node(scheme, initial)
    if checks.flag("exact_count", exact_count) and not by_shares:
        raise ValueError("exact_count applies only where initial is a probability.")
    if by_shares and initial_nodes is None:
        return states.start_from_shares(scheme, initial, exact_count, groups, size, None)
    if labels is None:
        argument = "initial by label" if initial_nodes is None else "initial_nodes"
        raise ValueError(needs_graph(argument))
    named = np.full(size, -1)
    if initial_nodes is not None:
        named = states.named_states(scheme, initial_nodes, labels)
    if by_shares:
        return states.start_from_shares(scheme, initial, exact_count, groups, size, named)
    rest = [[0]] if initial is None else states.states_by_node(scheme, initial, labels, runs)
    return states.start_from_array(scheme, np.where(named < 0, rest, named.astype(np.int8)))


def needs_graph(argument: str) -> str:
    """The message for an argument that names nodes."""
    return (
        f"{argument} needs a graph as the network. Given Degrees, each run has a new random graph, "
        "whose nodes have no labels."
    )


@kernel
def _run(
    rules: Rules,
    plan: Plan,
    timers: Timers,
    found: Found,
    logs: Logs,
    census: Census,
    counts: MoveCounts,
    first: int,
    last: int,
    signal: np.ndarray,
) -> None:
    """It stops at a run that gives up."""
    bits, graphs, start, waits, rngs, ts, patience = borrowed(plan)
    shares, active_links, end_times, final, dues = borrowed(found)
    rules, timers, logs, census = borrowed((rules, timers, logs, census))
    numbers, by_run, by_group = borrowed(counts)
    no_past, latest = np.empty((0, 0), np.int64), np.zeros(2)
    for run in range(first, last):
        if interrupted(signal):
            return
        rng = rngs[run].copy()
        graph = draw_graph(graphs, rng, signal)
        words = draw_states(start, run, graphs.ensemble.size, bits, rng)
        for word in range(logs.initial.shape[1]):
            logs.initial[run, word] = words[word]
        if has_timers(timers):
            start_timers(timers, words, bits, waits, run, rng)
        log, flows = log_of(logs, run, latest), MoveCounts(numbers, by_run[run], by_group)
        record = Record(ts, shares[run], active_links[run], no_past, census, log, patience, flows)
        end_times[run] = run_events(rules, graph, words, timers, record, rng, signal).end_time
        if math.isnan(end_times[run]):
            return
        for word in range(final.shape[1]):
            final[run, word] = words[word]
        for node in range(dues.shape[1]):
            for move in range(dues.shape[2]):
                dues[run, node, move] = timers.drawn[node, move]
