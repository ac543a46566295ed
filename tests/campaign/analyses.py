"""The other analyses, with rates from tiny to huge, each against a second route."""

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space
from scipy.stats import binom

import jaxbin as jb
from jaxbin import models
from tests.campaign import between, pick
from tests.simulation.master import GRAPH, master_equation


def any_network(rng):
    degrees = [*rng.choice(5, 2, replace=False), 5]
    return jb.Degrees(degrees, rng.dirichlet([1, 1, 1]) + 1e-4)


def any_model(rng):
    """A model with one attractor in reach, and the rate that sets its unit of time."""
    unit, small = between(rng, 1e-6, 1e6), between(rng, 1e-6, 1)
    return pick(
        rng,
        (models.SIS(unit * between(rng, 1e-2, 1e2), unit, unit * small), unit),
        (models.NoisyVoter(unit, unit * between(rng, 1e-3, 1e2)), unit),
        (models.Glauber(between(rng, 0.3, 1e3), 1.0, rng.uniform(0.01, 1)), 1.0),
        (models.Metropolis(between(rng, 0.5, 1e3), 1.0, rng.uniform(0.01, 1)), 1.0),
        (models.QVoter(rng.uniform(0.5, 6), between(rng, 1e-5, 1)), 1.0),
        (models.MajorityVote(between(rng, 1e-5, 0.5)), 1.0),
    )


def by_scipy(model, network, ts, initial):
    """The density from the AME as Gleeson writes it, by Radau's method."""
    k, q = np.array([(k, q) for k in network.degrees for q in range(k + 1)], float).T
    weights = np.repeat(network.probabilities, network.degrees + 1) * binom.pmf(q, k, initial)
    rates = np.array([np.broadcast_to(rate, k.shape) for rate in model.rates(k, q)])

    def drift(t, y):
        phi = y.reshape(2, -1)
        flux = rates * phi
        change = flux[::-1] - flux
        for state, ends in enumerate((k - q, q)):
            up, down = (flux @ ends) / np.maximum(phi @ ends, 1e-300)
            gained, lost = up * (k - q) * phi[state], down * q * phi[state]
            change[state] += np.roll(gained, 1) - gained + np.roll(lost, -1) - lost
        return change.ravel()

    start = np.concatenate([(1 - initial) * weights, initial * weights])
    path = solve_ivp(drift, (0, ts[-1]), start, "Radau", ts, rtol=1e-9, atol=1e-16)
    assert path.success, "SciPy failed"
    return path.y[len(k) :].sum(0)


def solve(rng, note):
    (model, rate), network = any_model(rng), any_network(rng)
    ts, initial = np.sort(rng.random(4)) * between(rng, 1e-4, 30) / rate, between(rng, 1e-6, 1)
    solver = pick(rng, "explicit", "implicit")
    note(f"{model} {network} {ts} {initial} {solver}")
    found = jb.solve(model, network, ts, initial=initial, solver=solver).density
    np.testing.assert_allclose(found, by_scipy(model, network, ts, initial), rtol=3e-6)


def steady_state(rng, note):
    (model, rate), network, initial = any_model(rng), any_network(rng), rng.uniform(0.6, 1)
    note(f"{model} {network} {initial}")
    found = jb.steady_state(model, network, initial=initial).density
    # Once at rest Radau's method crawls, so it goes no further than it must.
    for time in 10.0 ** np.arange(3, 12) / rate:
        before, last = by_scipy(model, network, [time / 2, time], initial)
        if abs(last - before) < 1e-9 * last:
            break
    np.testing.assert_allclose(found, last, rtol=1e-6)


def stationary_fluctuations(rng, note):
    """The O(M) iteration against the dense covariance."""
    model, network = any_model(rng)[0], jb.Degrees([2, 3, 5], rng.dirichlet([1, 1, 1]) + 1e-4)
    note(f"{model} {network.probabilities}")
    fast, dense = (
        jb.fluctuations(model, network, initial=0.99, covariance=flag) for flag in (False, True)
    )
    for name, value in dense.quantities().items():
        if name != "covariance":
            floor = 1e-7 * abs(float(dense.density_correction)) + 1e-9 * float(dense.susceptibility)
            np.testing.assert_allclose(getattr(fast, name), value, 1e-5, floor, err_msg=name)


def fluctuations_in_time(rng, note):
    """The adjoint, by either solver, against the dense covariance."""
    (model, rate), network = any_model(rng), jb.Degrees([2, 3, 5], rng.dirichlet([1, 1, 1]) + 1e-4)
    ts = np.sort(rng.random(6)) * between(rng, 1e-4, 10) / rate
    options = {"initial": between(rng, 1e-6, 1), "exact_count": pick(rng, False, True)}
    solver = pick(rng, "explicit", "implicit")
    note(f"{model} {network.probabilities} {ts} {options} {solver}")
    fast = jb.fluctuations(model, network, ts, corrections=False, solver=solver, **options)
    dense = jb.fluctuations(model, network, ts, corrections=True, **options)
    for name in ("density", "susceptibility", "active_links_variance"):
        np.testing.assert_allclose(getattr(fast, name), getattr(dense, name), 1e-5, err_msg=name)


def gradient(rng, note):
    """Of a steady state in every parameter, along a random direction, against differences."""
    model, network = any_model(rng)[0], jb.Degrees([2, 3, 5], rng.dirichlet([1, 1, 1]) + 1e-4)
    note(f"{model} {network.probabilities}")
    leaves, structure = jax.tree.flatten(model)
    direction = rng.random(len(leaves))

    def links(step):
        moved = [leaf * (1 - step * slope) for leaf, slope in zip(leaves, direction, strict=True)]
        return jb.steady_state(structure.unflatten(moved), network, initial=0.99).active_links

    difference = (links(2e-5) - links(0.0)) / 2e-5
    np.testing.assert_allclose(jax.grad(links)(1e-5), difference, 1e-5, 1e-7 * float(links(0.0)))


def langevin(rng, note):
    """At a huge size its runs scatter as the expansion says."""
    (model, rate), network = any_model(rng), jb.Degrees([2, 3, 5], rng.dirichlet([3, 3, 3]))
    ts, initial, size = [between(rng, 1e-2, 1) / rate], rng.uniform(0.05, 0.95), 1e14
    note(f"{model} {network.probabilities} {ts} {initial}")
    runs = jb.langevin(model, network, ts, initial=initial, size=size, runs=300, seed=0).density
    theory = jb.fluctuations(model, network, ts, initial=initial, corrections=False)
    np.testing.assert_allclose(np.mean(runs), theory.density[0], atol=5e-3)
    np.testing.assert_allclose(
        size * np.var(runs), theory.susceptibility[0], 4.5 * (2 / 300) ** 0.5
    )


def cascade(rng, note):
    model = pick(rng, models.Threshold(rng.integers(1, 4)), models.Threshold(fraction=rng.random()))
    network, initial = any_network(rng), between(rng, 1e-9, 1)
    ts = np.sort(rng.random(4)) * between(rng, 1e-3, 50)
    note(f"{model} {network} {ts} {initial}")
    found = jb.cascade(model, network, ts, initial=initial).density
    np.testing.assert_allclose(found, jb.solve(model, network, ts, initial=initial).density, 1e-5)


def simulate(rng, note):
    """Against the master equation of a small graph."""
    (model, rate), initial, runs = any_model(rng), rng.random(), 4000
    time = between(rng, 1e-2, 5) / rate
    note(f"{model} {time} {initial}")
    generator, density, _ = master_equation(model, GRAPH)
    ones = density * len(GRAPH)
    law = initial**ones * (1 - initial) ** (len(GRAPH) - ones) @ expm(generator * time)
    found = jb.simulate(model, GRAPH, [time], initial=initial, runs=runs, seed=0).density.mean()
    error = np.sqrt((law @ density**2 - (law @ density) ** 2) / runs)
    assert abs(found - law @ density) < 4.5 * error + 1 / runs


def measure(rng, note):
    """Against the stationary law of a small graph, for rates in any unit of time."""
    unit = between(rng, 1e-6, 1e6)
    model = pick(
        rng,
        models.SIS(unit * between(rng, 0.05, 5), unit, unit * between(rng, 0.05, 1)),
        models.NoisyVoter(unit, unit * between(rng, 1e-3, 10)),
        models.Glauber(between(rng, 3, 1e3), 1.0, rng.uniform(-1, 1)),
    )
    note(repr(model))
    generator, _, links = master_equation(model, GRAPH)
    law = null_space(generator.T)[:, 0]
    found = jb.measure(model, GRAPH, seed=int(rng.integers(1000)))
    assert abs(found.active_links - law @ links / law.sum()) < 5 * found.active_links_error


def fit(rng, note):
    """A curve without noise gives back its rate, from a guess that is up to 3 times off."""
    unit, network = between(rng, 1e-6, 1e6), jb.Degrees.regular(4)
    model = models.SIS(unit * between(rng, 0.1, 5), unit)
    ts, guess = np.linspace(0.1, 4, 12) / unit, model.infection * between(rng, 1 / 3, 3)
    note(f"{model} {guess}")
    data = jb.Observations(ts, jb.solve(model, network, ts, initial=0.05).density)
    found = jb.fit(model.replace(infection=guess), network, data, free="infection", initial=0.05)
    np.testing.assert_allclose(found.values["infection"], model.infection, rtol=1e-4)


def annealed_sir(rng, note):
    """The end of the solved epidemic against the root of the final-size equation."""
    network = jb.Degrees.power_law(rng.uniform(2, 4), 1, 300)
    unit, r0 = between(rng, 1e-6, 1e6), pick(rng, between(rng, 1e-3, 0.8), between(rng, 1.3, 1e3))
    model = jb.sir.SIR(unit * r0 / float(jb.sir.r0(jb.sir.SIR(1.0), network)), unit)
    initial = between(rng, 1e-12, 0.5)
    note(f"{model} {network} {initial}")
    end = jb.sir.solve(model, network, [1e3 / unit], initial=initial).recovered[0]
    np.testing.assert_allclose(end, jb.sir.final_size(model, network, initial=initial), rtol=1e-5)


TRIALS = (
    solve,
    steady_state,
    stationary_fluctuations,
    fluctuations_in_time,
    gradient,
    langevin,
    cascade,
    simulate,
    measure,
    fit,
    annealed_sir,
)
