"""The theory by stages, against closed forms, stages written by hand, and its other engines."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxbin as jb
from jaxbin.closures.posing import make_problem
from jaxbin.core.support import Call
from jaxbin.models import SEIR, SIR, SIS
from tests.states.support import NET, TS
from tests.support import (
    CUBIC,
    assert_matches,
    finite_difference,
    jit,
    network_of,
    quick_if,
    reference,
)

gamma, slow = jb.Duration.gamma, pytest.mark.slow
CASES = [case for case in reference("links") if "network" in case]
PETERSEN = nx.petersen_graph()
ONE_GROUP = jb.Groups(PETERSEN, by=dict.fromkeys(PETERSEN, "all"))
# Most tests share the programs of four stages.
FOUR = SIR(1.0, gamma(1.0, 0.5), waning=0.4)


class ByHand(jb.MultiStateModel):
    """`FOUR`, with each stage a state."""

    states = ("S", "I0", "I1", "I2", "I3", "R")

    def rates(self, k, q):
        stages = self.states[1:5]
        return {
            ("S", "I0"): sum(q[stage] for stage in stages),
            **dict.fromkeys(zip(stages, self.states[2:], strict=True), 4.0),
            ("R", "S"): 0.4,
        }


class Isolation(jb.MultiStateModel):
    """A case recovers or is isolated, whichever comes first."""

    states = ("S", "I", "Q", "R")

    def rates(self, k, q):
        return {
            ("S", "I"): 1.5 * q["I"],
            ("I", "R"): gamma(1.0, 0.5**0.5),
            ("I", "Q"): gamma(1.5, 1.5 / 3**0.5),
        }


def final_size(transmission, seeds, network=NET):
    """Bond percolation, in which a link transmits with this chance."""
    g = np.polynomial.Polynomial(np.bincount(network.degrees, network.probabilities))
    excess = g.deriv() / g.deriv()(1)
    theta = optimize.brentq(
        lambda x: 1 - transmission + transmission * (1 - seeds) * excess(x) - x, 0, 1, xtol=1e-15
    )
    return 1 - (1 - seeds) * g(theta)


def escape(infection, mean, sd):
    """E[exp(−infection·D)], for the stages that have this mean and sd."""
    spread = (sd / mean) ** 2
    if spread > 1:
        first, second = 1 / (1 + infection * mean / 2), 1 / (1 + infection * mean * spread)
        return first * (1 + (second - 1) / (2 * spread))
    n = np.ceil(1 / spread - 1e-9)

    def excess(p):
        """The time of n − 1 stages with the chance p, and else of n, has too large a variance."""
        return (n - p + p * (1 - p)) / (n - p) ** 2 - spread

    p = optimize.brentq(excess, -1e-6, 1, xtol=1e-15)
    stage = 1 / (1 + infection * mean / (n - p))
    return p * stage ** (n - 1) + (1 - p) * stage**n


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["model"])
def test_reference(case):
    params = {
        name: gamma(*value["gamma"]) if isinstance(value, dict) else value
        for name, value in case["params"].items()
    }
    model = getattr(jb.models, case["model"])(**params)
    result = jb.solve(model, network_of(case), case["ts"], initial=case["initial"])
    assert list(result.shares) == list(case["expected"]["shares"])
    for state, shares in case["expected"]["shares"].items():
        np.testing.assert_allclose(result.shares[state], shares, rtol=0, atol=1e-6)


def test_the_final_size_of_a_gamma_period_on_a_regular_graph():
    found = jb.solve(SIR(0.5, gamma(1, 0.5)), jb.Degrees.regular(5), [100], initial=1e-8)
    np.testing.assert_allclose(found.shares["R"], 0.789267, atol=1e-6)


@pytest.mark.parametrize(
    "sd", quick_if([0.5, 0.55, 2.0, 0.8, 0.21], lambda sd: sd in (0.5, 0.55, 2))
)
def test_the_final_size_is_that_of_percolation(sd):
    found = jb.solve(SIR(0.7, gamma(1.0, sd)), NET, [300.0], initial=0.03).shares["R"]
    np.testing.assert_allclose(found, final_size(1 - escape(0.7, 1.0, sd), 0.03), atol=1e-7)


@slow
@pytest.mark.parametrize("closure", ["ame", "pa", "full"])
def test_the_steady_state_is_the_final_size_whatever_the_latent_period(closure):
    model = SEIR(1.5, gamma(2.0, 1.3), gamma(1.0, 0.5))
    found = jb.steady_state(model, CUBIC, initial=0.03, closure=closure).shares["R"]
    np.testing.assert_allclose(found, final_size(1 - escape(1.5, 1, 0.5), 0.03, CUBIC), atol=1e-7)


@slow
def test_two_fixed_periods_are_solved():
    model = SEIR(0.7, jb.Duration.fixed(2.0), jb.Duration.fixed(1.0))
    with pytest.warns(UserWarning, match="32 stages"):
        found = jb.solve(model, NET, [150.0], initial=0.03)
    assert found.state.values.shape[-2] == 66
    expected = final_size(1 - (1 + 0.7 / 32) ** -32, 0.03)
    np.testing.assert_allclose(found.shares["R"], expected, atol=1e-7)


@slow
def test_competing_durations_end_at_the_first():
    def infectious(t):
        return np.exp(-2 * t) * (1 + 2 * t) * np.exp(-2 * t) * (1 + 2 * t + 2 * t**2)

    def mean_of(density):
        return integrate.quad(density, 0, np.inf, epsabs=1e-12)[0]

    size = final_size(mean_of(lambda t: 1.5 * np.exp(-1.5 * t) * infectious(t)), 0.03)
    isolated = mean_of(lambda t: 4 * t**2 * np.exp(-4 * t) * (1 + 2 * t))
    found = jb.solve(Isolation(), NET, [80.0], initial=0.03).shares
    np.testing.assert_allclose(found["Q"], size * isolated, atol=1e-7)
    np.testing.assert_allclose(found["R"], size * (1 - isolated), atol=1e-7)


@pytest.mark.parametrize("build", quick_if([SIR, SIS], lambda build: build is SIR))
def test_a_gamma_law_of_shape_one_is_the_plain_rate(build):
    ours, theirs = (jb.solve(build(1.2, r), NET, TS, initial=0.1) for r in (gamma(0.5, 0.5), 2.0))
    assert_matches(ours, theirs.quantities(), 1e-9)
    np.testing.assert_allclose(ours.state.active_links, theirs.state.active_links, atol=1e-9)


@pytest.mark.parametrize("closure", quick_if(["mf", "ame", "pa", "hmf"], lambda c: "mf" in c))
def test_stages_equal_those_written_by_hand(closure):
    ours = jb.fluctuations(FOUR.replace(observed="R"), NET, TS, initial={"I": 0.1}, closure=closure)
    theirs = jb.fluctuations(ByHand(observed="R"), NET, TS, initial={"I0": 0.1}, closure=closure)
    np.testing.assert_allclose(ours.susceptibility, theirs.susceptibility, atol=1e-6)
    for state in "SIR":
        stages = sum(share for name, share in theirs.shares.items() if name[0] == state)
        np.testing.assert_allclose(ours.shares[state], stages, atol=1e-7)


@slow
@pytest.mark.parametrize("ts", [TS, None], ids=["in time", "stationary"])
@pytest.mark.parametrize(
    "model",
    [FOUR, SIS(1.0, gamma(1.0, 0.6)), SEIR(1.5, gamma(1, 0.5), gamma(1, 0.45), gamma(2, 1.2))],
    ids=["SIRS", "SIS", "SEIRS"],
)
def test_the_fluctuations_on_a_regular_graph_are_those_of_one_group(model, ts):
    ours, theirs = (jb.fluctuations(model, net, ts, initial=0.1) for net in (CUBIC, ONE_GROUP))
    assert np.min(ours.susceptibility) > 0.05
    assert_matches(ours, {name: getattr(theirs, name) for name in ours.quantities()}, 2e-6)


def test_the_drift_and_the_noise_on_a_regular_graph_are_those_of_one_group():
    @jit
    def in_shares(system):
        x = system.space.seeded(np.array([0.4, 0.1, 0.2, 0.05, 0.15, 0.1]))
        x += 0.05 * system.drift(x)  # so that neighbours are no longer independent

        def observed(x):
            return jax.numpy.append(system.shares(system.drift(x)), system.observe(x))

        return observed(x), system.noise(x).products(jax.jacrev(observed)(x))

    ours, theirs = (
        in_shares(make_problem(Call.SOLVE, FOUR, net, "ame").system()) for net in (CUBIC, ONE_GROUP)
    )
    np.testing.assert_allclose(np.vstack(ours), np.vstack(theirs), atol=1e-11)


@slow
def test_the_variance_is_that_of_simulated_stages():
    runs, size, ts = 1500, 3000, [1.0, 3.0]
    graph = nx.random_regular_graph(3, size, seed=0)
    found = jb.simulate(ByHand(), graph, ts, initial={"I0": 0.2}, runs=runs, seed=0).shares["S"]
    model = FOUR.replace(observed="S")
    theory = jb.fluctuations(model, CUBIC, ts, initial={"I": 0.2}, closure="full")
    np.testing.assert_allclose(size * found.var(0), theory.susceptibility, 4 * (2 / runs) ** 0.5)


@slow
def test_langevin_has_the_same_variances():
    paths = jb.langevin(FOUR, NET, TS[:3], initial=0.1, size=1e7, runs=1000, seed=0)
    theory, margin = jb.fluctuations(FOUR, NET, TS[:3], initial=0.1), 4 * (2 / 1000) ** 0.5
    np.testing.assert_allclose(1e7 * paths.density.var(0), theory.susceptibility, margin)
    np.testing.assert_allclose(
        1e7 * paths.active_links.var(0), theory.active_links_variance, margin
    )


@pytest.mark.parametrize(
    ("model", "closure"),
    [
        (FOUR, "mf"),
        pytest.param(FOUR, "pa", marks=slow),
        *(pytest.param(SIS(0.8, gamma(1.0, 0.3)), c, marks=slow) for c in ("pa", "mf")),
    ],
)
def test_unit_weights_on_a_regular_graph_give_the_theory_on_degrees(model, closure):
    ours, theirs = (
        jb.solve(model, net, TS, initial=0.2, closure=closure)
        for net in (jb.Links(PETERSEN), CUBIC)
    )
    assert_matches(ours, theirs.quantities(), 1e-7)
    np.testing.assert_allclose(ours.state.active_links, theirs.active_links[-1], atol=1e-7)


@slow
@pytest.mark.parametrize("as_network", [lambda graph: graph, jb.Links], ids=["graph", "Links"])
def test_each_group_has_its_own_mean_and_sd(as_network):
    graph = nx.disjoint_union(PETERSEN, PETERSEN)
    groups = jb.Groups(as_network(graph), by={node: "ab"[node >= 10] for node in graph})
    mean, sd = {"a": 1.0, "b": 2.0}, {"a": 0.55, "b": 3.0}
    model = SIR(1.5, gamma(jb.PerGroup(mean), jb.PerGroup(sd)), observed="R")
    found = jb.solve(model, groups, [300.0], initial={"I": 0.03})
    expected = [final_size(1 - escape(1.5, mean[g], sd[g]), 0.03, CUBIC) for g in "ab"]
    np.testing.assert_allclose([found.by_group[0], found.state.by_group], [expected] * 2, atol=1e-7)


@slow
@pytest.mark.parametrize(
    ("network", "closure"),
    [(NET, "ame"), (NET, "pa"), (ONE_GROUP, None), (jb.Links(PETERSEN), None)],
)
@pytest.mark.parametrize("sd", [0.5, 0.32])
def test_structured_solves_invert_the_jacobian(network, closure, sd):
    model = FOUR.replace(recovery=gamma(1.0, sd))
    problem = make_problem(Call.SOLVE, model, network, closure).laid_out(packed=True)

    @jit
    def residuals(system, x):
        operator, v = system.linearise(x), system.space.generic_vector()
        solver = operator.factoriser()[0](np.float64(0.3))
        forward, back = solver.solve(v), solver.solve_transposed(v)
        transposed = jax.linear_transpose(operator.apply, v)(back)[0] + 0.3 * back
        return operator.apply(forward) + 0.3 * forward - v, system.space.mask * transposed - v

    x = problem.variables(jb.solve(model, network, [2.0], initial=0.2, closure=closure).state)
    np.testing.assert_allclose(residuals(problem.system(), x), 0, atol=1e-8)


@slow
@pytest.mark.parametrize("closure", ["ame", "pa"])
def test_a_seed_grows_as_the_renewal_equation_says(closure):
    def cases(growth):
        """Those that one link leads to, each discounted by its delay."""
        return 2 * 1.5 / (1.5 + growth) * (1 - escape(1.5 + growth, 1.0, 0.5))

    found = jb.invasion(SIR(1.5, gamma(1.0, 0.5)), CUBIC, closure=closure)
    np.testing.assert_allclose(found.reproduction_number, cases(0), rtol=1e-6)
    np.testing.assert_allclose(cases(found.growth_rate), 1, rtol=1e-6)


@slow
def test_gradients_in_the_mean_and_the_sd():
    def found(theta):
        model = SIR(theta[0], gamma(theta[1], theta[2], max_stages=6))
        return jb.solve(model, NET, [80.0], initial=0.03, tolerance=1e-10).shares["R"][0]

    theta = np.array([0.7, 1.0, 0.55])
    expected = finite_difference(lambda theta: final_size(1 - escape(*theta), 0.03), theta)
    np.testing.assert_allclose(jax.grad(found)(theta), expected, rtol=1e-5)
    np.testing.assert_allclose(jit(jax.grad(found))(theta), expected, rtol=1e-5)


def test_a_linear_solve_with_too_many_stages_is_refused():
    model = SEIR(0.5, gamma(1.0, 0.18), gamma(1.0, 0.18), waning=0.1)
    for network in (jb.Degrees(range(1, 400), np.ones(399)), jb.Links(nx.cycle_graph(300))):
        with pytest.raises(ValueError, match=r"GB.*4 states into 64 stages.*max_stages="):
            jb.steady_state(model, network, initial=0.1)


# States

NETWORKS = [
    (NET, "ame"),
    *(
        pytest.param(*each, marks=slow)
        for each in (
            *((jb.Degrees([0, 1, 3], [0.1, 0.3, 0.6]), c) for c in ("full", "pa", "hmf", "mf")),
            (jb.Groups(nx.path_graph(5), by="degree"), "ame"),
            *((jb.Links(nx.path_graph(5)), c) for c in ("pa", "mf")),
        )
    ),
]


def test_a_state_shows_no_stages():
    result = jb.solve(FOUR, NET, [2.0], initial=0.1)
    state = result.state
    assert list(state.shares) == ["S", "I", "R"]
    for name, share in result.shares.items():
        np.testing.assert_allclose([state.shares[name], state.by_degree(name).sum()], share[0])
        np.testing.assert_allclose(state.compartments(name, 3).sum(), state.by_degree(name)[1])
    np.testing.assert_allclose(state.density, result.shares["I"][0])
    np.testing.assert_allclose(state.by_degree(), state.by_degree("I"))
    ends = {name: state.by_degree(name) @ NET.degrees for name in "SIR"}
    to_cases = sum(state.compartments(s, k) @ np.arange(k + 1) for s in "SIR" for k in NET.degrees)
    np.testing.assert_allclose(to_cases, ends["I"])


@pytest.mark.parametrize("network", [NET, pytest.param(ONE_GROUP, marks=slow)])
def test_links_between_stages_of_one_state_are_not_active(network):
    # Without infection the nodes stay independent, and the stages fill up.
    result = jb.solve(FOUR.replace(infection=0.0), network, [0.7], initial=0.6)
    expected = 1 - sum(share[0] ** 2 for share in result.shares.values())
    np.testing.assert_allclose([result.active_links[0], result.state.active_links], expected, 1e-7)


@pytest.mark.parametrize(("network", "closure"), NETWORKS)
def test_a_state_continues_with_its_stages(network, closure):
    def solve(ts, initial):
        return jb.solve(FOUR, network, ts, initial=initial, closure=closure)

    whole, state = solve([1.0, 3.0], 0.1), solve([1.0], 0.1).state
    assert_matches(solve([0.0, 2.0], state), whole.quantities(), 1e-7)
    np.testing.assert_allclose(state.active_links, whole.active_links[0], atol=1e-7)


@pytest.mark.parametrize(("network", "closure"), NETWORKS)
def test_a_state_carries_over_to_more_stages_and_to_none(network, closure):
    def solve(model, ts, initial):
        return jb.solve(model, network, ts, initial=initial, closure=closure)

    plain, shorter = FOUR.replace(recovery=1.0), FOUR.replace(recovery=gamma(1.0, 2.0))
    seeds = {"I": 0.2, "R": 0.1}
    fresh = solve(FOUR, TS, solve(plain, [0.0], seeds).state)
    assert_matches(fresh, solve(FOUR, TS, seeds).quantities(), 1e-7)
    for before, after in ((plain, FOUR), (FOUR, plain), (shorter, FOUR)):
        first = solve(before, [1.0], seeds)
        assert_matches(solve(after, [0.0], first.state), first.quantities(), 1e-9)


@pytest.mark.parametrize("closure", ["ame", "pa", "mf"])
def test_the_equations_give_a_state_the_stages_of_the_model(closure):
    """Seeds begin in the first of four stages, so none recovers yet."""
    net, staged = jb.Degrees.regular(3), SIS(0.7, gamma(1, 0.5))
    plain = jb.initial_state(net, initial=0.1, closure=closure)
    change = jb.drift(staged, net, plain)
    assert change.density == pytest.approx(0.9 * 3 * 0.1 * 0.7)


def test_nodes_in_stages_that_a_model_lacks_are_refused():
    shorter, state = SIR(1.0, gamma(1.0, 2.0)), jb.solve(FOUR, NET, [1.0], initial=0.1).state
    with pytest.raises(ValueError, match=r"4 stages of the state 'I'.*only 2"):
        jb.solve(shorter, NET, TS, initial=state)
    unspent = jb.solve(FOUR, NET, [0.0], initial=0.1).state
    ours, theirs = (jb.solve(shorter, NET, TS, initial=start) for start in (unspent, 0.1))
    assert_matches(ours, theirs.quantities(), 1e-7)
