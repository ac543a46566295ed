import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin import models

K, Q = np.array([0.0, 4, 4, 4, 4]), np.array([0.0, 0, 1, 2, 4])
SHARE = np.array([0, 0, 0.25, 0.5, 1])
AGAINST = np.array([0, 1, 0.75, 0.5, 0])
ENERGY = 2 * (0.5 * (K - 2 * Q) - 0.2)


@pytest.mark.parametrize(
    ("model", "up", "down"),
    [
        (models.SIS(2, 3, 0.5), 0.5 + 2 * Q, 3),
        (models.SI(2), 2 * Q, 0),
        (models.Bass(0.1, 2), 0.1 + 2 * Q, 0),
        (models.Threshold(count=2), [0, 0, 0, 1, 1], 0),
        (models.Threshold(fraction=0), [0, 1, 1, 1, 1], 0),
        (models.Threshold(count={0: 0, 4: 3}.get), [1, 0, 0, 0, 1], 0),
        (models.Voter(), SHARE, AGAINST),
        (models.NoisyVoter(0.1, 2), 0.1 + 2 * SHARE, 0.1 + 2 * AGAINST),
        (models.QVoter(2, 0.2), 0.1 + 0.8 * SHARE**2, 0.1 + 0.8 * AGAINST**2),
        (models.MajorityVote(0.1), [0.5, 0.1, 0.1, 0.5, 0.9], [0.5, 0.9, 0.9, 0.5, 0.1]),
        (models.Language(0.4, 0.5), 0.4 * SHARE**0.5, 0.6 * AGAINST**0.5),
        (models.Glauber(2, 0.5, 0.2), 1 / (1 + np.exp(ENERGY / 2)), 1 / (1 + np.exp(-ENERGY / 2))),
        (models.Glauber(0), [0.5, 0, 0, 0.5, 1], [0.5, 1, 1, 0.5, 0]),
        (models.Metropolis(2, 0.5, 0.2), *np.minimum(1, np.exp([-ENERGY / 2, ENERGY / 2]))),
        (models.Metropolis(0), [1, 0, 0, 1, 1], [1, 1, 1, 1, 0]),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, jb.Model) else "",
)
def test_rates(model, up, down):
    for found, expected in zip(model.rates(K, Q), (up, down), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-15)


@given(st.integers(1, 300), st.data())
def test_a_fraction_that_is_met_exactly_counts(k, data):
    q = data.draw(st.integers(1, k))
    up, _ = models.Threshold(fraction=q / k).rates(np.full(2, float(k)), np.array([q - 1.0, q]))
    assert list(up) == [0, 1]


@pytest.mark.parametrize(
    "model",
    [models.Glauber(0), models.Metropolis(0), models.Language(0.4, 0.5), models.QVoter(2)],
    ids=str,
)
def test_gradients_are_finite_at_the_corners(model):
    gradient = jax.grad(lambda model: sum(rate.sum() for rate in model.rates(K, Q)))(model)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_replace_checks_names_and_values():
    assert models.SIS(1).replace(recovery=2) == models.SIS(1.0, 2.0)
    with pytest.raises(ValueError, match="Did you mean 'recovery'"):
        models.SIS(1).replace(recover=2)
    with pytest.raises(ValueError, match="recovery must be"):
        models.SIS(1).replace(recovery=-2)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: models.SIS(-1), ValueError, "infection must be finite and at least 0"),
        (lambda: models.SIS(np.nan), ValueError, "infection must be finite"),
        (lambda: models.SIS("0.4"), TypeError, "infection must be a real number"),
        (lambda: models.SIS([0.1, 0.2]), ValueError, "vmap"),
        (lambda: models.SIS(1, recover=1), TypeError, "Did you mean 'recovery'"),
        (lambda: models.MajorityVote(1.5), ValueError, r"noise must be in \[0, 1\]"),
        (lambda: models.Threshold(), TypeError, "exactly one"),
        (lambda: models.Threshold(fraction=2), ValueError, "fraction"),
        (lambda: models.Game([1, 2], 1), ValueError, "2 × 2"),
    ],
)
def test_bad_parameters(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_pair_rates_on_a_plain_model_are_not_ignored():
    class Forgetful(jb.Model):
        def rates(self, k, q):
            return 0.0, 1.0

        def pair_rates(self, k, q, k_other, q_other):
            return 1 / k_other, 0.0

    with pytest.raises(TypeError, match="PairModel"):
        Forgetful()
