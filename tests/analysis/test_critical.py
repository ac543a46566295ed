import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal

import jaxbin as jb
from jaxbin.analysis.bifurcation.classify import vanishes
from jaxbin.analysis.bifurcation.locate import Expansion
from jaxbin.models import SIS, Glauber, MajorityVote, Voter
from tests.support import CUBIC, QUARTIC, jit, model_of, name_of, network_of, quick_if, reference


@pytest.mark.parametrize(
    "case",
    quick_if(
        reference("binary", "critical"),
        lambda case: case["closure"] not in ("pa", "hmf") and case["network"][0] == "regular",
    ),
    ids=name_of,
)
def test_reference(case):
    point = jb.critical_point(
        model_of(case),
        network_of(case),
        case["parameter"],
        bracket=case["bracket"],
        initial=case.get("initial"),
        closure=case["closure"],
    )
    for name, value in case["expected"].items():
        tolerance = 1e-8 if name in ("value", "density") else 1e-5
        assert getattr(point, name) == pytest.approx(value, abs=tolerance), name


@pytest.mark.slow
def test_majority_vote_on_poisson_graphs():
    # The first value holds for degrees cut at 12. Empty classes let the rest share its compilation.
    for mean, k_max, noise in [
        (3, 12, 0.13676),
        (4, 30, 0.18389),
        (6, 30, 0.24171),
        (8, 30, 0.27657),
    ]:
        network = jb.Degrees.poisson(mean, 30)
        weights = network.probabilities * (network.degrees <= k_max)
        network = eqx.tree_at(lambda network: network.probabilities, network, weights)
        point = jb.critical_point(MajorityVote(0.4), network, "noise", bracket=(0.05, 0.4))
        assert point.value == pytest.approx(noise, abs=1e-5)


DEGREES = np.array([2, 3, 7])


def exact_temperature(coupling, weights):
    k, k2 = weights @ DEGREES, weights @ DEGREES**2
    return 2 * coupling / jax.numpy.log(k2 / (k2 - 2 * k))


def found_temperature(coupling, weights, **options):
    model, network = Glauber(100.0, coupling), jb.Degrees(DEGREES, weights)
    return jb.critical_point(model, network, "temperature", bracket=(1, 20), **options).value


@pytest.mark.slow
def test_ising_temperature_and_its_gradients_in_a_batch():
    arguments = (np.array([1.0, 1.7]), np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]]))

    def batch(function):
        return jit(jax.vmap(jax.value_and_grad(function, (0, 1))))(*arguments)

    found = batch(lambda *arguments: found_temperature(*arguments, kind="pitchfork"))
    for ours, exact in zip(*map(jax.tree.leaves, (found, batch(exact_temperature))), strict=True):
        np.testing.assert_allclose(ours, exact, atol=1e-8)


def test_under_jit_the_kind_must_be_stated():
    with pytest.raises(TypeError, match="kind="):
        jax.jit(found_temperature)(1.0, np.ones(3))


@pytest.mark.slow
def test_grad_alone_needs_no_kind_and_reaches_the_coefficients():
    def found(recovery):
        model = SIS(1.0, recovery)
        point = jb.critical_point(model, CUBIC, "infection", bracket=(0.02, 3), closure="hmf")
        return jax.numpy.stack([point.value, point.nonlinear, point.noise_strength])

    np.testing.assert_allclose(jax.jacfwd(found)(1.5), [1 / 3, -1, 2], atol=1e-5)


@pytest.mark.slow
def test_a_traced_search_reports_what_it_did_not_find():
    def status(bracket):
        options = {"closure": "mf", "kind": "saddle-node", "throw": False}
        return jb.critical_point(Glauber(2.0), QUARTIC, "field", bracket=bracket, **options).status

    found = jit(jax.vmap(status))(np.array([[-2.0, 0.0], [2.0, 3.0], [-2.0, 2.0]]))
    assert list(found) == [jb.Status.OK, jb.Status.NO_TRANSITION, jb.Status.SEVERAL_TRANSITIONS]


def test_no_transition_is_an_error():
    arguments, bracket = (Glauber(3.0), QUARTIC, "temperature"), (4, 9)
    with pytest.raises(jb.SolverError, match="no transition"):
        jb.critical_point(*arguments, bracket=bracket)
    assert (
        jb.critical_point(*arguments, bracket=bracket, throw=False).status
        == jb.Status.NO_TRANSITION
    )


def test_several_transitions_are_listed_and_initial_picks_one():
    arguments, bracket = (Glauber(2.0), QUARTIC, "field"), (-1.5, 1.5)
    with pytest.raises(
        jb.SolverError, match=r"saddle-node at field = -0\.323582.*field = 0\.323582"
    ):
        jb.critical_point(*arguments, bracket=bracket)
    picked = [jb.critical_point(*arguments, bracket=bracket, initial=m).value for m in (0.99, 0.01)]
    np.testing.assert_allclose(picked, [-0.3235819085, 0.3235819085])


@pytest.mark.slow
@pytest.mark.parametrize("bracket", [(0, 3), (0, 5), (0, 10), (0.1, 4), (0.01, 1000)])
def test_a_bracket_may_reach_down_to_where_the_dynamics_freeze(bracket):
    with pytest.warns(UserWarning, match=r"could not be followed past temperature = 0\.[0-5]"):
        point = jb.critical_point(Glauber(0.0), QUARTIC, "temperature", bracket=bracket)
    assert point.value == pytest.approx(2 / np.log(2), abs=1e-9)


def test_a_narrow_bracket():
    point = jb.critical_point(Glauber(0.0), QUARTIC, "temperature", bracket=(2.885, 2.886))
    assert point.value == pytest.approx(2 / np.log(2), abs=1e-9)


def test_the_eigenvector_is_a_null_vector_with_unit_density():
    point = jb.critical_point(Glauber(3.0), QUARTIC, "temperature", bracket=(2, 4.5))
    jacobian = jb.jacobian(Glauber(point.value), QUARTIC, point.state)
    np.testing.assert_allclose(jacobian @ point.eigenvector.values.ravel(), 0, atol=1e-10)
    assert point.eigenvector.density == pytest.approx(1)
    assert point.exponents["beta"] == 0.5
    assert point.distribution(point.value, 1000).binder == pytest.approx(0.27052, abs=1e-5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="Did you mean 'infection'"):
        jb.critical_point(SIS(1.0), CUBIC, "infecton", bracket=(0, 1))
    with pytest.raises(ValueError, match="low < high"):
        jb.critical_point(SIS(1.0), CUBIC, "infection", bracket=(1, 0))
    with pytest.raises(ValueError, match="infection must be"):
        jb.critical_point(SIS(1.0), CUBIC, "infection", bracket=(-1, 2))
    with pytest.raises(ValueError, match="parameter of Voter"):
        jb.critical_point(Voter(), CUBIC, "noise", bracket=(0, 1))


@pytest.mark.slow
def test_the_gradient_in_the_probabilities_alone():
    def slope(function):
        return jax.grad(lambda x: function(1.0, jax.numpy.stack([x, 0.3, 0.7 - x])))(0.4)

    found = slope(lambda *arguments: found_temperature(*arguments, closure="pa"))
    np.testing.assert_allclose(found, slope(exact_temperature), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("bracket", [(0, 0.5), (0, 1), (1e-9, 0.14), (0.1351, 0.9)])
def test_majority_vote_over_its_whole_range(bracket, recwarn):
    point = jb.critical_point(MajorityVote(0.1), QUARTIC, "noise", bracket=bracket, closure="pa")
    assert point.value == pytest.approx(5 / 37, abs=1e-9)
    assert not [warning for warning in recwarn if "Stability changes" in str(warning.message)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A branch could not", "ignore:Stability changes")
def test_transitions_among_nearly_frozen_states_give_way():
    arguments = MajorityVote(0.1), jb.Degrees.poisson(3, 20), "noise"
    with pytest.warns(UserWarning, match=r"nearly frozen.*pitchfork at noise = 9.049\d*e-05"):
        point = jb.critical_point(*arguments, bracket=(0, 0.5))
    assert point.value == pytest.approx(0.136785, abs=1e-6)
    slowest = jb.continuation(*arguments, bracket=(0, 0.5)).critical_points[0]
    assert slowest.value == pytest.approx(9.049e-5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A branch could not", "ignore:Stability changes")
def test_a_nearly_frozen_pitchfork_has_the_order_of_its_branches():
    diagram = jb.continuation(
        MajorityVote(0.1), jb.Degrees.poisson(4, 20), "noise", bracket=(0, 0.5)
    )
    *slow, usual = diagram.critical_points
    assert usual.value == pytest.approx(0.183893, abs=1e-6)
    assert {point.order for point in [*slow, usual] if point.kind == "pitchfork"} == {3}


@pytest.mark.parametrize(("noise", "absent"), [(1.5e-7, [True, False]), (0.3, [True, True])])
def test_a_small_term_of_the_normal_form_counts_where_the_noise_is_small_too(noise, absent):
    # The terms of the frozen pitchfork above, which rounding does not always let us locate.
    blank = Expansion(*[None] * len(Expansion._fields))
    found = blank._replace(powers=np.array([-3.3e-14, -5.5e-8]), noise=noise, rate_scale=1.0)
    assert vanishes(found).tolist() == absent


class Cooperative(jb.Model):
    """On 5-regular graphs "hmf" gives dm/dt = (1 − m)(5·single·m + 20·pair·m²) − m."""

    single: float
    pair: float

    def rates(self, k, q):
        return self.single * q + self.pair * q * (q - 1), 1.0


def cooperative_point(pair):
    arguments = (Cooperative(0.1, pair), jb.Degrees.regular(5), "single")
    return jb.critical_point(*arguments, bracket=(0, 1), closure="hmf")


def test_an_absorbing_tricritical_point_has_order_three():
    point = cooperative_point(1 / 20)
    assert (point.kind, point.order, point.exponents["beta"]) == ("absorbing", 3, 0.5)
    np.testing.assert_allclose([point.value, point.nonlinear], [0.2, -1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [0.0, 0.02, 0.04, 0.045, 0.049, 0.04999, 0.05])
@pytest.mark.parametrize("size", [10**4, 10**6])
def test_a_law_near_a_tricritical_point_is_right_or_warns(pair, size, recwarn):
    m = np.arange(1, 40 * size**0.5) / size
    up, down = (1 - m) * (m + 20 * pair * m**2), m
    coupling = -np.sqrt(up[:-1] * down[1:])
    mode = eigh_tridiagonal(up + down, coupling, select="i", select_range=(0, 0))[1][:, 0]
    law = abs(mode) * np.exp(np.r_[0, np.cumsum(np.log(up[:-1] / down[1:]))] / 2)
    found = cooperative_point(pair).distribution(0.2, size).density
    warned = [warning for warning in recwarn if "next order" in str(warning.message)]
    if warned:
        assert 0.04 <= pair < 0.05
        assert warned[0].filename == __file__
    else:
        assert found == pytest.approx(law @ m / law.sum(), rel=0.15)
