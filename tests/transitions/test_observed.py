"""An order parameter of one's own."""

import pickle

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbin as jb
from jaxbin.cli.arguments import model_of
from jaxbin.models import SIR, Potts
from tests.states.support import NET, SIRS, TS, NamedSIS, master_equation
from tests.support import QUARTIC, approx
from tests.transitions.models import SPIN, BlumeCapel, Competing, Vaccinated

WEIGHTS = {"I": 2.0, "R": -0.5}
GRAPH = nx.random_regular_graph(3, 40, seed=0)
GROUPS = jb.Groups(GRAPH, by={node: node % 2 for node in GRAPH})


def weighed(read):
    return sum(weight * np.asarray(read(state)) for state, weight in WEIGHTS.items())


def test_the_density_is_the_weighted_sum_of_the_shares():
    plain = jb.solve(SIRS, NET, TS, initial=0.1)
    own = jb.solve(SIRS.replace(observed=WEIGHTS), NET, TS, initial=0.1)
    np.testing.assert_allclose(own.density, weighed(plain.shares.get), atol=1e-14)
    np.testing.assert_allclose(own.state.by_degree(), weighed(plain.state.by_degree), atol=1e-14)
    assert own.state.density == approx(own.density[-1])
    assert all((own.shares[state] == plain.shares[state]).all() for state in SIRS.states)
    summed = jb.solve(SIRS.replace(observed=["I", "R"]), NET, TS, initial=0.1)
    np.testing.assert_allclose(summed.density, 1 - plain.shares["S"], atol=1e-12)


def test_two_named_states_keep_their_shares():
    result = jb.solve(NamedSIS(0.7, observed={"S": -1, "I": 1}), QUARTIC, TS, initial=0.1)
    np.testing.assert_allclose(result.density, 2 * result.shares["I"] - 1, atol=1e-12)
    np.testing.assert_allclose(result.shares["S"], 1 - result.shares["I"], atol=1e-12)


def test_simulated_groups_are_weighted_too():
    def runs(observed):
        return jb.simulate(SIRS.replace(observed=observed), GROUPS, TS, initial=0.3, runs=5, seed=0)

    own = runs(WEIGHTS)
    np.testing.assert_allclose(own.by_group, weighed(lambda s: runs(s).by_group), atol=1e-14)
    np.testing.assert_allclose(own.density, weighed(lambda s: runs(s).density), atol=1e-14)
    assert jb.plot.network(own).figure.axes[-1].get_ylabel().startswith("mean weight")


@pytest.mark.slow
def test_groups_in_theory_are_weighted_too():
    def mean(observed):
        return jb.solve(SIRS.replace(observed=observed), GROUPS, TS, initial=0.3)

    own = mean(WEIGHTS)
    np.testing.assert_allclose(own.by_group, weighed(lambda s: mean(s).by_group), atol=1e-12)
    np.testing.assert_allclose(own.state.by_group, own.by_group[-1], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ts", [None, TS])
def test_the_variance_of_a_sum_is_that_of_the_rest(ts):
    def variance(observed):
        return jb.fluctuations(SIRS.replace(observed=observed), NET, ts, initial=0.1).susceptibility

    np.testing.assert_allclose(variance(("I", "R")), variance("S"), rtol=1e-6)
    np.testing.assert_allclose(variance({"S": -3}), 9 * variance("S"), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("as_observations", [False, True])
def test_a_fit_follows_the_weights_of_its_model(as_observations):
    model, ts = SIRS.replace(observed={"I": 1, "S": -1}), np.linspace(0.2, 4, 8)
    data = jb.solve(SIRS, NET, ts, initial=0.1)
    if as_observations:
        data = jb.Observations(ts, data.shares["I"] - data.shares["S"], error=0.01)
    fit = jb.fit(model.replace(infection=1.0), NET, data, free="infection", initial=0.1)
    assert fit.values["infection"] == approx(SIRS.infection, rel=1e-4)


def test_a_fit_refuses_what_its_model_cannot_observe():
    with pytest.raises(ValueError, match=r"density must be a share in \[0, 1\], but it holds -0.9"):
        jb.fit(SIRS, NET, jb.Observations([1, 2], [-0.9, 0.1]), free="infection", initial=0.1)


def test_the_moments_of_a_signed_order_parameter_are_those_of_the_master_equation():
    model, graph = BlumeCapel(1.5, 0.5, observed=SPIN), nx.complete_graph(4)
    generator, shares, _ = master_equation(model, graph)
    law = np.abs(np.linalg.svd(generator.T)[2][-1])
    law, m = law / law.sum(), np.abs(shares["+"] - shares["-"])
    found = jb.measure(model, graph, seed=0, effort=0.1)
    assert abs(found.magnetization - law @ m) < 4 * found.magnetization_error < 0.02
    binder = 1 - law @ m**4 / (3 * (law @ m**2) ** 2)
    assert abs(found.binder - binder) < 4 * found.binder_error < 0.02
    assert abs(found.density) < 4 * found.density_error


@pytest.mark.parametrize("model", [BlumeCapel(1.2, 3.0), SIRS], ids=["spins", "epidemic"])
def test_without_one_there_is_no_magnetization(model):
    found = jb.measure(model, nx.complete_graph(5), seed=0, effort=0.02)
    assert "binder" not in repr(found) + str(found.quantities())
    for name in ("magnetization", "magnetic_susceptibility", "binder", "binder_error"):
        with pytest.warns(UserWarning, match=f"{name} means nothing.*observed="):
            assert np.isnan(getattr(found, name))


class Cycle(jb.MultiStateModel):
    """Its states are alike under rotation, but not under exchange."""

    states = ("a", "b", "c")

    def rates(self, k, q):
        return {move: 0.3 + q[move[1]] for move in [("a", "b"), ("b", "c"), ("c", "a")]}


def test_the_formula_of_potts_needs_every_permutation():
    options = {"network": nx.complete_graph(4), "seed": 0, "effort": 0.02}
    assert 0.3 < jb.measure(Potts(3, 2.0), **options).magnetization < 1
    assert "magnetization" not in jb.measure(Cycle(), **options).quantities()


@pytest.mark.parametrize(
    ("model", "initial", "alive"),
    [(Vaccinated(0.8), 0.5, "I"), (Competing(0.1, 0.7), {"B": 0.5}, "B")],
    ids=["vaccinated", "the other strain"],
)
def test_measure_is_quasi_stationary_whatever_the_rest_do(model, initial, alive):
    graph = nx.complete_graph(5)
    generator, shares, _ = master_equation(model, graph)
    kept = (shares[alive] > 0) & (shares.get("A", 0) == 0)
    values, vectors = np.linalg.eig(generator[np.ix_(kept, kept)].T)
    law = np.abs(vectors[:, values.real.argmax()])
    found = jb.measure(model, graph, initial=initial, seed=0, effort=0.1)
    expected = law @ shares[alive][kept] / law.sum()
    assert abs(found.shares[alive] - expected) < 4 * found.shares_error[alive] < 0.01


@pytest.mark.parametrize(
    ("observed", "error", "message"),
    [
        ({"I": 1, "r": 1}, ValueError, "Unknown observed state of SIR 'r'. Did you mean 'R'"),
        (("I", "I"), ValueError, "names a state twice"),
        ((), ValueError, "must count some state"),
        ({"I": 0}, ValueError, "must count some state"),
        ({"I": np.nan}, ValueError, r"observed\['I'\] must be finite"),
        ({"I": "one"}, TypeError, r"observed\['I'\] must be a real number"),
        (1, ValueError, "Unknown observed state"),
    ],
)
def test_a_wrong_observed_is_refused_by_name(observed, error, message):
    with pytest.raises(error, match=message):
        SIR(1.0, observed=observed)
    with pytest.raises(error, match=message):
        SIRS.replace(observed=observed)


def test_weights_are_a_fixed_part_of_the_model():
    given = dict(WEIGHTS)
    model = SIR(1.0, observed=given)
    given["I"] = 7
    assert model.observed == WEIGHTS == pickle.loads(pickle.dumps(model)).observed
    assert hash(jax.tree.structure(model)) == hash(jax.tree.structure(model.replace(infection=2)))
    assert "observed={'I': 2, 'R': -0.5}" in repr(model)
    with pytest.raises(TypeError, match="weights in observed are fixed"):
        jax.grad(lambda weight: SIR(1.0, observed={"I": weight}).infection)(1.0)


def test_a_class_may_set_what_it_observes():
    class Ill(SIR):
        observed = ("I", "R")

    start = {"I": 0.1, "R": 0.2}
    runs = jb.simulate(Ill(1.0), GRAPH, [0], initial=start, exact_count=True, seed=0)
    assert runs.density.item() == approx(0.3)


@pytest.mark.parametrize(
    ("text", "observed"), [("R", "R"), ("I,R", ("I", "R")), ("I=2,R=-0.5", WEIGHTS)]
)
def test_the_command_takes_each_form(text, observed):
    assert model_of("SIR", ["infection=1", f"observed={text}"]).observed == observed
