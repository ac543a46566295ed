import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin import sir
from tests.sir import common
from tests.sir.common import FIGURE_2, MODEL, NET, assert_within_errors, heavy, model_of, outbreaks
from tests.support import network_of, reference


def gillespie_sizes(model, network, **options):
    return sir.simulate(model, network, [1e9], **options).recovered[:, 0]


SAMPLERS = pytest.mark.parametrize("sample", [sir.final_sizes, gillespie_sizes])


@SAMPLERS
def test_three_people(sample):
    people = jb.Degrees.from_sequence([1, 2, 3])
    sizes = sample(sir.SIR(0.5), people, size=3, cases={2: 1}, fixed=True, runs=100_000)
    shares = np.bincount(np.rint(3 * sizes).astype(int)) / sizes.size
    np.testing.assert_allclose(shares, np.array([0, 18, 11, 13]) / 42, atol=0.006)


@SAMPLERS
@pytest.mark.parametrize("case", [case for case in reference("sir") if "monte_carlo" in case])
def test_reference_samples(case, sample):
    setup, expected = case["monte_carlo"], case["expected"]
    options = {"size": setup["N"], "cases": setup["initial_cases"], "runs": 4000, "seed": 1}
    sizes = sample(model_of(case), network_of(case), **options)
    for name, measured in outbreaks(sizes, setup["cut"]).items():
        assert_within_errors(measured, expected[name], expected[f"{name}_se"])


def test_minor_outbreaks_on_the_heaviest_tail_follow_the_branching_process():
    sizes = sir.final_sizes(sir.SIR(0.299963), heavy(19_999), size=20_000, runs=4000)
    assert_within_errors(outbreaks(sizes, 0.097)["minor_share"], 0.726, 0.005)


def test_paths_keep_the_clock_of_the_equations():
    start = sir.State.from_cases(NET, {1: 0.005})
    people = common.with_cases_among_them(start, 10**6)
    paths = sir.simulate(FIGURE_2, people, [10], size=10**6, cases={1: 5000}, fixed=True, runs=100)
    for values, expected in [(paths.lam, 0.0156368), (start.theta * paths.theta, 0.9635523)]:
        assert_within_errors((values.mean(), values.std() / 10), expected)


@given(st.lists(st.integers(1, 9), min_size=10, max_size=10), st.floats(0, 5), st.integers(0, 99))
def test_people_are_counted_consistently(counts, beta, seed):
    net, size = jb.Degrees(np.arange(10) ** 2, counts), sum(counts)
    options = {"size": size, "fixed": True, "runs": 3, "seed": seed}
    paths = sir.simulate(sir.SIR(beta), net, [0, 0.3, 1, 1e9], by_degree=True, **options)
    assert (paths.infected[:, 0] == 1 / size).all()
    assert (paths.infected[:, -1] == 0).all()
    assert (np.diff(paths.susceptible) <= 0).all()
    assert (np.diff(paths.recovered) >= -1e-15).all()
    np.testing.assert_allclose(paths.infected_by_degree.sum(1), paths.infected)
    np.testing.assert_allclose(net.degrees @ paths.infected_by_degree, paths.lam)


@SAMPLERS
def test_a_seed_fixes_each_run(sample):
    def sizes(**options):
        return sample(MODEL, NET, size=300, cases=5, **options)

    one = sizes(runs=700, seed=3, threads=1)
    np.testing.assert_array_equal(sizes(runs=300, seed=jax.random.key(3), threads=3), one[:300])
    assert (sizes(runs=700, seed=4) != one).mean() > 0.9


def test_the_times_do_not_change_a_run():
    fine, coarse = (sir.simulate(MODEL, NET, ts, size=500, cases=9) for ts in (range(9), [2, 5]))
    np.testing.assert_array_equal(fine.lam[:, [2, 5]], coarse.lam)
    assert (fine.size, fine.cases, fine.caution) == (500, 9, None)


@SAMPLERS
def test_a_graph_keeps_its_degrees(sample):
    graph = nx.path_graph(4)
    graph.add_nodes_from("abcdef")
    with pytest.warns(UserWarning, match="ignores the links"):
        sizes = sample(sir.SIR(1e9), graph, runs=2000)
    assert set(np.rint(10 * sizes)) == {1, 4}
    assert_within_errors((np.mean(sizes < 0.2), np.sqrt(0.6 * 0.4 / 2000)), 0.6)


@SAMPLERS
@pytest.mark.parametrize(("beta", "k", "cases"), [(0, 3, 5), (9, 0, 5), (9, 3, 20)])
def test_nobody_to_infect(sample, beta, k, cases):
    sizes = sample(sir.SIR(beta), jb.Degrees.regular(k), size=20, cases=cases, runs=9)
    np.testing.assert_allclose(sizes, cases / 20)


def test_a_subcritical_outbreak_has_the_branching_mean():
    counts = 1e10 * sir.final_sizes(sir.SIR(0.5 / 9), jb.Degrees.regular(3), size=1e10, runs=10_000)
    assert_within_errors((counts.mean(), counts.std() / 100), 2)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cases": 101}, ValueError, "101 cases among 100 people"),
        ({"cases": {1: 60, 2: 60}}, ValueError, "120 cases among 100 people"),
        ({"cases": 0}, ValueError, "cases must be at least 1"),
        ({"cases": 0.01}, ValueError, "cases must be a whole number"),
        ({"cases": {0: 1}}, ValueError, "degree 0, which the network does not have"),
        ({"size": None}, TypeError, "size"),
        ({"fixed": True}, ValueError, "whole number for every degree"),
        ({"level": "reduce"}, ValueError, "Did you mean 'reduced'"),
        ({"dt": 0.1}, ValueError, "no time step"),
        ({"level": "full", "dt": 2}, ValueError, "dt must be in"),
        ({"level": "full", "threads": 0}, ValueError, "threads must"),
        ({"runs": 10**13}, ValueError, "memory"),
        ({"network": nx.path_graph(5)}, ValueError, "graph has 5 nodes"),
        ({"network": nx.path_graph(100), "cases": {1: 3}}, ValueError, "only 2 people"),
    ],
)
@SAMPLERS
def test_bad_input_is_refused(sample, options, error, words):
    with pytest.raises(error, match=words):
        sample(MODEL, **{"network": NET, "size": 100} | options)


def test_sampling_cannot_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda beta: sir.final_sizes(sir.SIR(beta), NET, size=100)[0])(0.5)
