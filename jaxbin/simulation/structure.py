"""What a table of rates says about the long run: where it can end, and what it treats alike."""

import numpy as np

from jaxbin.models._cells import list_cells
from jaxbin.models._move_graph import MoveGraph, States, move_graph
from jaxbin.models._scheme import Scheme
from jaxbin.simulation.table import RateTable


def _move_rates(table: RateTable) -> np.ndarray:
    """The rate of each move, by cell, old state and place among that state's `targets`."""

    def by_cell(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, 1 << table.bits, *values.shape[1:])[:, : table.kinds.size]

    # The last sum is replaced by the whole rate, which has the pair rates in it.
    return np.diff(np.dstack([by_cell(table.partial)[..., :-1], by_cell(table.rate)]), prepend=0)


def graph_of(table: RateTable, degrees: np.ndarray) -> MoveGraph:
    """The moves that can happen on a network with these degrees."""
    happens, targets = _move_rates(table) > 0, table.targets[: table.kinds.size]
    moves = [(old, new) for (old, _), new in np.ndenumerate(targets)]
    counts = list_cells(degrees, table.kinds.max() + 1)[1]
    return move_graph(moves, table.kinds.tolist(), counts, happens.reshape(len(happens), -1).T)  # type: ignore[arg-type]


def absorbing_states(graph: MoveGraph) -> tuple[bool, ...]:
    """For each state, whether nothing can happen with all nodes in it."""
    return tuple((~graph.possible(graph.each).any(1)).tolist())


def active_states(graph: MoveGraph, scheme: Scheme, present: States) -> States:
    """The states of which the process needs a node to go on: in SEIR with waning, E and I.

    They are the closed-out set that holds the seed state or, if a start with the states `present`
    cannot lead to that, the next state that the rates count. Where there is none, or all nodes can
    end in it as among voters, every state is active, and a run is over when all nodes are alike.
    """
    among = graph.reach(present)
    counted = among & np.array(list(map(scheme.is_counted, range(len(among)))))
    seed = scheme.seed if among[scheme.seed] else counted.argmax()
    if len(among) == 2 or not among[seed] or absorbing_states(graph)[seed]:
        return graph.every
    sets = graph.closed_sets(graph.parts(among), among)
    return min(sets[sets[:, seed]], key=np.count_nonzero, default=graph.every)


def keeps_moving(graph: MoveGraph, active: States) -> bool:
    """Whether a node can ever return to an active state that it has left."""
    return bool(graph.later(graph.every).diagonal()[active].any())


def is_alike_under(table: RateTable, degrees: np.ndarray, old: np.ndarray) -> bool:
    """Whether the rates stay the same under this permutation of states that are all counted."""
    states = table.kinds.size
    by_place, (group, counts) = _move_rates(table), list_cells(degrees, states)
    rates = np.einsum("csm,smt->cst", by_place, np.eye(states)[table.targets[:states]])
    renamed = rates[:, old][:, :, old][np.lexsort([*counts[old][1:], group])]
    return bool(np.allclose(rates, renamed, rtol=1e-6, atol=1e-12 * rates.max()))
