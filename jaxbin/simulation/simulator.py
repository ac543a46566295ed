"""A model on a network, made ready for one of the two event loops. All around them is shared."""

import abc
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numba.extending import overload

from jaxbin.core import checks
from jaxbin.core.status import InvalidModelError
from jaxbin.models._base import Model
from jaxbin.models._cells import even_mixes, list_cells
from jaxbin.models._kinds import with_summed_kinds
from jaxbin.models._link_sums import bad_rate, groups_of_nodes, link_sums, mixed_sums, probed_nodes
from jaxbin.models._move_graph import MoveGraph
from jaxbin.models._multistate import scheme_of
from jaxbin.models._parameters import check_domains, in_domains
from jaxbin.models._per_group import varies_by_group
from jaxbin.models._rates import evaluate
from jaxbin.models._timed_moves import durations_of, has_durations
from jaxbin.models._timetable import Timetable, timetable
from jaxbin.networks.degrees import Network
from jaxbin.networks.groups import groups_of
from jaxbin.networks.links import Links, links_of
from jaxbin.simulation import structure
from jaxbin.simulation.contributions import contributions
from jaxbin.simulation.events import Causes, Logs, causes_on_tables
from jaxbin.simulation.general.causes import causes_on_links
from jaxbin.simulation.general.layout import layout_of
from jaxbin.simulation.general.loop import BadRateError, run_on_links
from jaxbin.simulation.general.nodes import LinkRules
from jaxbin.simulation.general.program import as_program
from jaxbin.simulation.general.structure import Neighbourhoods
from jaxbin.simulation.graphs import Graph, Graphs, as_graphs, classes_of, fixed_graph
from jaxbin.simulation.laws import Laws, as_laws
from jaxbin.simulation.process import run_on_tables
from jaxbin.simulation.record import Outcome, Record
from jaxbin.simulation.table import RateTables, bits_for, during, in_turn, tabulate
from jaxbin.simulation.timers import Timers

Rules = RateTables | LinkRules
Probed = tuple[Float[np.ndarray, "kinds cells"], Bool[np.ndarray, "moves cells"]]

_LOOPS = {RateTables: run_on_tables, LinkRules: run_on_links}


def run_events(
    rules: Rules,
    graph: Graph,
    words: np.ndarray,
    timers: Timers,
    record: Record,
    rng: np.ndarray,
    signal: np.ndarray,
) -> Outcome:
    """One run, in the loop that takes these rules. A kernel may call it, and compiles only that."""
    return _LOOPS[type(rules)](rules, graph, words, timers, record, rng, signal)


@overload(run_events, strict=False)
def _in_kernels(rules: Any, *_: object) -> Callable:
    loop = _LOOPS[rules.instance_class]
    return lambda rules, *others: loop(rules, *others)


class Simulator(abc.ABC):
    """`labels` are those of a fixed graph. The long run is that of the first of the `periods`."""

    graphs: Graphs
    labels: Sequence[Hashable] | None
    layers: Sequence[Hashable] = ()

    def __init__(self, periods: Timetable, network: Network) -> None:
        self.periods, self.scheme = periods, scheme_of(periods.first())
        self.bits, self.groups = bits_for(len(self.scheme.states)), groups_of(network)
        self.durations = durations_of(periods.model) if has_durations(periods.model) else {}

    @functools.cached_property
    def laws(self) -> Laws:
        """Those of the `durations`."""
        of_node = self.groups._of_node if self.groups else None
        return as_laws(self.durations, len(self.scheme.states), of_node)

    @abc.abstractmethod
    def rules(self, active: np.ndarray | None = None) -> Rules:
        """What its loop takes. A run has died out when no node is in an `active` state."""

    @abc.abstractmethod
    def causes(self, logs: Logs, rngs: np.ndarray, threads: int | None) -> Causes:
        """Replay the logs, and draw what caused each move."""

    @abc.abstractmethod
    def peak(self) -> np.ndarray:
        """About the largest rate in each class of nodes. It is 0 only where none can move."""

    @abc.abstractmethod
    def move_graph(self) -> MoveGraph:
        """The moves that can happen by their rates."""

    @abc.abstractmethod
    def probe(self, model: Model) -> Probed:
        """Neighbourhoods that stand for all, and which moves a constant model has a rate for there.

        A rate that is not valid counts as one.
        """

    @abc.abstractmethod
    def is_alike_under(self, renamed: np.ndarray) -> bool:
        """Whether the rates stay the same under this permutation of states that are all counted."""

    @abc.abstractmethod
    def explaining(self, numbers: np.ndarray | None = None) -> contextlib.AbstractContextManager:
        """Within this, a rate that fails in a run gives an error in the user's terms.

        The runs may be on a part of the graph, whose nodes have these `numbers` in the whole.
        """

    def treats_states_alike(self, swapped: bool = False) -> bool:
        """Whether the rates stay the same when each state is renamed to the next.

        With `swapped`, the first two are exchanged instead. These two generate all renamings.
        """
        states = len(self.scheme.states)
        renamed = np.array([1, 0, *range(2, states)]) if swapped else np.roll(np.arange(states), 1)
        return self.scheme.kind_count == states and self.is_alike_under(renamed)


def as_simulator(
    model: Model, network: Network, size: int | None, ts: np.ndarray | None = None
) -> Simulator:
    """The simulator of an aligned model, for the times `ts` or for ever."""
    ts = np.array([np.inf]) if ts is None else ts
    periods, links = timetable(model, ts[-1]), links_of(network)
    return OnLinks(periods, network, links, size, ts) if links else OnTables(periods, network, size)


class OnTables(Simulator):
    """Whole counts of neighbours, on a simple graph. Every rate is checked beforehand."""

    def __init__(self, periods: Timetable, network: Network, size: int | None) -> None:
        super().__init__(periods, network)
        self.scheme = with_summed_kinds(self.scheme, periods.model)
        self.graphs, self.labels = as_graphs(network, size, varies_by_group(periods.model))
        self._classes = classes_of(self.graphs, network)

    @functools.cached_property
    def _tables(self) -> RateTables:
        each = (
            tabulate(model, self.scheme, *self._classes, self.periods.when(period))
            for period, model in enumerate(self.periods.models())
        )
        return in_turn(each, self.periods.switches)

    def rules(self, active: np.ndarray | None = None) -> RateTables:
        tables = self._tables
        if active is None:
            return tables
        return tables._replace(stacked=tables.stacked._replace(active=active.astype(np.int64)))

    def causes(self, logs: Logs, rngs: np.ndarray, threads: int | None) -> Causes:
        parts = contributions(self.periods, self.scheme, *self._classes)
        graph = self.graphs.graph
        return causes_on_tables(logs, self._tables, graph, parts, self.scheme, rngs, threads)

    def peak(self) -> np.ndarray:
        return self._tables.stacked.peak[0]

    def move_graph(self) -> MoveGraph:
        return structure.graph_of(during.py_func(self._tables, 0), self._classes[0])

    def probe(self, model: Model) -> Probed:
        degrees, groups = self._classes
        classes, counts = list_cells(degrees, self.scheme.kind_count)
        k, q = degrees[classes].astype(float), counts[1:].astype(float)
        own, pairs = evaluate(model, self.scheme, k, q, 0 if groups is None else groups[classes])
        happens = np.asarray(own) != 0
        for move, pair in enumerate(pairs):
            if pair is not None:
                happens[move] |= np.any(pair != 0, 1) & (counts[1 - move] > 0)
        return counts, happens

    def is_alike_under(self, renamed: np.ndarray) -> bool:
        return structure.is_alike_under(during.py_func(self._tables, 0), self._classes[0], renamed)

    def explaining(self, numbers: np.ndarray | None = None) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext()


class OnLinks(Simulator):
    """Real sums of weights. A rate is checked when a node comes to have it."""

    def __init__(
        self, periods: Timetable, network: Network, links: Links, size: int | None, ts: np.ndarray
    ) -> None:
        super().__init__(periods, network)
        check_domains(periods.model)
        if not in_domains(periods.model):
            raise ValueError(f"Every parameter must be finite, but the model is {periods.model!r}.")
        self._links, self.labels, self.layers = links, links._labels, links._layers
        if size is not None and checks.integer("size", size, 1) != len(self.labels):
            raise ValueError(
                f"size is {size}, but the Links have {len(self.labels):,} nodes. Leave size out."
            )
        self._sums, self._layout = link_sums(periods.model, self.scheme, links), layout_of(links)
        self._layout.require_contacts_by(ts)
        self._groups, graph = groups_of_nodes(periods.model, network, links), self._layout.graph
        keys, classes = np.unique(2 * self._groups + self._layout.has_links, return_inverse=True)
        self.graphs = fixed_graph(graph._replace(classes=classes.astype(np.int64)))
        extent = None if self._layout.calendar.openings.size else self._layout.extent
        self._program = as_program(periods, self._sums, keys // 2, extent)

    def rules(self, active: np.ndarray | None = None) -> LinkRules:
        active = np.ones(len(self.scheme.states)) if active is None else active
        ends = np.append(self.periods.switches, np.inf)
        return LinkRules(
            self._program, self._layout.calendar, ends, self.bits, active.astype(np.int64)
        )

    def causes(self, logs: Logs, rngs: np.ndarray, threads: int | None) -> Causes:
        model = (self.periods, self._sums, self._groups)
        return causes_on_links(logs, self.rules(), self.graphs.graph, *model, rngs, threads)

    @functools.cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        model = self.periods.first()
        return Neighbourhoods(model, self._sums, self._links, self.graphs.graph, self._groups)

    def peak(self) -> np.ndarray:
        return self._neighbourhoods.peak()

    def move_graph(self) -> MoveGraph:
        return self._neighbourhoods.move_graph()

    def probe(self, model: Model) -> Probed:
        nodes, mixes = probed_nodes(self._links, self._groups), even_mixes(self.scheme.kind_count)
        strengths = self._links._strengths[:, nodes]
        if self._links._is_timed:  # between its contacts a node may have no link
            strengths, nodes = np.hstack([strengths, 0 * strengths]), np.tile(nodes, 2)
        cells = np.tile(np.arange(nodes.size), mixes.shape[1])
        strengths, shares = strengths[:, cells], np.repeat(mixes, nodes.size, 1)
        read = mixed_sums(self._sums, strengths, shares)
        rates = self._sums.table(model, strengths.sum(0), read, self._groups[nodes[cells]])
        return shares * strengths.any(0), np.asarray(rates) != 0

    def is_alike_under(self, renamed: np.ndarray) -> bool:
        return self._neighbourhoods.are_alike_under(renamed)

    @contextlib.contextmanager
    def explaining(self, numbers: np.ndarray | None = None) -> Iterator[None]:
        try:
            yield
        except BadRateError as error:
            node, state, time, sums, rates = error.args
            node = node if numbers is None else numbers[node]
            moves = [move for move, (old, _) in enumerate(self.scheme.moves) if old == state]
            wrong = np.argmin(checks.in_range(rates, 0, np.inf))
            k = sums[-1] if self._program.reads_k else self._links._strength_at(node, time)
            found = (
                moves[wrong],
                rates[wrong],
                self._links._labels[node],
                k,
                sums[: self._sums.size],
            )
            raise InvalidModelError(
                bad_rate(self.periods.model, self._sums, *found, f" at time {time:g}")
            ) from None
