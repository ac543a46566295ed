"""Fits by optax, which take gradients in reverse mode."""

import dataclasses
from collections import Counter

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
import pandas as pd
import pytest

import jaxbin as jb
from jaxbin.fitting import curve, errors, fit
from jaxbin.fitting.krylov import movements
from jaxbin.models._parameters import Parametrised
from tests.support import compilations

TS = np.linspace(0, 3, 7)
NET = jb.Degrees.regular(4)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def by_node(count):
    return jb.Groups(nx.cycle_graph(count), by="node")


class Decay(Parametrised):
    """A model with a theory of its own, in closed form. Its rates have no declared range."""

    rate: float

    def _theory_to_fit(self, closure):
        return DecayTheory(self)


@dataclasses.dataclass(frozen=True)
class DecayTheory:
    model: Decay
    quantities: tuple = ("density", "by_group")

    def checked_network(self, network, initial, stationary):
        return network

    def variable_count(self, network):
        return len(network.labels)

    def warn_about(self, model, network):
        pass

    def predict(self, model, network, initial, ts, quantity, adjoint):
        rates = model.rate.values
        status = jnp.where((rates < 0).any(), jb.Status.INVALID_MODEL, 0)
        return (initial * jnp.exp(-ts[:, None] * rates)).ravel(), status


def decay(rates):
    return 0.5 * np.exp(-TS[:, None] * rates)


def fit_decay(rates, free="rate", **options):
    data = jb.Observations(TS, by_group=decay(rates), error=0.01)
    start, network = Decay(jb.PerGroup(np.ones(rates.size))), by_node(rates.size)
    return jb.fit(start, network, data, free=free, initial=0.5, optimizer=optax.lbfgs(), **options)


@pytest.fixture
def work(monkeypatch):
    """The solves before the errors, the widest of all pushes, and the longest traced program."""
    counts = Counter()

    def counting(program):
        def run(predict, values, setting, *rest):
            counts["solves"] += 1
            columns = rest[0].shape[1] if isinstance(rest[0], np.ndarray) else 1
            counts["columns"] = max(counts["columns"], columns)
            counts["equations"] = max(counts["equations"], len(predict.code.jaxpr.eqns))
            return program(predict, values, setting, *rest)

        return run

    def uncertainty(*arguments):
        counts["search"] = counts["solves"]
        return errors.uncertainty(*arguments)

    monkeypatch.setattr(curve, "_push", counting(curve._push))
    monkeypatch.setattr(curve, "_pull", counting(curve._pull))
    monkeypatch.setattr(fit, "uncertainty", uncertainty)
    return counts


@pytest.mark.slow
def test_a_rate_for_each_node_is_recovered_with_one_column_for_each_at_the_end(work):
    network, rates = by_node(120), np.random.default_rng(0).uniform(0.7, 1.4, 120)
    truth = jb.solve(jb.models.SIS(0.5, jb.PerGroup(rates)), network, TS, initial=0.5)
    data = jb.Observations(TS, by_group=truth.by_group, error=0.01)
    start = jb.models.SIS(0.5, jb.PerGroup(np.ones(120)))
    result = jb.fit(start, network, data, free="recovery", initial=0.5, optimizer=optax.lbfgs())
    assert (result.converged, result.identifiable) == (True, True)
    np.testing.assert_allclose(result.values["recovery"].values, rates, rtol=1e-4)
    assert work["search"] < 120 == work["solves"] - work["search"]


def test_errors_in_chunks_are_those_of_the_closed_form(work):
    rates = np.random.default_rng(1).uniform(0.5, 2, 600)
    result = fit_decay(rates)
    expected = 0.01 / np.linalg.norm(TS[:, None] * decay(rates), axis=0)
    np.testing.assert_allclose(result.errors["rate"].values, expected, rtol=1e-3)
    assert work["columns"] == 32


def test_thousands_of_unknowns_take_few_solves_and_say_if_their_errors_do_not_fit(
    work, monkeypatch
):
    monkeypatch.setattr("jaxbin.core.limits.machine_memory", lambda: 2**30)
    rates = np.random.default_rng(2).uniform(0.5, 2, 3000)
    with pytest.warns(UserWarning, match="errors are NaN.*3,000 unknowns from 21,000 points"):
        result = fit_decay(rates, free=[f"rate[{node}]" for node in range(3000)])
    assert (result.converged, result.identifiable, result.p_value) == (True, None, None)
    np.testing.assert_allclose(result.values["rate"].values, rates, rtol=1e-3)
    assert np.isnan(result.errors["rate"].values).all()
    assert "GB of memory" in result.errors_from
    assert work["solves"] < 300
    assert work["equations"] < 50


def test_many_rates_stop_at_an_undeclared_bound_of_zero():
    rates = np.where(np.arange(40) % 7 == 3, -0.05, 1.3)
    with pytest.warns(UserWarning, match="misses the data"):
        result = fit_decay(rates)
    assert result.converged
    np.testing.assert_allclose(result.values["rate"].values, np.maximum(rates, 0), atol=1e-3)


def test_a_search_that_is_cut_short_is_not_called_converged():
    with pytest.warns(UserWarning, match="did not converge in 3 steps"):
        assert not fit_decay(np.linspace(0.5, 2, 40), max_steps=3).converged


@pytest.mark.slow
def test_a_second_fit_by_optax_compiles_no_solver():
    data, sir = jb.sir.solve(jb.sir.SIR(0.15), NET, TS, initial=0.05), jb.sir.SIR(0.1)
    options = {"free": "beta", "initial": 0.05, "optimizer": optax.adam(0.1)}
    jb.fit(sir, NET, data, **options)
    with compilations() as compiled:
        result = jb.fit(sir.replace(beta=0.2), NET, data, **options)
    assert result.values["beta"] == pytest.approx(0.15, rel=1e-4)
    assert not [name for name in compiled if "_pu" in name]


def test_as_many_directions_as_unknowns_give_the_whole_step():
    rng = np.random.default_rng(3)
    jacobian, residuals = rng.normal(size=(30, 6)) * np.geomspace(1, 1e-4, 6), rng.normal(size=30)
    products = (jacobian.__matmul__, jacobian.T.__matmul__)
    moves = list(movements(*products, residuals, residuals @ jacobian, np.zeros(6), 6))
    assert moves == sorted(moves)
    whole = jacobian @ np.linalg.lstsq(jacobian, residuals)[0]
    assert moves[-1] == pytest.approx(np.linalg.norm(whole))


def assert_both_routes_agree(model, data, **options):
    expected = jb.fit(model, NET, data, **options)
    result = jb.fit(model, NET, data, optimizer=optax.lbfgs(), **options)
    assert result.converged
    found, wanted, margins = (
        np.hstack(jax.tree.leaves(tree))
        for tree in (result.values, expected.values, expected.errors)
    )
    np.testing.assert_array_less(np.abs(found - wanted), 0.03 * margins)
    return result, expected


@pytest.mark.slow
def test_switches_on_times_of_the_data_are_found_as_least_squares_finds_them():
    days, truth = np.linspace(0, 5, 21), jb.Schedule([1, 3], [1.2, 0.2, 0.9])
    exact = jb.solve(jb.models.SIS(truth), NET, days, initial=0.1, closure="mf").density
    guess, at_kinks = jb.models.SIS(jb.Schedule([1.1, 3.2], [1.0, 0.3, 0.8])), 0
    options = {"free": ["infection.times", "infection"], "initial": 0.1, "closure": "mf"}
    for noise in np.random.default_rng(0).normal(0, 0.002, (5, days.size)):
        data = jb.Observations(days, exact + noise, error=0.002)
        result, _ = assert_both_routes_agree(guess, data, **options)
        at_kinks += np.isclose(result.model.infection.times, truth.times, rtol=1e-9).any()
    assert at_kinks


@pytest.mark.slow
def test_stationary_values_are_fitted_as_least_squares_fits_them():
    infection = np.linspace(1, 2, 6)
    density = 1 - 0.9 / (4 * infection) + np.random.default_rng(0).normal(0, 0.01, 6)
    data = pd.DataFrame({"infection": infection, "density": density, "error": 0.01})
    options = {"free": "recovery", "initial": 0.5, "closure": "mf"}
    result, expected = assert_both_routes_agree(jb.models.SIS(1.0, 0.3), data, **options)
    assert result.errors == pytest.approx(expected.errors, rel=1e-3)
