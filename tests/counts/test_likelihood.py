"""The log-likelihood of counts, against SciPy's solver, distributions and quadrature."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jaxbin as jb
from benchmarks import counts as benchmark
from jaxbin.fitting.counts import noise
from jaxbin.fitting.counts.delay import Grid, chances_of_lags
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
from tests.support import QUARTIC, finite_difference, jit, run_script

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MEANS = 0.3 * PEOPLE * new_cases()
SEEN = drawn(MEANS, 10)
GAMMA = jb.Duration.gamma(4, 2)


def log_pmf(counts, means, dispersion=None):
    if dispersion is None:
        return stats.poisson.logpmf(counts, means)
    return stats.nbinom.logpmf(counts, dispersion, dispersion / (dispersion + means))


def likelihood(cases, model=SIR, **options):
    return float(jb.log_likelihood(model, PAIRS, cases, **OPTIONS | options))


def scipy_law(delay):
    spread = (delay.sd / delay.mean) ** 2
    if delay.law == "gamma":
        return stats.gamma(1 / spread, scale=delay.mean * spread)
    if delay.law == "lognormal":
        return stats.lognorm(np.sqrt(np.log1p(spread)), scale=delay.mean / np.sqrt(1 + spread))

    def excess(shape):
        return (
            special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - np.log1p(spread)
        )

    shape = optimize.brentq(excess, 0.1, 1000, xtol=1e-14)
    return stats.weibull_min(shape, scale=delay.mean / special.gamma(1 + 1 / shape))


@pytest.mark.parametrize("dispersion", [None, 0.3, 10, 99.9, 100, 1e4])
def test_new_cases_have_the_likelihood_of_the_textbook(dispersion):
    seen = np.where(DAYS % 7 == 0, np.nan, drawn(MEANS, dispersion))
    found = likelihood(counts_of(seen, reported=0.3, dispersion=dispersion))
    assert found == pytest.approx(np.nansum(log_pmf(seen, MEANS, dispersion)), abs=1e-4)


def test_a_vast_dispersion_is_poisson():
    cases = counts_of(drawn(MEANS), reported=0.3)
    assert likelihood(cases.replace(dispersion=1e15)) == pytest.approx(likelihood(cases), abs=1e-8)


def test_counts_of_a_state_and_uneven_intervals():
    ts = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, DAYS.size))
    for of, shares in [("I", course()(ts)[1]), (("S", "I"), new_cases(ts))]:
        seen = drawn(PEOPLE * shares)
        expected = log_pmf(seen, PEOPLE * shares).sum()
        assert likelihood(counts_of(seen, ts, of=of)) == pytest.approx(expected, abs=1e-3)


def test_a_tiny_seed_keeps_its_digits():
    means = 1e16 * 0.8e-14 / 0.5 * np.diff(np.exp(0.5 * np.append(0, DAYS)))
    cases = counts_of(seen := drawn(means, 10), population=1e16, dispersion=10)
    assert likelihood(cases, initial=1e-14) == pytest.approx(
        log_pmf(seen, means, 10).sum(), abs=1e-4
    )


def test_a_case_long_after_the_end_is_unlikely_but_not_impossible():
    assert -np.inf < likelihood(counts_of(SEEN), jb.models.SIR(60, 30)) < -1e5


@given(st.sampled_from(["gamma", "lognormal", "weibull"]), st.floats(0.05, 9), st.floats(0.05, 2.5))
def test_the_chances_of_lags_are_those_of_the_law(law, mean, spread):
    delay, grid = getattr(jb.Duration, law)(mean, spread * mean), Grid(0.5, 20)
    cdf, edges = scipy_law(delay).cdf, np.linspace(0, 0.5, 2001)
    within = (edges[1:] + edges[:-1]) / 2
    expected = cdf(grid.ends[:, None] - within).mean(1)
    np.testing.assert_allclose(np.cumsum(chances_of_lags(delay, grid)), expected, atol=1e-4)


@pytest.mark.parametrize("law", ["gamma", "lognormal", "weibull", "fixed"])
def test_the_mean_lag_follows_the_mean_of_a_traced_delay(law):
    """The mean lies on the grid, where the formulas change."""
    grid = Grid(0.25, 400)

    def moments(mean):
        delay = getattr(jb.Duration, law)(*(mean, 1.5)[: 2 - (law == "fixed")])
        return chances_of_lags(delay, grid) @ (grid.ends[:, None] - 0.25) ** np.arange(2)

    found = jit(lambda mean: jax.jvp(moments, (mean,), (1.0,)))(3.0)
    np.testing.assert_allclose(found, [[1, 3], [0, 1]], atol=1e-8)


@pytest.mark.parametrize(
    "delay", [GAMMA, jb.Duration.fixed(2.3), jb.Duration.empirical([0, 1, 4.5], [0.2, 0.5, 0.3])]
)
def test_a_delay_convolves_the_cases_with_its_law(delay):
    susceptible = course()

    def by_lag(lag):
        return -np.diff(susceptible(np.maximum(np.append(0, DAYS) - lag, 0))[0])

    if delay.law == "gamma":
        pdf = scipy_law(delay).pdf
        shares = integrate.quad_vec(lambda s: pdf(s) * by_lag(s), 0, 30, points=DAYS[:-1])[0]
    else:
        times, chances = getattr(delay, "times", [delay.mean]), getattr(delay, "probabilities", [1])
        shares = np.dot(chances, list(map(by_lag, times)))
    # With a million people a relative miss of 0.1% would lower the likelihood by 0.5.
    means = 1e6 * shares
    found = likelihood(counts_of(seen := np.round(means), population=1e6, delay=delay))
    assert found == pytest.approx(log_pmf(seen, means).sum(), abs=0.05)


@given(st.floats(-4, 3), st.floats(-1, 3))
def test_the_information_in_the_dispersion_is_the_variance_of_its_score(log_mean, log_dispersion):
    mean, dispersion = 10.0**log_mean, 10.0**log_dispersion
    law = stats.nbinom(dispersion, dispersion / (dispersion + mean))
    y = np.arange(law.isf(1e-14) + 5)
    score = special.digamma(y + dispersion) - special.digamma(dispersion)
    score += (mean - y) / (mean + dispersion) - np.log1p(mean / dispersion)
    (found,) = noise._information_in_dispersion(np.array([mean]), np.array([dispersion]))
    assert found == pytest.approx(law.pmf(y) @ score**2, rel=0.02, abs=0)


def proposal(x, throw=False):
    cases = counts_of(SEEN, reported=x[2], dispersion=x[3])
    model = SIR.replace(infection=x[0])
    return jb.log_likelihood(model, PAIRS, cases, initial=x[1], closure="mf", throw=throw)


def test_gradients_are_right_and_bad_proposals_end_nothing():
    good = np.array([0.7, SEEDS, 0.4, 6.0])
    bad = [[-1, 2, 1.5, -3], [np.nan] * 4, [np.inf, -1, 0, np.inf]]
    rows = [
        good,
        *np.where(np.eye(4), np.array(bad)[:, None], good).reshape(-1, 4),
        good * [0, 1, 1, 1],
    ]
    values, gradients = jit(jax.vmap(jax.value_and_grad(proposal)))(jnp.array(rows))

    def reference(u):
        x = good * np.exp(u)
        return log_pmf(SEEN, x[2] * PEOPLE * new_cases(infection=x[0], initial=x[1]), x[3]).sum()

    assert values[0] == pytest.approx(reference(np.zeros(4)), abs=1e-4)
    np.testing.assert_allclose(gradients[0] * good, finite_difference(reference, np.zeros(4)), 1e-5)
    assert np.isnan(values[1:-1]).all()
    assert np.isnan(gradients[1:-1]).any(1).all()
    assert values[-1] == -np.inf


def test_a_solver_that_fails_raises_or_gives_nan():
    with pytest.raises(jb.SolverError, match="step limit"):
        likelihood(counts_of(SEEN), max_steps=2)
    assert np.isnan(likelihood(counts_of(SEEN), max_steps=2, throw=False))


def test_counts_can_be_traced_arguments():
    rows = np.array([SEEN, SEEN[::-1], -SEEN], float)
    batch = jax.vmap(lambda row: counts_of(row, dispersion=5))(rows)

    def of(cases, throw=False):
        return jb.log_likelihood(SIR, PAIRS, cases, **OPTIONS, throw=throw)

    expected = [*(log_pmf(row, MEANS / 0.3, 5).sum() for row in rows[:2]), np.nan]
    np.testing.assert_allclose(jax.vmap(of)(batch), expected, rtol=1e-6)
    with pytest.raises(Exception, match="Counts must be whole"):
        jax.vmap(lambda cases: of(cases, True))(batch)


@pytest.mark.parametrize(
    ("cases", "options", "error", "words"),
    [
        (counts_of(SEEN, of=("S", "E")), {}, ValueError, "Unknown state 'E' in the move"),
        (counts_of(SEEN, of=("S", "R")), {}, ValueError, "no move from 'S' to 'R'"),
        (counts_of(SEEN, of="i"), {}, ValueError, "Did you mean 'I'"),
        (counts_of(SEEN, of=("R", "S")), {}, ValueError, r"Row 0 \(time 1\) .* never makes"),
        (counts_of({"a": SEEN}), {}, ValueError, "has no groups"),
        (counts_of(SEEN), {"initial": None}, TypeError, "need initial="),
        (counts_of(SEEN), {"trow": False}, TypeError, "Did you mean 'throw'"),
        (jb.Observations([1], [0.1]), {}, TypeError, "Counts"),
    ],
)
def test_what_the_model_does_not_have_is_refused(cases, options, error, words):
    with pytest.raises(error, match=words):
        likelihood(cases, **options)


def test_the_annealed_epidemic_on_pairs_is_the_textbooks():
    shares = {("S", "I"): new_cases(), "I": course()(DAYS)[1]}
    shares["I", "R"] = np.diff(1 - course()(np.append(0, DAYS)).sum(0))
    for of, share in shares.items():
        cases = counts_of(seen := drawn(PEOPLE * share), of=of)
        found = jb.log_likelihood(jb.sir.SIR(0.8, 0.3), PAIRS, cases, initial=SEEDS)
        assert found == pytest.approx(log_pmf(seen, PEOPLE * share).sum(), abs=1e-3)


class Decay(jb.MultiStateModel):
    states = ("A", "B", "C")
    rate: float

    def rates(self, k, q):
        return {("A", "B"): self.rate + 0 * q["B"], ("B", "C"): 0.0}


@pytest.mark.slow
@pytest.mark.parametrize("links", [False, True], ids=["Groups", "Links"])
@pytest.mark.parametrize("named", [False, True], ids=["two-states", "named"])
def test_series_by_group_follow_their_labels(links, named):
    graph = nx.cycle_graph(10)
    towns = jb.Groups(jb.Links(graph) if links else graph, {i: "abbcc"[i % 5] for i in graph})
    rate, ts = jb.PerGroup({"a": 0.1, "b": 0.5, "c": 0.3}), np.arange(4.0)
    model, states = (Decay(rate), "AB") if named else (jb.models.SIS(0, 0, rate), (0, 1))
    left = np.exp(-ts[:, None] * [0.3, 0.1])
    reported = jb.PerGroup({"c": 0.5}, default=0.25)
    for of, shares in [(tuple(states), -np.diff(left, axis=0)), (states[0], left[1:])]:
        for population, people in [(1000, [400, 200]), (jb.PerGroup([70, 1, 90]), [90, 70])]:
            seen = drawn(means := shares * people * [0.5, 0.25])
            series = {"c": seen[:, 0], "a": seen[:, 1]}
            cases = jb.Counts(ts[1:], series, of=of, population=population, reported=reported)
            found = jb.log_likelihood(model, towns, cases, initial=0.0)
            assert found == pytest.approx(log_pmf(seen, means).sum(), abs=1e-5)


@pytest.mark.slow
def test_what_is_observed_and_a_schedule_of_equal_values_change_nothing():
    cases, schedule = counts_of(SEEN, delay=GAMMA, dispersion=3), jb.Schedule([4.3], [0.8, 0.8])
    for change in ({"observed": "R"}, {"infection": schedule}):
        assert likelihood(cases, SIR.replace(**change)) == pytest.approx(likelihood(cases))
    staged = SIR.replace(recovery=jb.Duration.gamma(1 / 0.3, 1 / 0.3))
    assert likelihood(cases, staged) == pytest.approx(likelihood(cases))


@pytest.mark.slow
def test_a_continued_run_gives_the_rest_of_the_likelihood():
    model, options = jb.models.SIR(0.3, 0.3), {"population": 1000, "dispersion": 2}
    state = jb.solve(model, QUARTIC, [15], initial=SEEDS).state
    whole, early, late = (
        jb.log_likelihood(
            model, QUARTIC, counts_of(seen, DAYS[: len(seen)], **options), initial=start
        )
        for seen, start in [(SEEN % 50, SEEDS), (SEEN[:15] % 50, SEEDS), (SEEN[15:] % 50, state)]
    )
    assert whole == pytest.approx(early + late)


@pytest.mark.slow
def test_32_bits_give_the_same_likelihood_and_fit():
    script = """
import jaxbin as jb
from tests.counts.support import *
cases = counts_of(drawn(3e4 * new_cases(), 10), dispersion=5, delay=jb.Duration.gamma(1, 0.5))
fit = jb.fit(SIR, PAIRS, cases, free=["infection", "initial", "reported", "dispersion"], **OPTIONS)
again = jb.log_likelihood(fit.model, PAIRS, fit.data, initial=fit.initial, closure="mf")
print(+fit.converged, again, fit.model.infection, fit.errors["infection"], *fit.predict([31]).high)
"""
    single, double = (run_script(script, JAX_ENABLE_X64=bits).split() for bits in "01")
    np.testing.assert_allclose(np.array(single, float), np.array(double, float), rtol=0.01)
    assert single[0] == "1"


@pytest.mark.slow
def test_nuts_gives_the_posterior_of_the_boarding_school():
    """The expected values are from an independent quadrature."""
    draws = benchmark.school_posterior()
    expected = {"infection": (1.735, 0.053), "recovery": (0.542, 0.045), "excess": (0.138, 0.075)}
    for name, (mean, sd) in expected.items():
        assert abs(draws[name].mean() - mean) < sd / 5
        assert draws[name].std() == pytest.approx(sd, rel=0.2)
