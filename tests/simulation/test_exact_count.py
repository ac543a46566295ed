import warnings

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import jaxbin as jb
from jaxbin import PerGroup
from jaxbin.models import SEIR, SIS
from jaxbin.simulation.counts import counts_with_every_state


def counts(initial, sizes, runs=50):
    """The nodes in S, E, I and R, shaped (runs, groups, states)."""
    of_node = np.repeat(range(len(sizes)), sizes)
    network = jb.Groups(nx.cycle_graph(sum(sizes)), dict(enumerate(of_node.tolist())))
    options = {"exact_count": True, "final_states": True, "runs": runs, "seed": 0}
    states = jb.simulate(SEIR(1.0, 1.0), network, [0], initial=initial, **options).state.array
    return np.add.reduceat(states[..., None] == range(4), np.cumsum([0, *sizes[:-1]]), 1, int)


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ({"I": 0.1, "R": 0.25}, [7, 0, 1, 2]),
        ({"I": 0.1, "R": 0.35}, [5, 0, 1, 4]),
        ({"E": 0.14, "I": 0.14, "R": 0.14}, [7, 1, 1, 1]),
        ({"E": 0.06, "I": 0.06, "R": 0.88}, [0, 1, 1, 8]),
        ({"E": 0.13, "I": 0.13, "R": 0.74}, [0, 1, 1, 8]),
        ({"S": 0.13, "I": 0.13, "R": 0.74}, [1, 0, 1, 8]),
        ({"S": 0.88, "E": 0.06, "I": 0.06}, [8, 1, 1, 0]),
    ],
)
def test_each_share_is_rounded_by_itself_and_the_commonest_gives_way(initial, expected):
    assert (counts(initial, [10]) == expected).all()


@pytest.mark.parametrize("first_is_given", [False, True])
@pytest.mark.parametrize("cases", [1, 6, 12])
def test_a_number_is_exact_in_the_network_and_a_per_group_in_each_group(cases, first_is_given):
    sizes, runs, immune = np.array([23, 25, 30, 10]), 4000, np.array([0, 0.5, 0.7, 0.75])
    initial = {"E": 2 / 88, "I": cases / 88, "R": PerGroup(immune)}
    if first_is_given:
        initial["S"] = PerGroup(1 - immune - (2 + cases) / 88)
    found = counts(initial, sizes, runs)
    assert (found[..., 1:3].sum(1) == [2, cases]).all()
    assert (found[..., 3] == [0, 12, 21, 8]).all()
    errors = found[..., 2].std(0) / runs**0.5
    assert (abs(found[..., 2].mean(0) - cases * sizes / 88) < 4 * errors).all()


def test_the_scatter_between_groups_is_that_of_independent_seeding_given_the_counts():
    runs, here = 20_000, np.arange(61)
    found = counts({"I": 0.15, "R": PerGroup([0, 0.8])}, [200, 200], runs)[:, 0, 2]
    law = stats.binom.pmf(here, 200, 0.15) * stats.binom.pmf(60 - here, 40, 0.75)
    variance = np.cov(here, aweights=law, ddof=0)
    assert found.var() == pytest.approx(variance, rel=4 * (2 / runs) ** 0.5)


def test_groups_that_rounding_fills_leave_room_for_a_first_case():
    found = counts({"I": 1 / 30, "R": PerGroup([0.96, 0.955, 0.96])}, [10, 10, 10])
    assert (found == [[0, 0, 0, 10], [0, 0, 1, 9], [0, 0, 0, 10]]).all()


def test_shares_by_group_that_add_up_to_one_leave_no_node_over():
    found = counts({"E": PerGroup([0.14, 0.16]), "R": PerGroup([0.86, 0.84])}, [25, 10])
    assert (found == [[0, 4, 0, 21], [0, 2, 0, 8]]).all()
    initial = {"S": PerGroup([0.13, 1]), "I": PerGroup([0.13, 0]), "R": PerGroup([0.74, 0])}
    assert (counts(initial, [10, 5]) == [[1, 0, 1, 8], [5, 0, 0, 0]]).all()


def test_any_shares_give_counts_that_fit():
    rng = np.random.default_rng(0)
    for _ in range(60):
        sizes, (e, i) = rng.integers([3, 1, 1], 9), rng.dirichlet([1, 1, 2])[:2]
        immune = (1 - e - i) * rng.choice([0, 0.5, 0.99, 1], 3)
        with warnings.catch_warnings(action="ignore"):
            found = counts({"E": e, "I": i, "R": PerGroup(immune)}, sizes, 5)
        assert np.ptp(found.sum(1), axis=0).max() == np.ptp(found[..., 3], axis=0).max() == 0
        assert abs(found[0].sum(0)[1:3] - sizes.sum() * np.array([e, i])).max() < 2


def test_a_share_that_rounds_to_no_node_warns_by_name():
    with pytest.warns(UserWarning, match="state 'I' .* no node out of 30"):
        counts({"I": 0.01, "R": PerGroup([0.5, 0])}, [10, 20])
    with pytest.warns(UserWarning, match="state 'R' .* no node in 1 group: 0"):
        counts({"I": 0.1, "R": PerGroup([0.04, 0.04])}, [10, 20])
    with pytest.warns(UserWarning, match="state 1 .* no node"):
        jb.simulate(SIS(1.0), nx.path_graph(9), [0], initial=0.01, exact_count=True, seed=0)
    with warnings.catch_warnings(action="error"):
        counts({"E": 0, "I": 1 / 30, "R": PerGroup([0.5, 0])}, [10, 20])


def test_measure_starts_with_every_state_that_has_a_share():
    assert counts_with_every_state(np.array([0.65, 0.1, 0.25]), 10).tolist() == [7, 1, 2]
    assert counts_with_every_state(np.array([0.69, 0.01, 0, 0.3]), 10).tolist() == [6, 1, 0, 3]
