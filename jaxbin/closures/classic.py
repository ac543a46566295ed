"""The approximate master equation, the pair approximation and the heterogeneous mean field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.closures.base import Closure
from jaxbin.closures.binomial import binomial
from jaxbin.closures.cells import Cells
from jaxbin.closures.layout import Layout
from jaxbin.numerics.averages import Average, ratio


class MasterEquation(Closure):
    """Every compartment is a variable."""

    name = "ame"
    signed = False
    sampled = None

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return x


class PairApproximation(Closure):
    """q is binomial, with one probability for each state and degree."""

    name = "pa"
    signed = False
    sampled = 1

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return binomial(layout.compartments, *mass_and_probabilities(layout.variables, x))


class HeterogeneousMeanField(Closure):
    """q is binomial, with one probability for the whole network."""

    name = "hmf"
    signed = False
    sampled = 0

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        link_ends = x @ layout.variables.k
        probabilities = average(link_ends, link_ends.sum())
        return binomial(layout.compartments, x, jnp.broadcast_to(probabilities[:, None], x.shape))


def mass_and_probabilities(cells: Cells, x: Array) -> tuple[Array, Array]:
    """By state and degree: the share of nodes, and the chances that a neighbour is in 0 and 1."""
    ones = cells.q / jnp.maximum(cells.n, 1)
    seen = cells.real * jnp.stack([1 - ones, ones])
    sums = (seen[:, None] * x).reshape(2, 2, -1, cells.width).sum(2)
    # A sum that rounding has taken below zero must not give a probability above one.
    kept = jnp.where(sums < 0, 0.0, sums)
    kept += np.array([1.0, 0.0])[:, None, None] * (ratio(1.0, kept.sum(0)) == 0)
    return sums.sum(0), ratio(kept, kept.sum(0))
