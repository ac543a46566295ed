"""Stationary fluctuations on a surface, their autocorrelation and their spectrum."""

import jax
import numpy as np
import pytest
from scipy.signal import welch

import jaxbin as jb
from jaxbin.models import SIR, SIS, NoisyVoter
from tests.support import QUARTIC, approx, finite_difference
from tests.transitions.models import Competing, Immune, Vaccinated, Zealots
from tests.transitions.test_invasion import HALVES, NET

slow = pytest.mark.slow
LAGS, FREQUENCIES = np.array([3.0, 0.0, -0.5, 40.0]), np.array([0.0, 0.3, -2.0, 50.0])
BOTH = {"lags": LAGS, "frequencies": FREQUENCIES}


@pytest.mark.parametrize(
    ("network", "closure"),
    [
        (QUARTIC, "ame"),
        pytest.param(QUARTIC, "pa", marks=slow),
        pytest.param(HALVES, "ame", marks=slow),
    ],
    ids=["ame", "pa", "groups"],
)
def test_the_noisy_voter_relaxes_exponentially(network, closure):
    found = jb.fluctuations(NoisyVoter(0.1), network, initial=0.3, closure=closure, **BOTH)
    expected = found.susceptibility * np.exp(-0.2 * np.abs(LAGS))
    np.testing.assert_allclose(found.autocorrelation, expected, rtol=1e-5, atol=1e-8)
    expected = found.susceptibility * 0.4 / (0.2**2 + FREQUENCIES**2)
    np.testing.assert_allclose(found.spectrum, expected, rtol=1e-6)


@slow
def test_both_routes_agree_on_a_damped_oscillation():
    model = SIR(1.5, waning=0.02, observed={"I": 1, "R": 0.1})
    sparse, dense = (
        jb.fluctuations(model, NET, initial=0.1, covariance=whole, **BOTH)
        for whole in (False, True)
    )
    np.testing.assert_allclose(sparse.spectrum, dense.spectrum, rtol=1e-6)
    np.testing.assert_allclose(sparse.autocorrelation, dense.autocorrelation, atol=1e-6)
    assert sparse.autocorrelation[1] == approx(sparse.susceptibility, rel=1e-6)


@slow
def test_the_spectrum_of_sirs_is_that_of_simulated_runs():
    model, network, size, dt = SIR(1.0, waning=0.2), jb.Degrees.regular(6), 10_000, 0.125
    runs = jb.simulate(
        model, network, np.arange(50, 1074, dt), initial=0.1, size=size, runs=8, seed=0
    )
    cycles, power = welch(runs.density - runs.density.mean(), 1 / dt, nperseg=1024, detrend=False)
    bands = np.arange(4, 64).reshape(-1, 6)
    theory = jb.fluctuations(
        model, network, initial=0.1, frequencies=2 * np.pi * cycles[bands.ravel()]
    )
    expected = theory.spectrum.reshape(bands.shape).mean(1)
    assert 0 < expected.argmax() < 9
    # Each band has about 400 independent values, for an error of 5%.
    np.testing.assert_allclose(size * power.mean(0)[bands].mean(1) / 2, expected, rtol=0.15)


@pytest.mark.parametrize("closure", [pytest.param("ame", marks=slow), "mf"])
def test_both_have_gradients(closure):
    def total(infection):
        found = jb.fluctuations(
            SIS(infection), QUARTIC, initial=0.5, closure=closure, corrections=False, **BOTH
        )
        return found.autocorrelation.sum() + found.spectrum.sum()

    assert jax.grad(total)(0.7) == approx(finite_difference(total, 0.7, step=1e-4), rel=1e-4)


@slow
def test_a_sweep_has_them_along_their_own_axes():
    over = {"noise": [0.1, 0.2]}
    data = jb.sweep(
        jb.fluctuations, NoisyVoter(0.1), QUARTIC, over=over, initial=0.5, closure="mf", **BOTH
    )
    assert data.spectrum.dims == ("noise", "frequencies")
    np.testing.assert_allclose(data.autocorrelation.sel(lags=0), data.susceptibility)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [1.0], "lags": [0]}, "only to the stationary state"),
        ({"lags": 1.0}, "lags must be a non-empty list"),
        ({"frequencies": [np.inf]}, "frequencies must be finite"),
    ],
)
def test_wrong_lags_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jb.fluctuations(SIS(0.7), QUARTIC, initial=0.5, **options)


@pytest.mark.parametrize(
    ("b", "initial"), [(0.4, {"A": 0.3}), (0.9, {"A": 0.3}), (0.4, {"A": 0.3, "B": 0.2})]
)
@pytest.mark.parametrize(
    "network", [QUARTIC, pytest.param(HALVES, marks=slow)], ids=["degrees", "groups"]
)
def test_a_strain_that_is_absent_or_dies_out_changes_nothing(network, b, initial):
    alone = jb.fluctuations(SIS(0.5), network, initial=0.3)
    found = jb.fluctuations(Competing(0.5, b), network, initial=initial)
    assert found.susceptibility == approx(alone.susceptibility, rel=1e-6)


@slow
def test_zealots_in_the_mean_field():
    def variance(zealots):
        start = {"Z": zealots, "A": 0.1}
        return jb.fluctuations(Zealots(0.1), QUARTIC, initial=start, closure="mf").susceptibility

    def exact(z):
        a = (1 - z) * (0.1 + z) / (0.2 + z)
        return a * (1.1 - a - z) / (0.2 + z)

    assert variance(0.2) == approx(exact(0.2))
    assert jax.grad(variance)(0.2) == approx(jax.grad(exact)(0.2), rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("model", "initial", "network", "closure"),
    [
        (Zealots(0.1), {"Z": 0.2}, QUARTIC, "ame"),
        (Zealots(0.1), {"Z": 0.2}, QUARTIC, "pa"),
        (Immune(1.5), {"R": 0.2, "I": 0.3}, NET, "ame"),
        (Immune(1.5), {"R": jb.PerGroup([0.3, 0.0]), "I": 0.3}, HALVES, "ame"),
    ],
    ids=["ame", "pa", "hidden", "groups"],
)
def test_a_share_that_never_changes_is_conserved(model, initial, network, closure):
    found = jb.fluctuations(model, network, initial=initial, closure=closure)
    later = jb.fluctuations(model, network, [300], initial=found.state, closure=closure)
    assert found.density == approx(later.density[0], rel=1e-6)
    assert found.susceptibility == approx(later.susceptibility[0], rel=1e-5)


@slow
def test_an_epidemic_that_was_never_seeded_never_comes():
    path = jb.solve(Vaccinated(2.0), QUARTIC, [100, 500], initial=0)
    assert not path.density.any()
    np.testing.assert_allclose(path.active_links, 2 * 0.6 * 0.4, atol=1e-6)
    for start in (0, {"V": 0.1}):
        assert jb.steady_state(Vaccinated(2.0), QUARTIC, initial=start).density == 0
