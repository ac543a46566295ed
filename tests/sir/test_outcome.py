import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import jaxbin as jb
from jaxbin import sir
from tests.sir.common import FIGURE_2, MODEL, NET, heavy, model_of
from tests.support import network_of, reference

NUMBERS = (
    sir.r0,
    sir.final_size,
    sir.final_theta,
    sir.time_scale_ratio,
    sir.extinction_probability,
)


@pytest.mark.parametrize("case", reference("sir"))
def test_reference_values(case):
    model, net = model_of(case), network_of(case)
    found = {
        "r0": sir.r0(model, net),
        "theta": sir.final_theta(model, net),
        "final_size": sir.final_size(model, net),
        "extinction": sir.extinction_probability(model, net, case["initial_degree"]),
        "extinction_uniform": sir.extinction_probability(model, net),
    }
    assert found == pytest.approx({name: case["expected"][name] for name in found}, abs=1e-8)


@pytest.mark.parametrize(
    ("theta", "k_max", "beta", "r0", "ratio", "size", "extinction"),
    [
        (0.7, 10, 0.474508, 1.8023, 0.4394, 0.378422, 0.7682),
        (0.7, 1000, 0.309483, 14.2578, 0.6355, 0.387392, 0.7215),
        (0.7, 19999, 0.299963, 62.9178, 0.6467, 0.387402, 0.7190),
        (0.9, 10, 0.325835, 1.2376, 0.1927, 0.140787, 0.9229),
        (0.9, 1000, 0.151211, 6.9662, 0.5466, 0.150927, 0.8902),
        (0.9, 19999, 0.143668, 30.1346, 0.5693, 0.150940, 0.8878),
    ],
)
def test_the_published_settings(theta, k_max, beta, r0, ratio, size, extinction):
    net = heavy(k_max)
    model = sir.SIR(sir.beta_for(theta, net))
    found = [float(function(model, net)) for function in NUMBERS]
    assert [model.beta, *found[1:3]] == pytest.approx([beta, size, theta], abs=1e-6)
    assert [found[0], *found[3:]] == pytest.approx([r0, ratio, extinction], abs=1e-4)


def test_a_finite_seed_moves_the_end():
    start = sir.State.from_cases(NET, {1: 0.005})
    found = [start.theta] + [
        function(FIGURE_2, NET, initial=initial)
        for initial in (start, 0.0)
        for function in (sir.final_theta, sir.time_scale_ratio)
    ]
    assert found == pytest.approx([0.9966791, 0.9101757, 0.184009, 0.9150777, 0.167363], abs=1e-6)


@pytest.mark.parametrize("r0", [1.001, 2, 30, 1e6])
def test_a_regular_network_has_the_classical_answers(r0):
    model, net = sir.SIR(3 * r0 / 16, 3), jb.Degrees.regular(4)
    assert sir.r0(model, net) == pytest.approx(r0)
    assert sir.extinction_probability(model, net) == pytest.approx(1 / r0)
    assert sir.final_size(model, net) == pytest.approx(1 + lambertw(-r0 * np.exp(-r0)).real / r0)


def test_the_root_keeps_its_digits_at_the_threshold():
    size = sir.final_size(sir.SIR((1 + 1e-9) / 16), jb.Degrees.regular(4))
    assert size == pytest.approx(2e-9, rel=1e-5)


@pytest.mark.parametrize(("beta", "k"), [(0, 4), (0.03, 4), (1 / 16, 4), (5, 0)])
def test_no_epidemic_up_to_the_threshold_or_without_links(beta, k):
    net = jb.Degrees.regular(k)
    for function, expected in [(sir.final_size, 0), (sir.extinction_probability, 1)]:
        assert function(sir.SIR(beta), net) == expected
    assert jax.grad(lambda b: sir.final_size(sir.SIR(b), net))(float(beta)) == 0


def test_a_seed_below_the_threshold_is_multiplied_by_a_geometric_series():
    slope = jax.grad(lambda x: sir.final_size(sir.SIR(0.05), jb.Degrees.regular(4), initial=x))
    assert slope(0.0) == pytest.approx(1 / (1 - 0.8))


def test_extinction_by_degree_averages_to_that_of_a_uniform_case():
    by_degree = sir.extinction_probability(MODEL, NET, NET.degrees)
    assert NET.probabilities @ by_degree == pytest.approx(sir.extinction_probability(MODEL, NET))
    assert sir.extinction_probability(MODEL, NET, 0) == 1


@given(st.lists(st.floats(1e-6, 1), min_size=10, max_size=10), st.floats(0.01, 0.999))
def test_beta_for_inverts_final_theta(weights, theta):
    net = jb.Degrees([0, 1, 2, 3, 5, 8, 20, 100, 500, 3000], weights)
    model = sir.SIR(sir.beta_for(theta, net, 2.0), 2.0)
    assert sir.final_theta(model, net) == pytest.approx(theta, rel=1e-9)
    assert sir.r0(sir.SIR(sir.beta_for(1, net)), net) == pytest.approx(1)


def test_a_graph_stands_for_its_degrees():
    with pytest.warns(UserWarning, match="ignores the links"):
        assert sir.r0(sir.SIR(0.5), nx.star_graph(4)) == pytest.approx(0.5 * (16 + 4) / 5)


def all_numbers(p):
    model, net = sir.SIR(p[0], p[1]), jb.Degrees(NET.degrees, p[3:])
    numbers = [function(model, net) for function in NUMBERS]
    return jnp.stack([*numbers, sir.final_size(model, net, initial=p[2])])


def test_gradients_and_batches():
    point = np.array([0.5, 1.1, 0.02, *NET.probabilities])
    batch, steps = jax.jit(jax.vmap(all_numbers)), 1e-7 * np.eye(point.size)
    differences = (batch(point + steps) - batch(point - steps)).T / 2e-7
    np.testing.assert_allclose(jax.jit(jax.jacrev(all_numbers))(point), differences, atol=1e-7)


def test_slow_surface_adds_up_to_lam():
    theta, lam = np.array([[0.7], [0.8], [1.0]]), np.array([0.01, 0.02])
    cases = sir.slow_surface(MODEL, NET, theta, lam)
    np.testing.assert_allclose(np.tensordot(NET.degrees, cases, 1), np.tile(lam, (3, 1)))


def test_noise_terms():
    model = sir.SIR(sir.beta_for(0.7, NET))
    expected = [0.314364, 4.535258, 3.529807, 6.152571]
    assert list(sir.noise_terms(model, NET, 1.0)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sir.SIR(-1), ValueError, "beta must be finite and at least 0"),
        (lambda: sir.SIR(1, 0), ValueError, "recovery must be finite and above 0"),
        (lambda: MODEL.replace(betta=1), ValueError, "Did you mean 'beta'"),
        (lambda: sir.r0(jb.models.SIS(1), NET), TypeError, "sir.SIR"),
        (lambda: sir.final_size(MODEL, NET, initial=5), ValueError, "initial must be in"),
        (lambda: sir.extinction_probability(MODEL, NET, -1), ValueError, "degree must"),
        (lambda: sir.beta_for(0, NET), ValueError, "theta must"),
        (lambda: sir.beta_for(0.5, jb.Degrees.regular(0)), ValueError, "no links"),
        (lambda: sir.noise_terms(MODEL, NET, 1.5), ValueError, "theta must"),
        (lambda: sir.State.from_cases(NET, {11: 0.1}), ValueError, "nearest is 10"),
        (lambda: sir.State.from_cases(NET, {1: 0.6, 2: 0.6}), ValueError, "add up to less"),
    ],
)
def test_bad_input_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_bad_traced_parameter_is_refused():
    with pytest.raises(Exception, match="beta must be finite"):
        jax.jit(lambda beta: sir.r0(sir.SIR(beta), NET))(-1.0).block_until_ready()
