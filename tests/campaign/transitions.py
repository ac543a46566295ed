"""Transitions with closed forms, asked for with random models, closures, networks and brackets."""

import functools
from pathlib import Path

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import binom

import jaxbin as jb
from jaxbin.models import SIS, ContactProcess, Glauber, MajorityVote, Metropolis, QVoter
from tests.campaign import between, pick

NETWORKS = Path(__file__).parents[3] / "shared" / "networks"
FILES = (
    "got-edges.csv",
    "soc-dolphins.mtx",
    "football.gml",
    "LesMiserables.gexf",
    "ca-netscience.mtx",
    "out.opsahl-powergrid",
    "CA-GrQc.txt",
    "USAir97.net",
)


@functools.cache
def real_network(name):
    return jb.Degrees.from_graph(jb.read_network(NETWORKS / name))


def regular(rng):
    return jb.Degrees.regular(rng.integers(3, 8))


def any_network(rng):
    return pick(
        rng,
        regular(rng),
        jb.Degrees(rng.choice(np.arange(2, 8), 3, replace=False), rng.dirichlet([1, 1, 1])),
        jb.Degrees.power_law(rng.uniform(2, 3.5), 3, rng.integers(10, 13)),
        jb.Degrees.poisson(rng.uniform(3.5, 6), 12),
    )


def bracket_around(rng, value, low, high):
    """A narrow, wide or lopsided bracket inside [low, high], or all of that range."""
    near, far = between(rng, 1e-5, 1e-2), between(rng, 1, 1e3)
    middling = rng.uniform(0.05, 2, 2)
    below, above = pick(
        rng, (near, near), (far, far), (near, far), (far, near), middling, (1e99, far)
    )
    return max(value / (1 + below) * (below < 1e99), low), min(value * (1 + above), high)


def check(rng, note, arguments, closure, bracket, value, expected, count=1, **options):
    """`critical_point` finds the value, or else `continuation` finds it `count` times."""
    note(f"{arguments} {closure} {bracket} {options}, for {value}")
    if rng.random() < 0.25:
        start = {"initial": options.get("initial")} if expected == "absorbing" else {}
        points = jb.continuation(
            *arguments, bracket=bracket, closure=closure, **start
        ).critical_points
        note(str([(point.kind, float(point.value)) for point in points]))
        points = [point for point in points if point.kind == expected]
        assert len(points) == count
    else:
        points = [jb.critical_point(*arguments, bracket=bracket, closure=closure, **options)]
    for point in points:
        assert point.kind == expected
        np.testing.assert_allclose(point.value, value, rtol=1e-7)


def ising(rng, note, network=None):
    """Bethe's temperature, which the pair approximation and the AME share; and Curie's."""
    network, coupling = network or any_network(rng), pick(rng, 1.0, between(rng, 1e-2, 1e2))
    k, k2 = float(network.mean), float(network.moment(2))
    rule, closure = pick(
        rng,
        (Glauber, "ame"),
        (Metropolis, "ame"),
        (Glauber, "pa"),
        (Metropolis, "pa"),
        (Glauber, "mf"),
    )
    value = coupling * (k if closure == "mf" else 2 / np.log(k2 / (k2 - 2 * k)))
    arguments = (rule(1.0, coupling), network, "temperature")
    check(rng, note, arguments, closure, bracket_around(rng, value, 0, np.inf), value, "pitchfork")


def ising_on_real_networks(rng, note):
    """Where the files are absent, broad power laws stand in."""
    name = pick(rng, *FILES)
    note(name if NETWORKS.exists() else "no files")
    broad = jb.Degrees.power_law(rng.uniform(1.8, 2.6), 1, rng.integers(34, 40))
    ising(rng, note, real_network(name) if NETWORKS.exists() else broad)


def ising_spinodal(rng, note):
    """The field at which the cavity equation h = T·(x − (k − 1)·artanh(t·tanh x)) folds."""
    network, closure = regular(rng), pick(rng, "ame", "pa", "mf")
    k, cold = network.degrees[0], rng.uniform(0.3, 0.99)
    if closure == "mf":
        temperature, m = cold * k, np.sqrt(1 - cold)
        value = k * m - temperature * np.arctanh(m)
    else:
        temperature = cold / np.arctanh(1 / (k - 1))
        t = np.tanh(1 / temperature)
        m = np.sqrt(((k - 1) * t - 1) / ((k - 1) * t - t**2))
        value = temperature * ((k - 1) * np.arctanh(t * m) - np.arctanh(m))
    arguments = (Glauber(temperature), network, "field")
    bracket, options = bracket_around(rng, value, 0, 20), pick(rng, {}, {"initial": 0.001})
    check(rng, note, arguments, closure, bracket, value, "saddle-node", **options)


def symmetric_threshold(model, network, closure):
    """The noise at which the disordered state loses stability, by linearising the closure."""

    def growth(noise):
        total = 0.0
        for k, weight in zip(network.degrees, np.asarray(network.probabilities), strict=True):
            q = np.arange(k + 1.0)
            rate = np.asarray(model.replace(noise=noise).rates(k + 0 * q, q)[0])
            if closure == "pa":  # on a regular network
                return binom.pmf(q, k, (k - 2) / (2 * k - 2)) @ (rate * (2 * q - k))
            chances = binom.pmf(q, k, 0.5)
            total += k * weight * (chances @ (rate * (2 * q - k)) / (chances @ rate) - 1)
        return total

    return brentq(growth, 0, 0.5, xtol=1e-15)


def majority_vote(rng, note):
    closure = pick(rng, "hmf", "pa")
    network = any_network(rng) if closure == "hmf" else regular(rng)
    value = symmetric_threshold(MajorityVote(0.1), network, closure)
    bracket = pick(rng, (0, 0.5), *[bracket_around(rng, value, 0, 1)] * 3)
    check(rng, note, (MajorityVote(0.1), network, "noise"), closure, bracket, value, "pitchfork")


def q_voter(rng, note):
    """The pitchfork, in the mean field and on networks. Above a panel of 5 folds come with it."""
    closure = pick(rng, "mf", "mf", "hmf", "pa")
    if closure == "mf":
        panel, network = pick(rng, rng.integers(2, 15), rng.uniform(1.3, 14)), regular(rng)
        value = (panel - 1) / (panel - 1 + 2 ** (panel - 1))
    else:
        panel, network = rng.uniform(1.5, 4), jb.Degrees.regular(rng.integers(5, 8))
        value = symmetric_threshold(QVoter(panel), network, closure)
    bracket = pick(rng, (0, 1), *[bracket_around(rng, value, 0, 1)] * 3)
    arguments = (QVoter(panel), network, "noise")
    options = {"kind": "pitchfork"} if panel > 5 else {}
    check(rng, note, arguments, closure, bracket, value, "pitchfork", **options)


def q_voter_spinodal(rng, note):
    """The largest noise at which an ordered state of the mean field exists."""
    panel = pick(rng, rng.integers(6, 15), rng.uniform(5.5, 14))

    def noise(c):
        gain = (1 - c) * c**panel - c * (1 - c) ** panel
        return gain / (gain + c - 0.5)

    value = -minimize_scalar(
        lambda c: -noise(c), bounds=(0.51, 0.999), options={"xatol": 1e-10}
    ).fun
    bracket = pick(rng, (0, 1), *[bracket_around(rng, value, 0, 1)] * 3)
    arguments = (QVoter(panel), regular(rng), "noise")
    check(rng, note, arguments, "mf", bracket, value, "saddle-node", count=2, kind="saddle-node")


def epidemic_threshold(rng, note):
    """Along the infection or the recovery, in any unit of time."""
    rule, closure = pick(
        rng, (SIS, "mf"), (SIS, "hmf"), (SIS, "pa"), (ContactProcess, "hmf"), (ContactProcess, "pa")
    )
    network = regular(rng) if closure == "pa" or rule is ContactProcess else any_network(rng)
    k, k2 = float(network.mean), float(network.moment(2))
    ratio = {"mf": 1 / k, "hmf": k / k2, "pa": 1 / (k - 1)}[closure] * (1 if rule is SIS else k)
    fixed, parameter = pick(rng, 1.0, between(rng, 1e-4, 1e4)), pick(rng, "infection", "recovery")
    value = fixed * ratio if parameter == "infection" else fixed / ratio
    bracket = bracket_around(rng, value, 0, np.inf)
    check(rng, note, (rule(fixed, fixed), network, parameter), closure, bracket, value, "absorbing")


TRIALS = (
    ising,
    ising_on_real_networks,
    ising_spinodal,
    majority_vote,
    q_voter,
    q_voter_spinodal,
    epidemic_threshold,
)
