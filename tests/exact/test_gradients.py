"""Derivatives under `Exact`, against those of the master equation and of closed forms."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxbin as jb
from jaxbin.models import SIR, SIS, ContactProcess, Glauber
from tests.histories.test_likelihood import scipy_law
from tests.links.models import Drawn, Flu, drawn_network, weighted
from tests.links.plain import Plain

KITE = nx.lollipop_graph(3, 1)
ON_KITE = Plain(nx.to_pandas_edgelist(KITE).assign(weight=1.0), 4)
TS = (0.5, 1.25, 2.5)


def assert_gradient(function, x, expected, runs=20_000):
    """Eight seeds give the error. It must be small enough to show a wrong term."""
    found = np.array([jax.grad(function)(x, jb.Exact(runs, seed)) for seed in range(8)])
    error = stats.sem(found)
    assert (np.abs(found.mean(0) - expected) < 5.5 * error).all(), (found.mean(0), expected, error)
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)


def by_steps(function, x):
    """Its error is a millionth, far below that of the runs."""
    return optimize.approx_fprime(x, function, 1e-6)


def two_states(x):
    return SIS(x[0], x[1]), [1 - x[2], x[2]]


def non_linear(x):
    return Glauber(x[0], field=x[1]), [1 - x[2], x[2]]


def in_layers(x):
    return Flu(x[0], x[1], waning=0.3), [0.9 - x[2], x[2], 0.1]


def scheduled(x):
    # The first two values are equal, and each has a derivative of its own.
    values = [x[0], x[1], jb.PerGroup({"x": x[2], "y": 1.5})]
    return Drawn(jb.Schedule([0.6, 1.5], values), 4), [0.5, 0.3, 0.2]


@pytest.mark.parametrize(
    ("case", "plain", "x"),
    [
        (two_states, ON_KITE, [0.8, 0.7, 0.3]),
        (non_linear, ON_KITE, [1.5, 0.3, 0.3]),
        (in_layers, drawn_network(1, timed=False, signed=False), [0.4, 0.3, 0.3]),
        (in_layers, drawn_network(0, signed=False), [0.4, 0.3, 0.3]),
        (scheduled, drawn_network(2), [0.7, 0.7, 0.5]),
    ],
    ids=["two states", "non-linear", "weights", "timed contacts", "schedule"],
)
def test_gradients_are_those_of_the_master_equation(case, plain, x):
    network, weights = KITE if plain is ON_KITE else plain.network(), np.array([1.0, 2.0, 1.5])

    def mean(x, exact):
        model, chances = case(x)
        start = dict(zip(model.states, chances, strict=True)) if len(chances) > 2 else chances[1]
        result = jb.solve(model, network, TS, initial=start, closure=exact)
        return weights @ (list(result.shares.values())[1] + 0.2 * result.active_links)

    def master(x):
        each, links = plain.master(case(x)[0], TS, case(x)[1])
        return weights @ (each[..., 1].mean(1) + 0.2 * links)

    assert_gradient(mean, np.array(x), by_steps(master, np.array(x)))


class Staged(jb.MultiStateModel):
    states = ("S", "I", "J")
    infection: float
    mean: float

    def rates(self, k, q):
        exposure = self.infection * (q["I"] + q["J"])
        return {("S", "I"): exposure, ("I", "J"): 2 / self.mean, ("J", "S"): 2 / self.mean}


def test_a_gamma_duration_has_the_gradient_of_its_stages():
    def mean(x, exact):
        model = SIS(x[0], jb.Duration.gamma(x[1], x[1] / np.sqrt(2)))
        return jb.solve(model, KITE, TS, initial=0.4, closure=exact).density.sum()

    def master(x):
        return ON_KITE.master(Staged(*x), TS, [0.6, 0.4, 0])[0][..., 1:].sum() / 4

    assert_gradient(mean, x := np.array([0.8, 1.2]), by_steps(master, x))


@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull"])
def test_the_mean_and_the_sd_of_each_law_in_runs_to_the_end(name):
    def mean(x, exact):
        model, start = SIR(x[0], getattr(jb.Duration, name)(x[1], x[2])), {0: "I", 1: "S"}
        result = jb.solve(model, nx.path_graph(2), [1, np.inf], initial=start, closure=exact)
        return result.shares["R"][-1] - result.shares["S"][0]

    def closed_form(x):
        law = scipy_law(name, x[1], x[2])
        infected = [
            integrate.quad(lambda t: x[0] * np.exp(-x[0] * t) * law.sf(t), 0, end)[0]
            for end in (1, 40)
        ]
        return sum(infected) / 2

    assert_gradient(mean, x := np.array([0.9, 1.2, 0.8]), by_steps(closed_form, x))


def test_on_degrees_each_run_is_replayed_on_its_own_graph():
    def mean(x, exact):
        exact = jb.Exact(exact.runs, exact._seed, size=10)
        result = jb.solve(SIR(x[0]), jb.Degrees.regular(1), [30], initial=0.4, closure=exact)
        return result.shares["R"][0]

    found = [jax.grad(mean)(np.array([0.5]), jb.Exact(1000, seed))[0] for seed in range(8)]
    assert abs(np.mean(found) - 0.24 / 1.5**2) < 5.5 * stats.sem(found) < 0.03


GROUPS = jb.Groups(jb.Links(weighted(nx.cycle_graph(6))), {n: "xy"[n < 2] for n in range(6)})


def everything(x, runs=600, threads=None):
    model = SIR(jb.PerGroup({"x": x[0], "y": 2 * x[0]}), x[1], waning=0.4, observed=("I", "R"))
    start, exact = jb.PerGroup({"x": x[2], "y": 0.5}), jb.Exact(runs, 3, threads=threads)
    found = jb.solve(model, GROUPS, TS, initial=start, closure=exact, flows=True)
    flows = found.flows
    moves = [each["S", "I"] for each in (flows, flows.by_interval, flows.by_group)]
    rest = [flows.by_group.by_interval["R", "S"], found.active_links, found.shares["S"]]
    return found.density, found.by_group, *moves, *rest


def test_both_modes_agree_on_every_result_and_those_by_group_add_up():
    rng, x = np.random.default_rng(0), np.array([0.9, 0.7, 0.3])
    values, pushed = jax.jvp(everything, (x,), (change := rng.normal(size=3),))
    weights = tuple(rng.normal(size=each.shape) for each in values)
    (pulled,) = jax.vjp(everything, x)[1](weights)
    assert float(pulled @ change) == pytest.approx(float(sum(map(jnp.vdot, weights, pushed))))
    density, by_group, flow, new, flow_by_group, *_ = pushed
    np.testing.assert_allclose(by_group @ GROUPS.sizes / 6, density, atol=1e-12)
    np.testing.assert_allclose(flow_by_group @ GROUPS.sizes / 6, flow, atol=1e-12)
    # A new case is paired with the likelihood up to its own time, and a total with a longer one.
    assert float(new[0]) == pytest.approx(float(flow[0]))


def test_threads_jit_and_vmap_change_no_gradient():
    def gradient(x, **options):
        return jax.grad(lambda x: sum(each.sum() for each in everything(x, **options)))(x)

    xs = np.array([[0.9, 0.7, 0.3], [0.5, 1.0, 0.4]])
    alone = [gradient(x, threads=1) for x in xs]
    np.testing.assert_array_equal(gradient(xs[0], threads=3), alone[0])
    np.testing.assert_allclose(jax.jit(jax.vmap(gradient))(xs), alone, rtol=1e-12)


def test_many_waves_of_runs_add_up_to_one(monkeypatch):
    def both(x):
        function = lambda x: everything(x, runs=60)[1].sum()  # noqa: E731
        return [*jax.grad(function)(x), jax.jvp(function, (x,), (x,))[1]]

    whole = both(x := np.array([0.9, 0.7, 0.3]))
    monkeypatch.setattr("jaxbin.exact.slopes._PART", 64)
    np.testing.assert_allclose(both(x), whole, rtol=1e-10)


def density(model, network=KITE, ts=(1.0,), initial=0.4, throw=True, **options):
    exact = jb.Exact(50, 0, **options)
    return jb.solve(model, network, ts, initial=initial, closure=exact, throw=throw).density[0]


@pytest.mark.parametrize(
    ("function", "x", "message"),
    [
        (lambda x: density(SIR(1.0, waning=x)), 0.0, r"model\.waning: a rate that it changes is 0"),
        (lambda x: density(SIS(1.0, spontaneous=x)), 0.0, r"model\.spontaneous: a rate"),
        (lambda x: density(SIS(jb.Schedule([0.5], [1.0, x]))), 0.0, r"infection\.values: a rate"),
        (lambda x: density(SIR(1.0), initial={"I": 0.4, "R": x}), 0.0, r"initial\['R'\]: a share"),
        (lambda x: density(SIS(1.0), initial=x), 1.0, "initial: a share that it changes is 0"),
        (lambda x: density(SIS(jb.Schedule([x], [1.0, 2.0]))), 0.5, r"infection\.times: it moves"),
        (lambda x: density(SIS(1.0, jb.Duration.fixed(x))), 0.5, r"recovery\.mean: it moves"),
        (lambda x: density(SIS(1.0), ts=[x]), 0.5, "in ts: it moves"),
        (
            lambda x: density(SIS(1.0), jb.Degrees.poisson(x, 6), size=30),
            2.0,
            "changes the Degrees",
        ),
        (lambda x: density(ContactProcess(x)), 2.0, "ContactProcess, which has pair rates"),
    ],
)
def test_a_derivative_that_cannot_be_seen_is_refused_in_both_modes(function, x, message):
    with pytest.raises(ValueError, match=message):
        jax.grad(function)(x)
    with pytest.raises(ValueError, match=message):
        jax.jvp(function, (x,), (1.0,))


def test_it_is_refused_under_jit_too_and_is_nan_where_nothing_may_be_thrown():
    model = jax.tree.map(jnp.asarray, SIR(1.0))
    with pytest.raises(Exception, match=r"cannot see the derivative in model\.waning"):
        jax.block_until_ready(jax.jit(jax.grad(density))(model))
    gradient = jax.grad(lambda model: density(model, throw=False))(model)
    assert np.isnan(gradient.waning)
    assert float(gradient.infection) == pytest.approx(
        float(jax.grad(lambda x: density(SIR(x)))(1.0))
    )
    along_infection = jax.tree.map(jnp.zeros_like, model).replace(infection=jnp.ones(()))
    assert float(jax.jvp(density, (model,), (along_infection,))[1]) == pytest.approx(
        float(gradient.infection)
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: density(SIS(1.0), initial=x),
        lambda x: density(SIR(1.0), initial={"I": x}),
        lambda x: density(SIS(1.0, jb.Duration.gamma(x, 0.2))),
        lambda x: density(SIS(x)),
    ],
)
def test_pythons_own_numbers_have_their_derivative_in_both_modes(function):
    slope = float(jax.grad(function)(0.4))
    assert slope != 0
    assert float(jax.jvp(function, (0.4,), (1.0,))[1]) == pytest.approx(slope)


def test_second_derivatives_and_those_of_errors_are_refused():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(lambda x: density(SIS(x)))(1.0)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(lambda x: density(SIS(x))))(1.0)

    def error(x):
        return jb.solve(SIS(x), KITE, [1], initial=0.4, closure=jb.Exact(50, 0)).density_error[0]

    with pytest.raises(ValueError, match="standard errors of Exact have no derivative"):
        jax.grad(error)(1.0)
    assert np.isnan(jax.jvp(error, (1.0,), (1.0,))[1])
