"""Transitions of three or more states, in any order, and whatever is observed."""

import numpy as np

import jaxbin as jb
from jaxbin.models import SEIR, SIR, Potts
from tests.campaign import between, pick
from tests.campaign.transitions import bracket_around, check
from tests.transitions import models

QUARTIC = jb.Degrees.regular(4)


def small_network(rng):
    """All of these share their programs."""
    mixed = jb.Degrees([pick(rng, 2, 3), pick(rng, 5, 6)], rng.dirichlet([3, 3]))
    return pick(rng, jb.Degrees.regular(rng.integers(3, 7)), mixed)


def disguised(rng, rule, *parameters):
    """The model, with its states forwards or backwards, and a random `observed`."""
    rule = pick(rng, rule, models.reversed_states(rule))
    states = rng.permutation(rule.states).tolist()
    weights = dict(zip(states, rng.normal(size=len(states)), strict=True))
    return rule(*parameters, observed=pick(rng, None, states[0], tuple(states[:2]), weights))


def start_of(model, shares):
    """All the shares but that of the first state."""
    return {state: share for state, share in shares.items() if state != model.states[0]}


def blume_capel(rng, note):
    """Above the tricritical point, by Bethe's cavity equations, along either parameter."""
    closure, temperature = pick(rng, "ame", "ame", "mf"), rng.uniform(1.4, 2.05)
    field = models.blume_capel_field(4, temperature, closure)
    model = disguised(rng, models.BlumeCapel, temperature, field)
    parameter, value, low = pick(rng, ("T", temperature, 1.35), ("D", field, 0))
    bracket = bracket_around(rng, value, low, 20)
    check(rng, note, (model, QUARTIC, parameter), closure, bracket, value, "pitchfork")


def potts_spinodal(rng, note):
    """Where the disordered state turns unstable, with two eigenvalues at once."""
    closure, coupling = pick(rng, "ame", "mf"), between(rng, 0.1, 10)
    value = coupling * (4 / 3 if closure == "mf" else 1 / np.log(2.5))
    model = Potts(3, 1.0, coupling, observed=pick(rng, None, "2", {"0": 1, "1": -1}))
    arguments, bracket = (
        (model, QUARTIC, "temperature"),
        bracket_around(rng, value, value / 3, np.inf),
    )
    check(rng, note, arguments, closure, bracket, value, "transcritical", kind="transcritical")


def epidemic_that_ends(rng, note):
    """SIR and SEIR with some immune, along the infection, the recovery or the immune share."""
    network, recovery, immune = small_network(rng), between(rng, 1e-2, 1e2), rng.uniform(0.01, 0.3)
    infection = recovery / ((1 - immune) * models.excess_degree(network) - 1)
    onset = [recovery * between(rng, 0.1, 10)] * rng.integers(2)
    model = disguised(rng, SEIR if onset else SIR, infection, *onset, recovery)
    choices = [("infection", infection), ("recovery", recovery)]
    parameter, value = pick(rng, *choices, *[("initial[R]", immune)] * (model.states[0] == "S"))
    seeds = pick(rng, 0, 0.01)
    initial = start_of(model, {"S": 1 - immune - seeds, "I": seeds, "R": immune})
    low, high = (0, 0.99) if parameter == "initial[R]" else (value / 1e3, np.inf)
    bracket = bracket_around(rng, value, low, high)
    check(
        rng, note, (model, network, parameter), "ame", bracket, value, "absorbing", initial=initial
    )


def vaccinated(rng, note):
    """A threshold among residents that keep moving."""
    network, closure, rate = (
        small_network(rng),
        pick(rng, "hmf", "hmf", "mf"),
        between(rng, 1e-2, 3),
    )
    reach = float(network.mean) if closure == "mf" else models.excess_degree(network) + 1
    value, model = (1 + rate / 0.3) / reach, disguised(rng, models.Vaccinated, 1.0, rate)
    initial = pick(rng, None, None, start_of(model, {"S": 0.5, "I": 0.3, "V": 0.2}))
    bracket, arguments = bracket_around(rng, value, 0, np.inf), (model, network, "infection")
    check(rng, note, arguments, closure, bracket, value, "absorbing", initial=initial)


def competing_strains(rng, note):
    """The strain with the larger ratio of infection to recovery excludes the other."""
    network, recovery = small_network(rng), between(rng, 0.1, 10)
    value = rng.uniform(1.2, 4) / (models.excess_degree(network) + 1)
    model = disguised(rng, models.Competing, 1.0, value * recovery, recovery)
    bracket = bracket_around(rng, value, 0, np.inf)
    note(f"{model} {network} {bracket}, for {value}")
    point = jb.critical_point(model, network, "a", bracket=bracket, closure="hmf")
    assert point.kind == "absorbing"
    np.testing.assert_allclose(point.value, value, rtol=1e-7)


def cooperating_diseases(rng, note):
    """The fold of the mean field."""
    boost = rng.uniform(2.5, 20)
    value, model = np.sqrt(boost - 1) / boost / 2, disguised(rng, models.Cooperating, 1.0, boost)
    arguments, bracket = (model, QUARTIC, "infection"), bracket_around(rng, value, 0, 10)
    options = {"kind": "saddle-node"}
    if rng.random() < 0.5:
        options["initial"] = start_of(model, {"S": 0.1, "AB": 0.9})
    check(rng, note, arguments, "mf", bracket, value, "saddle-node", **options)


def committed_minority(rng, note):
    model = models.Naming(observed=pick(rng, None, ("A", "Z"), {"A": 1, "Z": 1, "B": -1}))
    value = models.committed_threshold()
    bracket = bracket_around(rng, value, 0, 1)
    check(rng, note, (model, QUARTIC, "initial[Z]"), "mf", bracket, value, "saddle-node")


TRIALS = (
    blume_capel,
    potts_spinodal,
    epidemic_that_ends,
    vaccinated,
    competing_strains,
    cooperating_diseases,
    committed_minority,
)
