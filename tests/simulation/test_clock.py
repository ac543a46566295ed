"""Short waits at late times."""

import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SI, SIR, SIS

GRAPH = nx.random_regular_graph(6, 300, seed=0)


@pytest.mark.parametrize("model", [lambda on: SIS(on, on), lambda on: SIR(on / 5, on)])
def test_dynamics_are_the_same_whenever_they_begin(model):
    def density(begin):
        periods = [model(0.0), model(1.0)]
        rates = ("infection", "recovery")
        late = periods[1].replace(
            **{name: jb.Schedule([begin], [getattr(p, name) for p in periods]) for name in rates}
        )
        ts = begin + np.array([0, 0.25, 0.5, 4])
        return jb.simulate(late, GRAPH, ts, initial=0.05, runs=20, seed=0).density

    early = density(1.0)
    assert (early[:, -1] != early[:, 0]).any()
    for begin in (1e9, 2.0**50):
        np.testing.assert_array_equal(density(begin), early)


@pytest.mark.parametrize("speed", [1e9, 1e40])
def test_a_burst_after_a_long_wait_ends_and_has_the_right_law(speed):
    runs, model = 2000, SIS(speed, 0.0, 1e-12 / len(GRAPH))
    density = jb.simulate(model, GRAPH, [1e12], initial=0, runs=runs, seed=0).density
    assert set(density.ravel()) == {0, 1}
    assert density.mean() == pytest.approx(1 - np.exp(-1), abs=4 * 0.5 / runs**0.5)


def test_waits_below_the_last_digit_of_the_time_add_up():
    """An infection walks along a path, in 1,999 steps of about a tenth of that digit."""
    model, path = SIS(1.0, 0.0, jb.PerGroup({0: 1e-15}, default=0)), nx.path_graph(2000)
    network = jb.Groups(path, {node: min(node, 1) for node in path})
    events = jb.simulate(model, network, [1e18], initial=0, runs=20, seed=0, events=True).events
    times = events.time.to_numpy().reshape(20, -1)
    assert (np.diff(times) >= 0).all()
    assert (times[:, -1] - times[:, 0]).mean() == pytest.approx(1999, abs=4 * (1999 / 20) ** 0.5)


def test_moves_whose_times_tie_keep_to_their_period_and_their_side_of_a_sample():
    """The first period with moves is four floats long, and in it neighbours cause them all."""
    ts = 2.0**52 + np.arange(7)
    model = SIS(jb.Schedule(ts[[0, 4]], [0, 0.2, 0]), 0.0, jb.Schedule(ts[[4]], [0, 1]))
    result = jb.simulate(model, GRAPH, ts, initial=0.02, runs=5, seed=0, events=True)
    events = result.events
    assert (events.neighbour.notna() == (events.time < ts[4])).all()
    for sample in (0, 1, 2, 4, 5, 6):
        moves = events[events.time <= ts[sample]].run.value_counts().reindex(range(5), fill_value=0)
        gained = len(GRAPH) * (result.density[:, sample] - result.density[:, 0])
        np.testing.assert_allclose(moves, gained)


def test_a_fast_epidemic_after_a_late_switch_ends():
    model = SI(jb.Schedule([1e6], [0, 1e12]))
    result = jb.simulate(model, GRAPH, [1e6, 1e6 + 50], initial_nodes=[0], seed=0)
    assert result.density.tolist() == [[1 / len(GRAPH), 1]]
