"""The kinds of start. Each draws the chance of every state for every node, and writes it out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxbin as jb
from tests.campaign.crossings.networks import NODES
from tests.campaign.crossings.parameters import PER_GROUP

RUNS = 1500
EARLIER = 0.4


class Chances(NamedTuple):
    """`table` is shaped (nodes, states). The shares of the states `by_group` are `PerGroup`s."""

    table: np.ndarray
    by_group: tuple[int, ...] = ()


def one_state(rng, scheme, group_of):
    table = np.zeros((NODES, scheme.size))
    table[:, scheme.seed_state or 1] = rng.uniform(0.05, 0.7)
    table[:, 0] = 1 - table.sum(1)
    return Chances(table)


def all_states(rng, scheme, group_of):
    return Chances(np.tile(rng.dirichlet(np.full(scheme.size, 2)), (NODES, 1)))


def each_group(rng, scheme, group_of):
    rows = rng.dirichlet(np.full(scheme.size, 2), NODES)
    rows[1] = np.eye(scheme.size)[rng.integers(scheme.size)] if rng.random() < 0.4 else rows[1]
    return Chances(rows[group_of], tuple(range(scheme.size)))


def each_node(rng, scheme, group_of):
    states = rng.integers(scheme.size, size=NODES) * (rng.random() < 0.6)
    states[rng.choice(4, 2, replace=False)] = 0, scheme.seed_state or 1
    return Chances(np.eye(scheme.size)[states])


def whole_nodes(rng, scheme, group_of):
    return Chances(np.tile(each_node(rng, scheme, group_of).table.mean(0), (NODES, 1)))


def whole_nodes_by_group(rng, scheme, group_of):
    table = each_node(rng, scheme, group_of).table
    rows = [table[group_of == group].mean(0) for group in group_of]
    return Chances(np.array(rows), tuple(range(scheme.size)))


def one_case_among_groups(rng, scheme, group_of):
    """One node in state 1, anywhere, and one node of the largest group in the last state."""
    table, largest = np.zeros((NODES, scheme.size)), group_of == np.bincount(group_of).argmax()
    table[:, -1] = largest / largest.sum() * (largest.sum() > 1)
    table[:, 1] = 1 / NODES
    table[:, 0] = 1 - table.sum(1)
    return Chances(table, (0, scheme.size - 1) if scheme.size > 2 else ())


def shares(case):
    """The first state takes the rest, though a user may also give its share."""

    def share(state):
        column = case.table[:, state]
        if state not in case.chances.by_group:
            return float(column[0])
        return PER_GROUP[case.drive.style](case, column[np.unique(case.group_of, True)[1]])

    if not case.names:
        return {"initial": share(case.order[1])}
    given = [state for state in case.order[1:] if case.table[:, state].any()]
    given += [case.order[0]] * (case.shuffle % 2 or not given)
    return {"initial": {case.names[state]: share(state) for state in case.listed(given)}}


def number(case):
    """A bare number means the seed state, which depends on the order of the states."""
    if case.has_seed_state:
        return {"initial": float(case.table[0, case.scheme.seed_state])}
    return shares(case)


def exact_count(case):
    return shares(case) | {"exact_count": True}


def initial_nodes(case):
    nodes = {
        state: case.listed(case.nodes[node] for node in np.flatnonzero(case.table[:, state]))
        for state in case.order[1:]
    }
    taken = [state for state in nodes if nodes[state]]
    if not case.names or (case.has_seed_state and taken == [case.scheme.seed_state]):
        return {"initial_nodes": nodes[taken[0]]}
    return {"initial_nodes": {case.names[state]: nodes[state] for state in case.listed(taken)}}


def dict_of_nodes(case):
    states = (case.state_name(state) for state in case.table.argmax(1))
    return {"initial": dict(case.listed(zip(case.nodes, states, strict=True)))}


def earlier_state(case):
    return {"initial": case.call(jb.solve, [EARLIER], closure=case.closure, **shares(case)).state}


def earlier_runs(case):
    options = {"runs": RUNS, "seed": case.seed, "final_states": True}
    return {"initial": case.call(jb.simulate, [EARLIER], **options, **shares(case)).state}


class Start(NamedTuple):
    """An `exact` start fixes the number of nodes in each state."""

    draw: Callable
    write: Callable
    needs_groups: bool = False
    needs_nodes: bool = False
    exact: bool = False
    earlier: bool = False


STARTS = {
    "number": Start(one_state, number),
    "dict": Start(all_states, shares),
    "PerGroup shares": Start(each_group, shares, needs_groups=True),
    "exact_count": Start(whole_nodes, exact_count, exact=True),
    "exact_count by group": Start(whole_nodes_by_group, exact_count, needs_groups=True, exact=True),
    "exact_count, mixed": Start(one_case_among_groups, exact_count, needs_groups=True, exact=True),
    "earlier State": Start(all_states, earlier_state, earlier=True),
    "initial_nodes": Start(each_node, initial_nodes, needs_nodes=True, exact=True),
    "dict of nodes": Start(each_node, dict_of_nodes, needs_nodes=True, exact=True),
    "earlier NodeStates": Start(all_states, earlier_runs, needs_nodes=True, earlier=True),
}
SHARES = ("number", "dict", "PerGroup shares")
COUNTS = ("exact_count", "exact_count by group", "exact_count, mixed")
OF_NODES = ("initial_nodes", "dict of nodes", "earlier NodeStates")
