"""The states that a closure allows on a network, and what any dynamics conserve among them."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbin.closures.cells import STATIC, Cells
from jaxbin.closures.layout import Layout
from jaxbin.closures.surface import Sums
from jaxbin.numerics.averages import ratio
from jaxbin.numerics.patterns import Pattern

Variables = Float[Array, "*variables"]
Shares = Float[Array, " states"]
Seeds = Float[Array, "states *groups"]

RARE_CLASS = 1e-3


@dataclasses.dataclass(frozen=True)
class Space(abc.ABC):
    """It knows no rates. `totals` are the conserved sums, such as the share of each class.

    If it `has_parts`, more is conserved, and restoring that couples all the cells of a class.
    """

    totals: Float[Array, " classes"]
    has_parts: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    @property
    @abc.abstractmethod
    def node_columns(self) -> int:
        """How many columns of x count nodes. Those that follow count links."""

    @property
    @abc.abstractmethod
    def degrees(self) -> Array:
        """How many neighbours a flip tells, in each column of the fluxes."""

    @property
    @abc.abstractmethod
    def largest_degree(self) -> Array:
        """By this factor the fastest change can exceed the typical rate of a node."""

    @property
    @abc.abstractmethod
    def link_weight(self) -> ArrayLike | None:
        """What an error in a link counts, beside one in a node. None if the nodes show it too."""

    @property
    @abc.abstractmethod
    def block_height(self) -> float:
        """How many entries of a row a linear solve couples, if the space `has_parts`."""

    @property
    @abc.abstractmethod
    def pattern(self) -> Pattern:
        """The entries of a Jacobian while the averages are held fixed."""

    @property
    @abc.abstractmethod
    def mask(self) -> Bool[Array, "*variables"]:
        """Which entries of x are variables. The others are padding, and stay 0."""

    @abc.abstractmethod
    def touching(self, states: Bool[Array, " states"]) -> Bool[Array, "*variables"]:
        """The entries that are 0 while no node is in these states."""

    @abc.abstractmethod
    def conserved_by(self, parts: np.ndarray) -> Sums:
        """What stays the same if no node leaves its part. `parts` has a number for each state."""

    @abc.abstractmethod
    def generic_vector(self) -> Variables:
        """A fixed vector with no symmetry, to start an iteration from."""

    @abc.abstractmethod
    def seeded(self, seeds: Seeds) -> Variables:
        """Nodes placed independently, in state s with probability `seeds[s]`."""

    @abc.abstractmethod
    def mean_seeds(self, seeds: Seeds) -> Shares:
        """The share of all nodes that this seeding puts in each state."""

    def pure(self, state: ArrayLike) -> Variables:
        """Every node in `state`."""
        return self.seeded(jax.nn.one_hot(state, len(self.mask)))

    def mixed(self) -> Variables:
        """Equal shares of all states, placed independently."""
        return self.seeded(jnp.full(len(self.mask), 1 / len(self.mask)))

    @abc.abstractmethod
    def mirrored(self, x: Variables) -> Variables:
        """A state of two, with 0 and 1 exchanged everywhere."""

    def proportions(self, x: Variables) -> Variables:
        """|x| scaled to 1 in each class. Along this, a change does not disturb a rare state."""
        size = jax.lax.stop_gradient(jnp.abs(x))
        return size / self.pattern.spread(self.pattern.totals(size))

    @abc.abstractmethod
    def error_weights(self) -> Array:
        """Weights for the errors of x, which make a rare class count."""

    def misfit(self, x: Variables) -> Array:
        """How far the classes of x are from their totals."""
        return jnp.abs(self.pattern.totals(x) - self.totals).sum()

    def rescaled(self, x: Variables) -> Variables:
        """x with each class scaled to its total."""
        return x * self.pattern.spread(ratio(self.totals, self.pattern.totals(x)))

    def conserving(self, x: Variables, change: Variables) -> Variables:
        """A change of the state x, less the part of it that would alter what is conserved."""
        excess = self.pattern.spread(self.pattern.totals(change))
        return self.balancer(x)(change - self.proportions(x) * excess)

    @abc.abstractmethod
    def balancer(self, x: Variables) -> Callable[[Variables], Variables]:
        """What gives a change as many links as its nodes have, and as many at either end.

        It does so in proportion to x, and so to the precision of the rarest state of x.
        """

    @abc.abstractmethod
    def completed(self, x: Variables) -> Variables:
        """x with as many links as its nodes have, lest rounding outlive a state that dwindles."""


@dataclasses.dataclass(frozen=True)
class CellSpace(Space):
    """A space whose nodes are in cells, by their counts of neighbours."""

    layout: Layout

    @property
    def cells(self) -> Cells:
        """The cells of the variables."""
        return self.layout.variables

    @property
    def node_columns(self) -> int:
        return self.cells.table_size

    @property
    def degrees(self) -> Array:
        return self.layout.compartments.k

    @property
    def largest_degree(self) -> Array:
        return self.degrees.max()

    @property
    def link_weight(self) -> ArrayLike | None:
        states, columns = self.mask.shape
        return None if states == 2 or columns == self.node_columns else 1 / (1 + self.cells.k.max())

    @property
    def block_height(self) -> float:
        return len(self.cells.k) / self.cells.width
