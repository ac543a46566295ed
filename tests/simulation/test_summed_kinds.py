"""Rates that read only a sum of counts, for which the tables have one kind of neighbour."""

import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbin as jb
from tests.simulation.master import GRAPH

STAGES = ["I0", "I1", "I2", "I3"]


class Staged(jb.MultiStateModel):
    states = ("S", *STAGES, "R")

    def rates(self, k, q):
        onward = dict.fromkeys(zip(STAGES, [*STAGES[1:], "R"], strict=True), 4 / 3)
        return {("S", "I0"): 0.01 * sum(q[s] for s in STAGES), **onward}


class Mixed(jb.MultiStateModel):
    """A and B are one kind, unless `read` hides that from JAX."""

    states = ("S", "A", "B", "C")
    read = staticmethod(lambda count: count)

    def rates(self, k, q):
        force = 0.5 + self.read(q["A"]) + q["B"] + 2 * q["C"]
        return {("S", "A"): force, ("A", "B"): 1.0, ("B", "C"): 2.0, ("C", "S"): 4.0}


class Apart(Mixed):
    read = staticmethod(np.asarray)


def test_four_infectious_stages_take_the_memory_of_one():
    school = nx.expected_degree_graph([20 + i // 2 for i in range(242)], seed=0, selfloops=False)

    def peak(model):
        options = {"initial_nodes": [0], "runs": 10, "seed": 0}
        jb.simulate(model, GRAPH, [1], **options)
        tracemalloc.start()
        jb.simulate(model, school, [100], **options)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(Staged()) < 2 * peak(jb.models.SIR(0.01))


def test_runs_and_their_causes_are_those_of_separate_counts():
    options = {"initial": {"A": 0.5}, "runs": 20, "seed": 0, "events": True}
    summed, apart = (jb.simulate(kind(), GRAPH, [10], **options).events for kind in (Mixed, Apart))
    assert len(summed) > 1000
    pd.testing.assert_frame_equal(summed, apart)


def test_each_state_of_a_kind_is_credited_once():
    class Still(Mixed):
        def rates(self, k, q):
            return {("S", "A"): super().rates(k, q)["S", "A"]}

    start = {0: "S", 1: "A", 2: "B", 3: "B", 4: "C"}
    runs = jb.simulate(
        Still(), nx.star_graph(4), [np.inf], initial=start, runs=4000, seed=0, events=True
    )
    counts = np.bincount(runs.events.neighbour.fillna(0))
    assert stats.chisquare(counts, 4000 * np.array([0.5, 1, 1, 1, 2]) / 5.5).pvalue > 1e-4


def test_measure_knows_that_a_summed_kind_can_die_out():
    class Waning(jb.MultiStateModel):
        states = ("S", "A", "B")
        read = staticmethod(lambda count: count)

        def rates(self, k, q):
            return {("S", "A"): (self.read(q["A"]) + q["B"]) / 4, ("A", "B"): 1.0, ("B", "S"): 1.0}

    class Twin(Waning):
        read = staticmethod(np.asarray)

    summed, apart = (jb.measure(kind(), GRAPH, seed=0, effort=0.05) for kind in (Waning, Twin))
    assert summed.density == pytest.approx(apart.density, rel=1e-9)
