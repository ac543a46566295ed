"""Fits under `Exact`, and the check of a closure by exact runs."""

import json
import warnings

import networkx as nx
import numpy as np
import optax
import pytest

import jaxbin as jb
from benchmarks.exact import CLUSTERED, coverage_of
from jaxbin.cli.main import main
from jaxbin.models import SIR, SIS, ContactProcess
from tests.links.models import Flu, drawn_network

TS, BOTH = np.linspace(0, 6, 13), ["infection", "recovery"]


def fitted(truth, start, free, network=CLUSTERED, runs=1500, size=None, **options):
    data = jb.simulate(truth, network, TS, initial=0.1, runs=500, seed=99, size=size)
    with warnings.catch_warnings(action="error"):
        exact = jb.Exact(runs, 0, size=size)
        fit = jb.fit(start, network, data, free=free, closure=exact, **{"initial": 0.1} | options)
    assert fit.converged
    assert fit.identifiable
    return fit


def assert_near(fit, **truth):
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3.5 * fit.errors[name] < 0.5 * value, (name, fit)


@pytest.mark.parametrize(("kind", "factor"), [(SIS, 2), (SIR, 0.4)])
def test_it_finds_the_truth_and_predicts_what_solve_does(kind, factor):
    fit = fitted(kind(0.4), kind(0.4 * factor, 1 / factor), BOTH)
    assert_near(fit, infection=0.4, recovery=1)
    again = jb.solve(fit.model, CLUSTERED, TS, initial=0.1, closure=jb.Exact(1500, 0))
    np.testing.assert_array_equal(fit.prediction, again.density)
    assert "1,500 simulated runs" in fit.errors_from


def test_it_fits_what_no_likelihood_ratio_sees():
    def model(time, period):
        return SIR(jb.Schedule([time], [0.6, 0.1]), jb.Duration.fixed(period), observed="S")

    fit = fitted(model(1.2, 1.3), model(2, 1.8), ["infection.times", "recovery"])
    found = fit.values["infection"].times[0], fit.values["recovery"].mean
    errors = fit.errors["infection"].times[0], fit.errors["recovery"].mean
    assert (np.abs(np.subtract(found, (1.2, 1.3))) < 4 * np.array(errors)).all()
    assert max(errors) < 0.1


def test_pair_rates_on_degrees_with_a_free_start():
    given = {"network": jb.Degrees.regular(3), "size": 40, "runs": 600, "initial": 0.3}
    fit = fitted(ContactProcess(3.0), ContactProcess(1.5), ["infection", "initial"], **given)
    assert_near(fit, infection=3, initial=0.1)


def test_a_users_model_on_timed_links_by_group():
    network = drawn_network(0, size=30, rows=150, signed=False).network()
    assert_near(fitted(Flu(0.5, 0.3), Flu(1.0, 0.3), "home", network), home=0.5)


def test_too_few_runs_widen_the_errors_and_say_so():
    data = jb.simulate(SIR(0.4), CLUSTERED, TS, initial=0.1, runs=2000, seed=99)

    def fit(runs):
        return jb.fit(
            SIR(0.5), CLUSTERED, data, free="infection", initial=0.1, closure=jb.Exact(runs, 0)
        )

    with pytest.warns(UserWarning, match="More runs are needed: most of the error of 'infection'"):
        few = fit(100)
    assert_near(few, infection=0.4)
    assert few.errors["infection"] > 2 * fit(4000).errors["infection"]


class Idle(jb.Model):
    infection: float
    unused: float = jb.models.parameter(0)

    def rates(self, k, q):
        return self.infection * q + 1e-9 * self.unused, 1.0


def test_noise_does_not_pass_for_the_effect_of_a_parameter():
    data = jb.simulate(SIS(0.4), CLUSTERED, TS, initial=0.1, runs=100, seed=99)
    with pytest.warns(UserWarning, match="unused"):
        fit = jb.fit(
            Idle(0.6, 1),
            CLUSTERED,
            data,
            free=["infection", "unused"],
            initial=0.1,
            closure=jb.Exact(400, 0),
        )
    assert not fit.identifiable
    assert fit.errors["unused"] == np.inf


@pytest.mark.filterwarnings("ignore:.*chance of the outbreak")
def test_counts_are_fitted_and_forecast():
    days, move = np.arange(1, 13) / 2, ("S", "I")
    mean = jb.solve(SIR(0.4), CLUSTERED, days, initial=0.1, flows=True, closure=jb.Exact(8000, 9))
    expected = 0.5 * 4000 * mean.flows.by_interval[move]
    counts = np.random.default_rng(0).poisson(expected)
    cases = jb.Counts(days[:8], counts[:8], of=move, population=4000, reported=0.8)
    given = {"initial": 0.1, "closure": jb.Exact(3000, 0)}
    fit = jb.fit(SIR(0.8), CLUSTERED, cases, free=["infection", "reported"], **given)
    assert_near(fit, infection=0.4, reported=0.5)
    assert fit.log_likelihood == pytest.approx(
        jb.log_likelihood(fit.model, CLUSTERED, fit.data, **given)
    )
    forecast = fit.predict(days[8:])
    assert ((forecast.low <= expected[8:]) & (expected[8:] <= forecast.high)).all()
    assert (forecast.high < expected[8:] + 4 * np.sqrt(expected[8:]) + 2).all()
    late = jb.Counts([1, 200, 201], [3, 5, 1], of=move, population=100)
    assert np.isfinite(jb.log_likelihood(SIR(0.4), CLUSTERED, late, **given))


def test_a_closure_that_is_off_on_the_graph_gets_a_warning_and_one_that_is_right_gets_none():
    def fit(graph, runs, **options):
        data = jb.simulate(SIR(0.6), graph, TS, initial=0.1, runs=runs, seed=99)
        return jb.fit(SIR(0.5), graph, data, free="infection", initial=0.1, **options)

    ring = nx.watts_strogatz_graph(600, 4, 0, seed=0)
    with pytest.warns(UserWarning, match=r"'ame' is off .* infection by about \+.*Exact"):
        assert fit(ring, 50).values["infection"] < 0.55
    with warnings.catch_warnings(action="error"):
        fit(nx.random_regular_graph(4, 5000, seed=0), 10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit(ring, 50, check=False)
    assert not any("Exact" in str(each.message) for each in caught)


def test_what_does_not_apply_is_refused():
    data = jb.Observations([1, 2], [0.2, 0.3])
    given = {"free": "infection", "initial": 0.1, "closure": jb.Exact(10, 0)}
    with pytest.raises(ValueError, match="Omit optimizer="):
        jb.fit(SIS(1), CLUSTERED, data, optimizer=optax.adam(0.1), **given)
    with pytest.raises(ValueError, match="closure"):
        jb.fit(jb.sir.SIR(1, 1), jb.Degrees.regular(3), data, **given)
    with pytest.raises(ValueError, match="needs its number of nodes"):
        jb.fit(SIS(1), jb.Degrees.regular(3), data, **given)


def test_the_command_takes_it(tmp_path, capsys):
    nx.write_edgelist(CLUSTERED, graph := tmp_path / "graph.txt", data=False)
    mean = jb.solve(SIS(0.4), CLUSTERED, TS[1:], initial=0.1, closure=jb.Exact(4000, 9)).density
    rows = "".join(f"{t},{x},0.01\n" for t, x in zip(TS[1:], mean, strict=True))
    (table := tmp_path / "data.csv").write_text(f"time,density,error\n{rows}")
    words = f"fit SIS infection=0.8 --network {graph} --data {table} --free infection --initial 0.1"
    assert main([*words.split(), "--closure", "exact:2000:1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"]["infection"] == pytest.approx(
        0.4, rel=0.05
    )
    assert main([*words.split(), "--set", "closure=exact:many"]) == 2
    assert "exact:RUNS[:SEED[:SIZE]]" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SIS, SIR])
def test_two_errors_hold_the_truth(kind):
    assert min(coverage_of(kind, data_runs=200, runs=200, data_sets=40)) >= 35
