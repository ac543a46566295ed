import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIS, Glauber, NoisyVoter
from tests.support import (
    GAPPY,
    QUARTIC,
    assert_matches,
    finite_difference,
    jit,
    model_of,
    name_of,
    network_of,
    quick_if,
    reference,
)


@pytest.mark.parametrize(
    "case",
    quick_if(
        reference("binary", "stationary"),
        lambda case: case["network"][0] in ("regular", "table"),
    ),
    ids=name_of,
)
def test_reference(case):
    result = jb.fluctuations(
        model_of(case), network_of(case), initial=case["initial"], closure=case["closure"]
    )
    assert_matches(result, case["expected"], 1e-7)


@pytest.mark.slow
def test_forty_thousand_compartments():
    result = jb.fluctuations(
        SIS(0.4, spontaneous=0.01), jb.Degrees.power_law(2.5, 2, 200), initial=0.3
    )
    assert_matches(result, {"density": 0.38130428, "susceptibility": 0.33110573}, 1e-8)


@pytest.mark.parametrize("temperature", [6.0, 2.9, 2.8854])
def test_ising_susceptibility_up_to_the_critical_point(temperature):
    bond = np.tanh(1 / temperature)
    result = jb.fluctuations(Glauber(temperature), QUARTIC, initial=0.5)
    np.testing.assert_allclose(result.susceptibility, (1 + bond) / (1 - 3 * bond) / 4, rtol=1e-7)


def test_an_unstable_state_is_refused():
    with pytest.raises(jb.SolverError, match="unstable"):
        jb.fluctuations(Glauber(2.5), QUARTIC, initial=0.5)
    with pytest.raises(jb.SolverError, match="unstable"):
        jb.fluctuations(SIS(1.0), GAPPY, initial=0)


def test_a_neutral_state_is_refused():
    with pytest.raises(jb.SolverError, match=r"neutral.*ts=.*langevin"):
        jb.fluctuations(Glauber(0.0), QUARTIC, initial=0.5)


def test_an_absorbed_state_does_not_fluctuate():
    result = jb.fluctuations(SIS(0.1), GAPPY, initial=0.5)
    assert not any(result.quantities().values())


def test_mean_field_noisy_voter_has_its_closed_form():
    result = jb.fluctuations(NoisyVoter(0.1), QUARTIC, initial=0.2, closure="mf")
    assert_matches(
        result, {"density": 0.5, "susceptibility": 1.5, "active_links_correction": -3}, 1e-10
    )


@pytest.mark.slow
def test_the_dense_covariance_agrees_and_solves_its_equation():
    model = SIS(0.6, spontaneous=0.01)
    dense = jb.fluctuations(model, GAPPY, initial=0.3, covariance=True)
    sparse = jb.fluctuations(model, GAPPY, initial=0.3)
    assert_matches(dense, sparse.quantities(), 1e-9)
    flow = jb.jacobian(model, GAPPY, dense.state) @ dense.covariance
    np.testing.assert_allclose(
        flow + flow.T, -jb.noise_matrix(model, GAPPY, dense.state), atol=1e-12
    )
    with pytest.raises(AttributeError, match="covariance=True"):
        _ = sparse.covariance


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["ame", "hmf"])
def test_gradients_in_a_batch_with_an_absorbed_member(closure):
    def total(theta):
        network = jb.Degrees(GAPPY.degrees, theta[3:])
        result = jb.fluctuations(
            SIS(theta[0], theta[1]), network, initial=theta[2], closure=closure
        )
        return result.susceptibility + result.density_correction + result.active_links_variance

    thetas = np.array([[0.8, 1.1, 0.3, 0.1, 0.6, 0.3], [0.1, 1.1, 0.3, 0.1, 0.6, 0.3]])
    both = jit(jax.vmap(jax.value_and_grad(total)))
    gradients = both(thetas)[1]
    expected = finite_difference(lambda theta: both(np.stack([theta] * 2))[0][0], thetas[0])
    np.testing.assert_allclose(gradients[0], expected, atol=1e-6)
    np.testing.assert_array_equal(gradients[1], 0)


def test_a_covariance_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="covariance=True"):
        jb.fluctuations(SIS(0.4), jb.Degrees.power_law(2.5, 2, 1000), initial=0.3, covariance=True)


def test_options_of_time_need_times():
    with pytest.raises(ValueError, match="only with ts"):
        jb.fluctuations(SIS(0.4), GAPPY, initial=0.3, exact_count=True)


@pytest.mark.parametrize("temperature", [0.45, 0.35, 0.2])
@pytest.mark.parametrize(("k", "initial"), [(4, 0.99), (3, 0.01)])
def test_a_cold_ferromagnet_fluctuates_by_single_spins(k, initial, temperature):
    result = jb.fluctuations(Glauber(temperature), jb.Degrees.regular(k), initial=initial)
    pairs = 3 * k * np.exp(-(2 * k - 4) / temperature)  # bounds the next term of the series
    np.testing.assert_allclose(result.susceptibility, np.exp(-2 * k / temperature), pairs + 1e-6)


class Fashion(jb.Model):
    """Fast conformists and slow contrarians chase each other."""

    zeal: float

    def rates(self, k, q):
        sign, speed = np.where(k == 12, 1.0, -1.0), np.where(k == 12, 1.0, 0.05)
        up = (1 + jax.numpy.tanh(self.zeal * sign * (2 * q - k) / k)) / 2
        return speed * up, speed * (1 - up)


@pytest.mark.slow
@pytest.mark.parametrize("zeal", [2.0, 2.6])
def test_a_damped_oscillation_has_the_variance_of_the_dense_solver(zeal):
    arguments = (Fashion(zeal), jb.Degrees([12, 13], [0.6, 0.4]))
    dense = jb.fluctuations(*arguments, initial=0.5, covariance=True)
    rates = np.linalg.eigvals(jb.jacobian(*arguments, dense.state))
    assert (abs(rates.imag) > abs(rates.real) + 1e-3).any()
    assert_matches(dense, jb.fluctuations(*arguments, initial=0.5).quantities(), 1e-6)
