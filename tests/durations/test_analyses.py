"""Fits, sweeps, searches and the command, where they meet a `Duration`."""

import re
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxbin as jb
from jaxbin.cli.arguments import model_of
from jaxbin.models import SEIR, SIR, SIS
from tests.support import finite_difference

gamma, slow = jb.Duration.gamma, pytest.mark.slow
FIVE, TS = jb.Degrees.regular(5), np.linspace(0, 10, 11)
PAGE = (Path(__file__).parents[2] / "docs" / "durations.md").read_text(encoding="utf-8")


class Scaled(jb.MultiStateModel):
    """It makes its duration itself."""

    states = ("S", "I", "R")
    infection: float
    period: float

    def rates(self, k, q):
        return {
            ("S", "I"): self.infection * q["I"],
            ("I", "R"): gamma(self.period, 0.5, max_stages=16),
        }


def transmission(infection, mean, sd):
    """The chance that a link transmits during a gamma period."""
    return 1 - (1 + infection * sd**2 / mean) ** -((mean / sd) ** 2)


def law(name, sd):
    """That of SciPy with a mean of 1."""
    if name == "fixed":
        return stats.rv_discrete(values=([1], [1]))
    family = {"gamma": stats.gamma, "lognormal": stats.lognorm, "weibull": stats.weibull_min}[name]
    shape = optimize.brentq(lambda s: family(s).std() / family(s).mean() - sd, 0.3, 5)
    return family(shape, scale=1 / family(shape).mean())


@pytest.mark.filterwarnings("ignore:The theory gives the fixed")
@pytest.mark.parametrize(
    "row", re.findall(r"^\| (\w+) \| (\S+) \| (0\.\d+) \| (0\.\d+) \|$", PAGE, re.M), ids=str
)
def test_the_manuals_final_sizes(row):
    name, (sd, exact, theory) = row[0], map(float, row[1:])
    chance = 1 - law(name, sd).expect(lambda time: np.exp(-0.5 * time))
    escape = optimize.brentq(lambda x: 1 - chance + chance * x**4 - x, 0, 0.999)
    assert 1 - escape**5 == pytest.approx(exact, abs=5e-5)
    period = jb.Duration.fixed(1) if name == "fixed" else getattr(jb.Duration, name)(1, sd)
    found = jb.solve(SIR(0.5, period), FIVE, [200], initial=1e-7).shares["R"][0]
    assert found == pytest.approx(theory, abs=5e-5)


@pytest.mark.slow
def test_the_reproduction_number():
    found = jb.invasion(SIR(0.5, gamma(1.2, 0.6)), FIVE).reproduction_number
    assert found == pytest.approx(4 * transmission(0.5, 1.2, 0.6), rel=1e-6)


@slow
def test_the_gradient_of_the_reproduction_number():
    def number(mean):
        return jb.invasion(SIR(0.5, gamma(mean, mean / 2)), FIVE).reproduction_number

    expected = finite_difference(lambda mean: 4 * transmission(0.5, mean, mean / 2), 1.2)
    assert jax.grad(number)(1.2) == pytest.approx(expected, rel=1e-5)


def test_messages_name_a_state_once_however_many_stages_it_has():
    with pytest.raises(ValueError, match="nodes in the invading 'I'\\. "):
        jb.invasion(SIR(0.5, gamma(1, 0.5)), FIVE, initial={"I": 0.1})


@pytest.mark.parametrize(
    ("model", "parameter", "bracket"),
    [
        pytest.param(SIR(0.3, gamma(1, 0.5)), "infection", (0.05, 2), marks=slow),
        (SIR(0.298279727, gamma(1, 2)), "recovery.sd", (0.45, 1.5)),
        pytest.param(SEIR(0.3, gamma(2, 0.9), gamma(1, 0.5)), "infection", (0.05, 2), marks=slow),
        pytest.param(SIR(0.298279727, gamma(0.7, 0.5)), "recovery.mean", (0.3, 1.4), marks=slow),
        pytest.param(Scaled(0.298279727, 0.1), "period", (0.2, 2), marks=slow),
    ],
    ids=str,
)
def test_the_epidemic_threshold(model, parameter, bracket):
    infection = optimize.brentq(lambda rate: 4 * transmission(rate, 1, 0.5) - 1, 0.1, 1)
    expected = {"infection": infection, "recovery.sd": 0.5}.get(parameter, 1.0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = jb.critical_point(model, FIVE, parameter=parameter, bracket=bracket)
    assert found.value == pytest.approx(expected, rel=1e-6)


@slow
@pytest.mark.parametrize("closure", ["mf", "ame"])
def test_a_branch_is_followed_across_whole_shapes(closure):
    model = SIS(0.3, gamma(1, 0.5))
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = jb.continuation(
            model, FIVE, parameter="recovery.mean", bracket=(0.3, 1.4), closure=closure
        )
    (point,) = found.critical_points
    at_point = model.replace(**{"recovery.mean": point.value})
    assert jb.invasion(at_point, FIVE, closure=closure).growth_rate == pytest.approx(0, abs=1e-6)
    at_end = jb.steady_state(SIS(0.3, gamma(1.4, 0.5)), FIVE, initial=0.5, closure=closure)
    highest = max(branch.density.max() for branch in found.branches)
    assert highest == pytest.approx(float(at_end.density), rel=1e-6)


@slow
def test_the_gradient_of_a_critical_point_in_the_sd():
    def threshold(sd):
        model = SIS(0.3, gamma(1, sd))
        return jb.critical_point(model, FIVE, parameter="infection", bracket=(0.1, 1)).value

    expected = float(finite_difference(threshold, 0.6, step=1e-3))
    assert jax.grad(threshold)(0.6) == pytest.approx(expected, rel=1e-4)


@slow
def test_a_search_warns_of_too_few_stages_only_at_its_point():
    search = {"network": FIVE, "parameter": "recovery.mean", "bracket": (0.2, 3)}
    with warnings.catch_warnings(action="error", category=UserWarning):
        jb.critical_point(SIR(0.4, gamma(3, 0.5, max_stages=4)), **search)
    with pytest.warns(UserWarning, match="4 stages, so its sd is"):
        jb.critical_point(SIR(0.2, gamma(0.5, 0.5, max_stages=4)), **search)


@pytest.mark.parametrize(
    ("parameter", "message"),
    [("recovery", "'recovery.mean', 'recovery.sd'"), ("recovery.shape", "Unknown parameter")],
)
def test_a_search_needs_one_number(parameter, message):
    with pytest.raises(ValueError, match=message):
        jb.critical_point(SIS(0.3, gamma(1, 0.5)), FIVE, parameter=parameter, bracket=(1, 2))


@slow
@pytest.mark.parametrize(
    ("start", "free", "options"),
    [
        (SIR(0.5, gamma(1, 1.5)), "recovery", {}),
        (SIR(0.3, gamma(1.3, 0.5)), "infection", {}),
        (Scaled(0.5, 0.9), "period", {}),
        (SIR(0.5, gamma(1.3, 0.55)), "recovery.sd", {"optimizer": optax.lbfgs()}),
    ],
    ids=["mean and sd", "another rate", "own parameter", "by optax"],
)
def test_a_fit_finds_the_period(start, free, options):
    data = jb.solve(SIR(0.5, gamma(1.3, 0.5)), FIVE, TS, initial=0.01)
    found = jb.fit(start, FIVE, data, free=free, initial=0.01, **options)
    assert found.converged
    np.testing.assert_allclose(found.prediction, data.density, atol=1e-6)
    if isinstance(start, SIR):
        period = found.model.recovery
        assert (period.mean, period.sd) == pytest.approx((1.3, 0.5), abs=1e-4)
        assert period.max_stages == 32


@slow
def test_a_fit_by_group_and_its_warning():
    graph = nx.random_regular_graph(3, 40, seed=0)
    groups = jb.Groups(graph, by={node: "ab"[node % 2] for node in graph})

    def model(mean):
        return SIR(1.0, gamma(jb.PerGroup({"a": mean, "b": 0.8}), 0.5, max_stages=3))

    with pytest.warns(UserWarning, match="3 stages"):
        data = jb.solve(model(1.5), groups, TS, initial=0.05)
    with pytest.warns(UserWarning, match="3 stages, so its sd is 0.866, not 0.5"):
        found = jb.fit(model(0.7), groups, data, free="recovery.mean[a]", initial=0.05)
    assert found.model.recovery.mean["a"] == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize(
    ("period", "free", "message"),
    [
        (gamma(1, 1), "recovery.men", "Did you mean 'recovery.mean'"),
        (jb.Duration.fixed(1), "recovery.sd", "Unknown name in free"),
        (jb.Duration.empirical([1, 2], [0.5, 0.5]), "recovery", "an empirical Duration"),
        (1.0, "recovery.mean", "not a Schedule or a Duration"),
    ],
)
def test_a_fit_refuses_other_names(period, free, message):
    with pytest.raises(ValueError, match=message):
        jb.fit(SIR(1, period), FIVE, jb.Observations([1, 2], [0.1, 0.2]), free=free, initial=0.1)


@pytest.mark.parametrize(
    ("model", "key", "values"),
    [
        (SIR(0.5, gamma(1, 2)), "recovery.sd", [0.5, 1.0]),
        (Scaled(0.5, 2), "period", [1.0, 0.5]),
        (SIR(0.5), "recovery", [gamma(1, 0.5), jb.Duration.lognormal(1, 0.5)]),
        pytest.param(SIR(0.5, gamma(1, 0.5)), "infection", [0.5, 0.7], marks=slow),
    ],
    ids=str,
)
def test_a_sweep_equals_its_points(model, key, values, tmp_path):
    options = {"ts": TS, "initial": 0.01}
    swept = jb.sweep(jb.solve, model, FIVE, over={key: values}, path=tmp_path / "a.nc", **options)
    for place, value in enumerate(values):
        alone = jb.solve(model.replace(**{key: value}), FIVE, **options)
        np.testing.assert_allclose(swept.shares_R[place], alone.shares["R"], atol=1e-7)


@pytest.mark.filterwarnings("ignore:The results in")
def test_a_stored_sweep_knows_a_duration_that_the_rates_make(tmp_path):
    sd = [0.5]

    class Reading(jb.Model):
        infection: float

        def rates(self, k, q):
            return self.infection * q, gamma(1, sd[0])

    def run():
        over, path = {"infection": [1.0]}, tmp_path / "a.nc"
        return jb.sweep(lambda model, network: 1.0, Reading(1), FIVE, over=over, path=path)

    assert run().equals(run())
    sd[0] = 0.6
    with pytest.raises(ValueError, match="rates"):
        run()


def test_a_bad_value_in_a_sweep_fails_alone():
    over = {"recovery.mean": [-1, 1]}
    with pytest.warns(UserWarning, match="1 of 2"):
        swept = jb.sweep(jb.solve, SIR(0.5, gamma(1, 0.5)), FIVE, over=over, ts=TS, initial=0.01)
    assert "above 0, not -1" in swept.message.values[0]
    assert swept.status.values[1] == 0


def test_the_command_reads_durations():
    model = model_of("SEIR", ["infection=0.3", "onset=gamma:5.5:2.3", "recovery=fixed:7"])
    assert repr(model) == repr(SEIR(0.3, gamma(5.5, 2.3), jb.Duration.fixed(7)))
    with pytest.raises(ValueError, match="written gamma:MEAN:SD"):
        model_of("SIR", ["infection=0.3", "recovery=gamma:5"])
