import diffrax
import jax
import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

import jaxbin as jb
from jaxbin.models import SIS, Glauber, Threshold, Voter
from tests.support import (
    CUBIC,
    GAPPY,
    assert_matches,
    closure_of,
    finite_difference,
    jit,
    model_of,
    name_of,
    network_of,
    reference,
)

TS = np.array([1.0, 5.0, 20.0])


@pytest.mark.parametrize("case", reference("binary", "solve"), ids=name_of)
def test_reference(case):
    result = jb.solve(
        model_of(case),
        network_of(case),
        case["ts"],
        initial=case["initial"],
        closure=closure_of(case),
    )
    assert_matches(result, case["expected"], 1e-8)


def test_dimers_follow_their_exact_master_equation():
    infection, recovery, m = 0.7, 1.3, 0.2
    generator = [
        [0, recovery, 0],
        [0, -recovery - infection, 2 * recovery],
        [0, infection, -2 * recovery],
    ]
    start = [(1 - m) ** 2, 2 * m * (1 - m), m**2]
    exact = np.array([expm(t * np.array(generator)) @ start for t in TS])
    result = jb.solve(SIS(infection, recovery), jb.Degrees.regular(1), TS, initial=m)
    assert_matches(result, {"density": exact @ [0, 0.5, 1], "active_links": exact[:, 1]}, 1e-8)


def test_mean_field_is_logistic():
    result = jb.solve(SIS(0.5), CUBIC, TS, initial=0.05, closure="mf")
    level = 1 / 3
    exact = level / (1 + (level / 0.05 - 1) * np.exp(-0.5 * TS))
    assert_matches(result, {"density": exact, "active_links": 2 * exact * (1 - exact)}, 1e-8)


def test_voter_model_conserves_its_density():
    result = jb.solve(Voter(), CUBIC, TS, initial=0.3)
    np.testing.assert_allclose(result.density, 0.3, atol=1e-12)


def density(theta, **options):
    network = jb.Degrees(GAPPY.degrees, theta[3:])
    model = SIS(theta[0], spontaneous=theta[1])
    return jb.solve(model, network, TS, initial=theta[2], tolerance=1e-11, **options).density


@pytest.mark.parametrize(
    ("closure", "solver"),
    [("ame", "explicit"), ("ame", "implicit"), pytest.param("pa", "auto", marks=pytest.mark.slow)],
)
def test_gradients_inside_and_on_the_boundary(closure, solver):
    def function(theta):
        return density(theta, closure=closure, solver=solver)[:2].sum()

    gradient = jit(jax.grad(function))
    inside = np.array([0.5, 0.02, 0.2, 0.1, 0.6, 0.3])
    np.testing.assert_allclose(gradient(inside), finite_difference(function, inside), atol=2e-7)
    for spontaneous, initial, side in [(0.0, 0.0, 1), (0.02, 0.0, 1), (0.0, 1.0, -1)]:

        def at(initial, spontaneous=spontaneous):
            return np.array([0.5, spontaneous, initial, 0.1, 0.6, 0.3])

        expected = finite_difference(lambda m, at=at: function(at(m)), initial, 1e-6, side)
        np.testing.assert_allclose(gradient(at(initial))[2], expected, rtol=1e-5)


def test_gradient_in_an_empty_class_is_one_sided():
    def function(weight):
        return density([0.5, 0.02, 0.2, 0.1, 0.6, weight], closure="pa")[1]

    expected = finite_difference(function, 0.0, 1e-6, 1)
    np.testing.assert_allclose(jit(jax.grad(function))(0.0), expected, rtol=1e-5)


def test_response_of_a_state_at_rest():
    def function(field, tolerance=None):
        model = Glauber(5.0, field=field)
        options = {"closure": "hmf", "adjoint": diffrax.ForwardMode(), "tolerance": tolerance}
        return jb.solve(model, CUBIC, 3 * TS, initial=0.5, **options).density

    expected = finite_difference(lambda field: function(field, 1e-12), 0.0, 1e-4)
    np.testing.assert_allclose(jit(jax.jacfwd(function))(0.0), expected, rtol=1e-5)


def test_implicit_and_explicit_agree():
    theta = [0.5, 0.02, 0.2, 0.1, 0.6, 0.3]
    both = [density(theta, solver=solver) for solver in ("explicit", "implicit")]
    np.testing.assert_allclose(*both, atol=1e-10)


def test_an_absorbing_start_stays_for_ever():
    result = jb.solve(SIS(2.0), CUBIC, [0, 10, 1000], initial=0)
    assert not result.density.any()
    assert not result.active_links.any()


def test_a_tiny_seed_takes_off_on_time():
    early, late = (jb.solve(SIS(2.0), CUBIC, [2, 8, 9], initial=m).density for m in (1e-20, 1e-40))
    np.testing.assert_allclose(late * 1e20, early, rtol=1e-6)


def test_a_symmetric_start_stays_symmetric():
    result = jb.solve(Glauber(1.0), CUBIC, [1, 100, 2000], initial=0.5)
    np.testing.assert_allclose(result.density, 0.5, atol=1e-12)


def test_a_finished_cascade_does_not_crawl():
    options = {"initial": 0.05, "closure": "pa", "max_steps": 1000, "tolerance": 1e-10}
    result = jb.solve(Threshold(count=2), jb.Degrees.regular(5), [60, 100, 300], **options)
    np.testing.assert_allclose(result.density, 1, atol=1e-9)


@pytest.mark.slow
def test_degrees_beyond_the_overflow_of_binomials():
    network = jb.Degrees([3, 1100], [0.999, 0.001])

    def function(initial):
        return jb.solve(SIS(0.0, spontaneous=0.5), network, [1.0], initial=initial, closure="pa")

    value, slope = jit(jax.value_and_grad(lambda m: function(m).active_links[0]))(0.0)
    m = (1 - np.exp(-1.5)) / 3
    np.testing.assert_allclose(
        [value, slope], [2 * m * (1 - m), (2 - 4 * m) * np.exp(-1.5)], atol=1e-7
    )


def test_going_on_from_a_state():
    whole = jb.solve(SIS(1.0), CUBIC, [0, 2, 5], initial=0.05, states=True)
    half = jb.solve(SIS(1.0), CUBIC, [0, 2, 2], initial=0.05)
    rest = jb.solve(SIS(1.0), CUBIC, [3.0], initial=half.state)
    np.testing.assert_allclose(rest.density[0], whole.density[-1], atol=1e-8)
    np.testing.assert_allclose(whole.states.density, whole.density)
    np.testing.assert_allclose(whole.states.values[-1], whole.state.values)
    with pytest.raises(ValueError, match="other degrees"):
        jb.solve(SIS(1.0), GAPPY, TS, initial=half.state)


def test_only_time_zero():
    assert_matches(jb.solve(SIS(1.0), CUBIC, [0, 0, 0], initial=0.25), {"density": 0.25}, 1e-15)


def test_a_network_without_links():
    result = jb.solve(SIS(1.0), jb.Degrees.regular(0), TS, initial=0.5)
    assert_matches(result, {"density": 0.5 * np.exp(-TS), "active_links": 0}, 1e-8)


def test_a_batch_survives_its_bad_points():
    def function(infection, initial):
        return jb.solve(SIS(infection), CUBIC, TS, initial=initial, throw=False)

    batch = jit(jax.vmap(function))(np.array([1.0, -1.0, 1.0]), np.array([0.05, 0.05, 2.0]))
    assert list(batch.status) == [jb.Status.OK, jb.Status.INVALID_MODEL, jb.Status.INVALID_INITIAL]
    np.testing.assert_allclose(batch.density[0], function(1.0, 0.05).density, rtol=1e-9)
    assert np.isnan(batch.density[1:]).all()
    assert "2 of 3 failed" in repr(batch)


def test_the_step_limit_is_named():
    with pytest.raises(jb.SolverError, match="max_steps"):
        jb.solve(SIS(1.0), CUBIC, [1, 2, 1e7], initial=0.05, solver="explicit")


@pytest.mark.parametrize("closure", ["ame", "pa"])
def test_very_long_implicit_steps_keep_the_totals(closure):
    options = {"initial": 0.3, "closure": closure}
    state = jb.solve(SIS(0.8), GAPPY, [1, 1e3, 1e9], solver="implicit", **options).state
    totals = state.by_degree(0) + state.by_degree(1)
    np.testing.assert_allclose(totals, GAPPY.probabilities, rtol=1e-14)
    steady = jb.steady_state(SIS(0.8), GAPPY, **options)
    np.testing.assert_allclose(state.density, steady.density, atol=1e-8)


def logistic(infection, solved):
    if solved:
        return jb.solve(SIS(infection), CUBIC, [2.0], initial=0.05, closure="mf").density[0]
    level = 1 - 1 / (3 * infection)
    return level / (1 + (level / 0.05 - 1) * jax.numpy.exp(2 - 6 * infection))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.hessian])
def test_forward_and_second_derivatives_need_no_option(derivative):
    found, exact = (jit(derivative(lambda x, s=s: logistic(x, s)))(0.5) for s in (True, False))
    np.testing.assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "network"),
    [
        (jb.models.SIR(1, 1), CUBIC),
        (jb.models.SIR(5, 0.3), CUBIC),
        (jb.models.SIR(0.2, 1, 0.5), CUBIC),
        (SIS(1.0), CUBIC),
        (SIS(0.2), CUBIC),
        (SIS(1.0, 0.0), CUBIC),
        pytest.param(jb.models.Rumour(1, 1), CUBIC, marks=pytest.mark.slow),
        pytest.param(
            jb.models.SIR(1, 1),
            jb.Groups(nx.krackhardt_kite_graph(), "degree"),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["finished", "fierce", "waned", "endemic", "extinct", "saturated", "three kinds", "groups"],
)
def test_a_system_that_comes_to_rest_is_followed_to_any_time(model, network):
    early = jb.solve(model, network, [1, 200], initial=0.05)
    late = jb.solve(model, network, [1, 1e5, 1e9], initial=0.05, max_steps=5000)
    for state, share in early.shares.items():
        np.testing.assert_allclose(late.shares[state], np.asarray(share)[[0, 1, 1]], atol=1e-7)


def test_so_is_one_that_is_at_rest_until_a_late_switch():
    on = jb.Schedule([1e9], [0, 1])
    late = jb.solve(SIS(on, on), CUBIC, [1e9, 1e9 + 2], initial=0.05).density
    np.testing.assert_allclose(
        late, jb.solve(SIS(1), CUBIC, [0, 2], initial=0.05).density, atol=1e-7
    )


def test_implicit_steps_follow_a_state_that_dies_away():
    """Without infection the density is 0.05·exp(−t)."""
    ts = np.array([20, 100, 200, 3000])
    density = jb.solve(SIS(0.0), CUBIC, ts, initial=0.05, solver="implicit").density
    np.testing.assert_allclose(density, 0.05 * np.exp(-ts), rtol=0.1)
    assert jb.solve(SIS(0.2), CUBIC, [3000], initial=0.05, solver="implicit").density[0] == 0


@pytest.mark.parametrize("infection", np.linspace(0.01, 0.45, 12))
def test_explicit_steps_do_not_bring_back_a_state_that_has_died_away(infection):
    ts = np.linspace(400, 3000, 14)
    path = jb.solve(SIS(infection), CUBIC, ts, initial=0.05, solver="explicit", max_steps=10_000)
    assert np.abs(path.density).max() < 1e-8


@pytest.mark.parametrize("waning", [1e-9, 1e-12])
def test_a_slow_change_is_not_taken_for_rest(waning):
    """A linear solve sees the slow rate beside those of order 1, and so only to their rounding."""
    found = jb.solve(jb.models.SIR(1, 1, waning), CUBIC, [1 / waning], initial={"R": 0.5})
    assert found.shares["R"][0] == pytest.approx(0.5 / np.e, rel=np.finfo(float).eps / waning)
