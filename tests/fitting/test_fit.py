import types
import warnings

import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from tests.support import compilations

SIS = jb.models.SIS
NET = jb.Degrees.regular(4)
TS = np.linspace(0, 10, 41)
RATES = ["infection", "recovery"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def correlated_residuals():
    """Some of these data have them by design, so their warning is no error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The residuals are correlated")
        yield


class Logistic(jb.Model):
    """A user's model with no declared ranges. In the mean field on NET it is solved below."""

    spread: float
    loss: float

    def rates(self, k, q):
        return self.spread * q / 4, self.loss + 0 * q


def logistic(spread, loss, initial=0.05):
    growth = np.exp((spread - loss) * TS)
    return initial * growth / (1 + initial * spread * (growth - 1) / (spread - loss))


def fit_logistic(density, error=None, start=(1.0, 1.0), **options):
    data = jb.Observations(TS, density, error)
    options = {"free": ["spread", "loss"], "initial": 0.05, "closure": "mf"} | options
    return jb.fit(Logistic(*start), NET, data, **options)


def sigmas(result, **truth):
    return [(result.values[name] - value) / result.errors[name] for name, value in truth.items()]


def assert_standard_normal(z):
    """The mean and variance of independent z-scores, each within 3.5 of its standard error."""
    assert np.all(np.abs(np.mean(z, axis=0)) < 3.5 / np.sqrt(len(z)))
    assert np.all(np.abs(np.log(np.mean(np.square(z), axis=0))) < 3.5 * np.sqrt(2 / len(z)))


@pytest.fixture(scope="module")
def ensemble():
    return jb.simulate(SIS(0.7, 0.8), NET, TS, initial=0.05, size=5000, runs=480, seed=0)


@pytest.mark.parametrize("start", [(2.1, 2.4), (2.1, 0.8 / 3), (0.7 / 3, 2.4), (0.7 / 3, 0.8 / 3)])
def test_two_rates_are_recovered_from_a_start_wrong_by_a_factor_of_three(start):
    curve = jb.solve(SIS(0.7, 0.8), NET, TS, initial=0.05)
    result = jb.fit(SIS(*start), NET, curve, free=RATES, initial=0.05)
    assert result.converged
    assert result.identifiable
    np.testing.assert_allclose([result.model.infection, result.model.recovery], [0.7, 0.8], 1e-6)
    np.testing.assert_allclose(result.prediction, curve.density, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "words"), [(1, "own fluctuations"), (12, "12 independent runs")])
def test_errors_match_the_scatter_of_fits_to_simulations(ensemble, runs, words):
    results = [
        jb.fit(SIS(1.0), NET, jb.Observations(TS, rows), free=RATES, initial=0.05, size=5000)
        for rows in ensemble.density[: 40 * runs].reshape(40, runs, -1)
    ]
    assert all(words in result.errors_from for result in results)
    assert_standard_normal([sigmas(result, infection=0.7, recovery=0.8) for result in results])
    assert abs(np.mean([result.p_value for result in results]) - 0.5) < 3.5 / np.sqrt(12 * 40)


@pytest.mark.slow
def test_a_trajectory_of_unknown_size_takes_the_size_from_its_residuals(ensemble):
    data = [jb.Observations(TS, row) for row in ensemble.density[:40]]
    with pytest.warns(UserWarning, match="errors may be too small"):
        results = [jb.fit(SIS(1.0), NET, one, free=RATES, initial=0.05) for one in data]
    assert np.mean(["own fluctuations" in result.errors_from for result in results]) > 0.9
    # The kind of noise is itself a guess here, so the intervals hold less than 95%.
    held = np.abs([sigmas(result, infection=0.7, recovery=0.8) for result in results]) < 2
    assert held.mean() > 0.8


def test_a_wrong_model_is_called_a_poor_fit(ensemble):
    with pytest.warns(UserWarning, match="misses the data"):
        result = jb.fit(SIS(1.0, spontaneous=0.1), NET, ensemble, free=RATES, initial=0.05)
    assert result.converged


def test_given_errors_give_the_textbook_covariance():
    error, h = np.linspace(0.01, 0.03, TS.size), 1e-6
    result = fit_logistic(logistic(1.5, 0.5), error)
    slopes = [logistic(1.5 + a, 0.5 + b) - logistic(1.5 - a, 0.5 - b) for a, b in h * np.eye(2)]
    weighted = np.array(slopes) / (2 * h) / error
    np.testing.assert_allclose(result.covariance, np.linalg.inv(weighted @ weighted.T), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0, 1.0])
@pytest.mark.usefixtures("correlated_residuals")
def test_without_errors_the_residuals_tell_the_size_and_memory_of_the_noise(memory):
    lags = np.abs(TS[:, None] - TS)
    covariance = 1e-5 * (np.exp(-lags / memory) if memory else lags == 0)
    rows = np.random.default_rng(1).multivariate_normal(logistic(1.5, 0.5), covariance, 60)
    results = [fit_logistic(row) for row in rows]
    z = np.array([sigmas(result, spread=1.5, loss=0.5) for result in results])
    if memory:
        # Such noise may pass for the model's own, which errs towards larger errors.
        assert np.all(np.log(np.mean(z**2, axis=0)) < 3.5 * np.sqrt(2 / len(z)))
    else:
        assert_standard_normal(z)
    found = np.mean(["correlated" in result.errors_from for result in results])
    assert found > 0.9 if memory else found < 0.1


@given(st.floats(1.2, 3), st.floats(0.1, 0.9), st.floats(-1.1, 1.1), st.floats(-1.1, 1.1))
def test_any_logistic_curve_is_recovered_without_compiling_again(spread, loss, a, b):
    fit_logistic(logistic(1.5, 0.5), start=(1, 1))
    with compilations() as compiled:
        result = fit_logistic(logistic(spread, loss), start=(spread * np.exp(a), loss * np.exp(b)))
    np.testing.assert_allclose([result.model.spread, result.model.loss], [spread, loss], rtol=1e-5)
    assert not compiled


def test_a_fit_keeps_no_value_that_the_rates_read_before(monkeypatch):
    outer = {}

    class Scaled(jb.Model):
        spread: float

        def rates(self, k, q):
            return outer["factor"] * self.spread * q / 4, 0.5

    def closed_form(model, network, ts, *, initial, **_):
        """In place of `solve`, so that only what `fit` itself keeps is tested."""
        spread, loss = model.rates(4, 4)
        growth = jnp.exp((spread - loss) * ts)
        density = initial * growth / (1 + initial * spread * (growth - 1) / (spread - loss))
        return types.SimpleNamespace(density=density, status=0)

    monkeypatch.setattr("jaxbin.fitting.closure_theory.solve", closed_form)
    data = jb.Observations(TS, logistic(1.5, 0.5), 0.01)
    for factor in (1.0, 2.0):
        outer["factor"] = factor
        result = jb.fit(Scaled(1.0), NET, data, free="spread", initial=0.05)
        assert result.model.spread == pytest.approx(1.5 / factor)


OPTIMIZERS = {
    "adam": optax.adam(0.1),
    "lbfgs": optax.lbfgs(),
    "warm-up": optax.adam(optax.linear_schedule(0.0, 0.1, 10)),
    "MultiSteps": optax.MultiSteps(optax.adam(0.1), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_any_optax_optimiser_serves(optimizer):
    result = fit_logistic(logistic(1.5, 0.5), optimizer=optimizer)
    assert result.converged
    np.testing.assert_allclose([result.model.spread, result.model.loss], [1.5, 0.5], rtol=1e-4)


@pytest.mark.parametrize("loss", [0, 1])
@pytest.mark.usefixtures("correlated_residuals")
def test_a_users_parameter_stops_where_its_rate_would_turn_negative(loss):
    beyond = logistic(1.5, -0.05)
    result = fit_logistic(beyond, start=(1, loss))
    assert result.converged
    assert 0 <= result.model.loss < 1e-3
    spreads = np.linspace(1.5, 1.7, 2001)
    best = spreads[np.argmin([np.sum((logistic(s, 0) - beyond) ** 2) for s in spreads])]
    assert result.model.spread == pytest.approx(best, abs=2e-3)


def test_an_undeclared_edge_is_never_crossed_and_ends_in_a_warning():
    class Shifted(jb.Model):
        offset: float

        def rates(self, k, q):
            return 1.5 * q / 4, jnp.asarray(self.offset - 2)

    data = jb.Observations(TS, logistic(1.5, -0.05))
    with pytest.warns(UserWarning, match="edge of where the rates are valid"):
        result = jb.fit(Shifted(3.0), NET, data, free="offset", initial=0.05, closure="mf")
    assert not result.converged
    assert 2 <= result.model.offset < 2.001


@pytest.mark.slow
def test_an_optimiser_that_never_moves_is_reported():
    options = {"optimizer": optax.set_to_zero(), "max_steps": 20}
    with pytest.warns(UserWarning, match="did not converge in 20 steps"):
        result = fit_logistic(logistic(1.5, 0.5), 0.01, (1.4, 0.5), **options)
    assert (result.converged, result.values) == (False, {"spread": 1.4, "loss": 0.5})


def test_sir_on_a_graph_warns_once_that_its_links_are_ignored():
    curve = jb.sir.solve(jb.sir.SIR(0.15, 0.8), NET, TS, initial=0.05)
    with pytest.warns(UserWarning, match="ignores the links") as caught:
        result = jb.fit(
            jb.sir.SIR(0.1), nx.complete_graph(5), curve, free=["beta", "recovery"], initial=0.05
        )
    assert len(caught) == 1
    assert result.values == pytest.approx({"beta": 0.15, "recovery": 0.8})


def test_too_few_steps_are_reported():
    with pytest.warns(UserWarning, match="did not converge in 2 steps"):
        assert not fit_logistic(logistic(1.5, 0.5), max_steps=2).converged


def test_invalid_rates_at_the_start_are_an_error():
    with pytest.raises(ValueError, match=r"negative.*start of the fit"):
        fit_logistic(logistic(1.5, 0.5), start=(1, -1))


def endemic(infection, recovery):
    """A sweep with the pair approximation's stationary density on NET, for SIS."""
    r = 12 * infection / recovery
    density = xr.DataArray((r - 4) / (r - 1), {"infection": infection})
    return xr.Dataset({"density": density, "density_error": 0.01 + 0 * density})


def fit_stationary(data, model):
    return jb.fit(model, NET, data, free="recovery", initial=0.5, closure=jb.Moments(1))


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.3, 8.0], ids=["endemic", "below-threshold"])
def test_stationary_values_along_a_parameter_are_fitted(start):
    result = fit_stationary(endemic(np.linspace(1, 2, 6), 0.9), SIS(1.0, start))
    assert result.model.recovery == pytest.approx(0.9, rel=1e-6)


@pytest.mark.slow
def test_a_sweep_of_measure_is_fitted_from_its_file(tmp_path):
    over = {"infection": [1.5, 2.0, 2.5], "size": [500, 600]}
    jb.sweep(jb.measure, SIS(1.0, 0.9), NET, over=over, seed=0, runs=8, path=tmp_path / "a.nc")
    result = fit_stationary(tmp_path / "a.nc", SIS(1.0))
    # The pair approximation and the finite size each shift the rate by a few parts in 1000.
    assert abs(result.model.recovery - 0.9) < 3.5 * result.errors["recovery"] + 0.005
    assert result.errors["recovery"] < 0.005


def test_parameters_that_only_count_as_a_product_cannot_be_told_apart():
    class Product(jb.Model):
        contact: float
        chance: float
        unused: float

        def rates(self, k, q):
            return self.contact * self.chance * q / 4, 0.5

    data = jb.Observations(TS, logistic(1.5, 0.5, initial=0.02), 0.01)
    free = ["contact", "chance", "unused", "initial"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = jb.fit(Product(1.0, 0.5, 1.0), NET, data, free=free, initial=0.1, closure="mf")
    assert "determine unused" in str(caught[0].message)
    assert "tell contact and chance apart" in str(caught[1].message)
    assert not result.identifiable
    assert np.isinf(list(result.errors.values())).tolist() == [True, True, True, False]
    assert result.model.contact * result.model.chance == pytest.approx(1.5, rel=1e-6)
    assert result.initial == pytest.approx(0.02, rel=1e-6)


@pytest.mark.slow
def test_entries_of_a_games_payoff_are_fitted():
    options = {"initial": 0.2, "closure": "mf"}
    curve = jb.solve(jb.models.Game([[1, 0.5], [1.5, 0]], 0.5), NET, TS, **options)
    start = jb.models.Game([[1, -0.5], [1, 0]], 0.5)
    result = jb.fit(start, NET, curve, free=["payoff[0][1]", "payoff[1, 0]"], **options)
    np.testing.assert_allclose(result.model.payoff, [[1, 0.5], [1.5, 0]], atol=1e-5)
    assert (result.errors["payoff"] > 0).tolist() == [[False, True], [True, False]]


@pytest.mark.usefixtures("correlated_residuals")
def test_an_sir_curve_is_fitted_and_its_errors_come_from_exact_epidemics():
    truth, options = jb.sir.SIR(0.15, 0.8), {"free": ["beta", "recovery"], "initial": 0.05}
    curve = jb.sir.solve(truth, NET, TS, initial=0.05)
    exact = jb.fit(jb.sir.SIR(0.05, 2.4), NET, curve, **options)
    np.testing.assert_allclose([exact.model.beta, exact.model.recovery], [0.15, 0.8], rtol=1e-6)
    runs = jb.sir.simulate(truth, NET, TS, size=2000, cases=100, runs=100, seed=1).infected
    fits = [jb.fit(truth, NET, jb.Observations(TS, run, 0.01), **options) for run in runs]
    single = jb.fit(truth, NET, jb.Observations(TS, runs.mean(0)), size=2000, **options)
    for name, error in single.errors.items():
        scatter = np.std([result.values[name] for result in fits], ddof=1)
        assert error == pytest.approx(scatter, rel=3.5 * np.sqrt(1 / 200 + 1 / 800))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"free": ["sprad"]}, ValueError, "Did you mean 'spread'"),
        ({"free": []}, ValueError, "at least one"),
        ({"free": ["loss", "loss"]}, ValueError, "twice"),
        ({"free": ["loss[0]"]}, ValueError, r"has shape \(\)"),
        ({"free": {"loss": 1}}, TypeError, "list the names"),
        ({"initial": 2}, ValueError, "initial must be in"),
        ({"closure": "amee"}, ValueError, "Did you mean 'ame'"),
        ({"quantity": "densty"}, ValueError, "Did you mean 'density'"),
        ({"optimizer": optax.adam}, TypeError, r"optax.adam\(0.05\)"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"size": 0.5}, ValueError, "size"),
    ],
)
def test_bad_arguments_are_refused(change, error, words):
    with pytest.raises(error, match=words):
        fit_logistic(logistic(1.5, 0.5), **change)


def test_requests_that_have_no_meaning_are_refused(ensemble):
    stationary, sir = endemic(np.array([1.0, 2.0]), 0.9), jb.sir.SIR(1)
    for model, data, options, words in [
        (SIS(1), stationary, {"free": "infection"}, "gives the values of infection"),
        (SIS(1), stationary, {"free": "initial"}, "do not depend on initial"),
        (SIS(1), stationary, {"free": "recovery", "size": 10}, "data is stationary"),
        (SIS(1), ensemble, {"free": "recovery", "size": 10}, "5,000 nodes"),
        (SIS(1), jb.Observations([1], [0.1]), {"free": RATES}, "more than 1 points"),
        (sir, jb.Observations([1], [0.1]), {"free": "beta", "closure": "pa"}, "no closure"),
    ]:
        with pytest.raises(ValueError, match=words):
            jb.fit(model, NET, data, initial=0.1, **options)
