"""Flows of the exact process, against its events."""

import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SEIR, SIR, SIS, Voter
from tests.flows.support import Persuasion, Ward, assert_balanced
from tests.groups.support import CLUBS, KARATE
from tests.links.models import drawn_model, drawn_network, weighted
from tests.support import QUARTIC

TS = [0, 0.5, 0.5, 1, 2, 6]
LARGE = nx.random_regular_graph(4, 1000, seed=0)  # long enough runs for the loops to thin
BY_CLUB = jb.PerGroup({"Mr. Hi": 0.2, "Officer": 0.9})


CASES = {
    "two states": (SIS(0.7), KARATE, TS),
    "thinned": (SIS(0.7), jb.Groups(LARGE, by={node: node % 3 for node in LARGE}), TS),
    "thinned, many states": (Ward(0.7), LARGE, TS),
    "thinned, on links": (SIS(0.7), jb.Links(weighted(LARGE.copy())), TS),
    "pair rates": (Persuasion(), CLUBS, TS),
    "per group": (Ward(jb.Schedule([1, 3], [BY_CLUB, 0.0, 0.5])), CLUBS, TS),
    "durations that end at a sample": (Ward(0.5, jb.Duration.fixed(1)), CLUBS, TS),
    "to the end": (SEIR(0.5, jb.Duration.gamma(1, 0.4)), CLUBS, [0, 1, np.inf]),
    "to consensus": (Voter(), KARATE, [0, np.inf]),
    "to the end, on links": (SIR(0.5, jb.Duration.fixed(1)), jb.Links(KARATE), [0, 1, np.inf]),
    **{f"contacts {n}": (drawn_model(n), drawn_network(n).network(), TS) for n in range(4)},
}


def assert_counts_events(runs):
    events, groups = runs.events, runs._groups
    assert len(events) > 0
    assert set(zip(events.old, events.new, strict=True)) <= set(runs.flows)
    for move, flow in runs.flows.items():
        made = events[(events.old == move[0]) & (events.new == move[1])]
        seen = made.time.to_numpy()[:, None] <= runs.ts
        by_run = np.equal.outer(np.arange(len(flow)), made.run.to_numpy()) @ (1 * seen)
        np.testing.assert_array_equal(flow, by_run / runs.size)
        if groups is not None:
            of_node = dict(zip(runs.initial_state.labels, groups._of_node, strict=True))
            members = np.eye(len(groups.sizes))[[of_node[node] for node in made.node]]
            expected = seen.T @ members / groups.sizes / len(flow)
            np.testing.assert_allclose(runs.flows.by_group[move], expected, 1e-14)


@pytest.mark.parametrize("case", CASES)
def test_flows_count_the_events_and_do_not_change_the_runs(case):
    options = {"initial": {"b": 0.3} if "contacts" in case else 0.3, "runs": 6, "seed": 1}
    runs = jb.simulate(*CASES[case], **options, flows=True, events=True, threads=3)
    assert_counts_events(runs)
    assert_balanced(runs, 1e-14)
    np.testing.assert_array_equal(runs.density, jb.simulate(*CASES[case], **options).density)
    alone = jb.simulate(*CASES[case], **options, flows=True, threads=1)
    for move, flow in alone.flows.items():
        np.testing.assert_array_equal(flow, runs.flows[move])


def test_a_continued_run_counts_from_its_own_start():
    model, options = Ward(0.5, jb.Duration.fixed(2)), {"runs": 4, "seed": 0, "flows": True}
    first = jb.simulate(model, CLUBS, [1.5], initial=0.3, final_states=True, **options)
    second = jb.simulate(model, CLUBS, TS, initial=first.state, events=True, **options)
    assert_counts_events(second)
    assert_balanced(second, 1e-14)


def test_on_degrees_the_mean_flows_are_those_of_the_theory():
    runs = jb.simulate(SIS(0.7), QUARTIC, TS, initial=0.1, size=4000, runs=30, seed=0, flows=True)
    assert_balanced(runs, 1e-14)
    for move, flow in jb.solve(SIS(0.7), QUARTIC, TS, initial=0.1, flows=True).flows.items():
        error = runs.flows[move].std(0, ddof=1) / 30**0.5
        assert np.all(abs(runs.flows[move].mean(0) - flow) <= 4 * error)


def test_flows_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr("jaxbin.core.limits.machine_memory", lambda: 2**30)
    with pytest.raises(ValueError, match="Counting the moves of 10,000 runs"):
        jb.simulate(Ward(1.0), KARATE, range(1000), initial=0.3, runs=10_000, seed=0, flows=True)
