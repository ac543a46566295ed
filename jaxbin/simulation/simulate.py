"""Independent runs of the exact process, recorded at given times."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.result import ADDED, ResultByState
from jaxbin.core.seeds import Seed
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._rates import as_model
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import Groups, groups_of
from jaxbin.networks.types import Node
from jaxbin.simulation import states
from jaxbin.simulation.census import Batches, Census, batch_count
from jaxbin.simulation.counts import exact_counts
from jaxbin.simulation.events import Logs, empty_logs, event_table, log_of, require_room, with_room
from jaxbin.simulation.graphs import Graphs, draw_graph
from jaxbin.simulation.jit import kernel, require_concrete
from jaxbin.simulation.record import Record
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import interrupted, share_runs
from jaxbin.simulation.simulator import Rules, as_simulator, run_events
from jaxbin.simulation.states import InitialStates, NodeStates, draw_states

if TYPE_CHECKING:
    import pandas as pd


class Simulation(ResultByState):
    """What `simulate` returns: runs of the exact process, as NumPy arrays.

    Attributes:
        ts: The times that were asked for.
        density: The share of nodes in state 1, or in the observed state, shaped (runs, times).
        active_links: The share of links whose ends are in different states, in the same shape. On
            `Links`, those that are present count by the size of their weights; with none it is 0.
        size: The number of nodes.
        state: With `final_states=True`, the `NodeStates` at the last time. Otherwise None.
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

        `neighbour` is drawn in proportion to what each neighbour adds to the rate of the move, and
        is empty for the part of the rate that is spontaneous. For a linear rate, and for pair
        rates, that is exactly the law of the cause.

        Otherwise neighbours act together, and the one that is named stands for them. They share
        what the rate would lose if the counts that can raise it were 0. A rate that rises with
        k − q credits the neighbours that q leaves out. A neighbour whose count only lowers the
        rate is never named.

        On `Links` with layers, `layer` is that of the link to this neighbour.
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
    network: Network,
    ts: Numbers,
    *,
    initial: Seeding | Mapping[Node, int | str] | NodeStates | None = None,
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
    """Run the exact stochastic process, node by node and in continuous time.

    It runs on the CPU and outside JAX, so `jit`, `vmap` and `grad` do not apply.

    Args:
        model: A model from `jaxbin.models`, or your own. Any parameter may be a `Schedule`.
        network: A graph, `Links` or `Groups` to run on. With a `Degrees`, each run draws its own
            random simple graph.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
        initial: The probability that a node starts in state 1, or in the seed state. With named
            states it may be a dict of shares, and on `Groups` any share may be a `PerGroup`. On a
            graph it may also be the `state` of an earlier simulation, or a dict from each node to
            its state.
        initial_nodes: In place of `initial`, the nodes that start in state 1, or in the seed state.
            With named states it may be a dict from states to such lists.
        size: The number of nodes, if `network` is a `Degrees`.
        runs: The number of independent runs.
        seed: An int or a JAX key. It fixes each run, whatever `ts`, `threads` and `runs` are.
        exact_count: Whether to seed exactly each share in `initial`, rounded to whole nodes: a
            number in the whole network, and a `PerGroup` in each group. A share that rounds to no
            node gets a warning. By default each node is seeded independently.
        final_states: On a graph, whether to return each node's state at the last time, as `state`.
        events: On a graph, whether to return every move as the DataFrame `events`, and each node's
            state at time 0 as `initial_state`. It does not change the runs.
        threads: How many threads share the runs. By default, one for each usable core.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `Simulation`, whose `density` and `active_links` are shaped (runs, times).

    Example:
        >>> import jaxbin as jb
        >>> sis, net = jb.models.SIS(0.7), jb.Degrees.regular(4)
        >>> runs = jb.simulate(sis, net, [0, 1, 10], initial=0.05, size=5000, runs=20, seed=0)
        >>> runs.density.shape
        (20, 3)
        >>> print(f"{runs.density[:, -1].mean():.2f}")
        0.59
    """
    require_concrete(model, network, ts, initial)
    model, ts = as_model(model, network), np.array(checks.times(ts))
    require_support(Call.SIMULATE, model, network)
    runs, simulator = checks.integer("runs", runs, 1), as_simulator(model, network, size, ts[-1])
    scheme, graphs, labels = simulator.scheme, simulator.graphs, simulator.labels
    size, groups, switches = graphs.ensemble.size, groups_of(network), simulator.periods.switches
    for name, wanted in (("final_states", final_states), ("events", events)):
        if checks.flag(name, wanted) and labels is None:
            raise ValueError(_needs_graph(name))
    require_memory(
        runs
        * (8 * (len(scheme.states) + 2) * ts.size + 40 + 3 * size * (final_states + 1 * events))
        + (16 + 16 * int(np.count_nonzero(scheme.weights)))
        * (batch_count(runs, ts.size, groups) * ts.size * len(groups._labels if groups else ())),
        f"The result of {runs:,} runs",
        "Ask for fewer runs or times.",
    )
    start = _start(scheme, initial, initial_nodes, exact_count, labels, groups, size, runs)
    generation, rules = states.earlier_simulations(initial), simulator.rules()
    bits, rngs = simulator.bits, generators(seed, runs, generation)
    shares, active_links = np.empty((runs, ts.size, len(scheme.states))), np.empty((runs, ts.size))
    final = np.empty((runs, states.word_count(size, bits) * final_states), np.int64)

    def run_all(logs: Logs, description: str) -> Batches:
        arguments = (rules, bits, graphs, start, rngs, ts, shares, active_links, final, logs)
        batches = Batches(groups, scheme.weights, runs, ts.size)
        work = functools.partial(batches.record, functools.partial(_run, *arguments))
        watch = functools.partial(require_room, logs) if events else lambda: None
        with simulator.explaining():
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
        fields["_initial_state"] = NodeStates(labels, first, generation, scheme.states)
        causes = simulator.causes(logs, generators(seed, runs, generation, 1), threads)
        fields["_events"] = event_table(logs, fields["_initial_state"], causes, simulator.layers)
    state = None
    if labels is not None and final_states:
        state = NodeStates(labels, states.unpack(final, size, bits), generation + 1, scheme.states)
    fields["_switches"] = switches if len(switches) else None
    density = np.array(scheme.density(lambda index: shares[..., index]))
    return Simulation(ts, density, active_links, size, state, **fields)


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
        of_node = groups._of_node if groups else None
        if exact_count:
            return states.exact_start(exact_counts(scheme, initial, shares, size, groups), of_node)
        return states.random_start(shares, of_node)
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
    rules: Rules,
    bits: int,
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
        words = draw_states(start, run, graphs.ensemble.size, bits, rng)
        for word in range(logs.initial.shape[1]):
            logs.initial[run, word] = words[word]
        record = Record(ts, shares[run], active_links[run], no_past, census, log_of(logs, run))
        run_events(rules, graph, words, record, rng, signal)
        for word in range(final.shape[1]):
            final[run, word] = words[word]
