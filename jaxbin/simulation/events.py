"""The history of every node, as a table.

Runs are first made without it, which counts their moves. So a history that is too large is refused
before it takes any memory. The neighbours are drawn afterwards, from random numbers of their own.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbin.core.limits import fits_in_memory, machine_memory
from jaxbin.models._scheme import Scheme
from jaxbin.networks.links import label_array
from jaxbin.simulation.configuration import Configuration, configure, flip
from jaxbin.simulation.flows import move_numbers
from jaxbin.simulation.graphs import Graph
from jaxbin.simulation.jit import inlined, kernel
from jaxbin.simulation.record import Log
from jaxbin.simulation.rng import uniform
from jaxbin.simulation.runs import interrupted, share_runs
from jaxbin.simulation.states import NodeStates
from jaxbin.simulation.table import RateTable, RateTables, during, pair_rate

if TYPE_CHECKING:
    import pandas as pd

# The table takes about 60 while it is made, and whoever reads it will copy parts of it.
_BYTES_FOR_AN_EVENT = 160


class Logs(NamedTuple):
    """The `Log` of run r is in the rows from `starts[r]` on, and its packed start in `initial`."""

    counts: np.ndarray
    starts: np.ndarray
    initial: np.ndarray
    times: np.ndarray
    nodes: np.ndarray
    new: np.ndarray
    by_timer: np.ndarray


class Causes(NamedTuple):
    """The old state of each move, the neighbour that caused it or −1, and on `Links` the layer."""

    old: np.ndarray
    neighbours: np.ndarray
    layers: np.ndarray | None = None


class _Draws(NamedTuple):
    """What it takes to draw the neighbours, with a generator in `rngs` for each run.

    `contributions` has the parts of each rate, and `moves[old, new]` is a move's place in it.
    """

    tables: RateTables
    contributions: np.ndarray
    moves: np.ndarray
    rngs: np.ndarray


def empty_logs(runs: int) -> Logs:
    """Logs that only count."""
    return _logs(np.zeros(runs, np.int64), 0)


def with_room(counted: Logs, words: int) -> Logs:
    """Logs with room for the moves that were counted, and for initial states of so many words."""
    return _logs(counted.counts, words)


def _logs(counts: np.ndarray, words: int) -> Logs:
    starts, initial = np.append(0, counts.cumsum()), np.empty((len(counts), words), np.int64)
    columns = (np.empty(starts[-1], dtype) for dtype in (np.float64, np.uint32, np.int8, bool))
    return Logs(counts.copy(), starts, initial, *columns)


def require_room(logs: Logs) -> None:
    """Refuse the table if the moves that have been counted so far would not fit."""
    if not fits_in_memory(_BYTES_FOR_AN_EVENT * (count := int(logs.counts.sum()))):
        raise ValueError(
            f"These runs have at least {count:,} events, which is too many for this machine's "
            f"{machine_memory() / 2**30:,.0f} GB of memory. Ask for fewer runs or an earlier last "
            "time, or leave out events=True."
        )


@kernel
def log_of(logs: Logs, run: int, latest: np.ndarray) -> Log:
    """The part of the logs that belongs to one run."""
    rows, count = slice(logs.starts[run], logs.starts[run + 1]), logs.counts[run : run + 1]
    return Log(
        count, latest, logs.times[rows], logs.nodes[rows], logs.new[rows], logs.by_timer[rows]
    )


def event_table(
    logs: Logs, initial: NodeStates, causes: Causes, layers: Sequence[Hashable]
) -> "pd.DataFrame":
    """The events with the user's labels and names of states, by run and then by time."""
    import pandas as pd

    def named(states: np.ndarray) -> Any:
        if isinstance(initial.states[0], str):
            return pd.Categorical.from_codes(states, initial.states)  # type: ignore[arg-type]
        return states.astype(np.int64)

    labels, neighbours = label_array(initial.labels), causes.neighbours
    if labels.dtype == object:
        neighbour: Any = np.append(labels, [None])[neighbours]
    else:
        neighbour = pd.arrays.IntegerArray(labels[neighbours], neighbours < 0)
    columns = {
        "run": np.repeat(np.arange(len(logs.counts)), logs.counts),
        "time": logs.times,
        "node": pd.Series(labels[logs.nodes], dtype=labels.dtype, copy=False),
        "old": named(causes.old),
        "new": named(logs.new),
        "neighbour": pd.Series(neighbour, dtype=neighbour.dtype, copy=False),
    }
    if layers and causes.layers is not None:
        codes = np.where(neighbours < 0, -1, causes.layers.astype(np.int32))
        columns["layer"] = pd.Categorical.from_codes(codes, pd.Index(label_array(layers)))
    return pd.DataFrame(columns, copy=False)


def causes_on_tables(
    logs: Logs,
    tables: RateTables,
    graph: Graph,
    contributions: np.ndarray,
    scheme: Scheme,
    rngs: np.ndarray,
    threads: int | None,
) -> Causes:
    """The causes of the logged moves on a simple graph."""
    draws = _Draws(tables, contributions, move_numbers(scheme), rngs)
    found = Causes(np.empty_like(logs.new), np.empty(len(logs.new), np.int32))
    work = functools.partial(_replay, logs, graph, draws, found.old, found.neighbours)
    share_runs(work, len(rngs), threads=threads, progress=False)
    return found


@kernel
def _replay(
    logs: Logs,
    graph: Graph,
    causes: _Draws,
    old: np.ndarray,
    neighbours: np.ndarray,
    first: int,
    last: int,
    signal: np.ndarray,
) -> None:
    """Find the old state of each move, and draw its neighbour."""
    for run in range(first, last):
        rng, period, table = causes.rngs[run].copy(), 0, during(causes.tables, 0)
        nodes = configure(table, graph, logs.initial[run].copy(), 0)
        row, end = logs.starts[run], logs.starts[run + 1]
        while row < end and not interrupted(signal):
            table, stop = during(causes.tables, period), causes.tables.ends[period]
            parts = causes.contributions[period]
            while row < end and logs.times[row] < stop and not interrupted(signal):
                node, new = np.uint32(logs.nodes[row]), np.int64(logs.new[row])
                old[row] = nodes.codes[node] & ((1 << table.bits) - 1)
                move = causes.moves[old[row], new]
                neighbours[row] = (
                    -1 if logs.by_timer[row] else _draw(table, graph, nodes, node, parts, move, rng)
                )
                flip(table, graph, nodes, node, new, False)
                row += 1
            period += 1


@inlined
def _draw(
    table: RateTable,
    graph: Graph,
    nodes: Configuration,
    node: int,
    parts: np.ndarray,
    move: int,
    rng: np.ndarray,
) -> int:
    """A neighbour, in proportion to what it adds to the rate, or −1 for the spontaneous part."""
    code, slots = np.int64(nodes.codes[node]), range(graph.indptr[node], graph.indptr[node + 1])
    spontaneous, total = parts[code >> table.bits, move, -1], 0.0
    if spontaneous >= table.rate[code]:
        return -1
    for slot in slots:
        total += _added(table, parts, move, code, np.int64(nodes.codes[graph.indices[slot]]))
    level, partial = uniform(rng) * (total + spontaneous), 0.0
    if level < total:
        for slot in slots:
            partial += _added(table, parts, move, code, np.int64(nodes.codes[graph.indices[slot]]))
            if level < partial:
                return np.int64(graph.indices[slot])  # type: ignore[return-value]
    return -1


@inlined
def _added(table: RateTable, parts: np.ndarray, move: int, code: int, other: int) -> float:
    """What a neighbour with the code `other` adds to the rate of a move."""
    added = parts[code >> table.bits, move, table.kinds[other & ((1 << table.bits) - 1)]]
    if table.bits == 1:
        added += ((code ^ other) & 1) * pair_rate(table, code, other)
    return added
