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
