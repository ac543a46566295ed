"""Flows of the theory, against conservation, closed forms and a second integrator."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import gamma

import jaxbin as jb
from jaxbin.models import SEIR, SI, SIR, SIS, Threshold, Voter
from tests.flows.support import Persuasion, Ward, assert_balanced
from tests.groups.support import CLUBS, KARATE
from tests.links.models import weighted
from tests.support import CUBIC, GAPPY, QUARTIC, finite_difference, jit

TS = np.array([0, 0.5, 0.5, 1, 2, 6])
DAYS = np.arange(101.0)
LINKS = jb.Links(weighted(KARATE.copy()))
CLUB_LINKS = jb.Groups(LINKS, by=dict(KARATE.nodes(data="club")))
BY_CLUB = jb.PerGroup({"Mr. Hi": 0.2, "Officer": 0.9})
GAMMA = jb.Duration.gamma(2, 1.3)
IMPLICIT = {"solver": "implicit"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "network", "options"),
    [
        (SIS(0.7), QUARTIC, {}),
        (Persuasion(), GAPPY, {"closure": "pa"}),
        slow(SIS(jb.Schedule([1, 3], [BY_CLUB, 0.0, 0.5])), CLUB_LINKS, {"closure": "mf"}),
        slow(SIS(0.7), CLUBS, {}),
        *(slow(SIS(0.7), GAPPY, {"closure": c}) for c in ("hmf", jb.Moments(1), jb.Moments(2))),
        *(slow(Ward(0.7), GAPPY, {"closure": c}) for c in ("full", "ame", "pa", "hmf")),
        slow(Ward(0.7), GAPPY, IMPLICIT),
        slow(Persuasion(), GAPPY, {}),
        slow(Persuasion(averaged=True), GAPPY, IMPLICIT),
        slow(Ward(0.7, GAMMA, GAMMA), GAPPY, {}),
        slow(Ward(BY_CLUB, GAMMA), CLUBS, {}),
        slow(SIS(BY_CLUB), CLUBS, IMPLICIT),
        slow(Ward(0.7, GAMMA), CLUB_LINKS, {}),
        slow(SIS(0.7), LINKS, IMPLICIT),
    ],
)
def test_flows_add_up_to_the_shares(model, network, options):
    result = jb.solve(model, network, TS, initial=0.1, flows=True, **options)
    assert_balanced(result, 1e-12)
    assert all(flow[-1] > 0.01 for flow in result.flows.values())


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_flows_that_cancel_in_the_shares_have_their_closed_form(solver):
    """Without infection a share m(t) = a + (m(0) − a)·exp(−1.5·t) recovers at the rate 1."""
    model, a = SIS(0.0, spontaneous=0.5), 1 / 3
    found = jb.solve(model, QUARTIC, TS, initial=0.1, flows=True, closure="mf", solver=solver)
    expected = a * TS - (0.1 - a) * np.expm1(-1.5 * TS) / 1.5
    np.testing.assert_allclose(found.flows[1, 0], expected, 1e-7)
    assert_balanced(found, 1e-12)


def test_a_duration_counts_once_when_it_runs_out():
    model = SIS(0.0, jb.Duration.gamma(2, 1))
    found = jb.solve(model, QUARTIC, TS, initial=0.4, flows=True, closure="mf")
    assert list(found.flows) == [(0, 1), (1, 0)]
    np.testing.assert_allclose(found.flows[1, 0], 0.4 * gamma.cdf(TS, 4, scale=0.5), 1e-7)


def daily_onsets(seed):
    """Those of SEIR(0.6, 0.8, 0.9) in the mean field, each day's integrated from 0."""

    def drift(t, y):
        infection, onset = 2.4 * y[0] * y[2], 0.8 * y[1]
        return -infection, infection - onset, onset - 0.9 * y[2], onset

    y, found = [1 - seed, 0, seed, 0], [0.0]
    for day in itertools.pairwise(DAYS):
        y = solve_ivp(drift, day, [*y[:3], 0], "DOP853", rtol=1e-12, atol=1e-60).y[:, -1]
        found.append(y[3])
    return np.array(found)


def test_tiny_daily_flows_keep_their_digits_early_and_late():
    found = jb.solve(SEIR(0.6, 0.8, 0.9), QUARTIC, DAYS, initial=1e-7, flows=True, closure="mf")
    expected = daily_onsets(1e-7)
    assert expected[-1] < 1e-13
    np.testing.assert_allclose(np.diff(found.flows["E", "I"][:20]), expected[1:20], 1e-7)
    np.testing.assert_allclose(found.flows.by_interval["E", "I"], expected, 1e-4)


@pytest.mark.slow
def test_the_flows_of_one_of_two_states_are_followed_as_it_dies_out():
    """In the end they fall at the growth rate of a rare infection."""
    daily = jb.solve(SIS(0.1), QUARTIC, DAYS, initial=0.1, flows=True).flows.by_interval[0, 1]
    growth = float(jb.invasion(SIS(0.1), QUARTIC).growth_rate)
    assert daily[80] < 1e-22
    np.testing.assert_allclose(np.diff(np.log(daily[40:81])), growth, 1e-4)


@pytest.mark.slow
def test_a_flux_that_jumps_up_from_0_is_passed():
    class Backlash(jb.Model):
        def rates(self, k, q):
            return 1.0, jnp.where(q > k / 2, 0.5, 0.0)

    found = jb.solve(Backlash(), QUARTIC, TS, initial=0.0, flows=True, closure="mf")
    since = np.maximum(TS - np.log(2), 0)
    expected = since / 3 + np.expm1(-1.5 * since) / 18
    np.testing.assert_allclose(found.flows[1, 0], expected, atol=1e-6)


@pytest.mark.slow
def test_nothing_flows_from_an_absorbing_start_until_a_switch_frees_it():
    model = SIS(3.0, spontaneous=jb.Schedule([2], [0.0, 0.1]))
    found = jb.solve(model, QUARTIC, TS, initial=0.0, flows=True)
    assert not np.any(found.flows[0, 1][:-1])
    freed = jb.solve(SIS(3.0, spontaneous=0.1), QUARTIC, [4], initial=0.0, flows=True)
    np.testing.assert_allclose(found.flows[0, 1][-1], freed.flows[0, 1][0], 1e-7)


def test_a_continued_solve_counts_from_its_own_start():
    whole = jb.solve(SIS(0.7), QUARTIC, [1, 3], initial=0.1, flows=True)
    first = jb.solve(SIS(0.7), QUARTIC, [1], initial=0.1, flows=True)
    second = jb.solve(SIS(0.7), QUARTIC, [2], initial=first.state, flows=True)
    for move, flow in second.flows.items():
        np.testing.assert_allclose(flow[0], whole.flows.by_interval[move][1], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SIS(0.1), SIS(0.7), SI(0.7), SIR(0.7), Threshold(1), Voter()])
def test_very_long_times(model):
    ts = [0, 1, 100, 1e6]
    found = jb.solve(model, GAPPY, ts, initial=0.1, flows=True)
    assert_balanced(found)
    plain = jb.solve(model, GAPPY, ts, initial=0.1)
    np.testing.assert_allclose(found.density, plain.density, atol=1e-7)


def test_the_gradient_of_tiny_flows_has_its_closed_form():
    """While it is rare, an infection grows at the rate 4·infection − 1 in the mean field."""

    def of_solve(x):
        found = jb.solve(SIS(x[0]), QUARTIC, [1, 2], initial=x[1], flows=True, closure="mf")
        return jnp.log(found.flows.by_interval[0, 1][1])

    def closed_form(x):
        growth = 4 * x[0] - 1
        return np.log(4 * x[0] * x[1] * np.exp(growth) * np.expm1(growth) / growth)

    found = jit(jax.grad(of_solve))(np.array([0.5, 1e-10])) * np.array([1, 1e-10])
    expected = finite_difference(lambda x: closed_form(x * [1, 1e-10]), [0.5, 1.0])
    np.testing.assert_allclose(found, expected, 1e-7)


def log_cases(x, network=CUBIC, **options):
    model = SIS(jb.Schedule([x[2]], [x[0], 0.2]))
    found = jb.solve(model, network, [0.5, 1, 3], initial=1e-7 * x[1], flows=True, **options)
    flows = found.flows.by_interval
    return jnp.log((flows if found._groups is None else flows.by_group)[0, 1]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize(
    "options", [{}, IMPLICIT, {"network": CLUBS, **IMPLICIT}, {"network": CLUB_LINKS}]
)
def test_derivatives_in_a_rate_the_start_and_a_switch(derivative, options):
    points = np.array([[0.9, 1.0, 0.7], [0.5, 3.0, 2.0]])
    found = jit(jax.vmap(derivative(lambda x: log_cases(x, **options))))(points)
    for point, gradient in zip(points, found, strict=True):
        expected = finite_difference(lambda x: log_cases(x, tolerance=1e-11, **options), point)
        np.testing.assert_allclose(gradient, expected, 1e-4)


@pytest.mark.slow
def test_the_slope_at_a_start_of_0_is_the_limit_from_above():
    def cases(initial):
        return jb.solve(SIS(0.9), CUBIC, [2], initial=initial, flows=True).flows[0, 1][0]

    value, slope = jax.value_and_grad(cases)(0.0)
    assert value == 0
    np.testing.assert_allclose(slope, cases(1e-10) / 1e-10, 1e-6)


@pytest.mark.slow
def test_in_32_bits_late_days_keep_digits_that_the_total_has_not():
    with jax.enable_x64(False):
        model = SEIR(0.6, 0.8, 0.9)
        found = jb.solve(model, QUARTIC, DAYS, initial=1e-4, flows=True, closure="mf")
        daily = np.asarray(found.flows.by_interval["E", "I"])
    expected = daily_onsets(1e-4)  # far above the 1e-9 with which the empty states start here
    assert daily.dtype == np.float32
    np.testing.assert_allclose(daily[expected > 1e-10], expected[expected > 1e-10], 1e-2)
