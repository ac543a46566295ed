"""The rates of a model whose parameters switch in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxbin.closures.traits import Traits
from jaxbin.core.checks import numpy_for


class Periods(NamedTuple):
    """Period p ends at `switches[p]`. `rates` and `traits` have a first axis for the periods.

    Within a period nothing depends on time, so each is solved as a system of its own.
    """

    switches: Float[Array | np.ndarray, " periods-1"]
    rates: PyTree
    traits: Traits

    def spans(self, end: ArrayLike) -> tuple[Array, Array]:
        """When each period begins and ends. Those that come after the time `end` are empty."""
        xp = numpy_for(self.switches, end)
        switches = xp.where(self.switches < end, self.switches, end)
        return xp.pad(switches, (1, 0)), xp.append(switches, end)

    def during(self, period: ArrayLike) -> PyTree:
        """The rates of one period."""
        return jax.tree.map(lambda stacked: stacked[period], self.rates)

    def mixed(self, weights: Float[Array, " periods"]) -> PyTree:
        """The rates averaged over the periods."""
        if callable(self.rates):  # the mean field's are a function of the state
            return jax.tree_util.Partial(_mixed_fluxes, weights, self.rates)
        return jax.tree.map(lambda stacked: jnp.tensordot(weights, stacked, 1), self.rates)


def _mixed_fluxes(weights: Array, rates: PyTree, x: Array) -> Array:
    return jnp.tensordot(weights, jax.vmap(lambda fluxes: fluxes(x))(rates), 1)
