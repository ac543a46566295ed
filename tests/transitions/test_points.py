"""Critical points of models with three or more states."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.analysis.bifurcation import branches
from jaxbin.models import SEIR, SIR, SIS, Glauber, Potts
from tests.support import QUARTIC, approx, finite_difference, jit
from tests.transitions.models import (
    SPIN,
    BlumeCapel,
    Competing,
    Cooperating,
    Cyclic,
    Immune,
    Naming,
    Vaccinated,
    committed_threshold,
    excess_degree,
    reversed_states,
)
from tests.transitions.test_invasion import HALVES, NET

slow = pytest.mark.slow


def curie_point(observed=SPIN, model=BlumeCapel):
    return jb.critical_point(model(1.5, 1.0, observed=observed), QUARTIC, "T", bracket=(0.8, 3))


def test_what_is_observed_scales_the_normal_form_and_moves_nothing():
    spin, up = curie_point(), curie_point("+")
    assert spin.value == up.value == approx(1.726703, abs=1e-6)
    assert spin.shares == up.shares
    assert (spin.density, up.density) == approx((0, up.shares["+"]), abs=1e-9)
    assert spin.eigenvector.shares == approx({"0": 0, "+": 0.5, "-": -0.5}, abs=1e-9)
    scaled = (up.linear, up.nonlinear / 4, 4 * up.noise_strength)
    assert (spin.linear, spin.nonlinear, spin.noise_strength) == approx(scaled)


def test_a_density_that_does_not_move_is_told_what_would():
    with pytest.warns(UserWarning, match=r"observed=\{'\+': 1, '-': -1\} would show it"):
        point = curie_point("0")
    assert (point.kind, point.value, point.nonlinear) == ("pitchfork", curie_point().value, None)
    with pytest.raises(ValueError, match=r"no scaling law.*would show it"):
        point.distribution(point.value, 1000)


def test_the_magnetization_of_three_states_vanishes_with_the_size():
    point = curie_point()
    law = point.distribution(point.value, [4000, 16 * 4000])
    assert law.magnetization[0] == approx(2 * law.magnetization[1])
    assert law.magnetization[0] == approx(0.120, abs=0.002)
    np.testing.assert_allclose(law.binder, 0.27052, atol=1e-5)
    with pytest.warns(UserWarning, match="binder means nothing.*observed="):
        assert np.isnan(curie_point("+").distribution(point.value, 4000).binder)


def test_branches_have_the_share_of_every_state():
    diagram = jb.continuation(BlumeCapel(1.5, 1.0, observed=SPIN), QUARTIC, "T", bracket=(1.5, 2))
    assert len(diagram.branches) == 2
    for branch in diagram.branches:
        np.testing.assert_allclose(sum(branch.shares.values()), 1)
        np.testing.assert_allclose(branch.density, branch.shares["+"] - branch.shares["-"])
    drawn = jb.plot.bifurcation(diagram, quantity="0")
    assert drawn.get_ylabel() == "share of 0"
    assert drawn.lines[-1].get_ydata() == diagram.critical_points[0].shares["0"]


@slow
def test_the_order_of_the_states_moves_nothing():
    assert curie_point(model=reversed_states(BlumeCapel)).value == approx(curie_point().value)


@slow
@pytest.mark.parametrize(
    ("observed", "scale", "density"), [("I", 1, 0), ("R", 2, 0), ("S", 3, 1), ({"S": -1}, 3, -1)]
)
def test_the_normal_form_of_a_threshold_in_each_share(observed, scale, density):
    model = SIR(1.0, waning=0.5, observed=observed)
    point = jb.critical_point(model, QUARTIC, "infection", bracket=(0.1, 0.5), closure="mf")
    found = (point.value, point.linear, point.nonlinear, point.noise_strength, point.density)
    assert found == approx((0.25, 4, -3 / scale, 2 * scale, density), rel=1e-5)
    mean = point.distribution(point.value, 10**6).density - density
    side = -1 if observed == "S" else 1
    assert mean == approx(side * 0.6694 * scale * (1 / 3e6) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("initial", [None, 0.01, {"R": 0.2}, {"E": 0.1, "R": 0.2}])
def test_the_threshold_of_an_epidemic_that_ends(initial):
    point = jb.critical_point(
        SEIR(1.0, 0.5, 1 / 3), NET, "infection", bracket=(0.01, 1), initial=initial
    )
    immune = 0.2 * isinstance(initial, dict)
    assert point.value == approx(1 / 3 / ((1 - immune) * excess_degree(NET) - 1), rel=1e-7)
    assert (point.kind, point.order, point.shares["R"]) == (
        "absorbing",
        None,
        approx(immune),
    )
    with pytest.raises(ValueError, match="No branch of steady states begins at it"):
        point.distribution(point.value, 1000)


def test_herd_immunity_is_a_threshold_in_the_start():
    point = jb.critical_point(SEIR(1.0, 0.5, 1 / 3), NET, "initial[R]", bracket=(0, 1))
    assert point.value == approx(1 - (4 / 3) / excess_degree(NET), rel=1e-7)
    assert point.shares["R"] == approx(point.value)


def test_no_threshold_is_no_transition():
    with pytest.raises(jb.SolverError, match="no transition in the bracket"):
        jb.critical_point(SEIR(1.0, 0.5, 1 / 3), NET, "infection", bracket=(0.5, 1))


@slow
@pytest.mark.parametrize("rule", [SIR, lambda b, g: SIR(b, g, waning=0.5)], ids=["SIR", "SIRS"])
def test_thresholds_have_gradients_and_batches(rule):
    def threshold(recovery, **kind):
        model, options = rule(1.0, recovery), {"bracket": (0.01, 2), "closure": "mf"}
        return jb.critical_point(model, QUARTIC, "infection", **options, **kind).value

    assert jax.value_and_grad(threshold)(0.8) == approx((0.2, 0.25))
    batch = jit(jax.vmap(jax.value_and_grad(lambda x: threshold(x, kind="absorbing"))))
    np.testing.assert_allclose(batch(np.array([0.8, 2.0])), [[0.2, 0.5], [0.25, 0.25]], rtol=1e-6)


@slow
@pytest.mark.parametrize("network", [QUARTIC, HALVES], ids=["degrees", "groups"])
def test_a_threshold_among_moving_residents_is_the_zero_of_the_growth_rate(network):
    def threshold(vaccination):
        model = Vaccinated(1.0, vaccination)
        return jb.critical_point(model, network, "infection", bracket=(0.3, 1.2)).value

    value = threshold(0.2)
    assert value == approx(0.580413, abs=1e-5)
    assert jb.invasion(Vaccinated(value), network).growth_rate == approx(0, abs=1e-8)
    if network is QUARTIC:
        assert jax.grad(threshold)(0.2) == approx(finite_difference(threshold, 0.2), rel=1e-4)


@slow
def test_competing_strains_swap():
    arguments, options = (
        (Competing(0.5, 0.6), QUARTIC, "a"),
        {"bracket": (0.1, 0.9), "closure": "mf"},
    )
    assert jb.critical_point(*arguments, **options).value == approx(0.6)
    assert jb.critical_point(*arguments, **options, initial={"A": 0.3}).value == approx(0.25)
    for branch in jb.continuation(*arguments, **options).branches:
        clear = np.abs(branch.values - 0.6) > 1e-6
        winner = np.where(branch.values > 0.6, branch.shares["A"], branch.shares["B"]) > 0
        assert (branch.stable == winner)[clear].all()


@slow
@pytest.mark.parametrize("closure", ["mf", "pa"])
def test_cooperating_diseases_jump(closure):
    model, options = Cooperating(0.3, 3.0 if closure == "mf" else 10.0), {"closure": closure}
    diagram = jb.continuation(model, QUARTIC, "infection", bracket=(0.1, 0.4), **options)
    fold, *thresholds = diagram.critical_points
    assert [point.kind for point in (fold, *thresholds)] == ["saddle-node"] + ["absorbing"] * len(
        thresholds
    )
    assert thresholds[-1].value == approx(1 / 4 if closure == "mf" else 1 / 3)
    # Among pairs, the two spread together before either can alone.
    together = model.replace(infection=thresholds[0].value)
    assert len(thresholds) == 1 + (closure == "pa")
    found = jb.invasion(together, QUARTIC, invading=("A", "B"), **options)
    assert found.growth_rate == approx(0, abs=1e-7)
    ends = [
        jb.steady_state(
            model.replace(infection=f * fold.value), QUARTIC, initial={"AB": 0.9}, **options
        )
        for f in (0.99, 1.01)
    ]
    assert ends[0].density < 1e-9 < 0.05 < ends[1].density


@slow
@pytest.mark.parametrize("colours", [3, 4])
def test_the_spinodal_of_potts(colours):
    def spinodal(coupling):
        model = Potts(colours, 1.0, coupling)
        options = {"bracket": (0.7, 1.3), "kind": "transcritical", "closure": "pa"}
        return jb.critical_point(model, QUARTIC, "temperature", **options)

    point = spinodal(1.0)
    assert point.value == approx(1 / np.log(1 + colours / 2), rel=1e-7)
    with pytest.raises(ValueError, match="Several directions are slow"):
        point.distribution(point.value, 1000)
    if colours == 3:
        assert jax.grad(lambda c: spinodal(c).value)(1.0) == approx(point.value, rel=1e-5)


@slow
@pytest.mark.parametrize("initial", [None, {"A": 0.01}])
def test_a_committed_minority_tips_the_rest(initial):
    options = {"bracket": (0, 0.3), "closure": "mf", "initial": initial}
    point = jb.critical_point(Naming(), QUARTIC, "initial[Z]", **options)
    assert (point.kind, point.value) == ("saddle-node", approx(committed_threshold()))
    assert point.value == approx(0.0979, abs=1e-4)


@slow
@pytest.mark.parametrize(
    ("network", "closure"), [(QUARTIC, "ame"), (QUARTIC, "pa"), (HALVES, "ame")], ids=str
)
def test_nodes_that_never_change_dilute_a_threshold(network, closure):
    point = jb.critical_point(Immune(1.0), network, "initial[R]", bracket=(0, 0.9), closure=closure)
    start = {"initial": {"R": point.value}, "closure": closure}
    assert (point.kind, point.order) == ("absorbing", 2)
    assert jb.invasion(Immune(1.0), network, **start).growth_rate == approx(0, abs=1e-7)
    back = jb.critical_point(Immune(0.1), network, "infection", bracket=(0.5, 2), **start)
    assert back.value == approx(1, rel=1e-6)


@slow
def test_a_hopf_point_has_its_frequency():
    point = jb.critical_point(Cyclic(0.1), QUARTIC, "mutation", bracket=(0.04, 0.3), closure="mf")
    assert (point.kind, point.value) == ("hopf", approx(4 / 18))
    assert point.frequency == approx(4 / 3**0.5 / 2)


@slow
def test_an_order_that_no_share_shows_is_found_all_the_same():
    graph = nx.complete_bipartite_graph(4, 4)
    sides = jb.Groups(graph, by="bipartite")
    with pytest.warns(UserWarning, match="the order differs from group to group"):
        point = jb.critical_point(Glauber(1.0, coupling=-1), sides, "temperature", bracket=(2, 4))
    assert (point.kind, point.value) == ("pitchfork", approx(2 / np.log(2)))


def test_a_search_that_runs_out_of_steps_says_where(monkeypatch):
    monkeypatch.setattr(branches, "_ATTEMPTS_IN_ALL", 10)
    with pytest.warns(UserWarning, match="could not be followed past T = .*limit of 10 steps"):
        jb.continuation(BlumeCapel(1.5, 1.0), QUARTIC, "T", bracket=(0.8, 3))


@pytest.mark.parametrize(
    ("model", "parameter", "options", "message"),
    [
        (SIR(1.0), "initial[S]", {}, "first state takes the rest"),
        (SIR(1.0), "initial[r]", {}, "Did you mean 'R'"),
        (SIS(1.0), "initial[1]", {}, "only with three or more named states"),
        (SIR(1.0), "initial[R]", {"bracket": (0, 2)}, "has room for"),
        (SIR(1.0), "initial[R]", {"initial": {"I": 0.6}}, "has room for"),
        (SIR(1.0), "initial[R]", {"initial": {"S": 0.5, "R": 0.5}}, "Leave it out of initial"),
    ],
)
def test_a_share_that_cannot_vary_is_refused(model, parameter, options, message):
    with pytest.raises(ValueError, match=message):
        jb.critical_point(model, QUARTIC, parameter, **{"bracket": (0, 0.5)} | options)
