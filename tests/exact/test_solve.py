"""Values under `Exact`, and how they cross with the rest."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxbin as jb
from jaxbin.models import SEIR, SIR, SIS, ContactProcess
from tests.links.models import Flu, drawn_network

GRAPH, TS = nx.lollipop_graph(5, 4), [0, 1, 3]
GROUPS = jb.Groups(GRAPH, by="degree")


@pytest.mark.parametrize(
    ("model", "network", "size"),
    [
        (SIS(0.8), GRAPH, None),
        (ContactProcess(2.0), jb.Degrees.regular(3), 20),
        (SEIR(jb.Schedule([1], [2, 1]), jb.Duration.fixed(0.5), observed=("E", "I")), GROUPS, None),
        (Flu(1.0, 2.0), drawn_network(0, signed=False).network(), None),
    ],
    ids=["graph", "degrees", "groups", "links"],
)
def test_it_is_the_mean_of_the_runs_of_simulate_with_its_errors(model, network, size):
    given = {"initial": 0.3, "flows": True}
    found = jb.solve(model, network, TS, closure=jb.Exact(64, 5, size=size), **given)
    runs = jb.simulate(model, network, TS, runs=64, seed=5, size=size, **given)
    pairs = [(found.density, found.density_error, runs.density)]
    pairs += [(found.active_links, found.active_links_error, runs.active_links)]
    pairs += [(found.shares[s], found.shares_error[s], rows) for s, rows in runs.shares.items()]
    pairs += [(found.flows[m], found.flows_error[m], rows) for m, rows in runs.flows.items()]
    if isinstance(network, jb.Groups):
        pairs += [(found.by_group, found.by_group_error, runs._by_batch)]
        np.testing.assert_allclose(found.flows.by_group["I", "R"], runs.flows.by_group["I", "R"])
    for mean, error, rows in pairs:
        np.testing.assert_allclose([mean, error], [rows.mean(0), stats.sem(rows)], atol=1e-14)
    assert (found.closure, found.state) == ("exact", None)
    assert "each ± at most" in repr(found)


def test_seeds_and_whole_arguments_may_be_traced():
    def density(model, network, exact):
        return jb.solve(model, network, TS, initial=0.3, closure=exact).density

    given = (SIS(0.8), jb.Degrees.regular(3))
    expected = [density(*given, jb.Exact(9, seed, size=20)) for seed in range(3)]
    by_seed = jax.vmap(lambda seed: density(*given, jb.Exact(9, seed, size=20)))
    np.testing.assert_array_equal(by_seed(np.arange(3)), expected)
    np.testing.assert_array_equal(by_seed(jax.vmap(jax.random.key)(np.arange(3))), expected)
    np.testing.assert_array_equal(jax.jit(density)(*given, jb.Exact(9, 2, size=20)), expected[2])


class Falling(jb.Model):
    slope: float

    def rates(self, k, q):
        return 1 - self.slope * q, 1.0


@pytest.mark.parametrize("network", [GRAPH, jb.Links(GRAPH)], ids=type)
def test_values_that_are_not_valid_give_a_status_and_spare_the_rest_of_a_batch(network):
    def solve(slope, initial, throw=False):
        exact = jb.Exact(20, 0)
        return jb.solve(Falling(slope), network, TS, initial=initial, closure=exact, throw=throw)

    slopes, starts = np.array([0.1, 2.0, np.nan, 0.1]), np.array([0.3, 0.3, 0.3, 1.5])
    found = jax.vmap(solve)(slopes, starts)
    expected = ["OK", "INVALID_MODEL", "INVALID_MODEL", "INVALID_INITIAL"]
    assert [jb.Status(code).name for code in found.status.tolist()] == expected
    assert np.isnan(found.density).all(1).tolist() == [False, True, True, True]
    gradients = jax.vmap(jax.grad(lambda *x: solve(*x).density[-1]))(slopes, starts)
    assert np.isnan(gradients).tolist() == [False, True, True, True]
    with pytest.raises(ValueError, match="Falling's rate of 0 → 1 is -"):
        solve(2.0, 0.3, throw=True)


def test_a_sweep_knows_its_runs_and_its_seed(tmp_path):
    def sweep(exact, **options):
        over = {"infection": [0.5, 1.5]}
        return jb.sweep(
            jb.solve, SIR(1), GRAPH, over=over, ts=TS, initial=0.3, closure=exact, **options
        )

    data = sweep(jb.Exact(30, 1), path=tmp_path / "exact.nc")
    alone = jb.solve(SIR(1.5), GRAPH, TS, initial=0.3, closure=jb.Exact(30, 1))
    np.testing.assert_array_equal(data["density"][1], alone.density)
    np.testing.assert_array_equal(data["shares_error_R"][1], alone.shares_error["R"])
    assert data["density_error"].dims == data["density"].dims == data["shares_error_R"].dims
    assert sweep(jb.Exact(30, 1, threads=1), path=tmp_path / "exact.nc").equals(data)
    for other in (jb.Exact(30, 2), jb.Exact(31, 1)):
        with pytest.raises(ValueError, match="differs in options"):
            sweep(other, path=tmp_path / "exact.nc")


def test_a_sweep_compares_it_with_a_closure_and_takes_it_within_a_function():
    over, exact = {"closure": ["mf", jb.Exact(30, 1)]}, jb.Exact(30, 1)
    data = jb.sweep(jb.solve, SIS(0.8), GRAPH, over=over, ts=TS, initial=0.3)
    expected = jb.solve(SIS(0.8), GRAPH, TS, initial=0.3, closure=exact).density
    np.testing.assert_array_equal(data["density"][1], expected)

    def analysis(model, network, throw=True):
        return jb.solve(model, network, TS, initial=0.3, closure=exact, throw=throw)

    for _ in range(2):  # the second could find the program of the first
        data = jb.sweep(analysis, SIS(1), GRAPH, over={"infection": [0.4, 0.8]})
        np.testing.assert_array_equal(data["density"][1], expected)
        expected = jb.solve(SIS(0.8), GRAPH, TS, initial=0.3, closure=(exact := jb.Exact(30, 2)))
        expected = expected.density


def test_it_is_drawn_like_any_solution():
    found = jb.solve(SIR(1), GROUPS, TS, initial=0.3, closure=jb.Exact(30, 1))
    ax = jb.plot.series(found)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), found.density)
    assert ax.get_legend_handles_labels()[1] == ["exact"]
    assert len(jb.plot.shares(found).lines) >= 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"network": jb.Degrees.regular(3)}, "needs its number of nodes"),
        (lambda: {"closure": jb.Exact(9, 0, size=5), "throw": False}, "size is 5, but the graph"),
        (lambda: {"closure": jb.Exact(1, 0)}, "runs must be at least 2"),
        (lambda: {"closure": jb.Exact(9, None)}, "seed must be an int"),
        (lambda: {"closure": "exact"}, r"jaxbin\.Exact\(runs, seed\)"),
        (lambda: {"tolerance": 1e-3}, "so tolerance does not apply"),
        (lambda: {"states": True}, "so states does not apply"),
        (lambda: {"initial": 2, "throw": False}, r"initial must be in \[0, 1\]"),
        (lambda: {"initial": jb.initial_state(GRAPH, initial=0.3)}, "not State"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = {"network": GRAPH, "ts": TS, "initial": 0.3, "closure": jb.Exact(9, 0)}
    with pytest.raises((TypeError, ValueError), match=message):
        jb.solve(SIS(1), **given | change())
