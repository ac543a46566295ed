"""Runs to the end, and the time at which each comes to rest."""

import _thread
import dataclasses
import threading

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxbin as jb
from jaxbin.models import SI, SIR, SIS, Glauber, NoisyVoter, Voter
from jaxbin.simulation import endings
from jaxbin.sweeps.fingerprint import Digester
from tests.simulation.master import GRAPH, master_equation

END = [np.inf]
PATH = nx.path_graph(3)


def contacts(rows, **options):
    table = pd.DataFrame(rows, columns=["source", "target", "start", "end"])
    return jb.Links(table, start="start", end="end", **options)


def flickering(graph):
    """The same as the graph, but that one more link comes and goes between two more nodes."""
    return contacts([(*link, 0, 1) for link in graph.edges] + [(-1, -2, 0.2, 0.4)], period=1)


KINDS = {"graph": nx.Graph, "links": jb.Links, "periodic contacts": flickering}
on_every_network = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def run(model, network, ts=END, runs=50, **options):
    options = options if "initial" in options else {"initial_nodes": [0]} | options
    return jb.simulate(model, network, ts, runs=runs, seed=0, **options)


@on_every_network
@pytest.mark.parametrize("model", [Voter(), SIS(0.8), SI(0.5)])
def test_the_mean_time_to_consensus_or_extinction(kind, model):
    generator = master_equation(model, GRAPH)[0]
    moving = generator.diagonal() < 0
    means = np.zeros(len(generator))
    means[moving] = np.linalg.solve(generator[moving][:, moving], -np.ones(moving.sum()))
    times = run(model, kind(GRAPH), runs=5000).end_time
    assert times.mean() == pytest.approx(means[0b100000], abs=4 * stats.sem(times))


@pytest.mark.parametrize(
    ("recovery", "law"),
    [(2.0, stats.expon(scale=0.5)), (jb.Duration.gamma(2, 1), stats.gamma(4, scale=0.5))],
)
def test_on_random_graphs_the_last_recovery_is_the_end(recovery, law):
    runs = run(SIR(0.0, recovery), jb.Degrees.regular(3), runs=2000, initial=1.0, size=20)
    assert stats.kstest(runs.end_time, lambda t: law.cdf(t) ** 20).pvalue > 1e-4


@on_every_network
@pytest.mark.parametrize("model", [SIS(0.5), SIR(0.7, jb.Duration.gamma(1, 0.5)), Voter()])
def test_a_finite_last_time_censors_the_end_times(kind, model):
    whole = run(model, kind(GRAPH), [2, np.inf, np.inf], 300, events=True)
    part = run(model, kind(GRAPH), [2], 300)
    np.testing.assert_array_equal(whole.end_time, whole.events.groupby("run").time.max())
    np.testing.assert_array_equal(part.density[:, 0], whole.density[:, 0])
    np.testing.assert_array_equal(whole.density[:, 1], whole.density[:, 2])
    assert 0.1 < np.isfinite(part.end_time).mean() < 0.9
    # Voters who differ from two others are seen to be at rest only when all contacts have passed.
    delay = 1.8 * (kind is flickering and isinstance(model, Voter))
    has_ended = (whole.end_time <= 2) & ((whole.end_time <= 2 - delay) | (part.end_time < np.inf))
    np.testing.assert_array_equal(part.end_time, np.where(has_ended, whole.end_time, np.inf))


@on_every_network
def test_a_run_that_never_moves_ends_at_time_zero(kind):
    for ts in ([0], END):
        assert not run(SIS(1.0), kind(GRAPH), ts, initial=0.0).end_time.any()


@on_every_network
def test_a_run_that_a_switch_wakes_has_not_ended(kind):
    model = SIS(0.0, 1.0, jb.Schedule([100, 101], [0, 30, 0]))
    assert (run(model, kind(GRAPH)).end_time > 101).all()
    for last in (50, 100):
        assert (run(model, kind(GRAPH), [last]).end_time == np.inf).all()
    too_late = SIR(jb.Schedule([100], [0.0, 5.0]))
    assert (run(too_late, kind(GRAPH), [50]).end_time < 50).all()


def test_a_run_waits_for_contacts_that_can_wake_it():
    rows = [(0, 1, 5, 6), (1, 2, 2, 3), (3, 4, 7, 8)]
    once, again = run(SI(50.0), contacts(rows)), run(SI(50.0), contacts(rows, period=10))
    assert (once.end_time // 1 == 5).all()
    assert (once.density == 0.4).all()
    assert (again.end_time // 1 == 12).all()
    assert (again.density == 0.6).all()
    assert (once.active_links == 0).all()
    assert np.isnan(again.active_links).all()
    for last, known in ((4, np.inf), (11, np.inf), (40, again.end_time)):
        found = run(SI(50.0), contacts(rows, period=10), [last]).end_time
        np.testing.assert_array_equal(found, known)


def test_a_switch_wakes_a_run_that_has_idled_through_all_its_contacts():
    links = contacts([(0, 1, 0.5, 0.75)], period=1)
    assert (run(SI(jb.Schedule([20], [0, 200])), links).end_time // 0.25 == 82).all()


def test_pair_rates_that_are_all_zero_are_at_rest():
    class FromHubs(jb.PairModel):
        def rates(self, k, q):
            return 0.0, 0.0

        def pair_rates(self, k, q, k_other, q_other):
            return 1.0 * (k_other > 1), 0.0

    for ts in (END, [50]):
        assert not run(FromHubs(), PATH, ts).end_time.any()
        assert (run(FromHubs(), PATH, ts, initial_nodes=[1]).end_time // 50 == 0).all()


@on_every_network
@pytest.mark.parametrize(
    "model",
    [
        Glauber(2.0),
        NoisyVoter(0.1),
        SIS(0.5, spontaneous=jb.Schedule([5], [0, 0.01])),
        SIS(0.5, jb.Duration.fixed(1), 0.01),
    ],
)
def test_a_process_without_rest_is_refused(kind, model):
    with pytest.raises(ValueError, match="never comes to rest"):
        run(model, kind(GRAPH))


@on_every_network
@pytest.mark.parametrize("recovery", [1.0, jb.Duration.gamma(1, 0.5)])
def test_an_endemic_run_is_stopped(kind, recovery, monkeypatch):
    monkeypatch.setattr(endings, "_LEAST_PATIENCE", 10**5)
    model, network = SIS(9.0, recovery), kind(nx.complete_graph(20))
    with pytest.raises(jb.SolverError, match=r"not come to rest after [\d,]+ moves.*finite last"):
        run(model, network, initial=1.0)
    # Only the work after the last finite time counts.
    ending = model.replace(infection=jb.Schedule([2000], [9.0, 0.0]))
    assert run(ending, network, [2000, np.inf], 1, initial=1.0).end_time > 2000


@pytest.mark.slow
def test_an_endemic_run_is_stopped_with_the_real_limit():
    with pytest.raises(jb.SolverError, match="not come to rest"):
        run(SIS(1.0), jb.Degrees.regular(4), initial=0.5, size=1000)


def test_a_move_beyond_all_countable_periods_stops_the_run():
    with pytest.raises(jb.SolverError, match="not come to rest"):
        run(SIS(1.0, 1.0, jb.Schedule([1e30, 2e30], [0, 1e-29, 0])), flickering(GRAPH))


@on_every_network
def test_ctrl_c_stops_a_run_to_the_end(kind):
    model, network = SIS(9.0, jb.Duration.gamma(1, 0.5)), kind(nx.complete_graph(20))
    run(model, network, [1])
    before = set(threading.enumerate())
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        run(model, network, initial=1.0, progress=True)
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join(30)
            assert not thread.is_alive()


def test_only_simulate_takes_inf():
    with pytest.raises(ValueError, match=r"Only jaxbin\.simulate"):
        jb.solve(SIR(1.0), GRAPH, [1, np.inf], initial=0.1)
    for ts in ([np.inf, 1], [-np.inf, 1], [1, np.nan]):
        with pytest.raises(ValueError, match="ts must be"):
            run(SIR(1.0), GRAPH, ts)


def test_runs_to_the_end_print_and_plot():
    groups = jb.Groups(flickering(GRAPH), "node")
    runs = run(SIR(jb.Schedule([1], [1.0, 2.0])), groups, [0, 2, np.inf])
    assert "end_time" in repr(runs)
    assert "between nan" not in repr(runs)
    for draw in (jb.plot.series, jb.plot.paths, jb.plot.shares, jb.plot.groups):
        ax = draw(runs)
        ax.figure.canvas.draw()
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        plt.close(ax.figure)


def test_a_sweep_stores_the_end_time_of_each_run(tmp_path):
    options = {"ts": [1, np.inf], "initial_nodes": [0], "runs": 2, "seed": 0}
    options |= {"over": {"recovery.mean": [2.0, 3.0]}, "path": tmp_path / "a.nc"}
    for _ in ("made", "read"):
        data = jb.sweep(jb.simulate, SIR(0.0, jb.Duration.fixed(1)), GRAPH, **options)
        assert data.end_time.dims[1:] == ("run",)
        assert data.end_time.to_numpy().tolist() == [[2, 2], [3, 3]]
        assert (data.shares_R.sel(ts=np.inf) == 1 / 6).all()
        assert len(data.to_dataframe()) == 8


def test_end_times_leave_the_identity_of_a_saved_sweep_as_it_was():
    runs = run(SIR(1.0), GRAPH, [1])
    without = dataclasses.replace(runs, _end_time=None)
    other = dataclasses.replace(runs, size=7)
    digests = [Digester([]).digest(result) for result in (runs, without, other)]
    assert digests[0] == digests[1] != digests[2]
