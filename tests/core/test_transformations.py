"""Every differentiable analysis under `jit`, `vmap` and `grad` at once, against direct calls."""

import jax
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.models import SIR, SIS, Game, Glauber, Threshold
from tests.support import CUBIC, QUARTIC, finite_difference, jit, quick_if

TS = [0.5, 1.0]


def lockdown(x):
    return SIS(jb.Schedule([x], [1.5, x]))


def at_a_state(equation):
    return lambda x: equation(SIS(x), CUBIC, jb.initial_state(CUBIC, initial=x))


def near_the_curie_point(x):
    options = {"bracket": (2, 6), "kind": "pitchfork", "closure": "mf"}
    point = jb.critical_point(Glauber(1.0, coupling=x), QUARTIC, "temperature", **options)
    return point.value + point.distribution(2.8, 10**6).magnetization


ANALYSES = {
    "solve": lambda x: jb.solve(lockdown(x), CUBIC, TS, initial=x / 2).density[-1],
    "steady_state": lambda x: jb.steady_state(SIS(x), CUBIC, initial=0.5).density,
    "stationary fluctuations": lambda x: (
        jb.fluctuations(SIS(x), CUBIC, initial=0.5, corrections=False).susceptibility
    ),
    "covariance in time": lambda x: jb.fluctuations(
        SIS(x), CUBIC, TS, initial=x / 2, closure="mf"
    ).density_correction[-1],
    "variances in time": lambda x: jb.fluctuations(
        SIS(x), CUBIC, TS, initial=x / 2, closure="mf", corrections=False
    ).susceptibility[-1],
    "langevin": lambda x: jb.langevin(
        SIS(x), CUBIC, TS, initial=0.3, size=1e4, seed=0, dt=0.01
    ).density[0, -1],
    "invasion": lambda x: jb.invasion(SIS(x), CUBIC).growth_rate,
    "critical_point": near_the_curie_point,
    "cascade": lambda x: jb.cascade(Threshold(count=2), CUBIC, TS, initial=x / 4).density[-1],
    "replicator": lambda x: jb.replicator(
        Game([[1, 0], [2, 0]], x), QUARTIC, TS, initial=0.3
    ).density[-1],
    "drift": lambda x: at_a_state(jb.drift)(x).density,
    "jacobian": lambda x: at_a_state(jb.jacobian)(x)[5, 1],
    "noise_matrix": lambda x: at_a_state(jb.noise_matrix)(x)[5, 1],
    "sir.solve": lambda x: jb.sir.solve(jb.sir.SIR(x), CUBIC, TS, initial=0.1).infected[-1],
    "sir.final_size": lambda x: jb.sir.final_size(jb.sir.SIR(x / 3), CUBIC),
    "sir.final_size_distribution": lambda x: (
        jb.sir.final_size_distribution(jb.sir.SIR(x / 3), CUBIC, size=1000).major_sd
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
# Fluctuations in time have two routes, and one of them stands for both among the quick tests.
@pytest.mark.parametrize("name", quick_if(ANALYSES, lambda name: name != "variances in time"))
def test_values_and_gradients_of_a_compiled_batch(name):
    analysis, xs = ANALYSES[name], np.array([0.71, 0.8])
    values, slopes = jit(jax.vmap(jax.value_and_grad(analysis)))(xs)
    np.testing.assert_allclose(values, [analysis(x) for x in xs], rtol=1e-6)
    differences = [finite_difference(analysis, x, step=1e-4) for x in xs]
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(slopes, differences, rtol=2e-4)


def test_a_final_size_has_the_gradient_of_its_whole_path():
    def final_size(x):
        return jb.steady_state(SIR(x), CUBIC, initial=0.1, closure="mf").shares["R"]

    assert jax.grad(final_size)(0.7) == pytest.approx(finite_difference(final_size, 0.7), rel=1e-5)


def test_an_isolated_steady_state_compiles_no_path_for_its_gradient(monkeypatch):
    monkeypatch.delattr("jaxbin.analysis.limit._by_path")
    slope = jax.grad(lambda x: jb.steady_state(SIS(x), CUBIC, initial=0.5, closure="mf").density)
    assert slope(0.7) == pytest.approx(1 / (3 * 0.7**2))
