"""Where a closed-out set begins to invade its residents: a zero of its growth rate."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxbin.analysis.bifurcation.arclength import pinned_share
from jaxbin.analysis.bifurcation.family import Family
from jaxbin.analysis.bifurcation.locate import Root
from jaxbin.analysis.growth import grow, seed_among
from jaxbin.analysis.limit import MAX_STEPS
from jaxbin.analysis.residents import Residents, settle
from jaxbin.analysis.start import Origin
from jaxbin.closures.space import Shares, Variables
from jaxbin.core.checks import float_dtype, numpy_for
from jaxbin.core.compilation import on_host
from jaxbin.core.status import first_failure
from jaxbin.models._move_graph import States


class Background(NamedTuple):
    """What the `invading` states meet: whatever the start of the residents settles to.

    That start is the state `x`, or nodes `mixed` with these weights, or else the user's start. Its
    invaders go back to the state that they come from; of several, to the commonest.
    """

    invading: States
    x: Variables | None = None
    mixed: Shares | None = None

    def origin(self, family: Family, p: ArrayLike) -> Origin:
        """The start of the residents at p."""
        if self.x is not None:
            return Origin(x=self.x)
        if self.mixed is not None:
            return family.mixed(self.mixed, p)
        seeds, graph, invading = family.seeds(p), family.structure.graph, self.invading
        xp, unit = numpy_for(seeds, graph, invading), graph.each
        if family.start.x is not None and xp is np and not seeds[invading].any():
            return family.start
        comes_from = (graph.targets.T & graph.possible(graph.every)) @ graph.sources
        claims = 4 * comes_from + 2 * (invading @ comes_from) + seeds.reshape(len(unit), -1).mean(1)
        heirs = xp.asarray(unit)[xp.where(invading, -1, claims).argmax(1)]
        return Origin((xp.where(invading[:, None], heirs, unit).T @ seeds).astype(float_dtype()))


class Trial(NamedTuple):
    """The growth rate at some p, in the system's own time `scale`, and what goes with it."""

    rate: Array
    scale: Array
    residents: Residents
    shape: Variables
    status: Array

    def near_threshold(self, p: ArrayLike) -> Root:
        """A guess at the active state that has the pinned share of invaders."""
        x = self.residents.x + pinned_share() * self.shape
        return x.astype(float_dtype()), numpy_for(p).asarray(p, float_dtype())


def invade(family: Family, background: Background, p: ArrayLike) -> Trial:
    """How the invaders fare at p."""
    p = numpy_for(p).asarray(p, float_dtype())
    system, graph = family.near(p).system.without(None), family.structure.graph
    residents = settle(system, graph, background.origin(family, p), MAX_STEPS)
    seed = seed_among(system, graph, residents, background.invading)
    growth = grow(seed, MAX_STEPS, residents.status != 0)
    status = first_failure(residents.status, growth.status)
    return Trial(growth.number, on_host(system.traits.rate_scale), residents, growth.shape, status)


def with_derivatives(family: Family, background: Background, p: ArrayLike) -> Array:
    """A zero p of the growth rate, with derivatives from the implicit function theorem."""
    return _as_zero(family, numpy_for(p).asarray(p, float_dtype()), background)


@eqx.filter_custom_jvp
def _as_zero(family: Family, p: Array, background: Background) -> Array:
    return jnp.asarray(p)


@_as_zero.def_jvp
def _differentiate_zero(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (family, _, background), p = primals, _as_zero(*primals)
    change = eqx.filter_jvp(lambda f: invade(f, background, p).rate, (family,), tangents[:1])[1]
    return p, jnp.zeros_like(p) if change is None else -change / slope(family, background, p)


def slope(family: Family, background: Background, p: ArrayLike) -> Array:
    """The derivative of the growth rate in p."""
    p = jnp.asarray(p, float_dtype())
    return jax.jvp(lambda p: invade(family, background, p).rate, (p,), (jnp.ones_like(p),))[1]


def regula_falsi(
    function: Callable[[Array], Array], bracket: Array, small: float
) -> tuple[Array, Array]:
    """A zero of a traced function, by the Illinois rule; and whether it is `small` there."""
    tolerance = 1e3 * jnp.finfo(bracket.dtype).eps

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, a, b, at_a, at_b = carry
        # The first two rounds take the ends, so that the function is compiled once.
        c = jnp.where(count < 2, bracket[count % 2], (a * at_b - b * at_a) / (at_b - at_a))
        at_c = function(c)
        crossed = (count < 2) | (at_c * at_b < 0)
        return count + 1, jnp.where(crossed, b, a), c, jnp.where(crossed, at_b, at_a / 2), at_c

    def going(carry: tuple[Array, ...]) -> Array:
        count, a, b, at_a, at_b = carry
        is_open = (at_a * at_b < 0) & (jnp.abs(a - b) > tolerance * jnp.abs(b))
        return (count < 2) | (is_open & (count < 100))

    zero = jnp.zeros((), bracket.dtype)
    count, _, b, at_a, at_b = jax.lax.while_loop(going, improve, (jnp.int32(0), *[zero] * 4))
    return b, (at_a * at_b <= 0) & (count > 2) & (jnp.abs(at_b) < small)
