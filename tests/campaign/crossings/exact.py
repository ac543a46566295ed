"""The master equation of a case, written from its scheme and not from what jaxbin is given."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from tests.campaign.crossings.networks import NODES, links
from tests.campaign.crossings.numbers import Quantity


def configurations(case):
    return np.array(list(itertools.product(range(case.scheme.size), repeat=NODES)))


def place_values(case):
    return case.scheme.size ** np.arange(NODES)[::-1]


def rates_in(case, states, time):
    """For each move, the rate of each node in each row of `states`, were it in the old state."""
    scheme, matrix = case.scheme, links(case.graph)
    k = np.broadcast_to(matrix.sum(1), states.shape)
    drive, relief = (
        np.broadcast_to(value.at(time), case.group_of.max() + 1)[case.group_of]
        for value in (case.drive, case.relief)
    )
    model = SimpleNamespace(drive=drive, relief=relief, weights=case.weights)
    rates = scheme.rates(model, scheme.moves, k, lambda state: (states == state) @ matrix)
    if scheme.pair_rates:
        model = SimpleNamespace(drive=drive[:, None], relief=relief[:, None], weights=case.weights)
        k, q = np.maximum(k, 1), states @ matrix
        both = scheme.pair_rates(model, k[:, :, None], q[:, :, None], k[:, None], q[:, None])
        for (old, new), rate in zip(((0, 1), (1, 0)), both, strict=True):
            rates[old, new] = rates[old, new] + (rate * matrix * (states == new)[:, None]).sum(2)
    return {move: np.broadcast_to(rate, states.shape) for move, rate in rates.items()}


def generator(case, time):
    """The matrix G of dp/dt = G·p."""
    states = configurations(case)
    matrix = sparse.csr_array((len(states), len(states)))
    for (old, new), rate in rates_in(case, states, time).items():
        rows, nodes = np.nonzero(states == old)
        targets = rows + (new - old) * place_values(case)[nodes]
        matrix += sparse.csr_array((rate[rows, nodes], (targets, rows)), matrix.shape)
    return matrix - sparse.diags(matrix.sum(0))


def independent_law(case):
    return case.table[np.arange(NODES), configurations(case)].prod(1)


def law_of(case, states):
    """The law that has these rows of states."""
    return np.bincount(states @ place_values(case), minlength=case.scheme.size**NODES) / len(states)


def follow(case, law, ts):
    """The law at each time."""
    laws, stops = {0: law}, sorted({0, *ts, *(time for time in case.switches if time < ts[-1])})
    for begin, end in itertools.pairwise(stops):
        laws[end] = expm_multiply(generator(case, begin) * (end - begin), laws[begin])
    return np.array([laws[time] for time in ts])


def stationary_law(case):
    """By the chain that is seen at the ticks of a fast Poisson clock."""
    matrix, law = generator(case, 0), independent_law(case)
    matrix /= -1.1 * matrix.diagonal().min()
    while abs(change := matrix @ law).sum() > 1e-10:
        law = law + change
    return law


def means(case, laws):
    states, matrix = configurations(case), links(case.graph)
    differ = (matrix * (states[:, :, None] != states[:, None, :])).sum((1, 2)) / matrix.sum()
    by_node = np.array([laws @ (states == state) for state in range(case.scheme.size)])
    members = np.eye(case.group_of.max() + 1)[case.group_of]
    return {
        "shares": Quantity(by_node.mean(-1)),
        "active_links": Quantity(laws @ differ),
        f"by_group of {case.shown}": Quantity(by_node[case.shown] @ members / members.sum(0)),
    }
