import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import jaxbin as jb
from jaxbin.analysis.equations import matrix_of
from jaxbin.closures.posing import make_problem
from jaxbin.closures.seeding import Counted
from jaxbin.core.support import Call
from jaxbin.models import SEIR, SIR, SIS, Glauber, Potts, Rumour
from jaxbin.models._cells import cell_count, destinations, list_cells
from tests.states.support import NET, SIRS, TS, Branching, NamedSIS, configurations
from tests.support import (
    CUBIC,
    GAPPY,
    assert_matches,
    finite_difference,
    jit,
    model_of,
    name_of,
    network_of,
    quick_if,
    reference,
    run_script,
)

CASES = [
    case
    for case in reference("general")
    if case["network"][0] == "table" and dict not in map(type, case["params"].values())
]


@pytest.mark.parametrize(
    "case",
    quick_if(CASES, lambda case: case["task"] != "transient"),
    ids=lambda case: f"{case['task']}-{name_of(case)}",
)
def test_reference(case):
    analysis = {"solve": jb.solve, "steady": jb.steady_state}.get(case["task"], jb.fluctuations)
    arguments = (model_of(case), network_of(case), *([case["ts"]] if "ts" in case else []))
    result = analysis(*arguments, initial=case["initial"], closure=case["closure"])
    expected = dict(case["expected"])
    for state, share in expected.pop("shares", {}).items():
        np.testing.assert_allclose(result.shares[state], share, rtol=0, atol=1e-6)
    assert_matches(result, expected, 1e-6)
    assert list(result.shares) == list(result.state.shares) == list(arguments[0].states)


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["ame", "full", "pa", "hmf", "mf"])
def test_two_named_states_equal_their_two_state_models(closure):
    for named, start, plain, density in (
        (NamedSIS(0.8), 0.2, SIS(0.8, spontaneous=0.01), 0.2),
        (Potts(2, 0.9, 1.2, observed="1"), {"1": 0.3}, Glauber(0.9, 0.6), 0.3),
    ):
        ours = jb.fluctuations(named, GAPPY, TS, initial=start, closure=closure)
        theirs = jb.fluctuations(plain, GAPPY, TS, initial=density, closure=closure)
        assert_matches(ours, theirs.quantities(), 1e-8)
        np.testing.assert_allclose(ours.shares[named.states[0]], theirs.shares[0], atol=1e-8)


def generating(x, order=0):
    return np.polynomial.Polynomial(np.bincount(NET.degrees, NET.probabilities)).deriv(order)(x)


def edge_based(theta, infection, seeds):
    """dθ/dt of Miller and Volz, with recovery 1."""
    safe = (1 - seeds) * generating(theta, 1) / generating(1, 1)
    return infection * (safe - theta) + 1 - theta


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_sir_is_the_edge_based_model(solver):
    path = integrate.solve_ivp(
        lambda _, theta: edge_based(theta, 1.2, 0.03),
        TS[[0, -1]],
        [1.0],
        t_eval=TS,
        rtol=1e-12,
        atol=1e-14,
    )
    found = jb.solve(SIR(1.2), NET, TS, initial=0.03, solver=solver)
    np.testing.assert_allclose(found.shares["S"], 0.97 * generating(path.y[0]), atol=1e-7)


@pytest.mark.parametrize("infection", [0.2, 1.0, 5.0])
@pytest.mark.parametrize("seeds", [0.05, 1e-7])
def test_the_steady_state_of_sir_is_its_final_size(infection, seeds):
    theta = optimize.brentq(edge_based, 0, 1, (infection, seeds), xtol=1e-16)
    final = jb.steady_state(SIR(infection), NET, initial=seeds).shares["R"]
    np.testing.assert_allclose(final, 1 - (1 - seeds) * generating(theta), rtol=1e-6)


def test_an_epidemic_too_long_for_explicit_steps_is_finished_by_implicit_ones():
    model = SIR(100.0, recovery=0.1)
    assert jb.solve(model, NET, [100.0], initial=0.05, max_steps=4096, throw=False).status != 0
    theta = optimize.brentq(edge_based, 0, 1, (1000.0, 0.05), xtol=1e-16)
    final = jb.steady_state(model, NET, initial=0.05).shares["S"]
    np.testing.assert_allclose(final, 0.95 * generating(theta), rtol=1e-5)


def test_a_seed_is_followed_among_the_immune_and_none_is_invented():
    start = {"R": 0.3, "I": 1e-12}
    late = jb.solve(SIR(5.0), NET, [300.0], initial=start).shares["R"]
    assert late > 0.8
    np.testing.assert_allclose(jb.steady_state(SIR(5.0), NET, initial=start).shares["R"], late)
    assert jb.solve(SIRS, NET, [1000.0], initial={"R": 0.3}).density == 0


def test_a_second_wave_comes_on_time_from_a_deep_trough():
    model, ts = SIR(1.5, waning=0.004), [200.0, 400.0]
    exact = jb.solve(model, NET, ts, initial=0.05, tolerance=1e-12).density
    assert exact[0] < 1e-50 < 1e-10 < exact[1]
    np.testing.assert_allclose(jb.solve(model, NET, ts, initial=0.05).density, exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("temperature", [0.55, 0.7])
def test_potts_settles_at_the_bethe_value(temperature):
    weight, odds = np.exp(1 / temperature), 100.0
    for _ in range(2000):
        field = (weight * odds + 2) / (odds + weight + 1)
        odds = field**2
    found = jb.steady_state(Potts(3, temperature), CUBIC, initial={"1": 0.05, "2": 0.05})
    np.testing.assert_allclose(found.density, field**3 / (field**3 + 2), rtol=1e-9)


@pytest.mark.slow
def test_the_smaller_closures_are_the_textbook_equations():
    k, weights = NET.degrees, np.asarray(NET.probabilities)
    model, start = SEIR(1.5, 0.7, waning=0.3), np.array([0.87, 0.02, 0.01, 0.1])
    moves = np.roll(np.eye(4), 1, 0) - np.eye(4)

    def by_degree(y, pressure):
        y = y.reshape(4, -1)
        return (
            moves @ np.stack([1.5 * pressure(y[2]) * y[0], 0.7 * y[1], y[2], 0.3 * y[3]])
        ).ravel()

    def pairs(y):
        """On 3-regular graphs: the chances of the states of a link's two ends."""
        y = y.reshape(4, 4)
        pressure = 1.5 * (2 * y[0, 2] / y[0].sum() + (np.arange(4) == 2))
        change = moves @ np.stack([pressure * y[0], 0.7 * y[1], y[2], 0.3 * y[3]])
        return (change + change.T).ravel()

    for closure, network, drift, y in (
        ("mf", NET, lambda y: by_degree(y, lambda i: k @ weights * i), start),
        (
            "hmf",
            NET,
            lambda y: by_degree(y, lambda i: k * (k @ i) / (k @ weights)),
            np.outer(start, weights),
        ),
        ("pa", CUBIC, pairs, np.outer(start, start)),
    ):
        path = integrate.odeint(lambda y, _, f=drift: f(y), y.ravel(), TS, rtol=1e-11, atol=1e-12)
        initial = dict(zip("SEIR", start, strict=True))
        found = jb.solve(model, network, TS, initial=initial, closure=closure).shares
        expected = path.reshape(len(TS), 4, -1).sum(2).T
        np.testing.assert_allclose(list(found.values()), expected, atol=1e-7, err_msg=closure)


@pytest.mark.parametrize(
    ("model", "closure"), [(SIRS, "ame"), (SIRS, "full"), (Branching(), "ame")]
)
def test_the_covariance_of_the_seeding_is_exact_without_short_loops(model, closure):
    graph, shares = nx.petersen_graph(), np.array([0.5, 0.2, 0.3])
    problem = make_problem(Call.SOLVE, model, CUBIC, closure)
    kinds, (every, counts) = np.array(problem.scheme.kinds), configurations(3, graph)
    by_kind = np.stack([counts[kinds == kind].sum(0) for kind in range(kinds.max() + 1)], -1)
    cells = [(by_kind == cell).all(-1) for cell in list_cells(np.array([3]), kinds.max() + 1)[1].T]
    links = [counts[state] for state in range(3) if (kinds == kinds[state]).sum() > 1]
    x = np.array([((every == state) * v).mean(1) for state in range(3) for v in cells + links])
    exact = len(graph) * np.cov(x, aweights=shares[every].prod(1), ddof=0)
    found = jit(lambda s: matrix_of(s.seeding_noise(shares, Counted(False, None)).apply, s))(
        problem.system()
    )
    np.testing.assert_allclose(problem.matrix(found), exact, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("closure", ["ame", "pa"])
def test_variances_in_time_end_at_the_stationary_ones(closure):
    late = jb.fluctuations(SIRS, NET, [80.0], initial=0.05, closure=closure)
    stationary = jb.fluctuations(SIRS, NET, initial=0.05, closure=closure)
    for name, value in stationary.quantities().items():
        np.testing.assert_allclose(getattr(late, name)[0], value, atol=1e-6, err_msg=name)


@pytest.mark.slow
def test_langevin_has_the_same_variances():
    model, options = SIR(1.0, observed="R"), {"initial": {"I": 0.05, "R": 0.1}}
    paths = jb.langevin(model, NET, TS, size=1e6, runs=1000, seed=0, **options)
    theory = jb.fluctuations(model, NET, TS, **options)
    margin = 4 * np.sqrt(2 / 1000)
    np.testing.assert_allclose(1e6 * paths.density.var(0), theory.susceptibility, margin)
    np.testing.assert_allclose(
        1e6 * paths.active_links.var(0), theory.active_links_variance, margin
    )
    np.testing.assert_allclose(sum(paths.shares.values()), 1, atol=1e-12)


@pytest.mark.slow
def test_the_threshold_with_waning_is_where_a_tiny_seed_starts_to_grow():
    point = jb.critical_point(SIRS, NET, "infection", bracket=(0.1, 3))
    assert (point.kind, point.order, point.density) == ("absorbing", 2, 0)
    for change in (-1e-4, 1e-4):
        model = SIRS.replace(infection=point.value + change)
        early, late = jb.solve(model, NET, [100.0, 200.0], initial=1e-14).density
        np.testing.assert_allclose(np.log(late / early) / 100, point.linear * change, rtol=2e-3)
    diagram = jb.continuation(SIRS.replace(observed="S"), NET, "infection", bracket=(0.1, 3))
    (found,) = diagram.critical_points
    np.testing.assert_allclose([found.value, found.density], [point.value, 1])
    assert set(diagram.branches[-1].density) == {1}


@pytest.mark.slow
def test_gradients_in_a_batch():
    def outputs(theta):
        network = jb.Degrees(NET.degrees, theta[3:])
        model, start = SIR(theta[0], waning=theta[1]), {"I": theta[2], "R": 0.1}
        return jb.solve(model, network, TS, initial=start, tolerance=1e-11).shares["R"].sum()

    thetas = np.array([[1.0, 0.3, 0.05, 0.4, 0.4, 0.2], [0.5, 0.1, 0.2, 0.1, 0.3, 0.6]])
    for theta, slopes in zip(thetas, jit(jax.vmap(jax.grad(outputs)))(thetas), strict=True):
        np.testing.assert_allclose(slopes, finite_difference(outputs, theta), rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_of_the_final_size():
    def final(infection):
        return jb.steady_state(SIR(infection), NET, initial=0.05).shares["R"]

    np.testing.assert_allclose(jax.grad(final)(1.0), finite_difference(final, 1.0, 1e-4), rtol=1e-5)


def test_a_state_continues_and_can_be_read():
    whole = jb.solve(SIRS, NET, [1.0, 3.0], initial=0.05)
    state = jb.solve(SIRS, NET, [1.0], initial=0.05).state
    rest = jb.solve(SIRS, NET, [2.0], initial=state)
    np.testing.assert_allclose(rest.shares["R"], whole.shares["R"][1:], atol=1e-8)
    np.testing.assert_allclose(state.active_links, whole.active_links[0], atol=1e-8)
    np.testing.assert_allclose(sum(map(state.by_degree, "SIR")), NET.probabilities)
    np.testing.assert_allclose(state.compartments("I", 3).sum(), state.by_degree()[1])
    coarse = jb.solve(SIRS, NET, [0.0], initial=state, closure="pa")
    np.testing.assert_allclose(coarse.active_links, state.active_links)
    with pytest.raises(ValueError, match="closure='full' in both"):
        jb.solve(SIRS, NET, TS, initial=state, closure="full")
    with pytest.raises(ValueError, match="has the states"):
        jb.solve(Rumour(1.0, 1.0), NET, TS, initial=state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "network"),
    [(SIRS, GAPPY), (SIRS, jb.Degrees([15, 19], [1, 1])), (Rumour(1, 0.5), GAPPY)],
)
def test_structured_solves_invert_the_jacobian(model, network):
    problem = make_problem(Call.SOLVE, model, network, "ame").laid_out(
        packed=True, padded=network is GAPPY
    )

    @jit
    def residuals(system, x, shift):
        operator = system.linearise(x)
        solver, v = operator.factoriser()[0](shift), system.space.generic_vector()
        back = solver.solve_transposed(v)
        transposed = jax.linear_transpose(operator.apply, v)(back)[0] + shift * back
        return operator.apply(solver.solve(v)) + shift * solver.solve(
            v
        ) - v, system.space.mask * transposed - v

    # The analyses leave the shift out only at an isolated steady state.
    for time, shift in [(0.5, 0.3), (2.0, 1e4), (100.0, 0.0) if model is SIRS else (2.0, 1e-3)]:
        x = problem.variables(jb.solve(model, network, [time], initial=0.2).state)
        np.testing.assert_allclose(residuals(problem.system(), x, shift), 0, atol=1e-8)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=4), st.integers(2, 4))
def test_cells_are_listed_once_and_a_neighbour_moves_between_them(degrees, kinds):
    group, counts = list_cells(np.array(degrees), kinds)
    assert (
        len(set(zip(group, *counts, strict=True))) == cell_count(degrees, kinds).sum() == len(group)
    )
    np.testing.assert_array_equal(counts.sum(0), np.array(degrees)[group])
    for old, new in np.ndindex(kinds, kinds):
        moved = (np.eye(kinds)[new] - np.eye(kinds)[old])[:, None] * (counts[old] > 0)
        np.testing.assert_array_equal(counts[:, destinations(counts)[old, new]], counts + moved)


@pytest.mark.slow
def test_it_lowers_for_cuda_and_works_in_32_bits():
    script = """
import jax, numpy as np, jaxbin as jb
net, ts = jb.Degrees([2, 3, 6], [0.4, 0.4, 0.2]), np.array([2.0, 8.0])
def everything(rate):
    model, rumour = jb.models.SIR(rate, waning=0.5), jb.models.Rumour(rate, 0.5)
    return (
        jb.fluctuations(model, net, initial=0.05).susceptibility,
        jb.fluctuations(rumour, net, ts, initial=0.05).susceptibility,
        jb.langevin(model, net, ts, initial=0.05, size=1e4, seed=0).density,
    )
text = jax.jit(everything).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()
assert "callback" not in text
print(*jb.solve(jb.models.SIR(1.0), net, ts, initial=0.05).shares["R"])
"""
    single = run_script(script, EQX_ON_ERROR="nan", JAX_ENABLE_X64="0").split()
    expected = jb.solve(SIR(1.0), NET, [2.0, 8.0], initial=0.05).shares["R"]
    np.testing.assert_allclose(np.array(single, float), expected, atol=1e-4)
