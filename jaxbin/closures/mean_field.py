"""The homogeneous mean field."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.closures import packed_layout
from jaxbin.closures.base import Closure, Support
from jaxbin.closures.batches import Moves, batches, by_move
from jaxbin.closures.layout import Layout
from jaxbin.closures.processes import Process
from jaxbin.closures.traits import RateCells, rate_cells
from jaxbin.core import checks
from jaxbin.core.support import Feature
from jaxbin.core.tracing import trace
from jaxbin.models._base import Model
from jaxbin.models._cells import even_mixes
from jaxbin.models._rates import evaluate, is_built_in
from jaxbin.models._scheme import Scheme
from jaxbin.numerics.averages import Average, ratio


class MeanField(Closure):
    """The state is the share m of each state, and a node of degree k sees the fractional q = k·m.

    No table holds the rates at every m, so its rates are a function from the state to its fluxes.
    """

    name = "mf"
    feature = Feature.MEAN_FIELD
    signed = False
    even_handed = True
    sampled = 0

    def classes(self, degrees: Support) -> Support:
        return (min(degrees[-1], 1),)  # all that is left of the network is whether it has links

    def kinds(self, scheme: Scheme) -> tuple[int, ...]:
        # The mean field keeps no compartments, so two kinds of neighbour, the fewest, will do.
        return (0, *[1] * (len(scheme.states) - 1))

    def processes(
        self, moves: Moves, rates: Any, layout: Layout, x: Array, average: Average
    ) -> list[Process]:
        fluxes = rates(x)
        return [Process(batch, fluxes[batch.moves]) for batch in batches(moves, [0] * len(moves))]

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return x


@functools.lru_cache(maxsize=32)
def checked_cells(kinds: int, degrees: Support) -> RateCells:
    """The values of k and q at which a model is checked for the mean field."""
    shares = even_mixes(kinds)[1:]
    classes = np.repeat(np.arange(len(degrees)), shares.shape[1])
    k = np.array(degrees, float)[classes]
    return rate_cells(k, k * np.tile(shares, len(degrees)), classes, np.ones(len(k), bool))


def traced_fluxes(
    model: Model, scheme: Scheme, degrees: Support, weights: Any, padded: bool
) -> Any:
    """The function from the state to the fluxes out of it, as a pytree."""
    sizes = np.array(degrees) + 1
    extra = packed_layout.class_count(sizes, padded and packed_layout.is_small(sizes)) - len(sizes)
    k = np.pad(np.array(degrees, checks.float_dtype()), (0, extra), "edge")
    bound = (model, checks.numpy_for(weights).pad(weights, (0, extra)))
    if is_built_in(model):
        return _Fluxes(k, bound, scheme)
    return trace(lambda bound, x: _Fluxes(k, bound, scheme)(x), bound, (len(scheme.states), 1))


class _Fluxes(eqx.Module):
    """`bound` has the model, and the share of each degree k."""

    k: Array | np.ndarray
    bound: tuple[Model, Array]
    scheme: Scheme = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        k, (model, weights), scheme = self.k, self.bound, self.scheme
        shares = (np.eye(scheme.kind_count)[1:, scheme.kinds, None] * x).sum(1)
        shares = jnp.where(shares < 0, 0.0, jnp.where(shares > 1, 1.0, shares))
        own, pairs = evaluate(model, scheme, k, k * shares)
        found = []
        for batch in batches(scheme.moves, [0] * len(own)):
            rate, pair = own[batch.moves], pairs[batch.first.place]
            if pair is not None:
                rate += k * x[batch.targets] * (pair * ratio(k * weights, k @ weights)).sum(-1)
            found.append((batch, x[batch.sources] * (rate @ weights)[..., None]))
        return by_move(found)
