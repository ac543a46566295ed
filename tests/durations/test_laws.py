"""A `Duration` by itself: what it accepts, and the stages that stand for it."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIR, SIS
from jaxbin.models._stages import chain, stages_needed
from tests.support import CUBIC

Duration = jb.Duration
LAWS = [
    Duration.gamma(2, 0.7),
    Duration.lognormal(2, 3),
    Duration.weibull(2, 1, max_stages=5),
    Duration.fixed(2),
    Duration.empirical([0, 2, 4], [0.25, 0.5, 0.25]),
]


def moments(duration, count):
    """The mean and sd of the time to leave the chain, from its generator."""
    onward, out = map(jnp.array, chain(duration, count))
    leaving = jnp.diag(out + jnp.append(onward, 0)) - jnp.diag(onward, 1)
    first = jnp.linalg.solve(leaving, jnp.ones(count))
    second = 2 * jnp.linalg.solve(leaving, first)
    return jnp.array([first[0], jnp.sqrt(second[0] - first[0] ** 2)])


def test_stages_have_the_mean_and_the_sd_however_many_are_spare():
    random = np.random.default_rng(0)
    for shape in [*np.exp(random.uniform(-3, np.log(7), 40)), 1, 2, 3, 7, 1 + 1e-7, 4 - 1e-7]:
        mean = np.exp(random.uniform(-5, 5))
        duration = Duration.gamma(mean, mean / shape**0.5)
        assert stages_needed(duration) == (1 if shape == 1 else max(np.ceil(shape), 2))
        assert min(map(min, chain(duration, 8))) >= 0
        for count in (stages_needed(duration), 8):
            np.testing.assert_allclose(moments(duration, count), [mean, duration.sd], rtol=1e-11)


@pytest.mark.parametrize("sd", [0.4, 0.5, 0.5 - 1e-6, 1.0, 2.0])
def test_the_derivatives_are_right_at_whole_shapes_too(sd):
    slopes = jax.jacfwd(lambda x: moments(Duration.gamma(*x), 8))(jnp.array([1.0, sd]))
    np.testing.assert_allclose(slopes, np.eye(2), atol=1e-10)


def test_too_few_stages_keep_the_mean_and_warn_with_their_sd():
    duration = Duration.lognormal(2, 0.5, max_stages=4)
    np.testing.assert_allclose(moments(duration, stages_needed(duration)), [2, 1])
    with pytest.warns(UserWarning, match="lognormal Duration of I → R 4 stages.* is 1, not 0.5"):
        jb.solve(SIR(1, duration), CUBIC, [1], initial=0.1)


@pytest.mark.parametrize("duration", LAWS, ids=lambda duration: duration.law)
def test_it_prints_as_it_is_made_and_pickles(duration):
    assert isinstance(duration, Duration)
    assert duration.mean == 2
    assert eval(repr(duration)) == duration == pickle.loads(pickle.dumps(duration))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Duration.gamma(-1, 1), ValueError, "mean must be finite and above 0, not -1"),
        (lambda: Duration.fixed(np.nan), ValueError, "mean must be finite and above 0, not nan"),
        (lambda: Duration.weibull(1, 0), ValueError, "sd must be .* use Duration.fixed"),
        (lambda: Duration.gamma(jb.PerGroup([1, -2]), 1), ValueError, "above 0, not -2"),
        (lambda: Duration.gamma("5", 1), TypeError, "mean must be a real number"),
        (lambda: Duration.gamma(1, 1, max_stages=1), ValueError, "max_stages"),
        (lambda: Duration.empirical([1, 2], [3, 5]), ValueError, "add up to 1, not to 8"),
        (lambda: Duration.empirical([1, 2], [1.5, -0.5]), ValueError, "not negative, not -0.5"),
        (lambda: Duration.empirical([1, np.inf], [0.5, 0.5]), ValueError, "times must be finite"),
        (lambda: Duration.empirical([1, 2], [1]), ValueError, "the probability of each"),
        (lambda: Duration.empirical([0, 2], [1, 0]), ValueError, "a mean of 0"),
        (lambda: Duration(5, 2), TypeError, "by its law"),
        (lambda: Duration.fixed(jb.Schedule([1], [2, 3])), TypeError, "add a competing move"),
        (lambda: jb.Schedule([1], LAWS[:2]), TypeError, "cannot hold a Duration"),
        (lambda: jb.PerGroup({"a": LAWS[0]}), TypeError, "mean and sd can each be a PerGroup"),
        (lambda: SIR(1, Duration.fixed([1, 2])), ValueError, "recovery.mean must be one number"),
        (lambda: SIR(1, LAWS[0]).replace(**{"recovery.sd": -1}), ValueError, "above 0, not -1"),
        (lambda: SIR(1, LAWS[3]).replace(**{"recovery.sd": 1}), ValueError, "Unknown parameter"),
        (lambda: SIR(1, LAWS[4]).replace(**{"recovery.mean": 1}), ValueError, "empirical"),
    ],
)
def test_what_is_no_law_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def with_recovery(write, period=LAWS[0]):
    class Mine(jb.Model):
        period: float

        def rates(self, k, q):
            return q, write(self.period, k, q)

    return Mine(period)


@pytest.mark.parametrize("call", [jb.solve, jb.simulate])
@pytest.mark.parametrize(
    "write",
    [
        lambda d, k, q: 2 * d,
        lambda d, k, q: 1 / d,
        lambda d, k, q: d + q,
        lambda d, k, q: q * d,
        lambda d, k, q: jnp.asarray(q) * d,
        lambda d, k, q: jnp.where(q > 0, d, 0),
        lambda d, k, q: np.where(q > 0, d, 0),
        lambda d, k, q: np.maximum(d, 1),
        lambda d, k, q: max(d, 1),
    ],
)
def test_arithmetic_is_refused(call, write):
    options = {"size": 10, "seed": 0} if call is jb.simulate else {}
    with pytest.raises(TypeError, match="whole rate of a move that reads no neighbour"):
        call(with_recovery(write), CUBIC, [1], initial=0.1, **options)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SIS(LAWS[0]), "whole rate of a move"),
        (with_recovery(lambda d, k, q: Duration.fixed(1 + q)), "1 → 0 depends on k or q"),
        (with_recovery(lambda d, k, q: Duration.gamma(1, k)), "1 → 0 depends on k or q"),
        (
            with_recovery(lambda d, k, q: Duration.fixed(d), jb.Schedule([1], [2, 3])),
            "depends on a Schedule",
        ),
    ],
)
def test_a_law_cannot_change_while_a_node_waits(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.solve(model, CUBIC, [2], initial=0.1)


def test_the_annealed_sir_refuses_it():
    with pytest.raises(ValueError, match="recovery is a Duration"):
        jb.sir.solve(jb.sir.SIR(1, LAWS[0]), CUBIC, [1], initial=0.1)


def test_durations_that_compete_cannot_multiply_without_bound():
    class Race(jb.MultiStateModel):
        states = ("S", "I", "R")

        def rates(self, k, q):
            return {("S", "I"): q["I"], ("I", "R"): LAWS[3], ("I", "S"): LAWS[3]}

    with pytest.raises(ValueError, match=r"1,026 stages .* lower max_stages"):
        jb.solve(Race(), CUBIC, [1], initial=0.1)


class ByDegree(jb.Model):
    """Its rates know only the degree 3."""

    recovery: object

    def rates(self, k, q):
        return np.vectorize({3: 0.8}.__getitem__)(k) * q, self.recovery


@pytest.mark.parametrize("call", [jb.solve, partial(jb.simulate, size=200, runs=2, seed=0)])
def test_the_search_for_durations_spares_rates_that_know_only_their_degrees(call):
    found, plain = (call(model, CUBIC, [1], initial=0.3) for model in (ByDegree(1), SIS(0.8)))
    np.testing.assert_allclose(found.density, plain.density)
    with pytest.raises(KeyError, match="also called at k = 2 and q = 1"):
        call(ByDegree(Duration.gamma(1, 0.5)), CUBIC, [1], initial=0.3)
