"""The homogeneous mean field."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbin.closures import packed_layout
from jaxbin.closures.base import Closure, Support
from jaxbin.closures.layout import Layout, cell_counts
from jaxbin.closures.processes import Process
from jaxbin.core import checks
from jaxbin.core.tracing import trace
from jaxbin.models._base import Model
from jaxbin.models._rates import evaluate, is_built_in
from jaxbin.numerics.averages import Average, ratio


class MeanField(Closure):
    """The state is (1 − m, m), and a node of degree k sees the fractional q = k·m.

    No table holds the rates at every m, so its rates are a function from the state to its fluxes.
    """

    name = "mf"
    signed = False
    sampled = 0

    def classes(self, degrees: Support) -> Support:
        return (min(degrees[-1], 1),)  # all that is left of the network is whether it has links

    def processes(self, rates: Any, layout: Layout, x: Array, average: Average) -> list[Process]:
        fluxes = rates(x)
        return [Process(source, fluxes[source]) for source in range(2)]

    def lift(self, x: Array, layout: Layout, average: Average) -> Array:
        return x


def checked_cells(degrees: Support) -> tuple[np.ndarray, np.ndarray]:
    """The values of k and q at which a model is checked for the mean field."""
    shares = np.linspace(0, 1, 9)
    return np.repeat(degrees, len(shares)).astype(float), np.outer(degrees, shares).ravel()


def traced_fluxes(model: Model, degrees: Support, weights: Any, padded: bool) -> Any:
    """The function from the state to the fluxes out of it, as a pytree."""
    sizes = cell_counts(degrees)
    extra = packed_layout.class_count(sizes, padded and packed_layout.is_small(sizes)) - len(sizes)
    k = np.pad(np.array(degrees, checks.float_dtype()), (0, extra), "edge")
    bound = (model, checks.numpy_for(weights).pad(weights, (0, extra)))
    if is_built_in(model):
        return jax.tree_util.Partial(_fluxes, k, bound)
    return trace(functools.partial(_fluxes, k), bound, (2, 1))


def _fluxes(k: Any, bound: tuple[Model, Array], x: Array) -> Array:
    model, weights = bound
    density = jnp.where(x[1, 0] < 0, 0.0, jnp.where(x[1, 0] > 1, 1.0, x[1, 0]))
    found = []
    for source, (rate, pair) in enumerate(zip(*evaluate(model, k, k * density), strict=True)):
        if pair is not None:
            rate += k * x[1 - source] * (pair * ratio(k * weights, k @ weights)).sum(-1)
        found.append(x[source] * (weights @ rate))
    return jnp.stack(found)
