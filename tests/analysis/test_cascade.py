import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIS, Threshold
from tests.support import GAPPY

TS = np.array([0.0, 1.0, 10.0, 60.0])


@pytest.mark.parametrize(
    ("model", "network"),
    [(Threshold(count=2), jb.Degrees.regular(5)), (Threshold(fraction=0.3), GAPPY)],
)
@pytest.mark.parametrize("initial", [0, 0.05, 0.3, 1])
def test_it_equals_the_master_equation(model, network, initial):
    two, full = (run(model, network, TS, initial=initial) for run in (jb.cascade, jb.solve))
    np.testing.assert_allclose(two.density, full.density, rtol=0, atol=1e-8)


def test_the_critical_seed_is_resolved():
    # θ = m₀ + (1 − m₀)·P(Bin(4, θ) ≥ 2) loses its lowest root at the maximum of this m₀(θ).
    theta = np.linspace(0.05, 0.2, 2_000_001)
    spread = 1 - (1 - theta) ** 4 - 4 * theta * (1 - theta) ** 3
    critical = ((theta - spread) / (1 - spread)).max()
    below, above = (
        jb.cascade(
            Threshold(count=2), jb.Degrees.regular(5), TS, initial=critical + gap
        ).final_density
        for gap in (-1e-10, 1e-10)
    )
    assert below < 0.2
    np.testing.assert_allclose(above, 1)


def test_it_gives_the_size_of_the_k_core():
    size = 40_000
    graph = nx.fast_gnp_random_graph(size, 4.5 / size, seed=0)
    pruned = jb.cascade(Threshold(count=lambda k: max(k - 2, 0)), graph, TS, initial=0)
    # Given the degrees, the core's share varies by less than that of independent nodes.
    assert abs(1 - pruned.final_density - len(nx.k_core(graph, 3)) / size) < 4 * 0.5 / np.sqrt(size)


def test_a_users_own_step_is_accepted():
    class Majority(jb.Model):
        def rates(self, k, q):
            return 1.0 * (2 * q > k), 0.0

    own = jb.cascade(Majority(), GAPPY, TS, initial=0.3)
    built_in = jb.cascade(Threshold(fraction=0.51), GAPPY, TS, initial=0.3)
    np.testing.assert_allclose(own.density, built_in.density)


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="SIS is not one"):
        jb.cascade(SIS(1.0), GAPPY, TS, initial=0.1)


def test_a_subclass_is_judged_by_its_own_rates():
    class Leaky(Threshold):
        def rates(self, k, q):
            return super().rates(k, q)[0], 5.0

    class Harder(Threshold):
        def rates(self, k, q):
            return super().rates(k, q - 1)

    def final(model):
        return jb.cascade(model, jb.Degrees.regular(3), [5], initial=0.1).final_density

    with pytest.raises(ValueError, match="Leaky is not one"):
        final(Leaky(count=1))
    assert final(Harder(count=1)) == final(Threshold(count=2)) < 0.5
