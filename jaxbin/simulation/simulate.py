"""Independent runs of the exact process, recorded at given times."""

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.result import ADDED, ResultByState
from jaxbin.core.seeds import Seed
from jaxbin.models._base import Model
from jaxbin.models._counted import counted_states
from jaxbin.models._multistate import Scheme, scheme_of
from jaxbin.models._per_group import PerGroup, varies_by_group
from jaxbin.models._rates import as_model
from jaxbin.models._timetable import timetable
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.simulation import states
from jaxbin.simulation.census import Batches, Census, batch_count
from jaxbin.simulation.events import (
    Causes,
    Logs,
    empty_logs,
    event_table,
    log_of,
    require_room,
    with_room,
)
from jaxbin.simulation.graphs import Graphs, as_graphs, classes_of, draw_graph
from jaxbin.simulation.jit import kernel, require_concrete
from jaxbin.simulation.process import Record, run_events
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import interrupted, share_runs
from jaxbin.simulation.states import InitialStates, NodeStates, draw_states
from jaxbin.simulation.table import Tables, in_turn, tabulate

if TYPE_CHECKING:
    import pandas as pd


class Simulation(ResultByState):
    """Runs of the exact process on `size` nodes. `state` is there if it was asked for.

    With `events=True` it also has `events` and `initial_state`.
    """

    ts: Float[np.ndarray, " times"]
    density: Float[np.ndarray, "runs times"]
    active_links: Float[np.ndarray, "runs times"]
    size: int
    state: NodeStates | None = None
    _by_batch: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _events: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _initial_state: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)

    @property
    def events(self) -> "pd.DataFrame":
        """A row for each move, with its `run`, `time`, `node`, `old`, `new` and `neighbour`.

        `neighbour` is drawn uniformly from the neighbours in a state that the move's rate counts,
        and is empty if there is none. It is exactly the cause of the move if the rate is
        proportional to their number, as for an infection with no spontaneous part.
        """
        if self._events is None:
            raise AttributeError("For the history of every node, pass events=True to simulate.")
        return self._events

    @property
    def initial_state(self) -> NodeStates:
        """The state of each node at time 0, from which the `events` of each run lead on."""
        if self._initial_state is None:
            raise AttributeError("For each node's initial state, pass events=True to simulate.")
        return self._initial_state


@checks.check_keywords
def simulate(
    model: Model,
    network: Any,
    ts: ArrayLike | Sequence[float],
    *,
    initial: ArrayLike | PerGroup | Mapping | None = None,
    initial_nodes: Iterable[Hashable] | Mapping[str, Iterable[Hashable]] | None = None,
    size: int | None = None,
    runs: int = 1,
    seed: Seed,
    exact_count: bool = False,
    final_states: bool = False,
    events: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run the exact continuous-time process from time 0, and record it at the times `ts`.

    Args:
        model: any `Model`, `PairModel` or `MultiStateModel`. A parameter may be a `Schedule`.
        network: a graph or `Groups` to run on, or `Degrees`, for a fresh random simple graph in
            each run.
        ts: the times to record, in order.
        initial: the probability that a node starts in state 1, or in the seed state; or, with named
            states, a dict of their shares. On `Groups` each may be a `PerGroup`. On a graph it may
            also be the `state` of an earlier simulation, or a dict from each label to its state.
        initial_nodes: in place of `initial`, the labels of the nodes that start in state 1, or in
            the seed state; or, with named states, a dict from states to such lists.
        size: the number of nodes, for `Degrees`.
        runs: the number of independent runs.
        seed: fixes each run, whatever `ts`, `threads` and the number of runs after it.
        exact_count: start with exactly the shares `initial`, rounded to whole nodes: in each group,
            for a `PerGroup`.
        final_states: on a graph, also return each node's state at the last time, as `state`.
        events: on a graph, also return every move up to the last time, as the DataFrame `events`,
            and each node's state at time 0, as `initial_state`. The runs stay the same.
        threads: how many threads share the runs. By default, one for each core.
        progress: show a progress bar. By default, where someone is watching.
    """
    require_concrete(model, network, ts, initial)
    model, ts = as_model(model, network), np.array(checks.times(ts))
    periods, runs = timetable(model, ts[-1]), checks.integer("runs", runs, 1)
    scheme = scheme_of(periods.first())
    graphs, labels = as_graphs(network, size, varies_by_group(model))
    size, groups = graphs.ensemble.size, groups_of(network)
    for name, wanted in (("final_states", final_states), ("events", events)):
        if checks.flag(name, wanted) and labels is None:
            raise ValueError(_needs_graph(name))
    require_memory(
        runs
        * (8 * (len(scheme.states) + 2) * ts.size + 40 + 3 * size * (final_states + 1 * events))
        + 32 * batch_count(runs, ts.size, groups) * ts.size * len(groups._labels if groups else ()),
        f"The result of {runs:,} runs",
        "Ask for fewer runs or times.",
    )
    start = _start(scheme, initial, initial_nodes, exact_count, labels, groups, size, runs)
    classes, legs = classes_of(graphs, network), states.legs_behind(initial)
    tables = in_turn(
        (
            tabulate(each, scheme, *classes, periods.when(p))
            for p, each in enumerate(periods.models())
        ),
        periods.switches,
    )
    bits, rngs = tables.stacked.bits, generators(seed, runs, legs)
    shares, active_links = np.empty((runs, ts.size, len(scheme.states))), np.empty((runs, ts.size))
    final = np.empty((runs, states.word_count(size, bits) * final_states), np.int64)

    def run_all(logs: Logs, description: str) -> Batches:
        arguments = (tables, graphs, start, rngs, ts, shares, active_links, final, logs)
        batches = Batches(groups, scheme.observed, runs, ts.size)
        work = functools.partial(batches.record, functools.partial(_run, *arguments))
        watch = functools.partial(require_room, logs) if events else lambda: None
        share_runs(
            work, runs, threads=threads, progress=progress, description=description, watch=watch
        )
        return batches

    logs = empty_logs(runs)
    fields = run_all(logs, "simulate").result_fields() | scheme.result_fields(shares)
    if labels is not None and events:
        # The same runs again, now that it is known that their events fit, and where each begins.
        run_all(logs := with_room(logs, states.word_count(size, bits)), "simulate: events")
        first = states.unpack(logs.initial, size, bits)
        fields["_initial_state"] = NodeStates(labels, first, legs, scheme.states)
        causes = Causes(
            counted_states(periods, scheme, *classes), tables.ends, generators(seed, runs, legs, 1)
        )
        fields["_events"] = event_table(
            logs, fields["_initial_state"], graphs.graph, causes, threads
        )
    state = None
    if labels is not None and final_states:
        state = NodeStates(labels, states.unpack(final, size, bits), legs + 1, scheme.states)
    fields["_switches"] = periods.switches if len(periods.switches) else None
    return Simulation(ts, shares[..., scheme.observed].copy(), active_links, size, state, **fields)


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
    checks.flag("exact_count", exact_count)
    if (initial is None) == (initial_nodes is None):
        raise TypeError("simulate takes exactly one of initial= and initial_nodes=.")
    if initial is not None and not states.is_by_node(scheme, initial):
        shares = states.seeded_shares(scheme, initial, groups)
        return states.random_start(shares, size, exact_count, groups and groups._of_node)
    if exact_count:
        raise ValueError("exact_count applies only where initial is a probability.")
    if labels is None:
        raise ValueError(_needs_graph("initial_nodes" if initial is None else "initial by label"))
    if initial is None:
        return states.start_from_nodes(scheme, initial_nodes, labels)
    return states.start_from_states(scheme, initial, labels, runs)


def _needs_graph(argument: str) -> str:
    return (
        f"{argument} needs a graph as the network. Given Degrees, each run has a new random graph, "
        "whose nodes have no labels."
    )


@kernel
def _run(
    tables: Tables,
    graphs: Graphs,
    start: InitialStates,
    rngs: np.ndarray,
    ts: np.ndarray,
    shares: np.ndarray,
    active_links: np.ndarray,
    final: np.ndarray,
    logs: Logs,
    census: Census,
    first: int,
    last: int,
    signal: np.ndarray,
) -> None:
    no_past = np.empty((0, 0), np.int64)
    for run in range(first, last):
        if interrupted(signal):
            return
        rng = rngs[run].copy()
        graph = draw_graph(graphs, rng, signal)
        words = draw_states(start, run, graphs.ensemble.size, tables.stacked.bits, rng)
        for word in range(logs.initial.shape[1]):
            logs.initial[run, word] = words[word]
        record = Record(ts, shares[run], active_links[run], no_past, census, log_of(logs, run))
        run_events(tables, graph, words, record, rng, signal)
        for word in range(final.shape[1]):
            final[run, word] = words[word]
