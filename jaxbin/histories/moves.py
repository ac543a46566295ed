"""The rows of a `History` as the logs of runs, checked against a model and a network."""

from collections.abc import Hashable, Sequence

import networkx as nx
import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxbin.core import checks
from jaxbin.core.notices import first_few
from jaxbin.histories.history import History
from jaxbin.models._scheme import Scheme
from jaxbin.simulation import states
from jaxbin.simulation.events import Logs
from jaxbin.simulation.table import bits_for

ByRow = Int[np.ndarray, " rows"]


def logs_of(history: History, scheme: Scheme, labels: Sequence[Hashable], name: str) -> Logs:
    """The moves by run and then by time. Errors speak of the model as `name`."""
    table, order, runs = history._table, history._order, len(history._runs)
    nodes, new = _nodes(history, labels), _states(history, "new", scheme, name)
    start = _start(history, scheme, labels)
    old = _states_before(start, history._run_of_row, nodes, new)
    if "old" in table:
        said = _states(history, "old", scheme, name)
        for row in np.flatnonzero(said != old)[:1].tolist():
            raise ValueError(
                f"{history._row(row)} has {labels[nodes[row]]!r} leave {scheme.states[said[row]]!r}"
                f", but it was in {scheme.states[old[row]]!r}. The move that took it there is "
                "missing, or its state at time 0."
            )
    is_move = np.zeros((len(scheme.states),) * 2, bool)
    is_move[tuple(np.transpose(scheme.moves))] = True
    for row in np.flatnonzero(~is_move[old, new])[:1].tolist():
        subject = f"{history._row(row)} has {labels[nodes[row]]!r}"
        raise ValueError(f"{subject} {_no_such_move(scheme, old[row], new[row], name)}")
    counts = np.bincount(history._run_of_row, minlength=runs)
    return Logs(
        counts=counts,
        starts=np.append(0, counts.cumsum()),
        initial=states.pack(start, bits_for(len(scheme.states))),
        times=table["time"].to_numpy()[order],
        nodes=nodes[order].astype(np.uint32),
        new=new[order].astype(np.int8),
        by_timer=np.empty(0, bool),
    )


def _positions(column: pd.Series, known: Sequence[Hashable]) -> ByRow:
    """Where each entry is among the known ones, or −1."""
    codes, distinct = pd.factorize(column)
    positions = {label: position for position, label in enumerate(known)}
    return np.array([positions.get(label, -1) for label in distinct.tolist()], np.int64)[codes]


def _entry(history: History, column: str, row: int) -> Hashable:
    return history._table[column].iloc[row : row + 1].tolist()[0]


def _nodes(history: History, labels: Sequence[Hashable]) -> ByRow:
    nodes = _positions(history._table["node"], labels)
    for row in np.flatnonzero(nodes < 0)[:1].tolist():
        raise ValueError(
            f"{history._row(row)} has the node {_entry(history, 'node', row)!r:.40}, which is not "
            f"in the network. Its labels look like {labels[0]!r}."
        )
    return nodes


def _states(history: History, column: str, scheme: Scheme, name: str) -> ByRow:
    found = _positions(history._table[column], scheme.states)
    for row in np.flatnonzero(found < 0)[:1].tolist():
        state = _entry(history, column, row)
        raise ValueError(
            f"{history._row(row)} has the unknown state {state!r:.40}."
            f"{checks.suggestion(state, scheme.states)} {name}'s states are "
            f"{first_few(scheme.states)}."
        )
    return found


def _start(
    history: History, scheme: Scheme, labels: Sequence[Hashable]
) -> Int[np.ndarray, "runs nodes"]:
    initial, nodes, runs = history._initial, history._initial_nodes, history._runs
    start = np.zeros((1, len(labels)), np.int8)
    if initial is not None:
        count = len(initial.array) if isinstance(initial, states.NodeStates) else 1
        start = states.states_by_node(scheme, initial, labels, count)
    if len(start) > 1:
        if "run" not in history._table or not runs.isin(range(len(start))).all():
            raise ValueError(
                f"initial holds the states of {len(start):,} runs, so the events need a column "
                f"run, with numbers from 0 to {len(start) - 1:,}."
            )
        start = start[runs.to_numpy(int)]
    if nodes not in (None, []):
        named = states.named_states(scheme, nodes, labels)
        start = np.where(named < 0, start, named)
    return np.broadcast_to(start.astype(np.int8), (len(runs), len(labels)))


def _states_before(start: np.ndarray, runs: ByRow, nodes: ByRow, new: ByRow) -> ByRow:
    order = np.argsort(keys := runs * start.shape[1] + nodes, kind="stable")
    again, old = np.flatnonzero(np.diff(keys[order]) == 0), start[runs, nodes].astype(np.int64)
    old[order[again + 1]] = new[order[again]]
    return old


def _no_such_move(scheme: Scheme, old: int, new: int, name: str) -> str:
    source, target = scheme.states[old], scheme.states[new]
    if old == new:
        return (
            f"enter {target!r}, where it already is. The move by which it left is missing, or the "
            "row is there twice, or it repeats the state at time 0."
        )
    fault, graph = f"go from {source!r} to {target!r}, but {name} has no such move.", nx.DiGraph()
    graph.add_nodes_from(range(len(scheme.states)))
    graph.add_edges_from(scheme.moves)
    if not nx.has_path(graph, old, new):
        return f"{fault} Its moves are {', '.join(map(scheme.describe, range(len(scheme.moves))))}."
    path = [str(scheme.states[state]) for state in nx.shortest_path(graph, old, new)]
    return (
        f"{fault} It goes {' → '.join(path)}, so the time of {' → '.join(path[:-1])} is missing. "
        "A History needs every move. For moves that were not observed, fit jaxbin.Counts."
    )
