"""`initial` together with `initial_nodes`."""

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxbin as jb
from jaxbin.models import SIR, SIS

GRAPH = nx.path_graph(100)
VACCINATED, OTHERS = np.arange(10, 80), np.r_[:10, 80:100]
HALVES = jb.Groups(GRAPH, {node: "low" if node < 50 else "high" for node in GRAPH})


def start(network, model=None, **options):
    options = {"initial_nodes": {"R": VACCINATED}, "runs": 3000, "final_states": True} | options
    state = jb.simulate(model or SIR(1.0), network, [0], seed=0, **options).state
    return np.transpose([state[node] for node in GRAPH])


@pytest.mark.parametrize("network", [GRAPH, jb.Links(GRAPH), HALVES])
def test_one_random_other_node_is_infected(network):
    states = start(network, initial=1 / len(OTHERS), exact_count=True)
    assert (states[:, VACCINATED] == "R").all()
    assert (states[:, OTHERS] != "R").all()
    assert ((states == "I").sum(1) == 1).all()
    assert stats.chisquare((states[:, OTHERS] == "I").sum(0)).pvalue > 1e-4


def test_the_other_nodes_are_seeded_independently_by_their_group():
    infected = start(HALVES, initial=jb.PerGroup({"low": 0.2, "high": 0.6})) == "I"
    assert not infected[:, VACCINATED].any()
    for part, chance in ((infected[:, :10], 0.2), (infected[:, 80:], 0.6)):
        assert stats.binomtest(part.sum(), part.size, chance).pvalue > 1e-4


@pytest.mark.parametrize(("named", "low"), [(VACCINATED, 2), (range(80), 0)])
def test_exact_counts_by_group_are_shares_of_the_other_nodes(named, low):
    initial = {"I": jb.PerGroup({"low": 0.2, "high": 0.6}), "R": 0.1}
    states = start(HALVES, initial=initial, initial_nodes={"S": named}, exact_count=True)
    assert (states[:, named] == "S").all()
    assert ((states[:, :50] == "I").sum(1) == low).all()
    assert ((states[:, 50:] == "I").sum(1) == 12).all()
    assert ((states == "R").sum(1) == (100 - len(named)) // 10).all()


def test_a_list_of_nodes_adds_to_the_seeds():
    states = start(GRAPH, SIS(1.0), initial=0.5, initial_nodes=VACCINATED, exact_count=True)
    assert states[:, VACCINATED].all()
    assert (states.sum(1) == 85).all()
    assert start(GRAPH, SIS(1.0), initial=0.0, initial_nodes=GRAPH, exact_count=True).all()


def test_named_nodes_override_an_earlier_state():
    first = jb.simulate(SIR(1.0), GRAPH, [1], initial=0.3, runs=5, seed=0, final_states=True).state
    states = start(GRAPH, initial=first, runs=5)
    assert (states[:, VACCINATED] == "R").all()
    np.testing.assert_array_equal(states[:, OTHERS].T, [first[node] for node in OTHERS])
