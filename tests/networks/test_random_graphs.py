import collections
import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxbin as jb
from jaxbin.networks.random_graphs import as_ensemble
from jaxbin.simulation.rng import generators
from jaxbin.simulation.runs import new_signal
from jaxbin.simulation.sequences import draw_degrees, is_graphical
from jaxbin.simulation.wiring import wire


def links_of(degrees, rng):
    """The links of a random graph, after a check that it is simple and has these degrees."""
    indptr, indices = wire(np.sort(degrees), rng, new_signal())
    sources = np.repeat(np.arange(len(degrees)), np.diff(indptr))
    arcs = set(zip(sources.tolist(), indices.tolist(), strict=True))
    assert len(arcs) == sum(degrees)
    assert all(a != b and (b, a) in arcs for a, b in arcs)
    assert sorted(np.diff(indptr)) == sorted(degrees)
    return frozenset((a, b) for a, b in arcs if a < b)


def class_sizes(network, size, draws):
    ensemble = as_ensemble(network, size)
    sequences = (draw_degrees(ensemble, rng) for rng in generators(0, draws))
    length = network.degrees[-1] + 1
    return np.array([np.bincount(ks, minlength=length)[network.degrees] for ks in sequences])


@given(st.integers(1, 40), st.floats(0, 1), st.integers(0, 1000))
def test_the_degrees_of_any_graph_can_be_wired(size, density, seed):
    graph = nx.gnp_random_graph(size, density, seed=seed)
    links_of([k for _, k in graph.degree], generators(seed, 1)[0])


@pytest.mark.parametrize(
    "degrees",
    [[59] * 60, [30] * 60, [1] * 3000 + [3000], [2] * 2000 + [2000] * 2, [*range(1, 100), 50]],
    ids=["complete", "half-full", "star", "two-hubs", "threshold"],
)
def test_hubs_and_dense_graphs(degrees):
    links_of(degrees, generators(0, 1)[0])


@pytest.mark.parametrize("degrees", [[2] * 6, [1, 1, 2, 2, 3, 3], [1, 1, 1, 2, 3, 4]])
def test_all_graphs_with_given_degrees_are_equally_likely(degrees):
    candidates = itertools.combinations(itertools.combinations(range(6), 2), sum(degrees) // 2)
    graphs = [frozenset(g) for g in candidates if list(np.bincount(np.ravel(g))) == degrees]
    counts = collections.Counter(links_of(degrees, rng) for rng in generators(1, 5000))
    assert set(counts) == set(graphs)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_erdos_gallai_agrees_with_networkx():
    for degrees in itertools.combinations_with_replacement(range(7), 7):
        if sum(degrees) % 2 == 0:
            assert is_graphical(np.array(degrees)) == nx.is_graphical(degrees)


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=8), st.integers(30, 300))
def test_classes_are_within_one_of_their_share_but_for_one_node(weights, size):
    network = jb.Degrees(np.arange(len(weights)) + 1, weights)
    counts = class_sizes(network, size, 20)
    excess = counts - size * np.asarray(network.probabilities)
    assert (counts.sum(axis=1) == size).all()
    assert (counts @ network.degrees % 2 == 0).all()
    assert (abs(excess) < 2).all()
    assert ((excess >= 1).sum(axis=1) <= 1).all()
    assert ((excess <= -1).sum(axis=1) <= 1).all()


def test_a_tail_of_rare_degrees_is_right_on_average():
    network = jb.Degrees.power_law(2.5, 2, 200)
    second = class_sizes(network, 1000, 4000) @ network.degrees**2 / 1000
    assert abs(second.mean() - network.moment(2)) < 4 * stats.sem(second)


def test_a_negligible_tail_may_exceed_the_size():
    assert as_ensemble(jb.Degrees.poisson(5), 20).degrees[-1] == 19


@pytest.mark.parametrize(
    ("network", "size", "message"),
    [
        (jb.Degrees.regular(3), 101, "odd size"),
        (jb.Degrees([1, 3], [1, 1]), 101, "odd size"),
        (jb.Degrees.regular(10), 10, "degree 10 or more"),
        (jb.Degrees([1, 9], [1, 1]), 10, "Erdős–Gallai"),
        (jb.Degrees.regular(10**6), 10**8, "memory"),
        (jb.Degrees.regular(2), 10**12, "size"),
    ],
)
def test_impossible_graphs_are_refused(network, size, message):
    with pytest.raises(ValueError, match=message):
        class_sizes(network, size, 1)
