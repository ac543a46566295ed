"""How rare states keep their digits. Errors are measured against them, to follow a tiny seed."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbin.closures.batches import Moves
from jaxbin.closures.space import Shares, Space, Variables
from jaxbin.core.checks import by_precision

Present = Bool[Array, " states"]


def smallest_seed() -> float:
    """A tiny share that replaces 0, so that gradients are one-sided limits."""
    return by_precision(1e-60, 1e-9)


def smallest_followed() -> float:
    """The share down to which a state that dwindles keeps some digits."""
    return by_precision(1e-100, 1e-15)


def digits_kept(tolerance: ArrayLike) -> Array:
    """The relative error that a step may leave in what dwindles."""
    return jnp.minimum(1e3 * tolerance, 1e-3)


def without_remnants(x: Variables, shares: Shares) -> Variables:
    """x without a state that has dwindled past following, nor the links to it.

    Its cells would become noise of either sign, whose ratios make a long step unstable.
    """
    lost = ((shares > 0) & (shares < smallest_followed() / 100)).any()
    remnants = lost & (jnp.abs(x) < 100 * smallest_followed())
    return x - jax.lax.stop_gradient(jnp.where(remnants, x, 0.0))


def outside(shares: Shares, state: ArrayLike) -> Array:
    """The share of all states but one, to the precision of the smallest."""
    return jnp.where(jnp.arange(len(shares)) == state, 0.0, shares).sum()


def minority_of(shares: Shares) -> Array:
    """The share outside the commonest state."""
    return shares.min() if len(shares) == 2 else outside(shares, shares.argmax())


class Rarity(abc.ABC):
    """The precautions that differ between two states and more."""

    needs_floor: bool
    """Whether a state that dwindles loses its digits, unless `Start.floor` says to keep them."""

    @abc.abstractmethod
    def error_by_state(
        self, errors: Shares, before: Shares, after: Shares, start: Shares, tolerance: ArrayLike
    ) -> ArrayLike:
        """The largest error of any one state in a step, over what is allowed."""

    @abc.abstractmethod
    def scale_of_rest(self, minority: Array, start: Shares) -> Array:
        """The share against which flips must be few, for them to count as having stopped."""

    @abc.abstractmethod
    def fed(
        self, present: Present, moves: Moves, fluxes: Callable[[Shares], Float[Array, "moves _"]]
    ) -> ArrayLike:
        """Which states may get the `smallest_seed`, after a seeding with those `present`."""

    @abc.abstractmethod
    def asymmetry(self, space: Space, x: Variables) -> ArrayLike:
        """The change that would make x treat its states alike."""


class TwoStates(Rarity):
    """The minority is one state, so errors that are small beside it are small for every state."""

    needs_floor = True

    def error_by_state(
        self, errors: Shares, before: Shares, after: Shares, start: Shares, tolerance: ArrayLike
    ) -> ArrayLike:
        return 0.0

    def scale_of_rest(self, minority: Array, start: Shares) -> Array:
        return minority

    def fed(
        self, present: Present, moves: Moves, fluxes: Callable[[Shares], Float[Array, "moves _"]]
    ) -> ArrayLike:
        return True

    def asymmetry(self, space: Space, x: Variables) -> ArrayLike:
        return (space.mirrored(x) - x) / 2


class ManyStates(Rarity):
    """A seed can be tiny though the minority is not.

    Each stage keeps its own digits too. If one were noise, the Jacobian would jump with its sign.
    """

    needs_floor = False

    def error_by_state(
        self, errors: Shares, before: Shares, after: Shares, start: Shares, tolerance: ArrayLike
    ) -> ArrayLike:
        # No state counts as rarer than the rarest at the start. But one that dwindles may return,
        # and so keeps a few digits.
        allowed = tolerance * jnp.maximum(after, jnp.maximum(start, _rarest(start)))
        size = jnp.maximum(jnp.maximum(before, after), smallest_followed())
        digits = digits_kept(tolerance) * size
        return (errors / jnp.minimum(allowed, digits)).max()

    def scale_of_rest(self, minority: Array, start: Shares) -> Array:
        return jnp.minimum(minority, _rarest(start))

    def fed(
        self, present: Present, moves: Moves, fluxes: Callable[[Shares], Float[Array, "moves _"]]
    ) -> ArrayLike:
        # A tiny share in a state that nothing leads to could start an epidemic.
        targets = jnp.array([target for _, target in moves])

        def grow(sets: tuple[Present, Present]) -> tuple[Present, Present]:
            present = sets[1]
            flowing = jax.lax.stop_gradient(fluxes(present / present.sum())).sum(1) > 0
            return present, present.at[targets].max(flowing)

        none = jnp.zeros_like(present)
        return jax.lax.while_loop(lambda sets: (sets[0] != sets[1]).any(), grow, (none, present))[1]

    def asymmetry(self, space: Space, x: Variables) -> ArrayLike:
        return 0.0


def _rarest(shares: Shares) -> Array:
    """The share of the rarest state that has been seeded."""
    return jnp.where(shares > smallest_seed(), shares, minority_of(shares)).min()
