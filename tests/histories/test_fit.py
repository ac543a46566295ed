import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxbin as jb
from benchmarks.histories import coverage_of
from jaxbin.models import SIR

HAGELLOCH = Path(__file__).parents[3] / "shared" / "cases" / "hagelloch.csv"
GRAPH = nx.powerlaw_cluster_graph(200, 3, 0.5, seed=0)


def outbreak(model, network=GRAPH):
    return jb.simulate(model, network, [np.inf], initial_nodes=range(5), seed=0, events=True)


def periods(runs):
    times = runs.events.pivot(index="node", columns="new", values="time").fillna({"I": 0})
    return (times["R"] - times["I"]).to_numpy()


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["own", "lbfgs"])
@pytest.mark.parametrize("start", [0.01, 20])
def test_a_rate_is_the_moves_over_the_exposure(start, optimizer):
    runs = outbreak(SIR(0.6))
    history, lengths = jb.History(runs), periods(runs)
    free = ["infection", "recovery"]
    fit = jb.fit(SIR(start, 1 / start), GRAPH, history, free=free, optimizer=optimizer)
    assert fit.converged
    assert fit.values["recovery"] == pytest.approx(1 / lengths.mean(), rel=1e-4)
    counts = {"infection": len(lengths) - 5, "recovery": len(lengths)}
    for name, count in counts.items():
        assert fit.errors[name] == pytest.approx(fit.values[name] / np.sqrt(count), rel=1e-4)
    assert abs(fit.values["infection"] - 0.6) < 3 * fit.errors["infection"]
    assert fit.log_likelihood == pytest.approx(jb.log_likelihood(fit.model, GRAPH, history))


@pytest.mark.slow
def test_a_duration_is_fitted_as_scipy_fits_its_lengths_beside_groups_and_a_schedule():
    network = jb.Groups(GRAPH, {node: node % 2 for node in GRAPH})
    infection = jb.Schedule([1], [0.6, jb.PerGroup({0: 0.2, 1: 0.9})])
    runs = outbreak(SIR(infection, jb.Duration.gamma(1, 0.4)), network)
    start = SIR(jb.Schedule([1], [1, jb.PerGroup({0: 1, 1: 1})]), jb.Duration.gamma(3, 2))
    fit = jb.fit(start, network, jb.History(runs), free=["infection", "recovery"])
    shape, _, scale = stats.gamma.fit(periods(runs), floc=0)
    found, later = fit.values["recovery"], fit.values["infection"].values[1]
    np.testing.assert_allclose([found.mean, found.sd], [shape * scale, shape**0.5 * scale], 1e-4)
    assert (
        abs(later.values - np.array([0.2, 0.9])) < 3 * fit.errors["infection"].values[1].values
    ).all()


def test_a_history_that_the_model_cannot_have_is_refused_before_the_search():
    events = outbreak(SIR(0.6)).events
    onsets = jb.History(events[events["new"] == "I"], initial_nodes=range(5))
    with pytest.raises(ValueError, match="has no move I → R"):
        jb.fit(SIR(1), GRAPH, onsets, free="infection")
    with pytest.raises(ValueError, match=r"Row \d+ has .* the rate is 0"):
        jb.fit(SIR(1), nx.empty_graph(200), onsets, free="infection")
    with pytest.raises(ValueError, match="closure= does not apply"):
        jb.fit(SIR(1), GRAPH, onsets, free="infection", closure=jb.Exact(10, 0))


@pytest.mark.slow
def test_two_errors_hold_the_truth():
    assert min(coverage_of(nodes=300, data_sets=100).values()) >= 88


class Measles(jb.MultiStateModel):
    states = ("S", "I", "R")
    house: float
    first: float
    second: float
    apart: float
    constant: float
    recovery: float

    def rates(self, k, q):
        layers = ("house", "first", "second", "apart")
        infection = self.constant + sum(getattr(self, name) * q["I", name] for name in layers)
        return {("S", "I"): infection, ("I", "R"): self.recovery}


@pytest.mark.skipif(not HAGELLOCH.exists(), reason="The real cases are absent.")
def test_measles_in_hagelloch():
    children = pd.read_csv(HAGELLOCH)
    rows = []
    for a, b in itertools.combinations(children.itertuples(), 2):
        rows.append((a.child, b.child, "house" if a.house == b.house else "apart"))
        if a.school_class == b.school_class != "preschool":
            rows.append((a.child, b.child, "first" if a.school_class[0] == "1" else "second"))
    links = jb.Links(pd.DataFrame(rows, columns=["source", "target", "layer"]), layer="layer")
    events = children.melt("child", ["infected", "recovered"], "new", "time").sort_values("time")
    events["new"] = events["new"].map({"infected": "I", "recovered": "R"})
    first = events["child"][events["time"] <= 0]
    history = jb.History(events[events["time"] > 0], initial_nodes=first, columns={"node": "child"})
    expected = {
        "house": (0.026864, 0.00611),
        "first": (0.023878, 0.00502),
        "second": (0.002932, 0.00075),
        "apart": (0.000831, 0.00014),
        "constant": (0.000634, 0.00056),
        "recovery": (0.126081, 0.126081 / np.sqrt(188)),
    }
    fit = jb.fit(Measles(*[0.01] * 5, 0.2), links, history, free=list(expected))
    for name, (value, error) in expected.items():
        assert fit.values[name] == pytest.approx(value, abs=1e-6), name
        assert fit.errors[name] == pytest.approx(error, abs=6e-6), name
    recoveries = 188 * (np.log(0.126081) - 1)
    assert fit.log_likelihood - recoveries == pytest.approx(-619.4328, abs=1e-3)
