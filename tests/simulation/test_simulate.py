import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxbin as jb
from jaxbin.models import SI, SIS, ContactProcess, Game, Glauber, NoisyVoter, Voter
from tests.simulation.master import GRAPH, Complex, Healers, Peers, Spiky, master_equation

REGULAR = jb.Degrees.regular(4)
WITH_LONER = nx.union(GRAPH, nx.empty_graph([6]))


def assert_follows(samples, values, law):
    """A chi-squared test of samples of an observable that has `values` with probabilities `law`."""
    levels, level_of = np.unique(values.round(9), return_inverse=True)
    expected = len(samples) * np.bincount(level_of, law)
    observed = (samples.round(9)[:, None] == levels).sum(axis=0)
    assert observed.sum() == len(samples)
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(levels) - 1) > 1e-4


@pytest.mark.parametrize(
    "model",
    [
        SIS(0.8),
        Glauber(2.0, field=0.3),
        ContactProcess(2.5, spontaneous=0.02),
        Game([[1, 0.5], [1.5, 0]], 1.0),
        Complex(0.4),
        Peers(),
        Healers(),
        Spiky(),
    ],
    ids=repr,
)
def test_the_law_is_that_of_the_master_equation(model):
    ts = [0, 0.3, 1.0, 3.0]
    result = jb.simulate(model, WITH_LONER, ts, initial=0.4, runs=40_000, seed=1)
    generator, density, active_links = master_equation(model, WITH_LONER)
    start = 0.4 ** (7 * density) * 0.6 ** (7 - 7 * density)
    for i, t in enumerate(ts):
        law = start @ linalg.expm(generator * t)
        assert_follows(result.density[:, i], density, law)
        assert_follows(result.active_links[:, i], active_links, law)


def test_a_long_run_with_rates_of_many_magnitudes_does_not_drift():
    model, ts = Glauber(0.9, field=-0.05), np.arange(1, 5001) * 3000.0
    generator, density, _ = master_equation(model, nx.star_graph(3))
    law = linalg.null_space(generator.T)[:, 0]
    result = jb.simulate(model, nx.star_graph(3), ts, initial=0.5, seed=0)
    assert_follows(result.density[0], density, law / law.sum())


def test_a_hub_with_slow_leaves_against_its_two_variable_chain():
    """A state is that of the hub, and the number of infected leaves."""
    leaves, model, ts = 100, SIS(0.05, spontaneous=0.002), np.arange(1, 20_001) * 25.0
    n = np.arange(leaves + 1.0)
    alone, exposed = (np.diag((leaves - n[:-1]) * (0.002 + 0.05 * hub), 1) for hub in (0, 1))
    recovery, hub_infection = np.diag(n[1:], -1), np.diag(0.002 + 0.05 * n)
    rates = np.block([[alone + recovery, hub_infection], [np.eye(n.size), exposed + recovery]])
    law = linalg.null_space((rates - np.diag(rates.sum(axis=1))).T)[:, 0]
    graph = nx.star_graph(leaves)
    counts = jb.simulate(model, graph, ts, initial=0.1, seed=0).density[0] * len(graph)
    assert_follows(np.minimum(counts, 6), np.minimum(np.r_[n, n + 1], 6), law / law.sum())


def test_a_seed_fixes_each_run():
    def run(ts, **options):
        network = jb.Degrees.power_law(2.5, 2, 40)
        return jb.simulate(SIS(0.3), network, ts, initial=0.2, size=500, **options).density

    whole = run(np.arange(41.0), runs=9, seed=3, threads=1)
    np.testing.assert_array_equal(run(np.arange(41.0), runs=9, seed=3, threads=4), whole)
    part = run([7, 7, 25], runs=4, seed=jax.random.key(3))
    np.testing.assert_array_equal(part, whole[:4, [7, 7, 25]])
    assert not np.isin(run([1], runs=9, seed=4), whole[:, 1]).all()


def test_runs_and_seeds_are_independent():
    a, b = (
        jb.simulate(Voter(), REGULAR, [2], initial=0.5, size=20, runs=10_000, seed=s).density[:, 0]
        for s in (0, 1)
    )
    for x, y in ((a[1:], a[:-1]), (a, b), (a[1:], b[:-1]), (a[:-1], b[1:])):
        assert abs(np.corrcoef(x, y)[0, 1]) < 4 / np.sqrt(x.size)


def test_an_exact_count_of_seeds_is_placed_uniformly():
    options = {"initial": 0.3, "exact_count": True, "final_states": True}
    result = jb.simulate(Voter(), GRAPH, [0], runs=6000, seed=0, **options)
    assert (result.density == 2 / 6).all()
    assert abs(result.state.array.mean(axis=0) - 1 / 3).max() < 4 * np.sqrt(2 / 9 / 6000)


@given(st.integers(5, 200), st.floats(0.2, 1), st.integers(0, 1000))
def test_running_counts_equal_those_of_the_final_states(size, infection, seed):
    parts = nx.random_regular_graph(4, size, seed=seed), nx.star_graph(50), WITH_LONER
    graph = nx.disjoint_union_all(parts)
    result = jb.simulate(SIS(infection), graph, [20], initial=0.5, seed=seed, final_states=True)
    state = {node: value[0] for node, value in result.state.items()}
    mixed = sum(int(state[a] != state[b]) for a, b in graph.edges)
    assert result.density[0, 0] == pytest.approx(np.mean(list(state.values())))
    assert result.active_links[0, 0] == pytest.approx(mixed / len(graph.edges))


def test_going_on_from_a_state_with_the_same_seed_has_the_right_law():
    options = {"runs": 20_000, "seed": 0, "final_states": True}
    first = jb.simulate(SIS(0.8), GRAPH, [0.5], initial_nodes=range(6), **options)
    second = jb.simulate(SIS(0.8), GRAPH, [0, 0.5], initial=first.state, **options)
    generator, density, _ = master_equation(SIS(0.8), GRAPH)
    np.testing.assert_array_equal(second.density[:, 0], first.density[:, 0])
    assert_follows(second.density[:, 1], density, linalg.expm(generator)[-1])


def test_labels_of_any_type():
    graph = nx.Graph([((0, 1), "São Paulo"), ("São Paulo", 7), (frozenset("x"), "007")])
    result = jb.simulate(SI(1), graph, [1e6], initial_nodes=[(0, 1)], seed=0, final_states=True)
    assert {node for node, state in result.state.items() if state[0]} == {(0, 1), "São Paulo", 7}


def test_the_order_and_orientation_of_edges_do_not_matter():
    turned = nx.Graph([(b, a) for a, b in reversed(list(GRAPH.edges))])
    a, b = (jb.simulate(Peers(), g, [1, 5], initial=0.5, runs=20, seed=0) for g in (GRAPH, turned))
    np.testing.assert_array_equal(a.density, b.density)


def test_a_self_loop_is_not_a_neighbour():
    with pytest.warns(UserWarning, match="self-loop"):
        result = jb.simulate(Voter(), nx.Graph([(0, 0), (1, 2)]), [0], initial_nodes=[1], seed=0)
    assert result.active_links[0, 0] == 1


@pytest.mark.parametrize(
    ("network", "size"), [(nx.empty_graph(50), 50), (jb.Degrees([0], [1]), 50)]
)
def test_without_edges_nodes_decay_alone(network, size):
    result = jb.simulate(SIS(5), network, [1, 1e300], initial=1, size=size, runs=400, seed=0)
    assert abs(result.density[:, 0].mean() - np.exp(-1)) < 4 * stats.sem(result.density[:, 0])
    assert not result.density[:, 1].any()
    assert not result.active_links.any()


@pytest.mark.parametrize(("model", "initial"), [(SI(0), 0.5), (SIS(2), 0), (Voter(), 1)])
def test_nothing_happens_at_zero_rates(model, initial):
    result = jb.simulate(model, REGULAR, [0, 1e300], initial=initial, size=100, seed=0)
    assert result.density[0, 0] == result.density[0, 1]


class Negative(jb.Model):
    def rates(self, k, q):
        return q - 1, 1.0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": None, "initial_nodes": [9]}, "not a node"),
        ({"initial": None, "initial_nodes": [1, 1]}, "more than once"),
        ({"initial": None, "initial_nodes": "ab"}, "list of node labels"),
        ({"initial": None, "initial_nodes": [1], "exact_count": True}, "exact_count"),
        ({"initial": None, "initial_nodes": [1], "network": REGULAR, "size": 9}, "needs a graph"),
        ({"final_states": True, "network": REGULAR, "size": 9}, "needs a graph"),
        ({"initial": None}, "initial= or initial_nodes="),
        ({"initial": 1.5}, "initial"),
        ({"initial": {0: 1}}, "another graph"),
        ({"initial": dict.fromkeys(GRAPH, 2)}, "0 or 1"),
        ({"size": 7}, "6 nodes"),
        ({"network": REGULAR}, "size="),
        ({"ts": [2, 1]}, "sorted"),
        ({"ts": [-1]}, "negative"),
        ({"runs": 0}, "runs"),
        ({"runs": 10**13}, "memory"),
        ({"threads": 0}, "threads"),
        ({"model": Negative()}, "negative"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"model": NoisyVoter(0.1), "network": GRAPH, "ts": [1], "initial": 0.5, "seed": 0}
    with pytest.raises((TypeError, ValueError), match=message):
        jb.simulate(**arguments | changes)


def test_a_theoretical_state_is_refused():
    state = jb.initial_state(REGULAR, initial=0.5)
    with pytest.raises(TypeError, match="theoretical"):
        jb.simulate(SIS(1), GRAPH, [1], initial=state, seed=0)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda x: jb.simulate(SIS(x), GRAPH, [1], initial=0.5, seed=0).density.sum())(1.0)


def test_a_start_by_node_may_have_labels_that_cannot_be_sorted(tmp_path):
    graph, options = nx.Graph([(7, "seven")]), {"ts": [0], "initial": {7: 1, "seven": 0}, "seed": 0}
    assert jb.simulate(jb.models.SIS(1.0), graph, **options, final_states=True).state[7] == 1
    over = {"infection": [1, 2]}
    swept = jb.sweep(
        jb.simulate, jb.models.SIS(1.0), graph, over=over, path=tmp_path / "a", **options
    )
    assert (swept.density == 0.5).all()
