import equinox as eqx
import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import jaxbin as jb
from jaxbin.models import SIR, SIS, ContactProcess
from jaxbin.simulation import census
from tests.groups.support import CLUBS, KARATE, TS, communities
from tests.simulation import master
from tests.simulation.master import GRAPH
from tests.states.support import configurations, master_equation

NODES = jb.Groups(GRAPH, by="node")
RATES, SEEDS = np.array([0.2, 1.5, 0.7, 0.0, 2.0, 1.0]), np.array([0.9, 0, 0.1, 0.5, 0, 1])


def with_infection(model, values):
    return eqx.tree_at(lambda model: model.infection, model, values)


def assert_exact(model, generator, states):
    every, runs = configurations(states, GRAPH)[0], 20_000
    start = np.select([every == 0, every == 1], [1 - SEEDS, SEEDS]).prod(1)
    exact = np.array([start @ linalg.expm(t * generator) @ (every == 1) for t in TS]).clip(0, 1)
    model = model.replace(infection=jb.PerGroup(RATES))
    found = jb.simulate(model, NODES, TS, initial=jb.PerGroup(SEEDS), runs=runs, seed=0)
    assert (abs(found.by_group - exact) <= 4 * np.sqrt(exact * (1 - exact) / runs) + 1e-9).all()


def test_each_node_follows_the_master_equation():
    model = SIR(1.0, waning=0.4)
    assert_exact(model, master_equation(with_infection(model, RATES), GRAPH)[0], 3)


def test_a_pair_rate_takes_the_parameter_of_the_node_that_flips():
    model = ContactProcess(1.0)
    assert_exact(model, master.master_equation(with_infection(model, RATES[:, None]), GRAPH)[0], 2)


def test_groups_change_no_run(monkeypatch):
    options = {"initial": 0.2, "runs": 50, "seed": 1}
    plain = jb.simulate(SIR(0.5, observed="S"), KARATE, TS, **options)
    grouped = jb.simulate(SIR(0.5, observed="S"), CLUBS, TS, threads=1, **options)
    np.testing.assert_array_equal(grouped.density, plain.density)
    np.testing.assert_allclose(grouped.by_group.mean(1), plain.density.mean(0), atol=1e-12)
    monkeypatch.setattr(census, "_ENTRIES_KEPT", 1)
    batched = jb.simulate(SIR(0.5, observed="S"), CLUBS, TS, threads=2, **options)
    np.testing.assert_allclose(batched.by_group, grouped.by_group, atol=1e-12)


def test_measure_by_group_matches_the_master_equation():
    model = SIS(1.0, spontaneous=0.1)
    generator = master.master_equation(with_infection(model, RATES), GRAPH)[0]
    law = linalg.null_space(generator.T)[:, 0]
    exact = law / law.sum() @ configurations(2, GRAPH)[0]
    model = model.replace(infection=jb.PerGroup(RATES))
    found = jb.measure(model, NODES, seed=0, initial=jb.PerGroup(SEEDS), effort=0.2)
    assert (abs(found.by_group - exact) < 4 * found.by_group_error).all()
    assert found.by_group_error.max() < 0.005


def test_the_longest_lived_component_depends_on_its_rates_and_its_seeds():
    twins = jb.Groups(nx.disjoint_union_all([nx.complete_graph(5)] * 2), [range(5), range(5, 10)])
    model, options = SIS(jb.PerGroup([0.3, 0.8])), {"seed": 0, "effort": 0.1}
    assert (jb.measure(model, twins, **options).by_group > 0).tolist() == [False, True]
    found = jb.measure(model, twins, initial=jb.PerGroup([0.5, 0]), **options)
    assert (found.by_group > 0).tolist() == [True, False]


@pytest.fixture(scope="module")
def towns():
    return communities(4000)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "plain"), [(SIS(0.3), 0.075), (SIR(0.4), 0.159)], ids=repr)
def test_two_communities(towns, model, plain):
    ts, seeds = np.linspace(0, 10, 21), jb.PerGroup({"north": 0.03, "south": 0})
    runs = jb.simulate(model, towns, ts, initial=seeds, runs=400, seed=0)

    def miss(network, initial):
        first = next(iter(runs.shares))
        found = jb.solve(model, network, ts, initial=initial).shares[first]
        return abs(found - runs.shares[first].mean(0)).max()

    assert miss(jb.Degrees.from_graph(towns), 0.015) == pytest.approx(plain, abs=0.01)
    assert miss(towns, seeds) < 0.004


@pytest.mark.slow
def test_a_fit_finds_the_rate_of_each_community(towns):
    truth, ts = jb.PerGroup({"north": 0.3, "south": 0.6}), np.linspace(0, 10, 11)
    data = jb.simulate(SIS(truth), towns, ts, initial=0.05, runs=20, seed=0)
    found = jb.fit(SIS(jb.PerGroup([0.5, 0.5])), towns, data, free="infection", initial=0.05)
    assert found.prediction.shape == (22,)
    for label in towns.labels:
        assert found.model.infection[label] == pytest.approx(truth[label], 0.03)
        assert 0 < found.errors["infection"][label] < 0.01
