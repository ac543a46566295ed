"""The one interface between closures and analyses.

A `System` is a model on a network under a closure, as nothing but arrays. Its variables x are
opaque to the analyses, which may only add and scale them, and ask the system about them.
"""

import abc
import dataclasses
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxbin.closures.cells import STATIC
from jaxbin.closures.methods import Methods
from jaxbin.closures.noise import Noise
from jaxbin.closures.processes import Moves
from jaxbin.closures.rarity import ManyStates, Rarity, TwoStates, minority_of
from jaxbin.closures.seeding import Counted
from jaxbin.closures.space import Seeds, Shares, Space, Variables
from jaxbin.closures.traits import Traits
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.linearised import Linearised

S = TypeVar("S", bound=Space, covariant=True)


@dataclasses.dataclass(frozen=True)
class System(abc.ABC, Generic[S]):
    """Drift, noise, observables and linear solves.

    `observed` is the state whose share is the density. Where a numerical method must differ from
    system to system, `methods` or `rarity` hands it over.
    """

    space: S
    rates: PyTree
    traits: Traits
    observed: Int[ArrayLike, ""]
    moves: Moves = dataclasses.field(metadata=STATIC)
    methods: Methods = dataclasses.field(metadata=STATIC)

    def with_rates(self, rates: PyTree, traits: Traits | None = None) -> Self:
        """The same system with other rates. Without their traits, it keeps its own."""
        return dataclasses.replace(self, rates=rates, traits=traits or self.traits)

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

    @abc.abstractmethod
    def field(self, x: Variables, average: Average) -> Variables:
        """dx/dt, with every ratio of sums taken through `average`."""

    @abc.abstractmethod
    def fluxes(self, x: Variables) -> Array:
        """How often each kind of flip happens, for each node of the network."""

    def turnover(self, x: Variables) -> Array:
        """The size of the terms that cancel in the drift at a steady state."""
        return ((1 + self.space.layout.compartments.k) * jnp.abs(self.fluxes(x))).sum()

    @abc.abstractmethod
    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""

    @abc.abstractmethod
    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        """The covariance that random seeding leaves."""

    @abc.abstractmethod
    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""

    # Observables

    def shares(self, x: Variables) -> Shares:
        """The share of all nodes in each state. It is linear in x."""
        return x[:, : self.space.cells.table_size].sum(1)

    def minority(self, x: Variables) -> Array:
        """The share outside the commonest state. Errors are relative to it, to follow a seed."""
        return minority_of(self.shares(jnp.abs(x)))

    def density(self, x: Variables) -> Array:
        """The share of the observed state."""
        shares = self.shares(x)
        return jnp.where(jnp.arange(len(shares)) == self.observed, shares, 0.0).sum()

    @abc.abstractmethod
    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density, and the share of links whose ends differ."""

    @abc.abstractmethod
    def by_group(self, x: Variables) -> Float[Array, " groups"] | None:
        """The density within each group, if the network has groups."""


@jax.jit  # so that it is traced and differentiated once, not at each use
def _drift(system: System, x: Variables) -> Variables:
    return system.field(x, ratio)
