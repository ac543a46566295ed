import pickle

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxbin as jb
from jaxbin.histories import likelihood
from jaxbin.models import SEIR, SIR, SIS, Glauber
from tests.histories import plain as by_hand
from tests.links.models import Flu, drawn_model, drawn_network, table_of
from tests.links.plain import Plain
from tests.support import finite_difference

PAIR, PATH = nx.Graph([("Ada", "Bo")]), nx.path_graph(["Ada", "Bo", "Cy"])


def history(*rows, end=10, start=("Ada",), **options):
    events = pd.DataFrame(rows, columns=["time", "node", "new"])
    return jb.History(events, initial_nodes=start, end=end, **options)


def plainly(plain, model, runs):
    starts, events = runs.initial_state.array.astype(int), runs.events
    return sum(
        by_hand.log_likelihood(plain, model, start, events[events["run"] == run], runs.ts[-1])
        for run, start in enumerate(starts)
    )


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5])
def test_random_models_with_weights_directions_layers_times_and_schedules(seed):
    plain, model = drawn_network(seed), drawn_model(seed)
    network, start = plain.network(), {"b": 0.4, "c": 0.2}
    runs = jb.simulate(model, network, [3.5], initial=start, runs=2, seed=seed, events=True)
    assert len(runs.events) > 5
    found = jb.log_likelihood(model, network, jb.History(runs))
    assert found == pytest.approx(plainly(plain, model, runs), abs=1e-9)


@pytest.mark.parametrize("model", [Glauber(2.0), SEIR(2.0, 1.5, waning=0.5)], ids=type)
def test_a_bare_graph_and_a_table_of_events(model):
    graph = nx.lollipop_graph(3, 2)
    runs = jb.simulate(model, graph, [3], initial=0.5, runs=3, seed=1, events=True)
    expected = plainly(Plain(nx.to_pandas_edgelist(graph), 5), model, runs)
    by_table = jb.History(runs.events, initial=runs.initial_state, end=3)
    for data, network in [(jb.History(runs), graph), (by_table, jb.Links(graph))]:
        assert jb.log_likelihood(model, network, data) == pytest.approx(expected, abs=1e-9)


def test_the_likelihood_ratio_turns_the_runs_of_one_model_into_those_of_another():
    graph, given = nx.cycle_graph(4), {"initial_nodes": [0], "runs": 400, "events": True}
    first = SIR(1.0, jb.Duration.gamma(1, 0.5))
    second = SIR(1.15, jb.Duration.gamma(1.1, 0.5))
    runs = jb.simulate(first, graph, [1.5], seed=0, **given)
    each = [
        jb.History(runs.events.query(f"run == {run}"), initial_nodes=[0], end=1.5)
        for run in range(0, 400, 4)
    ]
    ratios = np.exp(
        [np.subtract(*(jb.log_likelihood(m, graph, h) for m in (second, first))) for h in each]
    )
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.2


def test_moves_with_one_time_stamp_do_not_cause_each_other():
    data, model = history((2, "Bo", "I"), (2, "Cy", "I"), (2, "Ada", "R"), end=3), SIR(0.5, 0.2)
    assert jb.log_likelihood(model, PATH, data, throw=False) == -np.inf
    with pytest.raises(ValueError, match=r"Row 1 has 'Cy' go from 'S' to 'I' at time 2.*very same"):
        jb.log_likelihood(model, PATH, data)
    triangle = nx.complete_graph(PATH)
    expected = 2 * np.log(0.5) + np.log(0.2) - 2 * 1.2 - 0.4
    assert jb.log_likelihood(model, triangle, data) == pytest.approx(expected)


def test_a_move_has_the_rate_of_just_before_it():
    contact = jb.Links(table_of([("Ada", "Bo", 2.0, 1, 2)]), start="start", end="end")
    model = SIR(jb.Schedule([2], [0.5, 7.0]), 0.0)
    assert jb.log_likelihood(model, contact, history((2, "Bo", "I"))) == pytest.approx(-1)
    assert jb.log_likelihood(model, contact, history((1, "Bo", "I")), throw=False) == -np.inf


def scipy_law(name, mean, sd):
    spread = (sd / mean) ** 2
    if name == "gamma":
        return stats.gamma(1 / spread, scale=mean * spread)
    if name == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(spread)), scale=mean / np.sqrt(1 + spread))
    shape = optimize.brentq(
        lambda c: special.gamma(1 + 2 / c) / special.gamma(1 + 1 / c) ** 2 - 1 - spread, 0.1, 500
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull"])
def test_a_duration_adds_its_density_or_its_survival_with_two_derivatives(name):
    data = history((1, "Bo", "I"), (2.5, "Ada", "R"), end=4)

    def expected(x):
        law = scipy_law(name, *x)
        return np.log(0.5) - 0.5 + law.logpdf(2.5) + law.logsf(3)

    def found(x):
        return jb.log_likelihood(SIR(0.5, getattr(jb.Duration, name)(*x)), PAIR, data)

    for x in [(3, 0.2), (3, 9.0), (2, 1.3)]:
        assert found(x) == pytest.approx(expected(x), rel=1e-9)
    hessian, gradient = jax.jit(jax.jacfwd(lambda x: (jax.grad(found)(x),) * 2, has_aux=True))(
        x := np.array(x)
    )
    by_steps = optimize.approx_fprime(x, expected, 1e-7)
    np.testing.assert_allclose(gradient, by_steps, rtol=1e-4)
    step = 1e-3 * np.array([0, 1])
    curvature = (expected(x + step) - 2 * expected(x) + expected(x - step)) / 1e-6
    assert float(hessian[1, 1]) == pytest.approx(curvature, rel=1e-4)
    assert float(hessian[0, 1]) == pytest.approx(float(hessian[1, 0]), rel=1e-6)


class Quarantine(jb.MultiStateModel):
    states = ("S", "I", "Q", "R")
    recovery: jb.Duration
    isolation: jb.Duration

    def rates(self, k, q):
        leaving = {("I", "R"): self.recovery, ("I", "Q"): self.isolation, ("I", "S"): 0.1}
        return {("S", "I"): 0.5 * q["I"], **leaving}


def test_durations_compete_with_each_other_and_with_rates_and_differ_by_group():
    means = jb.PerGroup({"Ada": 2.0, "Bo": 3.0})
    model = Quarantine(
        jb.Duration.gamma(means, 1), jb.Duration.empirical([1, 2, 4], [0.2, 0.3, 0.5])
    )
    data = history((1, "Bo", "I"), (1.5, "Ada", "S"), (3, "Bo", "Q"), end=3)
    ada = scipy_law("gamma", 2, 1).logsf(1.5) + np.log(0.8) + np.log(0.1) - 0.15 - 0.75
    bo = np.log(0.5) - 0.5 + scipy_law("gamma", 3, 1).logsf(2) + np.log(0.3) - 0.2
    assert jb.log_likelihood(model, jb.Groups(PAIR, "node"), data) == pytest.approx(ada + bo)


def test_a_fixed_duration_must_be_kept():
    model, kept = SIR(0.5, jb.Duration.fixed(0.2)), [(0.1, "Bo", "I"), (0.2, "Ada", "R")]
    assert jb.log_likelihood(model, PAIR, history(*kept, (0.3, "Bo", "R"))) == pytest.approx(
        np.log(0.5) - 0.05
    )
    with pytest.raises(ValueError, match=r"Row 2 .* no density at a length of 0\.3"):
        jb.log_likelihood(model, PAIR, history(*kept, (0.4, "Bo", "R")))
    with pytest.raises(ValueError, match="stays in 'I' for longer than SIR's Duration"):
        jb.log_likelihood(model, PAIR, history(*kept))


def test_jit_vmap_and_grad_in_schedules_and_groups():
    network = drawn_network(2, signed=False).network()

    def model(x):
        return Flu(jb.PerGroup({"x": x, "y": 2 * x}), jb.Schedule([1], [x, x**2]), waning=x)

    runs = jb.simulate(model(1.0), network, [3], initial=0.5, runs=20, seed=0, events=True)
    data = jb.History(runs)

    def function(x, data=data):
        return jb.log_likelihood(model(x), network, data, throw=False)

    batch = jax.jit(jax.vmap(jax.value_and_grad(function), (0, None)))
    values, slopes = batch(np.array([1.0, 1.3, -1.0, 0.0]), data)
    np.testing.assert_allclose(values[:2], [function(1.0), function(1.3)], rtol=1e-12)
    assert float(slopes[1]) == pytest.approx(finite_difference(function, 1.3), rel=1e-7)
    assert np.isnan(values[2])
    assert values[3] == -np.inf


def test_under_jit_an_impossible_history_raises_unless_asked_not_to():
    function = jax.jit(lambda x: jb.log_likelihood(SIR(x), PAIR, history((1, "Bo", "I"), end=2)))
    with pytest.raises(Exception, match="log-likelihood is not finite"):
        function(0.0).block_until_ready()


def test_it_is_replayed_again_only_if_the_graph_or_the_form_has_changed(monkeypatch):
    replays, replay = [], likelihood._replayed
    monkeypatch.setattr(likelihood, "_replayed", lambda *a: replays.append(a) or replay(*a))
    graph, data = PATH.copy(), history((1, "Bo", "I"), end=2)
    values = [jb.log_likelihood(SIR(x, 0), graph, data) for x in (1, 2)]
    assert len(replays) == 1
    graph.add_edge("Ada", "Cy")
    values.append(jb.log_likelihood(SIR(1, 0), graph, data))
    values.append(jb.log_likelihood(SIR(jb.Schedule([1.5], [1, 0]), 0), graph, data))
    values.append(jb.log_likelihood(SIR(1, 0), PATH, pickle.loads(pickle.dumps(data))))
    np.testing.assert_allclose(values, [-2, np.log(2) - 4, -4, -3, -2])


def test_many_different_terms_outgrow_the_first_table():
    graph, rng = nx.random_regular_graph(4, 3000, seed=0), np.random.default_rng(0)
    table = nx.to_pandas_edgelist(graph).assign(weight=rng.lognormal(size=6000))
    links, model = jb.Links(table), SIS(0.6)
    runs = jb.simulate(model, links, [3], initial=0.3, seed=0, events=True)
    data = jb.History(runs)
    assert len(likelihood.prepare(model, links, data).amounts) > 10_000
    # A rate that is a multiple of one parameter is most likely at the moves over the exposure.
    slope = jax.grad(lambda x: jb.log_likelihood(SIS(x), links, data))(0.6)
    infections = (runs.events["new"] == 1).sum()
    assert abs(0.6 * slope) < 4 * np.sqrt(infections)


def test_dates_own_headings_and_an_earlier_end():
    dates = pd.to_datetime(["2020-03-03", "2020-03-04"])
    table = pd.DataFrame({"onset": dates, "id": ["Bo", "Ada"], "new": ["I", "R"]})
    given = {"columns": {"time": "onset", "node": "id"}, "origin": "2020-03-01"}
    data = jb.History(table, initial={"Ada": "I", "Bo": "S"}, end="2020-03-05", **given)
    assert (data.events["time"].tolist(), data.end) == ([2, 3], 4)
    assert jb.log_likelihood(SIR(0.5, 0.2), PAIR, data) == pytest.approx(np.log(0.1) - 2)
    runs = jb.simulate(SIR(1), PATH, [np.inf], initial=0.5, runs=9, seed=0, events=True)
    assert jb.History(runs).end == runs.end_time.max()
    assert len(jb.History(runs, end=1).events) == (runs.events["time"] <= 1).sum()


class Negative(jb.Model):
    def rates(self, k, q):
        return 1.0 - 2 * q, 1.0


ONSETS = [(1, "Bo", "I"), (2, "Cy", "I")]
OLD = pd.DataFrame({"time": [1], "node": ["Bo"], "old": ["I"], "new": ["R"]}, index=["case 7"])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (SIR(1), lambda: history(*ONSETS[::-1]), "out of order. Row 1 has the time 1, after"),
        (SIR(1), lambda: history((1, "Bo", "I"), (None, "Bo", "R")), "Row 1 has no time"),
        (SIR(1), lambda: history((-1, "Bo", "I")), "Row 0 has the time -1"),
        (SIR(1), lambda: history(*ONSETS, end=1.5), "Row 1 has the time 2, which is after the end"),
        (SIR(1), lambda: history((1, "Bob", "I")), "Row 0 has the node 'Bob'"),
        (SIR(1), lambda: history((1, "Bo", "i")), "Row 0 has the unknown state 'i'. Did you mean"),
        (SIR(1), lambda: history((1, "Ada", "I")), "Row 0 has 'Ada' enter 'I', where it already"),
        (SEIR(1, 1), lambda: history(*ONSETS), "Row 0 .* S → E → I, so the time of S → E is miss"),
        (SIR(1), lambda: history((1, "Cy", "I")), r"Row 0 .* rate is 0 at q\['I'\] = 0"),
        (SIR(1, 0), lambda: history((1, "Ada", "R")), "Row 0 .* the rate of that move is 0"),
        (SIR(1), lambda: history(*ONSETS), "no move I → R, where SIR expects about 27"),
        (SIR(1), lambda: jb.History(OLD, initial_nodes=[]), "Row 'case 7' has 'Bo' leave 'I'"),
        (SIR(1), lambda: jb.History(OLD[["time", "new"]], initial_nodes=[]), "one column 'node'"),
        (SIR(1), lambda: jb.History(OLD), "needs the states at time 0"),
        (SIR(1), lambda: jb.History(OLD, initial=0.1), "gives the state of each node"),
        (SIR(1), lambda: history(("1", "Bo", "I")), "numbers or dates, not '1'"),
        (SIR(1), lambda: history((pd.Timestamp(0), "Bo", "I")), "needs origin="),
        (SIR(1), lambda: history(end=None), "without moves needs end="),
        (SIR(1), lambda: jb.History(jb.simulate(SIR(1), PATH, [1], initial=1, seed=0)), "events="),
        (Negative(), lambda: history(), "rate of 0 → 1 is -1 at q = 1"),
        (Flu(1, 1), lambda: history(), "no layer 'home'. A bare graph has none"),
    ],
)
def test_what_is_wrong_is_named(model, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.log_likelihood(model, PATH, data())


def test_what_does_not_apply_is_refused():
    data = history((1, "Bo", "I"), end=2)
    for name, value in {"initial": 0.1, "closure": "pa", "tolerance": 1e-3}.items():
        with pytest.raises(ValueError, match=f"{name}= does not apply"):
            jb.log_likelihood(SIR(1), PATH, data, **{name: value})
    with pytest.raises(ValueError, match="needs a graph or Links"):
        jb.log_likelihood(SIR(1), jb.Degrees.regular(2), data)
    with pytest.raises(ValueError, match="times of infection's Schedule are traced"):
        jax.grad(lambda t: jb.log_likelihood(SIR(jb.Schedule([t], [1, 2])), PATH, data))(1.5)
    with pytest.raises(ValueError, match="cannot be free"):
        jb.fit(SIR(jb.Schedule([1], [1, 2])), PATH, data, free="infection.times")
