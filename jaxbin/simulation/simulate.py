"""Independent runs of the exact process, recorded at given times."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.limits import require_memory
from jaxbin.core.result import ADDED, DERIVED, ResultByState
from jaxbin.core.seeds import Seed
from jaxbin.core.support import Call
from jaxbin.core.types import Numbers
from jaxbin.models._base import Model
from jaxbin.models._features import require_support
from jaxbin.models._rates import as_model
from jaxbin.models._seeding import Seeding
from jaxbin.networks.degrees import Network
from jaxbin.networks.links import links_of
from jaxbin.networks.types import Node
from jaxbin.simulation import endings, states
from jaxbin.simulation.census import Batches, batch_count
from jaxbin.simulation.events import Logs, empty_logs, event_table, require_room, with_room
from jaxbin.simulation.flows import Counter
from jaxbin.simulation.jit import require_concrete
from jaxbin.simulation.plan import needs_graph, plan_runs
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import share_runs
from jaxbin.simulation.simulator import as_simulator
from jaxbin.simulation.states import NodeStates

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
    _end_time: np.ndarray | None = eqx.field(default=None, kw_only=True, metadata=DERIVED)
    _by_batch: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _events: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)
    _initial_state: Any = eqx.field(default=None, kw_only=True, repr=False, metadata=ADDED)

    @property
    def end_time(self) -> Float[np.ndarray, " runs"]:
        """When each run came to rest for good: the time of its last move, or 0 if it made none.

        That is the time of extinction or of consensus. It is inf for a run that may go on after the
        last time: it has a rate or a duration left, or a later contact or switch could wake it.
        """
        if self._end_time is None:
            raise AttributeError("This result was made by a version of jaxbin without end_time.")
        return self._end_time

    @property
    def events(self) -> "pd.DataFrame":
        """A row for each move, with its `run`, `time`, `node`, `old`, `new` and `neighbour`.

        `neighbour` is drawn in proportion to what each neighbour adds to the rate of the move, and
        is empty for the part of the rate that is spontaneous, and where a `Duration` ran out. For a
        linear rate, and for pair rates, that is exactly the law of the cause.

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
    flows: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run the exact stochastic process, node by node and in continuous time.

    It runs on the CPU and outside JAX, so `jit`, `vmap` and `grad` do not apply.

    Args:
        model: A model from `jaxbin.models`, or your own. Any parameter may be a `Schedule`. A move
            with a `Duration` follows that law exactly.
        network: A graph, `Links` or `Groups` to run on. With a `Degrees`, each run draws its own
            random simple graph.
        ts: The times at which to report, in increasing order. The dynamics always start at time 0.
            A last time of `inf` follows each run until it comes to rest.
        initial: The probability that a node starts in state 1, or in the seed state. With named
            states it may be a dict of shares, and on `Groups` any share may be a `PerGroup`. On a
            graph it may also be the `state` of an earlier simulation, or a dict from each node to
            its state.
        initial_nodes: The nodes that start in state 1, or in the seed state. With named states it
            may be a dict from states to such lists. `initial` then applies to the other nodes.
        size: The number of nodes, if `network` is a `Degrees`.
        runs: The number of independent runs.
        seed: An int or a JAX key. It fixes each run, whatever `ts`, `threads` and `runs` are.
        exact_count: Whether to seed exactly each share in `initial`, rounded to whole nodes: a
            number in the whole network, and a `PerGroup` in each group. A share that rounds to no
            node gets a warning. By default each node is seeded independently.
        final_states: On a graph, whether to return each node's state at the last time, as `state`.
        events: On a graph, whether to return every move as the DataFrame `events`, and each node's
            state at time 0 as `initial_state`. It does not change the runs.
        flows: Whether to count each move too, as `flows`: `flows["E", "I"]` is how many have been
            made since time 0, for each node, and `flows.by_interval` has the new ones at each time.
        threads: How many threads share the runs. By default, one for each usable core.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `Simulation`, whose `density` and `active_links` are shaped (runs, times), and which
        has the `end_time` of each run.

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
    model, ts = as_model(model, network), np.array(checks.times(ts, to_the_end=True))
    require_support(Call.SIMULATE, model, network)
    runs, simulator = checks.integer("runs", runs, 1), as_simulator(model, network, size, ts)
    scheme, labels, size = simulator.scheme, simulator.labels, simulator.graphs.ensemble.size
    groups, switches, bits = simulator.groups, simulator.periods.switches, simulator.bits
    for name, wanted in (("final_states", final_states), ("events", events)):
        if checks.flag(name, wanted) and labels is None:
            raise ValueError(needs_graph(name))
    timed_moves = list(simulator.durations)
    require_memory(
        runs
        * (8 * (len(scheme.states) + 2) * ts.size + 56 + 3 * size * (final_states + 1 * events))
        + 24 * runs * size * len(timed_moves) * final_states
        + (16 + 16 * int(np.count_nonzero(scheme.weights)))
        * (batch_count(runs, ts.size, groups) * ts.size * len(groups._labels if groups else ())),
        f"The result of {runs:,} runs",
        "Ask for fewer runs or times.",
    )
    planned = plan_runs(simulator, ts, runs, seed, initial, initial_nodes, exact_count)
    found, generation = planned.room(final_states), states.earlier_simulations(initial)

    def run_all(logs: Logs, counter: Counter, description: str) -> Batches:
        batches = Batches(groups, scheme.weights, runs, ts.size)
        watch = functools.partial(require_room, logs) if events else lambda: None
        with simulator.explaining():
            work = planned.work(found, logs, counter, batches)
            share_runs(
                work, runs, threads=threads, progress=progress, description=description, watch=watch
            )
        return batches

    def node_states(words: np.ndarray, legs: int, left: np.ndarray) -> NodeStates:
        by_move = {move: left[..., place] for place, move in enumerate(timed_moves) if left.size}
        array = states.unpack(words, size, bits)
        return NodeStates(labels or (), array, legs, scheme.states, by_move)

    logs, counted = empty_logs(runs), (scheme, groups, runs, ts.size)
    counter = Counter(checks.flag("flows", flows), *counted)
    fields = run_all(logs, counter, "simulate").result_fields() | scheme.result_fields(found.shares)
    fields["_flows"] = counter.flows(size)
    if events:
        # The same runs again, now that it is known that their events fit, and where each begins.
        logs = with_room(logs, states.word_count(size, bits))
        run_all(logs, Counter(False, *counted), "simulate: events")
        fields["_initial_state"] = node_states(logs.initial, generation, planned.plan.waits)
        causes = simulator.causes(logs, generators(seed, runs, generation, 1), threads)
        fields["_events"] = event_table(logs, fields["_initial_state"], causes, simulator.layers)
    state = node_states(found.words, generation + 1, found.dues - ts[-1]) if final_states else None
    fields["_switches"] = switches if len(switches) else None
    present = found.shares[:, -1] > 0
    fields["_end_time"] = endings.before_later_switches(simulator, ts[-1], found.end_times, present)
    if (links := links_of(network)) and links._period:
        found.active_links[:, ts == np.inf] = np.nan  # contacts that repeat have no limit
    density = np.array(scheme.density(lambda index: found.shares[..., index]))
    return Simulation(ts, density, found.active_links, size, state, **fields)
