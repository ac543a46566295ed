"""How a tiny seed of some states changes, among residents that are at rest."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.closures.space import Variables
from jaxbin.closures.system import System
from jaxbin.numerics.averages import Average, Field, derivative, ratio


def of_seed(
    system: System, field: Field, residents: Variables, seed: Variables, average: Average
) -> Variables:
    """A field on the entries of the seed, where it is homogeneous of degree one."""
    if system.methods.mean_field:  # a rate such as 1 − exp(−q) has no digits left at a tiny q
        return derivative(field, residents + seed, seed, average)
    return field(residents + seed, average)


def offspring(
    system: System,
    residents: Variables,
    seed: Variables,
    invading: Bool[Array, " states"],
    average: Average,
) -> Variables:
    """The part of the seed's drift that begins the next generation of cases.

    It is what the new cases do to residents that the seed had not yet touched. All else that a new
    case does, such as using up the link that it came by, belongs to its parent's generation.
    """
    sources, targets = np.transpose(system.moves)
    entering = ~jnp.asarray(invading)[sources] & jnp.asarray(invading)[targets]
    if system.methods.mean_field:
        into = entering * np.eye(len(invading))[:, targets]
        return of_seed(system, lambda x, _: into @ system.fluxes(x), residents, seed, ratio)
    rates = system.rates
    pairs = [pair if pair is None else pair * entering[m] for m, pair in enumerate(rates.pair)]
    own = rates.own * entering[:, None]
    cases, held = system.with_rates(dataclasses.replace(rates, own=own, pair=tuple(pairs))), []

    def recorded(numerator: Array, denominator: Array) -> Array:
        held.append(average(numerator, denominator))
        return held[-1]

    # Nodes feel each other only through the averages. So take the seed's, and apply them alone.
    cases.field(residents + seed, recorded)
    return cases.field(residents, lambda *_: held.pop(0))
