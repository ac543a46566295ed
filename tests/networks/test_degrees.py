import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxbin import Degrees
from tests.support import run_script


def test_degrees_are_sorted_and_normalised_and_only_those_that_occur_stay():
    degrees = Degrees([5, 0, 2], [3, 1, 0])
    assert degrees.degrees.tolist() == [0, 5]
    assert degrees.probabilities.tolist() == [0.25, 0.75]
    assert repr(degrees) == "Degrees(2 degrees from 0 to 5, ⟨k⟩ = 3.75, ⟨k²⟩ = 18.75)"


@pytest.mark.parametrize("mean", [0.01, 4, 2000])
def test_poisson_leaves_out_less_than_its_promise(mean):
    degrees = Degrees.poisson(mean)
    assert stats.poisson.sf(degrees.degrees[-1], mean) < 1e-12
    expected = stats.poisson.pmf(degrees.degrees, mean)
    np.testing.assert_allclose(degrees.probabilities, expected, rtol=1e-9, atol=1e-300)


def test_power_law():
    np.testing.assert_allclose(Degrees.power_law(2, 1, 3).probabilities, np.array([36, 9, 4]) / 49)
    assert Degrees.power_law(-400, 1, 1000).degrees[-1] == 1000


@given(st.lists(st.integers(0, 3), min_size=1))
def test_a_sequence_keeps_its_moments(sequence):
    degrees = Degrees.from_sequence(iter(sequence))
    assert degrees.mean == pytest.approx(np.mean(sequence))
    assert degrees.moment(2) == pytest.approx(np.mean(np.square(sequence)))


def test_a_graph_counts_its_isolated_nodes():
    graph = nx.star_graph(2)
    graph.add_node("alone")
    assert Degrees.from_graph(graph).probabilities.tolist() == [0.25, 0.5, 0.25]


def test_gradients_pass_through_the_normalisation():
    gradient = jax.grad(lambda p: Degrees([4, 1, 2], p).mean)(jnp.array([1.0, 1.0, 0.0]))
    np.testing.assert_allclose(gradient, (np.array([4, 1, 2]) - 2.5) / 2)
    assert jax.grad(lambda mean: Degrees.poisson(mean).moment(2))(3.0) == pytest.approx(7)


def test_huge_weights_do_not_overflow():
    assert Degrees([1, 2], [1e308, 1e308]).probabilities.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Degrees([1, 1], [1, 1]), ValueError, "more than once"),
        (lambda: Degrees([1.5], [1]), ValueError, "whole numbers"),
        (lambda: Degrees([-1], [1]), ValueError, "whole numbers"),
        (lambda: Degrees([], []), ValueError, "non-empty"),
        (lambda: Degrees([1, 2], [1]), ValueError, "one entry for each"),
        (lambda: Degrees([1, 2], [2, -1]), ValueError, "not negative"),
        (lambda: Degrees([1, 2], [1, np.nan]), ValueError, "finite"),
        (lambda: Degrees([1], [0]), ValueError, "positive"),
        (lambda: Degrees.power_law(2, 1, 10**12), ValueError, "k_max"),
        (lambda: Degrees.power_law(2, 0, 5), ValueError, "k_min"),
        (lambda: Degrees.regular("3"), TypeError, "whole number"),
        (lambda: Degrees.from_sequence({0: 3}), TypeError, "values"),
        (lambda: jax.jit(Degrees.poisson)(3.0), TypeError, "k_max"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_solve_on_degrees_loads_no_library_of_graphs_or_tables():
    script = (
        "import sys, jaxbin as jb;"
        "jb.solve(jb.models.SIS(0.7), jb.Degrees.regular(4), [1], initial=0.05);"
        "print([name for name in ('networkx', 'pandas', 'scipy.sparse') if name in sys.modules])"
    )
    assert run_script(script) == "[]\n"
