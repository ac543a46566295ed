"""The theory by node, against closed forms, master equations and the theory on `Degrees`."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxbin as jb
from jaxbin.models import SEIR, SIR, SIS, Glauber, NoisyVoter, Threshold, Voter
from tests.links.models import Aware, Flu, drawn_network, links_of, table_of, weighted
from tests.links.plain import Plain
from tests.support import (
    QUARTIC,
    approx,
    finite_difference,
    jit,
    model_of,
    quick_if,
    reference,
    run_script,
)

CASES = [c for c in reference("links") if "links" in c and c["closure"] != "exact"]
TS = [0, 1.0, 4.0]
# Most tests share these two, and so their programs.
REGULAR = jb.Links(nx.random_regular_graph(4, 10, seed=0))
GRAPH = weighted(nx.random_regular_graph(4, 10, seed=0).to_directed())
WEIGHTED, MATRIX = jb.Links(GRAPH), nx.to_numpy_array(GRAPH, nodelist=range(10))
LARGEST = np.linalg.eigvals(MATRIX).real.max()
CLOSURES = ["pa", "mf"]
slow = pytest.mark.slow


@pytest.mark.parametrize("case", quick_if(CASES, lambda case: case["links"]["directed"]))
def test_reference(case):
    arguments = (model_of(case), links_of(case), case["ts"])
    result = jb.solve(*arguments, initial=case["initial"], closure=case["closure"])
    for state, shares in (
        case["expected"].get("shares") or {1: case["expected"]["density"]}
    ).items():
        np.testing.assert_allclose(result.shares[state], shares, atol=1e-7)


@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize(
    "model",
    [
        SIS(0.7),
        *(
            pytest.param(m, marks=slow)
            for m in (NoisyVoter(0.1), Voter(), SEIR(1.0, 2.0, waning=0.3))
        ),
    ],
    ids=repr,
)
def test_unit_weights_on_a_regular_graph_give_the_theory_on_degrees(model, closure):
    ours, theirs = (
        jb.solve(model, net, TS, initial=0.2, closure=closure) for net in (REGULAR, QUARTIC)
    )
    np.testing.assert_allclose(ours.density, theirs.density, atol=1e-7)
    np.testing.assert_allclose(ours.active_links, theirs.active_links, atol=1e-7)
    assert ours.state.active_links == approx(ours.active_links[-1])
    assert ours.state.density == approx(ours.density[-1])


def test_a_loose_tolerance_stays_stable_in_the_pairs_of_a_hub():
    star = jb.Links(nx.star_graph(200))
    loose, tight = (jb.solve(SIS(0.5), star, [30], initial=0.5, tolerance=t) for t in (1e-4, None))
    assert loose.active_links[0] == approx(tight.active_links[0], abs=1e-3)


def test_the_default_is_the_pair_approximation():
    assert jb.solve(SIS(0.7), REGULAR, TS, initial=0.2).closure == "pa"


def test_pairs_are_exact_for_sir_on_a_tree_with_layers_directions_groups_and_a_schedule():
    rows = [(0, 1, 2.0, "home"), (1, 0, 0.5, "home"), (0, 1, 0.4, "school"), (2, 1, 1.5, "school")]
    rows += [(1, 3, 1.1, "home"), (3, 1, 0.7, "school")]
    plain = Plain(table_of(rows, "source target weight layer"), 4, True, groups=(0, 1, 2, 3))
    model = Flu(jb.PerGroup([1.0, 2.0, 0.5, 0.7]), jb.Schedule([0.5, 2], [1.0, 0.0, 3.0]))
    result = jb.solve(model, plain.network(), TS, initial=0.25, states=True)
    model = model.replace(home=jb.PerGroup(dict(enumerate(model.home.values))))
    each, active = plain.master(model, TS, [0.75, 0.25, 0])
    np.testing.assert_allclose(result.by_group, each[..., 1], atol=1e-7)
    np.testing.assert_allclose(result.states.by_group, each[..., 1], atol=1e-7)
    np.testing.assert_allclose(result.shares["R"], each[..., 2].mean(1), atol=1e-7)
    assert result.active_links[0] == approx(active[0])


@pytest.mark.parametrize("model", [Aware(jb.Schedule([2], [1.5, 0.5]))], ids=repr)
def test_mean_field_of_a_users_model_on_two_layers(model):
    plain = drawn_network(1, timed=False, signed=False)
    home, school = plain.weights(0)

    def drift(t, p):
        unaware, aware, ill = p.reshape(3, -1)
        exposure, news = (1.5 if t < 2 else 0.5) * ill @ home, 0.8 * (aware + ill) @ school
        to_aware, to_ill = (
            news * unaware - exposure * aware / 4,
            exposure * (unaware + aware / 4) - ill,
        )
        return np.hstack([-to_aware - to_ill, to_aware, to_ill])

    path = solve_ivp(drift, (0, 4), np.repeat([0.8, 0, 0.2], 4), t_eval=TS, rtol=1e-10, atol=1e-12)
    result = jb.solve(model, plain.network(), TS, initial={"I": 0.2}, closure="mf")
    np.testing.assert_allclose(result.shares["A"], path.y[4:8].mean(0), atol=1e-6)


@pytest.mark.parametrize("closure", CLOSURES)
def test_a_state_continues_node_by_node(closure):
    whole = jb.solve(SIS(0.7), WEIGHTED, TS, initial=0.2, closure=closure)
    first = jb.solve(SIS(0.7), WEIGHTED, [1], initial=0.2, closure=closure)
    rest = jb.solve(SIS(0.7), WEIGHTED, [0, 3], initial=first.state, closure=closure)
    np.testing.assert_allclose(rest.density, whole.density[1:], atol=1e-7)
    other = jb.solve(
        SIS(0.7), WEIGHTED, [0], initial=first.state, closure={"pa": "mf", "mf": "pa"}[closure]
    )
    np.testing.assert_allclose(other.state.values[:, :10], first.state.values[:, :10], atol=1e-12)
    for network in (REGULAR, QUARTIC):
        with pytest.raises(ValueError, match="initial is a state on Links"):
            jb.solve(SIS(0.7), network, TS, initial=first.state, closure=closure)
    with pytest.raises(ValueError, match="by node"):
        first.state.by_degree()


@pytest.mark.parametrize("closure", ["pa", pytest.param("mf", marks=slow)])
def test_steady_state_is_where_solve_ends(closure):
    found = jb.steady_state(SIS(0.8), WEIGHTED, initial=0.2, closure=closure)
    late = jb.solve(SIS(0.8), WEIGHTED, [200], initial=0.2, closure=closure)
    assert 0.1 < found.density == approx(late.density[0], abs=1e-7)
    assert jb.steady_state(SIS(0.05), WEIGHTED, initial=0.2, closure=closure).density == 0


def test_the_mean_field_threshold_is_one_over_the_largest_eigenvalue():
    def growth(infection):
        return jb.invasion(SIS(infection), WEIGHTED, closure="mf").growth_rate

    assert jax.value_and_grad(growth)(0.5) == approx((0.5 * LARGEST - 1, LARGEST), rel=1e-7)

    def threshold(recovery):
        model, options = SIS(1.0, recovery), {"bracket": (0.05, 2), "closure": "mf"}
        return jb.critical_point(model, WEIGHTED, "infection", **options).value

    assert threshold(1.0) == approx(1 / LARGEST, rel=1e-7)


@slow
@pytest.mark.parametrize("closure", CLOSURES)
def test_critical_points_and_their_gradients(closure):
    def point(recovery, network=WEIGHTED, **options):
        options |= {"bracket": (0.05, 2), "closure": closure}
        return jb.critical_point(SIS(1.0, recovery), network, "infection", **options)

    value, slope = jax.value_and_grad(lambda recovery: point(recovery).value)(1.3)
    assert slope == approx(value / 1.3, rel=1e-6)
    assert jit(lambda x: point(x, kind="absorbing").value)(1.3) == approx(value, rel=1e-6)
    assert abs(jb.invasion(SIS(value, 1.3), WEIGHTED, closure=closure).growth_rate) < 1e-6
    ours, theirs = point(1.0, REGULAR), point(1.0, QUARTIC)
    for name in ("value", "linear", "nonlinear", "noise_strength"):
        assert getattr(ours, name) == approx(getattr(theirs, name), rel=1e-5)


@slow
def test_spins_order_at_the_largest_eigenvalue():
    point = jb.critical_point(Glauber(1.0), WEIGHTED, "temperature", bracket=(1, 20), closure="mf")
    assert (point.kind, point.value) == ("pitchfork", approx(LARGEST, rel=1e-7))


@slow
def test_the_reproduction_number_of_pairs_does_not_backtrack():
    arcs = list(GRAPH.edges(data="weight"))
    chances = [[(j == m and i != n) * w / (w + 2) for m, n, w in arcs] for i, j, _ in arcs]
    number = np.linalg.eigvals(chances).real.max()
    assert jb.invasion(SIR(0.5), WEIGHTED).reproduction_number == approx(number, rel=1e-6)
    immune = jb.invasion(SIR(0.5), WEIGHTED, initial={"R": 0.25})
    assert immune.reproduction_number == approx(0.75 * number, rel=1e-6)
    point = jb.critical_point(SIR(0.5), WEIGHTED, "infection", bracket=(0.1, 5))
    assert jb.invasion(SIR(point.value), WEIGHTED).reproduction_number == approx(1, rel=1e-6)


@slow
@pytest.mark.parametrize("closure", CLOSURES)
def test_final_sizes_with_gradients(closure):
    def size(infection, network):
        return jb.steady_state(SIR(infection), network, initial=0.05, closure=closure).shares["R"]

    ours, theirs = (jax.value_and_grad(size)(0.7, network) for network in (REGULAR, QUARTIC))
    assert ours == approx(theirs, rel=1e-5)


@pytest.mark.parametrize("closure", ["pa", pytest.param("mf", marks=slow)])
def test_gradients_in_every_nodes_rate_and_the_start(closure):
    network = jb.Groups(WEIGHTED, by="node")

    def infected(x):
        model = SIS(0.7, jb.PerGroup(x[1:]))
        return jb.solve(model, network, TS, initial=x[0], closure=closure, tolerance=1e-10).density[
            -1
        ]

    x = np.append(0.2, np.linspace(0.5, 1.5, 10))
    np.testing.assert_allclose(jax.grad(infected)(x), finite_difference(infected, x), atol=1e-6)


@slow
@pytest.mark.parametrize("closure", CLOSURES)
def test_jit_vmap_and_the_steady_gradient(closure):
    def level(infection):
        return jb.steady_state(SIS(infection), WEIGHTED, initial=0.2, closure=closure).density

    found = jit(jax.vmap(jax.grad(level)))(jnp.array([0.8, 1.5]))
    np.testing.assert_allclose(found, [finite_difference(level, x) for x in (0.8, 1.5)], rtol=1e-5)


@slow
@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize("model", [SIS(0.7), SIR(0.9)], ids=repr)
def test_the_implicit_solver_agrees(model, closure):
    options = {"initial": 0.01, "closure": closure}
    plain, stiff = (
        jb.solve(model, WEIGHTED, TS, solver=s, **options) for s in ("explicit", "implicit")
    )
    np.testing.assert_allclose(stiff.density, plain.density, atol=1e-6)
    late = jb.solve(model, WEIGHTED, [1e7], **options).shares
    assert jax.tree.map(lambda x: x[0], late) == approx(
        jb.steady_state(model, WEIGHTED, **options).shares, abs=1e-6
    )


@slow
def test_voters_with_zealots_and_consensus():
    class Zealots(jb.MultiStateModel):
        states = ("no", "yes", "zealot")

        def rates(self, k, q):
            yes = jb.models.share(q["yes"], k)
            return {("no", "yes"): 0.1 + yes, ("yes", "no"): 1 - yes}

    start = {"initial": {"yes": 0.3, "zealot": 0.2}}
    found = jb.steady_state(Zealots(), WEIGHTED, **start)
    assert found.density == approx(
        jb.solve(Zealots(), WEIGHTED, [300], **start).density[0], abs=1e-6
    )
    assert jb.solve(Voter(), WEIGHTED, [50], initial=1.0).density[0] == approx(1, abs=1e-14)


@pytest.mark.parametrize("model", [Glauber(2.0), Threshold(fraction=0.4)], ids=repr)
def test_pairs_refuse_rates_that_are_not_linear(model):
    with pytest.raises(ValueError, match=r"not linear in q.*closure='mf'.*simulate"):
        jb.solve(model, WEIGHTED, TS, initial=0.3, throw=False)


def test_a_threshold_that_is_a_function_gets_the_real_k():
    half, fraction = (Threshold(count=lambda k: k / 2), Threshold(fraction=0.5))
    k, q = np.array([2.9, 2.9]), np.array([1.2, 1.5])
    np.testing.assert_array_equal(half.rates(k, q)[0], fraction.rates(k, q)[0])
    with pytest.raises(TypeError, match=r"Threshold's count .* jnp.where"):
        jb.simulate(Threshold(count=lambda k: 1 if k < 3 else 2), WEIGHTED, TS, initial=0.3, seed=0)


@slow
def test_it_lowers_for_cuda_and_works_in_32_bits():
    script = """
import jax, networkx as nx, jaxbin as jb
links = jb.Links(nx.karate_club_graph())
for closure in ("pa", "mf"):
    def levels(x):
        model, options = jb.models.SIS(x), dict(initial=0.1, closure=closure, throw=False)
        late = jb.solve(model, links, [50.0], **options).density[0]
        return late, jb.steady_state(model, links, **options).density
    lowered = jax.jit(levels).trace(0.2).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
    print(*levels(0.2))
print(jb.simulate(jb.models.Glauber(9.0), links, [1], initial=0.5, runs=99, seed=0).density.mean())
"""
    *levels, spins = map(float, run_script(script, JAX_ENABLE_X64="0").split())
    links = jb.Links(nx.karate_club_graph())
    expected = [jb.steady_state(SIS(0.2), links, initial=0.1, closure=c).density for c in CLOSURES]
    np.testing.assert_allclose(levels, np.repeat(expected, 2), atol=2e-4)
    assert spins == approx(0.5, abs=0.05)


def test_a_term_that_is_off_only_for_now_is_refused_under_transformations():
    class Synergy(jb.Model):
        strength: float

        def rates(self, k, q):
            return q + self.strength * q**2, 1.0

    def density(strength):
        return jb.solve(Synergy(strength), WEIGHTED, TS, initial=0.3).density[-1]

    assert density(0.0) == approx(jb.solve(SIS(1.0), WEIGHTED, TS, initial=0.3).density[-1])
    for transformed in (jax.grad(density), jax.jit(density)):
        with pytest.raises(ValueError, match="not linear in q"):
            transformed(0.0)


@pytest.mark.parametrize("closure", CLOSURES)
def test_a_negative_rate_names_the_node(closure):
    graph = GRAPH.copy()
    graph.edges[next(iter(graph.edges))]["weight"] = -0.01
    with pytest.raises(ValueError, match=r"SIS's rate of 0 → 1 is -[\d.e-]+ at the node \d"):
        jb.solve(SIS(1.0), jb.Links(graph), TS, initial=0.3, closure=closure)
