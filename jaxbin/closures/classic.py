"""The approximate master equation, the pair approximation and the heterogeneous mean field."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxbin.closures.base import Closure
from jaxbin.closures.batches import Moves
from jaxbin.closures.cells import Cells, as_chances
from jaxbin.closures.layout import Layout
from jaxbin.closures.multinomial import multinomial
from jaxbin.closures.processes import Process
from jaxbin.core.result import ADDED
from jaxbin.core.support import Feature
from jaxbin.numerics.averages import Average


class MasterEquation(Closure):
    """Every compartment is a variable. If it is `full`, every state is a kind of neighbour."""

    full: bool = eqx.field(default=False, static=True, kw_only=True, repr=False, metadata=ADDED)
    feature = Feature.MASTER_EQUATION
    signed = False
    even_handed = True
    sampled = None

    @property
    def name(self) -> str:
        return "full" if self.full else "ame"

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return x


class PairApproximation(Closure):
    """The counts are multinomial, with probabilities for each state and degree."""

    name = "pa"
    feature = Feature.PAIRS
    signed = False
    even_handed = True
    sampled = 1

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return multinomial(layout.compartments, *mass_and_probabilities(layout.variables, x))


class HeterogeneousMeanField(Closure):
    """The counts are multinomial, with the same probabilities in the whole network."""

    name = "hmf"
    feature = Feature.DEGREES
    signed = False
    even_handed = True
    sampled = 0

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        link_ends = x @ layout.variables.k
        chances = average(link_ends, link_ends.sum())
        return multinomial(
            layout.compartments,
            x,
            jnp.broadcast_to(chances[:, None, None], (len(x), 1, x.shape[1])),
        )

    def processes(
        self, moves: Moves, rates: Any, layout: Layout, x: Array, average: Average
    ) -> list[Process]:
        """What a move does to neighbours cancels in the projection, so it is left out.

        Its rounding would be divided by the share of a rare state, and spoil linear solves.
        """
        found = super().processes(moves, rates, layout, x, average)
        return [Process(process.batch, process.flux) for process in found]


def mass_and_probabilities(cells: Cells, x: Array) -> tuple[Array, Array]:
    """By state and degree: the share of nodes, and the chances of a neighbour's state."""
    if cells.height == len(x) > 2:  # each row of the cells is one neighbour's state
        sums = (cells.real * x).reshape(len(x), len(x), -1).swapaxes(0, 1)
        return sums.sum(0), as_chances(sums, 0)
    others = cells.counts[1:] / jnp.maximum(cells.n, 1)
    seen = cells.real * jnp.vstack([1 - others.sum(0), others])
    sums = (seen[:, None] * x).reshape(len(x), len(x), -1, cells.width).sum(2)
    return sums.sum(0), as_chances(sums, 0)
