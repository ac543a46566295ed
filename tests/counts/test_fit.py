"""Fits to counts, their forecasts, pictures and command, and the guard on tables of shares."""

import json
import pickle
import warnings

import matplotlib.image
import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxbin as jb
from benchmarks import counts as benchmark
from jaxbin.cli.main import main
from tests.counts.support import (
    DAYS,
    OPTIONS,
    PAIRS,
    PEOPLE,
    SEEDS,
    SIR,
    counts_of,
    course,
    drawn,
    new_cases,
)
from tests.support import finite_difference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FREE = ["infection", "initial", "reported", "dispersion"]
MEANS = 0.1 * PEOPLE * new_cases()
SEEN = np.where(DAYS == 9, np.nan, drawn(MEANS, 10))
DATES = pd.date_range("2021-03-01", periods=DAYS.size)
LATER = DAYS + 30


def fit(seen=SEEN, model=SIR, free=FREE, ts=DAYS, start=None, **options):
    cases = counts_of(seen, ts, **{"reported": 0.5, "dispersion": 3} | (start or {}))
    return jb.fit(model, PAIRS, cases, free=free, **OPTIONS | options)


def means_at(x, ts=DAYS):
    return x[2] * PEOPLE * new_cases(ts, infection=x[0], initial=x[1])


def numbers(named):
    return np.array(list(named.values()))


def warnings_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    return result, " ".join(str(each.message) for each in caught)


@pytest.fixture(scope="module")
def best():
    return fit(ts=DATES)


def test_the_fit_is_the_maximum_that_scipy_finds(best):
    def loss(u):
        x = np.exp(u)
        return -np.nansum(stats.nbinom.logpmf(SEEN, x[3], x[3] / (x[3] + means_at(x))))

    found = optimize.minimize(loss, np.log([0.8, SEEDS, 0.1, 10]))
    assert (best.converged, best.identifiable) == (True, True)
    assert (abs(numbers(best.values) - np.exp(found.x)) < 0.01 * numbers(best.errors)).all()
    assert best.log_likelihood == pytest.approx(-found.fun, abs=1e-4)
    np.testing.assert_allclose(best.prediction, means_at(numbers(best.values)), rtol=1e-5)
    assert best.data.reported == best.values["reported"]


def test_the_errors_are_from_fishers_information(best):
    x, known = numbers(best.values), ~np.isnan(SEEN)
    means = means_at(x)[known]
    slopes = finite_difference(lambda u: means_at(x * np.exp(u)), np.zeros(4))[known, :3] / x[:3]
    information = slopes.T / (means + means**2 / x[3]) @ slopes
    np.testing.assert_allclose(best.covariance[:3, :3], np.linalg.inv(information), rtol=1e-4)
    y = np.arange(20_000)[:, None]

    def log_pmf(dispersion):
        return stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + means))

    variance = np.sum(np.exp(log_pmf(x[3])) * finite_difference(log_pmf, x[3], 1e-3) ** 2)
    assert best.errors["dispersion"] == pytest.approx(variance**-0.5, rel=1e-3)


@pytest.mark.parametrize(("infection", "initial"), [(0.1, 1e-3), (0.4, 1e-7), (3, 1e-5), (2, 0.05)])
def test_a_far_start_finds_the_same_maximum(best, infection, initial):
    result = fit(model=SIR.replace(infection=infection), initial=initial)
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_any_optax_optimiser_finds_it_in_reverse_mode(best, optimizer):
    result = fit(optimizer=optimizer)
    assert result.converged
    assert (abs(numbers(result.values) - numbers(best.values)) < 0.03 * numbers(best.errors)).all()
    assert result.errors == pytest.approx(best.errors, rel=0.02)


def test_the_band_has_the_quantiles_of_draws_from_the_fit(best):
    x, rng, draws = numbers(best.values), np.random.default_rng(0), 200_000
    forecast = best.predict(DAYS + 10, level=0.8)

    def log_means(u):
        return np.log(means_at(x * np.exp(u), np.arange(1.0, 41))[10:])

    slopes = finite_difference(log_means, np.zeros(4)) / x
    shifts = rng.multivariate_normal(np.zeros(4), best.covariance, draws)
    means = np.exp(log_means(np.zeros(4)) + shifts @ slopes.T)
    dispersion = 1 / np.maximum(1 / x[3] - shifts[:, 3:] / x[3] ** 2, 1e-9)
    counts = rng.negative_binomial(dispersion, dispersion / (dispersion + means))
    np.testing.assert_allclose(forecast.mean, np.exp(log_means(np.zeros(4))), rtol=1e-4)
    # An end of the band is a whole number, so the chance lies between its two sides.
    for end, chance in [(forecast.low, 0.1), (forecast.high, 0.9)]:
        margin = 4 * np.sqrt(0.1 * 0.9 / draws)
        assert ((counts < end).mean(0) < chance + margin).all()
        assert ((counts <= end).mean(0) > chance - margin).all()


def test_a_forecast_takes_dates_and_survives_pickling(best):
    by_date = pickle.loads(pickle.dumps(best)).predict(DATES + pd.Timedelta(days=30))
    assert (by_date.ts.tolist(), by_date.dates[0]) == (LATER.tolist(), pd.Timestamp("2021-03-31"))
    np.testing.assert_array_equal(by_date.high, best.predict(LATER).high)
    np.testing.assert_allclose(best.predict().mean, best.prediction)
    assert best.predict(2 * DAYS).mean[:15] == pytest.approx(best.prediction.reshape(-1, 2).sum(1))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"level": 95}, "level must be"), ({"level": 1}, "0.999"), ({"ts": [3, 2]}, "sorted")],
)
def test_a_bad_forecast_is_refused(best, options, words):
    with pytest.raises(ValueError, match=words):
        best.predict(**options)


def test_the_picture_has_the_data_the_fit_and_the_forecast(best):
    ax = jb.plot.forecast(best, LATER, ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["counts"].get_ydata(), SEEN)
    np.testing.assert_allclose(lines["fit"].get_ydata(), best.prediction)
    np.testing.assert_allclose(lines["forecast"].get_ydata(), best.predict(LATER).mean)
    assert lines["forecast"].get_xdata()[0] == np.datetime64("2021-03-31")
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == best.predict(LATER).high.max()


def test_counts_with_no_noise_to_spare_say_so():
    result, words = warnings_of(lambda: fit(np.round(MEANS)))
    assert result.converged
    assert "no noisier than Poisson" in words
    assert result.values["infection"] == pytest.approx(0.8, rel=0.01)
    band = result.predict()
    assert (band.high - band.low < 1.5 * 4 * np.sqrt(band.mean) + 2).all()


def test_a_shape_that_the_model_lacks_shows_in_the_residuals():
    _, words = warnings_of(lambda: fit(drawn(MEANS * np.exp(np.sin(DAYS / 2.5)))))
    assert "successive counts are correlated" in words


def test_noise_that_is_too_narrow_is_a_poor_fit_and_names_the_farthest_row():
    seen = np.where(DAYS == 25, 400, drawn(MEANS))
    result, words = warnings_of(lambda: fit(seen, free=FREE[:3], start={"dispersion": None}))
    assert result.p_value < 1e-5
    assert "Row 24 (time 25) is the farthest" in words
    assert "dispersion and free it" in words


def test_a_small_outbreak_gets_a_warning():
    seen = drawn(500 * new_cases(), 10)
    _, words = warnings_of(lambda: fit(seen, start={"population": 500}))
    assert "chance of the outbreak itself" in words


@pytest.mark.slow
def test_a_fixed_start_from_few_cases_gets_a_warning():
    with pytest.warns(UserWarning, match="chance of the outbreak itself.*Free initial"):
        fit(free=["infection", "reported", "dispersion"], start={"population": PEOPLE / 5})


@pytest.mark.slow
def test_what_trades_off_is_named_and_the_forecast_stands(best):
    result, words = warnings_of(lambda: fit(free=[*FREE, "population"]))
    assert "cannot tell reported and population apart" in words
    assert np.isinf(numbers(result.errors)).tolist() == [False, False, True, False, True]
    np.testing.assert_allclose(result.predict(LATER).high, best.predict(LATER).high, atol=1)


def test_a_forecast_from_before_the_peak_says_that_it_is_open():
    early, words = warnings_of(lambda: fit(np.where(DAYS < 9, SEEN, np.nan)))
    assert "reported and initial trade against each other" in words
    with pytest.warns(UserWarning, match="open by more than a factor"):
        early.predict()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"dispersion": None}}, "dispersion=10"),
        ({"free": "delay.mean"}, "delay=Duration.gamma"),
        ({"free": "reportd"}, "Did you mean 'reported'"),
        ({"size": 100}, "size= does not apply"),
        ({"dayfirst": True}, "dayfirst= does not apply"),
        ({"seen": [1, 2], "ts": [1, 2]}, "need more than 2 counts"),
        ({"seen": 0 * SEEN}, "Every count is 0"),
        ({"start": {"of": ("R", "S")}}, r"Row 0 \(time 1\) .* never makes"),
    ],
)
def test_bad_requests_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)


def test_a_parameter_that_the_model_and_the_counts_share_by_name_is_never_mixed_up():
    class Hospital(jb.MultiStateModel):
        states = ("S", "I", "R")
        infection: float
        reported: float

        def rates(self, k, q):
            return {("S", "I"): self.infection * q["I"], ("I", "R"): self.reported}

    with pytest.raises(ValueError, match="has a parameter named reported"):
        fit(model=Hospital(0.8, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize("law", ["gamma", "lognormal", "weibull", "fixed"])
def test_a_delay_and_a_duration_and_a_switch_are_fitted_together(law):
    def model(mean, time):
        return jb.models.SIR(jb.Schedule([time], [0.8, 0.4]), jb.Duration.gamma(mean, 2.5))

    def delay(mean):
        return getattr(jb.Duration, law)(*(mean, 1.5)[: 2 - (law == "fixed")])

    flat = counts_of(np.ones(30), population=1e7, delay=delay(3.0), dispersion=1)
    with warnings.catch_warnings(action="ignore"):
        means = jb.fit(model(3.3, 8.4), PAIRS, flat, free="dispersion", **OPTIONS).prediction
    cases = counts_of(np.round(means), population=1e7, delay=delay(2.0), cumulative=False)
    free = ["delay.mean", "recovery.mean", "infection.times"]
    with pytest.warns(UserWarning, match="chance of the outbreak"):
        result = jb.fit(model(3.0, 9.7), PAIRS, cases, free=free, **OPTIONS)
    found = [result.data.delay.mean, result.model.recovery.mean, *result.model.infection.times]
    assert result.converged
    assert found == pytest.approx([3.0, 3.3, 8.4], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("links", [False, True], ids=["Groups", "Links"])
def test_rates_and_reported_shares_are_fitted_by_group(links):
    graph, ts = nx.cycle_graph(12), np.arange(1.0, 9)
    towns = jb.Groups(
        jb.Links(graph) if links else graph, {i: "$ab$" if i < 4 else "c" for i in graph}
    )
    truth = jb.models.SIS(jb.PerGroup({"$ab$": 0.9, "c": 0.5}), 0.4)
    flows = jb.solve(truth, towns, ts, initial=0.05, flows=True).flows.by_interval.by_group[0, 1]
    seen = np.round(np.asarray(flows) * [1e6, 2e6] * [0.2, 0.6])
    options = {"of": (0, 1), "population": 3e6, "reported": jb.PerGroup({"c": 0.3}, default=0.4)}
    cases = jb.Counts(ts, {"c": seen[:, 1], "$ab$": seen[:, 0]}, **options)
    start = truth.replace(infection=jb.PerGroup([0.6, 0.6]))
    with pytest.warns(UserWarning, match="chance of the outbreak"):
        result = jb.fit(start, towns, cases, free=["infection", "reported"], initial=0.05)
    assert result.model.infection.values == pytest.approx([0.9, 0.5], rel=1e-3)
    assert result.data.reported.values == pytest.approx([0.2, 0.6], rel=1e-3)
    np.testing.assert_allclose(result.predict().mean, seen[:, ::-1], rtol=1e-4)
    ax = jb.plot.forecast(result, [9], groups=["$ab$"], ax=Figure().subplots())
    assert ax.lines[0].get_label() == r"\$ab\$"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), seen[:, 0])


@pytest.mark.slow
def test_errors_and_bands_hold_for_large_outbreaks_and_small_ones_get_a_warning():
    large, small = (benchmark.coverage_of(benchmark.SETTINGS[row]) for row in (1, -1))
    assert min(large.held.values()) >= 88
    assert 0.9 <= large.band <= 0.99
    assert small.held["infection"] < 88 < small.warned


def test_the_command_fits_a_table_of_new_cases(best, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"Date": DATES, "New cases": SEEN}).to_csv("cases.csv", index=False)
    line = "fit models.SIR infection=0.8 recovery=0.3 --degrees regular:1 --set closure=mf"
    line += f" --data cases.csv --initial {SEEDS} --free {','.join(FREE)}"
    assert main(line.split()) == 2
    assert "'New cases' looks like new cases" in capsys.readouterr().err
    line += " --counts S,I --population 1e5 --reported 0.5 --dispersion 3 --forecast 30"
    assert main(f"{line} --json --plot fit.png".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["values"] == pytest.approx(best.values)
    assert found["forecast"]["high"] == best.predict(LATER).high.tolist()
    assert matplotlib.image.imread("fit.png").std() > 0
    assert main(line.split()) == 0
    assert "2021-04-29" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("heading", "column", "options", "words"),
    [
        ("new_cases", new_cases(), {"columns": ("day", "new_cases")}, "looks like new cases"),
        ("cases", new_cases(), {"columns": {"value": "cases"}}, "new or cumulative cases"),
        ("Infected (cumulative)", 1 - course()(DAYS)[0], {}, "looks like cumulative cases"),
        ("infected", 1 - course()(DAYS)[0], {}, "level off and never fall"),
        ("infected", course()(DAYS)[1], {}, None),
        ("cases", course()(DAYS)[1], {"columns": ("day", "cases"), "quantity": "density"}, None),
    ],
)
def test_cases_are_never_fitted_as_prevalence_without_a_word(heading, column, options, words):
    table = pd.DataFrame({"day": DAYS, heading: column, "error": 0.01})
    options = OPTIONS | options | {"free": "infection", "max_steps": 1}
    result, said = warnings_of(lambda: jb.fit(SIR, PAIRS, table, **options))
    assert ("read_counts" in said) == (words is not None)
    assert (words or "") in said
    with pytest.raises(TypeError, match="not to Counts"):
        result.predict()
