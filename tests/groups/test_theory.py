import jax
import jax.export
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbin as jb
from jaxbin.closures.posing import make_problem
from jaxbin.core.support import Call
from jaxbin.models import SEIR, SIR, SIS, Glauber, Rumour
from jaxbin.numerics import linearised
from jaxbin.numerics.gmres import gmres
from tests.groups.support import CLUBS, KARATE, TS
from tests.support import CUBIC, assert_matches, finite_difference, jit, quick_if, reference

CASES = [case for case in reference("general") if case["network"][0] == "groups"]
PETERSEN = jb.Groups(nx.petersen_graph(), by="node")
# A component that an epidemic can hold, and others in which it dies out.
PARTS = [nx.complete_bipartite_graph(3, 3), nx.path_graph(2), nx.path_graph(4), nx.empty_graph(1)]
SCATTERED = jb.Groups(nx.disjoint_union_all(PARTS), by="node")


def decoded(value):
    if not isinstance(value, dict):
        return value
    if "per_group" in value:
        return jb.PerGroup(value["per_group"])
    return {key: decoded(item) for key, item in value.items()}


@pytest.mark.parametrize(
    "case",
    quick_if(CASES, lambda case: case["task"] == "solve"),
    ids=lambda c: f"{c['task']}-{c['model']}-{c['network'][2]}",
)
def test_reference(case):
    model = getattr(jb.models, case["model"])(**decoded(case["params"]))
    arguments = (model, jb.Groups(KARATE, case["network"][2]), *filter(None, [case.get("ts")]))
    analysis = jb.solve if case["task"] == "solve" else jb.fluctuations
    result = analysis(*arguments, initial=decoded(case["initial"]))
    expected = dict(case["expected"])
    for state, share in expected.pop("shares", {}).items():
        np.testing.assert_allclose(result.shares[state], share, rtol=0, atol=1e-6)
    assert_matches(result, expected, 1e-6)
    np.testing.assert_allclose(result.by_group @ arguments[1].sizes / 34, result.density, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "closure", "solver"),
    [
        (SIS(0.9, spontaneous=0.01), "ame", "implicit"),
        (SEIR(1.5, 2.0, waning=0.2), "ame", "auto"),
        (Rumour(1.0, 0.5), "full", "auto"),
    ],
    ids=repr,
)
def test_a_regular_graph_by_node_equals_its_degrees(model, closure, solver):
    options = {"initial": 0.1, "closure": closure, "corrections": False, "exact_count": True}
    ours = jb.fluctuations(model, PETERSEN, TS, solver=solver, **options)
    theirs = jb.fluctuations(model, CUBIC, TS, **options)
    assert_matches(ours, theirs.quantities(), 2e-6)
    np.testing.assert_allclose(ours.by_group, np.tile(theirs.density, (10, 1)).T, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "parameter", "bracket"),
    [(SIS(1.0), "infection", (0.3, 0.8)), (Glauber(1.0), "temperature", (1.6, 2.2))],
    ids=repr,
)
def test_so_do_its_critical_points(model, parameter, bracket):
    halves = jb.Groups(nx.petersen_graph(), by=[range(5), range(5, 10)])
    ours, theirs = (
        jb.critical_point(model, n, parameter, bracket=bracket) for n in (halves, CUBIC)
    )
    assert ours.kind == theirs.kind
    assert_matches(ours, theirs.quantities(), 1e-5)
    np.testing.assert_allclose(abs(ours.eigenvector.by_group), 1, atol=1e-6)


@pytest.mark.slow
def test_and_its_corrections():
    one = jb.Groups(nx.petersen_graph(), by="degree")
    ours, theirs = (jb.fluctuations(SIS(0.9), network, initial=0.5) for network in (one, CUBIC))
    assert_matches(ours, theirs.quantities(), 1e-7)
    assert ours.density_correction < 0


@pytest.mark.slow
def test_components_that_die_out_leave_the_others_alone():
    ours = jb.fluctuations(SIS(0.7), SCATTERED, initial=0.3, corrections=False)
    theirs = jb.fluctuations(SIS(0.7), CUBIC, initial=0.3)
    np.testing.assert_allclose(ours.by_group, [theirs.density] * 6 + [0] * 7, atol=1e-10)
    assert ours.susceptibility == pytest.approx(float(theirs.susceptibility) * 6 / 13, abs=1e-8)
    # Nor does rounding seed a component that has no seeds.
    elsewhere = jb.PerGroup([0.0] * 6 + [0.3] * 7)
    assert jb.steady_state(SIS(0.7), SCATTERED, initial=elsewhere).density == 0


@pytest.mark.slow
@pytest.mark.parametrize("dense", [0, 10**6], ids=["gmres", "dense"])
def test_linear_solves(dense, monkeypatch):
    monkeypatch.setattr(linearised, "_MOST_DENSE_AVERAGES", dense)
    system = make_problem(Call.SOLVE, SIS(jb.PerGroup([0.9, 0.5])), CLUBS, "ame").system()

    @jit
    def check(share):
        operator = system.linearise(system.space.seeded(jnp.array([1 - share, share])))
        solver, r = operator.solver(differentiable=False), system.space.generic_vector()
        pull = jax.linear_transpose(operator.apply, r)
        images = operator.apply(solver.solve(r)), pull(solver.solve_transposed(r))[0]
        return jnp.abs(system.space.mask * jnp.stack(images) - r).max(), solver.sign()

    # A rare infection spreads, so one direction is unstable there.
    for share, sign in ((0.6, 1), (1e-3, -1)):
        error, found = check(share)
        assert error < 1e-7
        assert found == sign


_gmres = jit(lambda matrix, b: gmres(lambda v: matrix @ v, b))


@given(st.integers(0, 2**31), st.sampled_from([1e-80, 1.0, 1e80]))
def test_gmres_solves_and_finds_the_sign(seed, scale):
    rng = np.random.default_rng(seed)
    matrix = np.eye(60) + rng.normal(size=(60, 60)) / 30
    matrix += rng.normal(size=(60, 3)) @ rng.normal(size=(3, 60)) / 4
    b = scale * rng.normal(size=60)
    x, sign = _gmres(matrix, b)
    np.testing.assert_allclose(matrix @ x, b, atol=1e-9 * scale)
    assert sign == np.linalg.slogdet(matrix).sign


def test_gmres_gives_no_plausible_number_where_there_is_no_solution():
    x = _gmres(np.diag(np.arange(60.0) > 0) * 1.0, np.ones(60))[0]
    assert not np.abs(x).max() < 1e12


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_gradients_reach_each_group(solver):
    def density(x):
        model = SIS(0.4, recovery=jb.PerGroup({"Officer": x[0], "Mr. Hi": x[1]}))
        options = {"initial": jb.PerGroup(x[2:]), "solver": solver, "tolerance": 1e-10}
        return jb.solve(model, CLUBS, TS, **options).by_group[2, 1]

    x = jnp.array([1.2, 0.7, 0.1, 0.02])
    np.testing.assert_allclose(jax.grad(density)(x), finite_difference(density, x), atol=1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_steady_state_is_a_model_with_a_slope_for_each_node():
    def density(model):
        return jb.steady_state(model, SCATTERED, initial=0.3).density

    slopes = jax.grad(density)(SIS(0.7, recovery=jb.PerGroup(np.ones(13)))).recovery.values
    whole = finite_difference(lambda r: jb.steady_state(SIS(0.7, r), CUBIC, initial=0.3).density, 1)
    np.testing.assert_allclose(slopes, [whole / 13] * 6 + [0] * 7, atol=1e-8)


def test_a_state_continues_and_can_be_read():
    model = SIR(jb.PerGroup([0.6, 0.2]))
    whole = jb.solve(model, CLUBS, TS, initial=0.1)
    first = jb.solve(model, CLUBS, TS[:3], initial=0.1)
    second = jb.solve(model, jb.Groups(KARATE, "club"), [6.0], initial=first.state)
    np.testing.assert_allclose(second.by_group[0], whole.by_group[-1], atol=1e-7)
    state = first.state
    np.testing.assert_allclose(state.by_group, first.by_group[-1], atol=1e-12)
    assert state.active_links == pytest.approx(float(first.active_links[-1]))
    assert state.shares["R"] == pytest.approx(float(first.shares["R"][-1]))
    degrees = jb.Degrees.from_graph(KARATE)
    np.testing.assert_allclose(sum(map(state.by_degree, "SIR")), degrees.probabilities)
    assert state.compartments("R", 4).sum() == pytest.approx(float(state.by_degree("R")[3]))
    for network, initial in (
        (KARATE, state),
        (CLUBS, jb.solve(model.replace(infection=1), CUBIC, TS, initial=0.1).state),
    ):
        with pytest.raises(ValueError, match="other groups"):
            jb.solve(SIR(0.5), network, TS, initial=initial)


@pytest.mark.slow
@pytest.mark.parametrize("exact_count", [False, True])
def test_the_seeding_has_the_variances_of_independent_nodes(exact_count):
    """Here every node of a class has neighbours of the same classes, so they are exact."""
    graph = nx.bipartite.configuration_model([2] * 900, [3] * 600, nx.Graph, seed=3)
    graph = nx.k_core(graph, 2)
    sides = jb.Groups(graph, by="bipartite")
    options = {"initial": jb.PerGroup([0.1, 0.4]), "exact_count": exact_count}
    theory = jb.fluctuations(SIS(1.0), sides, [0.0], corrections=False, **options)
    runs = jb.simulate(SIS(1.0), sides, [0.0], runs=20_000, seed=0, **options)
    for name, variance in (
        ("density", "susceptibility"),
        ("active_links", "active_links_variance"),
    ):
        found = getattr(runs, name)[:, 0]
        assert getattr(theory, name)[0] == pytest.approx(found.mean(), abs=1e-3)
        assert getattr(theory, variance)[0] == pytest.approx(runs.size * found.var(), 0.04, 1e-9)


@pytest.mark.slow
def test_langevin_has_the_variances_of_the_theory():
    model, options = SIR(jb.PerGroup([0.6, 0.2])), {"initial": jb.PerGroup([0.2, 0.05])}
    theory = jb.fluctuations(model, CLUBS, TS[:3], **options)
    paths = jb.langevin(model, CLUBS, TS[:3], size=1e7, runs=400, dt=0.01, seed=0, **options)
    np.testing.assert_allclose(paths.by_group, theory.by_group, atol=3e-3)
    np.testing.assert_allclose(
        1e7 * paths.density.var(0), theory.susceptibility, 4 * (2 / 400) ** 0.5
    )


def test_the_theory_lowers_for_cuda():
    def density(infection):
        model = SIS(jb.PerGroup(infection))
        return jb.solve(model, CLUBS, TS, initial=0.1, solver="implicit", throw=False).density

    exported = jax.export.export(jax.jit(density), platforms=["cuda"])(jnp.ones(2))
    assert exported.platforms == ("cuda",)


def test_a_plain_share_is_counted_in_the_network_and_a_per_group_in_each_group():
    # Nothing moves, so the mixed links of the start are all that varies.
    graph = nx.disjoint_union(
        nx.random_regular_graph(2, 1500, 0), nx.random_regular_graph(4, 1500, 0)
    )
    model, towns = jb.models.SIR(0.0, 0.0), jb.Groups(graph, by="degree")
    options = {"initial": {"I": 0.2, "R": jb.PerGroup({2: 0.6, 4: 0.1})}, "exact_count": True}
    theory = jb.fluctuations(model, towns, [0], **options)
    runs = jb.simulate(model, towns, [0], runs=20_000, seed=0, **options)
    assert theory.susceptibility[0] == pytest.approx(0, abs=1e-12)
    variance = len(graph) * runs.active_links.var()
    assert theory.active_links_variance[0] == pytest.approx(variance, rel=4 * (2 / 20_000) ** 0.5)
