import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxbin as jb
from jaxbin import PerGroup, Schedule
from jaxbin.core import limits
from jaxbin.models import SEIR, SI, SIR, SIS, ContactProcess, Game, Potts, Rumour, Voter
from tests.schedules.support import CLUBS, LOCKDOWN, NET, TS
from tests.simulation import master
from tests.simulation.test_simulate import assert_follows
from tests.states import support as named

FAMILIES = nx.florentine_families_graph()
SWITCHES = [0.5, 1.2]


class Spiky(jb.Model):
    """With a high `spike` the loop gives up thinning, so it changes its way at a switch."""

    spike: float

    def rates(self, k, q):
        return 0.3 + 0.4 * q + self.spike * (q == 4), 1.0


def laws(start, generators, ts):
    edges = [0, *SWITCHES, np.inf]
    for t in ts:
        law = start
        for generator, length in zip(generators, np.diff(np.minimum(edges, t)), strict=True):
            law = law @ linalg.expm(generator * length)
        yield law


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (SIS, [1.5, 0.1, 3.0]),
        (lambda rate: SIS(rate, rate, rate), [1.0, 0.0, 2.0]),
        (lambda rate: ContactProcess(rate, spontaneous=0.02), [0.0, 4.0, 1.0]),
        (lambda payoff: Game(payoff, 1.0), [[[1, 0], [2, 0]], [[3, 1], [0, 0]], [[0, 0], [1, 1]]]),
        (Spiky, [0.0, 1e4, 1.0]),
    ],
)
def test_the_law_across_two_switches_is_that_of_the_master_equation(make, values):
    ts, model = [0.3, 0.5, 0.9, 1.2, 2.0], make(Schedule(SWITCHES, values))
    result = jb.simulate(model, master.GRAPH, ts, initial=0.5, runs=40_000, seed=0)
    generators, (density, *_), (links, *_) = zip(
        *(master.master_equation(make(value), master.GRAPH) for value in values), strict=True
    )
    for i, law in enumerate(laws(np.full(64, 1 / 64), generators, ts)):
        assert_follows(result.density[:, i], density, law)
        assert_follows(result.active_links[:, i], links, law)


def test_two_parameters_of_named_states_switch_at_their_own_times():
    graph, ts = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)]), [0.9, 2.0]
    model = SIR(Schedule([0.5], [2.0, 0.3]), waning=Schedule([1.2], [0.0, 2.0]))
    initial = {"I": 1 / 3, "R": 1 / 3}
    result = jb.simulate(model, graph, ts, initial=initial, runs=40_000, seed=0)
    periods = [SIR(2.0), SIR(0.3), SIR(0.3, waning=2.0)]
    generators, (shares, *_), _ = zip(
        *(named.master_equation(m, graph) for m in periods), strict=True
    )
    for i, law in enumerate(laws(np.full(81, 1 / 81), generators, ts)):
        for state, values in shares.items():
            assert_follows(result.shares[state][:, i], values, law)


def test_a_run_that_has_died_out_can_start_again_in_one_group():
    model = SIS(0.0, 0.0, Schedule([5], [0.0, PerGroup({"a": 0.0, "b": 1.0})]))
    found = jb.simulate(model, CLUBS, [5, 6], initial=0.0, runs=4000, seed=0).by_group
    np.testing.assert_allclose(found, [[0, 0], [0, 1 - np.exp(-1)]], rtol=0.02)


def test_a_lower_infection_rate_shields_a_town_but_it_goes_on_infecting_others():
    towns = jb.Groups(nx.path_graph(3), {0: "north", 1: "north", 2: "south"})
    north_only = Schedule([1e-9], [0.8, PerGroup({"north": 0.2}, default=0.8)])
    options = {"initial_nodes": [1], "runs": 10_000, "seed": 0, "final_states": True}
    infected = jb.simulate(SI(north_only), towns, [1], **options).state.array.mean(0)
    np.testing.assert_allclose(infected[[0, 2]], 1 - np.exp([-0.2, -0.8]), atol=4 * 0.5 / 100)


def test_what_comes_later_does_not_change_a_run():
    def density(rate, ts=TS):
        return jb.simulate(SIS(rate), NET, ts, initial=0.3, size=200, runs=5, seed=0).density

    constant = density(1.5)
    for same in ([1, 2], [1.5] * 3), ([0], [9.0, 1.5]), ([6, 7], [1.5, 0.0, 9.0]):
        np.testing.assert_array_equal(density(Schedule(*same)), constant)
    switched = density(LOCKDOWN)
    np.testing.assert_array_equal(switched[:, :3], constant[:, :3])
    np.testing.assert_array_equal(switched[:, 3], density(LOCKDOWN, [2.5])[:, 0])
    assert (switched[:, 3] < constant[:, 3]).all()


@pytest.mark.parametrize(
    ("model", "graph", "counted"),
    [
        (SIR(LOCKDOWN, waning=0.3), FAMILIES, {("S", "I"): "I"}),
        (SEIR(1.5, 1.0), nx.grid_2d_graph(4, 4), {("S", "E"): "I"}),
        (Rumour(1.0, 0.5), FAMILIES, {("I", "S"): "S", ("S", "R"): "SR"}),
        (SEIR(1.5, 1.0, spontaneous=0.1), nx.grid_2d_graph(4, 4), {("S", "E"): "I"}),
        (Potts(3, 1.0), FAMILIES, {(a, b): b for a in "012" for b in "012"}),
        (SIS(LOCKDOWN), nx.petersen_graph(), {(0, 1): [1]}),
        (Voter(), FAMILIES, {(0, 1): [1], (1, 0): [0]}),
        (ContactProcess(3.0), FAMILIES, {(0, 1): [1]}),
    ],
)
def test_replaying_the_events_gives_the_runs(model, graph, counted):
    initial = {"1": 0.3, "2": 0.3} if isinstance(model, Potts) else 0.3
    options = {"initial": initial, "runs": 6, "seed": 1, "final_states": True}
    plain = jb.simulate(model, graph, TS, **options)
    result = jb.simulate(model, graph, TS, events=True, **options)
    assert result.state == plain.state
    np.testing.assert_array_equal(result.active_links, plain.active_links)
    assert list(result.events) == ["run", "time", "node", "old", "new", "neighbour"]
    assert len(result.events) > 30
    may_be_spontaneous = isinstance(model, Potts) or getattr(model, "spontaneous", 0) > 0
    for run in range(6):
        state = {node: result.initial_state[node][run] for node in graph}
        rows = list(result.events[result.events.run == run].itertuples())
        assert np.all(np.diff([row.time for row in rows]) > 0)
        for i, t in enumerate(TS):
            while rows and rows[0].time <= t:
                row = rows.pop(0)
                assert state[row.node] == row.old
                states = counted.get((row.old, row.new), [])
                able = [other for other in graph[row.node] if state[other] in states]
                if pd.isna(row.neighbour):
                    assert not states or may_be_spontaneous
                else:
                    assert row.neighbour in able
                state[row.node] = row.new
            for name, shares in plain.shares.items():
                assert list(state.values()).count(name) == round(shares[run, i] * len(graph))
        assert not rows
        assert state == {node: plain.state[node][run] for node in graph}


def test_the_neighbour_is_drawn_uniformly_whatever_the_threads():
    options = {"initial_nodes": [1, 2, 4], "runs": 6000, "seed": 0, "events": True}
    one, two = (
        jb.simulate(SI(1.0), nx.star_graph(5), [9.0], threads=n, **options).events for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    counts = one[one.node == 0].neighbour.value_counts()
    assert sorted(counts.index) == [1, 2, 4]
    assert stats.chisquare(counts.to_numpy(float)).pvalue > 1e-3


def test_a_rate_that_is_switched_off_counts_no_neighbour():
    model = SIS(Schedule([3], [0.0, 1.0]), spontaneous=0.2)
    events = jb.simulate(model, FAMILIES, [6], initial=0.5, runs=9, seed=0, events=True).events
    infections = events[events.new == 1]
    assert infections.neighbour.notna().groupby(infections.time > 3).any().tolist() == [False, True]


@pytest.mark.parametrize("labels", [["007", "nan", "=1+1"], [-1, 2**40, 0], [1, "1", 2**70]])
def test_labels_stay_as_they_are(labels):
    options = {"initial_nodes": labels[:1], "seed": 0, "events": True}
    events = jb.simulate(SI(1.0), nx.path_graph(labels), [99], **options).events
    assert events.node.tolist() == labels[1:]
    assert events.neighbour.tolist() == labels[:-1]


def test_no_event_is_an_empty_table():
    events = jb.simulate(SIR(1.0), FAMILIES, [5], initial=0.0, seed=0, events=True).events
    assert events.shape == (0, 6)


def test_events_need_a_graph_and_must_be_asked_for():
    with pytest.raises(ValueError, match="events needs a graph"):
        jb.simulate(SIR(1.0), NET, TS, initial=0.1, size=100, seed=0, events=True)
    with pytest.raises(AttributeError, match="events=True"):
        _ = jb.simulate(SIR(1.0), FAMILIES, TS, initial=0.1, seed=0).events


def test_too_many_events_are_refused_long_before_the_runs_end(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**29)
    model = SIS(1.0, spontaneous=0.1)
    with pytest.raises(ValueError, match=r"at least [\d,]+ events, which is too many"):
        jb.simulate(model, FAMILIES, [1e12], initial=0.5, runs=3, seed=0, events=True)
