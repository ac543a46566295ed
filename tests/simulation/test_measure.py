import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import jaxbin as jb
from jaxbin.models import SI, SIS, ContactProcess, Glauber, MajorityVote, Voter
from tests.simulation.master import GRAPH, Peers, master_equation


def averages(generator, density, active_links, size):
    """The quantities of `measure` under the slowest mode among the states that can be left."""
    alive = np.diag(generator) < 0
    rates, modes = linalg.eig(generator[np.ix_(alive, alive)].T)
    law = abs(modes[:, rates.real.argmax()])
    m, rho, law = density[alive], active_links[alive], law / law.sum()
    order = abs(2 * m - 1)
    return {
        "density": law @ m,
        "active_links": law @ rho,
        "susceptibility": size * (law @ m**2 - (law @ m) ** 2),
        "active_links_variance": size * (law @ rho**2 - (law @ rho) ** 2),
        "magnetization": law @ order,
        "magnetic_susceptibility": size * (law @ order**2 - (law @ order) ** 2),
        "binder": 1 - law @ order**4 / (3 * (law @ order**2) ** 2),
    }


def complete_graph_averages(model, size):
    """On a complete graph the number of nodes in state 1 is a birth-death chain."""
    n, k = np.arange(size + 1.0), np.full(size + 1, size - 1.0)
    births = (size - n) * np.asarray(model.rates(k, n)[0])
    deaths = n * np.asarray(model.rates(k, n - 1)[1])
    generator = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)
    return averages(generator, n / size, 2 * n * (size - n) / (size * (size - 1)), size)


def scores(result, exact):
    """How many of its standard errors each quantity is from the exact value."""
    return np.array(
        [(getattr(result, n) - exact[n]) / getattr(result, f"{n}_error") for n in exact]
    )


@pytest.mark.parametrize("model", [Glauber(2.5), Peers(), ContactProcess(2.0), Voter()], ids=repr)
def test_small_graph_against_its_master_equation(model):
    result = jb.measure(model, GRAPH, seed=0, effort=0.3)
    assert result.equilibrated
    assert abs(scores(result, averages(*master_equation(model, GRAPH), 6))).max() < 4


@pytest.mark.parametrize("reproduction", [0.5, 1.0, 1.5])
def test_quasi_stationary_law_of_a_birth_death_chain(reproduction):
    model = SIS(reproduction / 69)
    result = jb.measure(model, jb.Degrees.regular(69), size=70, seed=0, effort=0.2)
    assert abs(scores(result, complete_graph_averages(model, 70))).max() < 4


K4, C5, PAIR = nx.complete_graph(4), nx.cycle_graph(5), nx.path_graph(2)


@pytest.mark.parametrize(
    ("parts", "infection"),
    [
        ([K4, C5], 0.7),
        ([C5, K4], 0.2),
        ([K4, K4], 2.0),
        ([nx.path_graph(3), nx.star_graph(2), PAIR], 1.0),
        ([nx.empty_graph(4), PAIR, nx.path_graph(3)], 3.0),
    ],
    ids=["unequal", "subcritical", "equal", "relabelled", "isolated"],
)
def test_quasi_stationary_law_of_a_disconnected_graph(parts, infection):
    model, graph = SIS(infection), nx.disjoint_union_all(parts)
    result = jb.measure(model, graph, seed=0, effort=0.05)
    assert result.equilibrated
    assert abs(scores(result, averages(*master_equation(model, graph), len(graph)))).max() < 4


def test_activity_finds_the_better_of_two_weakly_joined_parts():
    model, graph = SIS(0.3), nx.lollipop_graph(4, 6)
    graph.add_edge(7, 9)
    result = jb.measure(model, graph, seed=0, effort=0.1)
    assert result.equilibrated
    assert abs(scores(result, averages(*master_equation(model, graph), 10))).max() < 4


@pytest.mark.parametrize("infection", [0.01, 1.0])
def test_a_giant_component_outlives_many_small_ones(infection):
    model, small = SIS(infection), [K4, C5, PAIR, nx.empty_graph(3)] * 10
    graph = nx.disjoint_union_all([*small, nx.complete_graph(70)])
    result = jb.measure(model, graph, seed=0, effort=0.05)
    exact = complete_graph_averages(model, 70)["density"] * 70 / len(graph)
    assert result.equilibrated
    assert abs(result.density - exact) < 4 * result.density_error


def test_random_graphs_of_pairs_keep_one_pair_active():
    result = jb.measure(SIS(1.0), jb.Degrees.regular(1), size=20, seed=0, effort=0.02, runs=12)
    # The slowest mode of one pair has 1 or 2 infected with odds √2 : 1, so √2 on average.
    assert abs(20 * result.density - np.sqrt(2)) < 4 * 20 * result.density_error


def test_components_that_lose_reach_either_consensus():
    graph = nx.disjoint_union_all([K4, *[PAIR] * 20])
    with pytest.warns(UserWarning, match="different levels"):
        result = jb.measure(Voter(), graph, seed=0, effort=0.02, initial=0.25)
    assert abs(result.density - (2 + 40 * 0.25) / 44) < 4 * result.density_error
    links = averages(*master_equation(Voter(), K4), 4)["active_links"] * 6 / 26
    assert abs(result.active_links - links) < 4 * result.active_links_error


@pytest.mark.parametrize(
    ("parts", "infection", "message"),
    [
        ([nx.complete_graph(30)] * 2, 1.0, "2 components of the graph outlive"),
        ([K4, C5], 1e-4, "cannot tell which of 2"),
    ],
)
def test_components_that_cannot_be_ranked_are_reported(parts, infection, message):
    with pytest.warns(UserWarning, match=message):
        result = jb.measure(SIS(infection), nx.disjoint_union_all(parts), seed=0, effort=0.02)
    assert not result.equilibrated


def test_errors_have_the_size_of_the_deviations():
    model, graph, repeats = Glauber(15.0), nx.complete_graph(16), 30
    exact = complete_graph_averages(model, 16)
    results = (jb.measure(model, graph, seed=seed, effort=0.005) for seed in range(repeats))
    spread = np.sqrt(np.mean([scores(result, exact) ** 2 for result in results], axis=0))
    assert abs(spread - 1).max() < 3.5 / np.sqrt(2 * repeats)


def test_threads_do_not_change_the_result():
    options = {"size": 100, "seed": 0, "effort": 0.02, "runs": 5}
    a, b = (jb.measure(SIS(0.3), jb.Degrees.poisson(4), threads=n, **options) for n in (1, 3))
    assert a.quantities() == b.quantities()


def test_initial_picks_a_branch_and_the_middle_samples_both():
    options = {"size": 200, "seed": 0, "effort": 0.02}
    up = jb.measure(Glauber(1.5), jb.Degrees.regular(4), initial=0.9, **options)
    both = jb.measure(Glauber(1.5), jb.Degrees.regular(4), **options)
    assert up.equilibrated
    assert both.equilibrated
    assert up.magnetization == pytest.approx(2 * up.density - 1)
    assert abs(both.density - 0.5) < 4 * both.density_error
    error = np.hypot(up.magnetization_error, both.magnetization_error)
    assert abs(up.magnetization - both.magnetization) < 4 * error


@pytest.mark.parametrize(
    ("model", "size", "effort", "message"),
    [
        (MajorityVote(0.11), 2000, 1e-3, "Raise effort"),
        (Glauber(1.5, field=1e-3), 200, 0.02, "levels"),
    ],
)
def test_runs_that_have_not_mixed_are_reported(model, size, effort, message):
    with pytest.warns(UserWarning, match=message):
        result = jb.measure(model, jb.Degrees.regular(4), size=size, seed=0, effort=effort)
    assert not result.equilibrated


@pytest.mark.parametrize("model", [SI(1), SIS(0), Glauber(0)], ids=repr)
def test_a_model_that_freezes_is_refused(model):
    with pytest.raises(jb.SolverError, match="no stationary state"):
        jb.measure(model, jb.Degrees.regular(3), size=200, seed=0)


@pytest.mark.parametrize("changes", [{"initial": 0}, {"runs": 1}, {"effort": 0}, {"size": 5}])
def test_bad_arguments_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        jb.measure(SIS(1), GRAPH, seed=0, **changes)
