"""The one interface between closures and analyses.

A `System` is a model on a network under a closure, as nothing but arrays. Its variables x are
opaque to the analyses, which may only add and scale them, and ask the system about them.
"""

import abc
import dataclasses
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxbin.closures.batches import Moves
from jaxbin.closures.cells import STATIC
from jaxbin.closures.methods import Methods
from jaxbin.closures.noise import Noise
from jaxbin.closures.rarity import ManyStates, Rarity, TwoStates, minority_of
from jaxbin.closures.seeding import Counted
from jaxbin.closures.space import Seeds, Shares, Space, Variables
from jaxbin.closures.surface import Surface
from jaxbin.closures.traits import Traits
from jaxbin.numerics.averages import Average, Field, ratio
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.vectors import rows_of

S = TypeVar("S", bound=Space, covariant=True)


@dataclasses.dataclass(frozen=True)
class System(abc.ABC, Generic[S]):
    """Drift, noise, observables and linear solves.

    `observed` has the weight of each state in the density. The states here may be stages, and
    `owners` has the user's state of each. Where a numerical method must differ from system to
    system, `methods` or `rarity` hands it over.
    """

    space: S
    rates: PyTree
    traits: Traits
    observed: Float[Array | np.ndarray, " states"]
    moves: Moves = dataclasses.field(metadata=STATIC)
    owners: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    methods: Methods = dataclasses.field(metadata=STATIC)
    surface: Surface = dataclasses.field(default=Surface(), kw_only=True)

    def with_rates(self, rates: PyTree, traits: Traits | None = None) -> Self:
        """The same system with other rates. Without their traits, it keeps its own."""
        return dataclasses.replace(self, rates=rates, traits=traits or self.traits)

    def on(self, surface: Surface) -> Self:
        """The same system, confined to another surface."""
        return dataclasses.replace(self, surface=surface)

    def without(self, empty: Bool[Array, " states"] | None) -> Self:
        """The same system, in which these states are empty for good."""
        return self.on(self.surface._replace(empty=empty))

    def confined(self, x: Variables) -> Variables:
        """A state, or a change of one, with nothing in the states that are empty for good."""
        empty = self.surface.empty
        return x if empty is None else jnp.where(self.space.touching(empty), 0.0, x)

    @property
    def rarity(self) -> Rarity:
        """How its rare states keep their digits."""
        return TwoStates() if len(self.traits.absorbing) == 2 else ManyStates()

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""

    # The dynamics

    def drift(self, x: Variables) -> Variables:
        """dx/dt."""
        return _drift(self, x)

    def field(self, x: Variables, average: Average) -> Variables:
        """dx/dt, with every ratio of sums taken through `average`."""
        (empty, conserved), rate, kept = self.surface, self.traits.rate_scale, self.confined(x)
        change = self.free_field(kept, average)
        if conserved is not None:
            change += rate * conserved.restoring(kept)
        return change if empty is None else jnp.where(self.space.touching(empty), -rate * x, change)

    @abc.abstractmethod
    def free_field(self, x: Variables, average: Average) -> Variables:
        """The same, but for the `surface`."""

    @abc.abstractmethod
    def fluxes(self, x: Variables) -> Float[Array, "moves columns"]:
        """How often each kind of flip happens, for each node of the network."""

    @property
    def plain_moves(self) -> Moves:
        """The moves between the user's states, in order. Those between stages are left out."""
        owned = {(self.owners[old], self.owners[new]) for old, new in self.moves}
        return tuple(sorted((old, new) for old, new in owned if old != new))

    def fluxes_by_group(self, x: Variables) -> Float[Array, "plain_moves groups"]:
        """The fluxes of the `plain_moves`, summed over each group."""
        owned = [(self.owners[old], self.owners[new]) for old, new in self.moves]
        fluxes = self.fluxes(x)
        parts = ([m for m, each in enumerate(owned) if each == move] for move in self.plain_moves)
        return self.sum_by_group(jnp.stack([rows_of(fluxes, part).sum(0) for part in parts]))

    @abc.abstractmethod
    def sum_by_group(self, values: Float[Array, "rows columns"]) -> Float[Array, "rows groups"]:
        """The columns of the fluxes, summed over each group. Without groups, all nodes are one."""

    def turnover(self, x: Variables) -> Array:
        """The size of the terms that cancel in the drift at a steady state."""
        return ((1 + self.space.degrees) * jnp.abs(self.fluxes(x))).sum()

    @abc.abstractmethod
    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""

    @abc.abstractmethod
    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        """The covariance that random seeding leaves."""

    @abc.abstractmethod
    def balanced_field(self, x: Variables, rate: Array) -> Field:
        """`field` near x, in which any two counts of the same links come to agree at this rate."""

    @abc.abstractmethod
    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""

    # Observables

    def shares(self, x: Variables) -> Shares:
        """The share of all nodes in each state. It is linear in x."""
        return x[:, : self.space.node_columns].sum(1)

    def with_links(self, sizes: Variables) -> Shares:
        """`shares`, and the links that can change while no node's entry does."""
        weight = self.space.link_weight
        if weight is None:
            return self.shares(sizes)
        return self.shares(sizes) + weight * sizes[:, self.space.node_columns :].sum(1)

    def minority(self, x: Variables) -> Array:
        """The share outside the commonest state. Errors are relative to it, to follow a seed."""
        return minority_of(self.shares(jnp.abs(x)))

    def density(self, x: Variables) -> Array:
        """What is observed."""
        return (self.shares(x) * self.observed).sum()

    @abc.abstractmethod
    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density, and the share of links whose ends differ."""

    @abc.abstractmethod
    def by_group(self, x: Variables) -> Float[Array, " groups"] | None:
        """The density within each group, if the network has groups."""


@jax.jit  # so that it is traced and differentiated once, not at each use
def _drift(system: System, x: Variables) -> Variables:
    return system.field(x, ratio)
