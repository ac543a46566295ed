"""The approximate master equation, the pair approximation and the heterogeneous mean field."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.closures.base import LiftedClosure, Support, sum_by_degree
from jaxbin.closures.binomial import binomial
from jaxbin.closures.cells import Cells, cells_of
from jaxbin.numerics.averages import Average, ratio


class MasterEquation(LiftedClosure):
    """Every compartment is a variable."""

    name = "ame"
    signed = False
    sampled = None

    def lift(self, x: Array, degrees: Support, average: Average) -> Array:
        return x


class PairApproximation(LiftedClosure):
    """q is binomial, with one probability for each state and degree."""

    name = "pa"
    signed = False
    sampled = 1

    def lift(self, x: Array, degrees: Support, average: Average) -> Array:
        return binomial(cells_of(degrees), *mass_and_odds(self.cells(degrees), x))


class HeterogeneousMeanField(LiftedClosure):
    """q is binomial, with one probability for the whole network."""

    name = "hmf"
    signed = False
    sampled = 0

    def lift(self, x: Array, degrees: Support, average: Average) -> Array:
        link_ends = x @ np.array(degrees, float)
        odds = average(link_ends, link_ends.sum())
        return binomial(cells_of(degrees), x, jnp.broadcast_to(odds[:, None], x.shape))


def mass_and_odds(cells: Cells, x: Array) -> tuple[Array, Array]:
    """By state and degree: the share of nodes, and the chances that a neighbour is in 0 and 1."""
    seen = np.stack([cells.n - cells.q, cells.q]) / np.maximum(cells.n, 1)
    seen[0, cells.n == 0] = 1
    sums = sum_by_degree(cells, seen[:, None] * x)
    # A sum that rounding has taken below zero must not give a probability above one.
    kept = jnp.where(sums < 0, 0.0, sums)
    kept += np.array([1.0, 0.0])[:, None, None] * (ratio(1.0, kept.sum(0)) == 0)
    return sums.sum(0), ratio(kept, kept.sum(0))
