"""The one interface between closures and analyses.

A `System` is a model on a network under a closure, as nothing but arrays. Its variables x are
opaque to the analyses, which may only add and scale them, and ask the system about them.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbin.closures import processes
from jaxbin.closures.base import Closure
from jaxbin.closures.cells import STATIC, Cells
from jaxbin.closures.layout import Layout
from jaxbin.closures.noise import Noise
from jaxbin.closures.seeding import Counted
from jaxbin.core.compilation import compiled_quickly
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor, Pattern

Variables = Float[Array, "*variables"]
Shares = Float[Array, " states"]
Seeds = Float[Array, "states *groups"]

_RARE_CLASS = 1e-3


@dataclasses.dataclass(frozen=True)
class System(abc.ABC):
    """Drift, noise, observables, what is conserved, scales for errors, and linear solves.

    `totals` are the conserved sums, such as the share of all nodes in each class, and `observed` is
    the state whose share is the density. `absorbing` says for each state whether nothing happens
    once every node is in it. `rate_scale` is the typical rate at which a node changes state.
    """

    layout: Layout
    rates: Any
    totals: Float[Array, " classes"]
    valid: Bool[Array, ""]
    observed: Int[Array, ""]
    moves: processes.Moves = dataclasses.field(metadata=STATIC)
    closure: Closure = dataclasses.field(metadata=STATIC)
    dense: bool = dataclasses.field(metadata=STATIC)  # whether pair rates couple all cells
    absorbing: Any = None
    rate_scale: Any = None

    def with_rates(self, rates: Any) -> "System":
        """The same system, and the same scales, with other rates."""
        return dataclasses.replace(self, rates=rates)

    def with_scales(self) -> "System":
        """The system with `absorbing` and `rate_scale` found from its rates."""
        return self.scaled_by(*_scales(self))

    def scaled_by(self, absorbing: Any, rate_scale: Any) -> "System":
        """The system with an `absorbing` and a `rate_scale` that are known already."""
        return dataclasses.replace(self, absorbing=absorbing, rate_scale=rate_scale)

    # The dynamics

    def drift(self, x: Variables, average: Average = ratio) -> Variables:
        """dx/dt."""
        return _drift(self, x) if average is ratio else self._drift(x, average)

    @abc.abstractmethod
    def _drift(self, x: Variables, average: Average = ratio) -> Variables:
        """dx/dt, with every ratio of sums taken through `average`."""

    @abc.abstractmethod
    def fluxes(self, x: Variables) -> Array:
        """How often each kind of flip happens, for each node of the network."""

    def turnover(self, x: Variables) -> Array:
        """The size of the terms that cancel in the drift at a steady state."""
        return ((1 + self.layout.compartments.k) * jnp.abs(self.fluxes(x))).sum()

    @abc.abstractmethod
    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""

    @abc.abstractmethod
    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        """The covariance that random seeding leaves."""

    # Observables

    @property
    @abc.abstractmethod
    def states(self) -> int:
        """How many states there are."""

    def shares(self, x: Variables) -> Shares:
        """The share of all nodes in each state. It is linear in x."""
        return x[:, : self._cells.table_size].sum(1)

    def density(self, x: Variables) -> Array:
        """The share of the observed state."""
        return jnp.where(jnp.arange(self.states) == self.observed, self.shares(x), 0.0).sum()

    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density and the active links."""
        return jnp.stack([self.density(x), self._active_links(x)])

    @abc.abstractmethod
    def _active_links(self, x: Variables) -> Array:
        """The share of links whose ends differ."""

    @property
    @abc.abstractmethod
    def group_count(self) -> int | None:
        """How many groups the network has, if any."""

    @abc.abstractmethod
    def by_group(self, x: Variables) -> Float[Array, " groups"] | None:
        """The density within each group, if the network has groups."""

    def minority(self, x: Variables) -> Array:
        """The share outside the commonest state. Errors are relative to it, to follow a seed."""
        return minority_of(self.shares(jnp.abs(x)))

    # States

    @property
    @abc.abstractmethod
    def mask(self) -> Bool[Array, "*variables"]:
        """Which entries of x are variables. The others are padding, and stay 0."""

    @abc.abstractmethod
    def generic_vector(self) -> Variables:
        """A fixed vector with no symmetry, to start an iteration from."""

    @abc.abstractmethod
    def seeded(self, seeds: Seeds) -> Variables:
        """Nodes placed independently, in state s with probability `seeds[s]`."""

    @abc.abstractmethod
    def mean_seeds(self, seeds: Seeds) -> Shares:
        """The share of all nodes that this seeding puts in each state."""

    def reachable(self, present: Bool[Array, " states"]) -> Bool[Array, " states"]:
        """The states that come to hold nodes, after a seeding with those that are `present`."""
        targets = jnp.array([target for _, target in self.moves])

        def grow(_: Any, present: Array) -> Array:
            fluxes = self.fluxes(self.seeded(present / present.sum()))
            return present.at[targets].max(jax.lax.stop_gradient(fluxes).sum(1) > 0)

        return jax.lax.fori_loop(1, self.states, grow, present)

    def is_irreversible(self) -> Bool[Array, ""]:
        """Whether the moves that can happen form no cycle."""
        possible = self.fluxes(self.uniform()).sum(1) > 0
        leads = jnp.zeros((self.states,) * 2).at[tuple(zip(*self.moves, strict=True))].add(possible)
        return ~jnp.linalg.matrix_power(leads, self.states).any()

    @abc.abstractmethod
    def uniform(self) -> Variables:
        """A state that fills all cells of a class alike."""

    @abc.abstractmethod
    def pure(self, state: Any) -> Variables:
        """Every node in `state`."""

    def within(self, state: Any) -> Variables:
        """The gradient of the share of `state`."""
        nodes = self.mask * (jnp.arange(self.mask.shape[1]) < self._cells.table_size)
        return 1.0 * nodes * (jnp.arange(self.states)[:, None] == state)

    # What is conserved

    def _anchor(self, x: Variables) -> Anchor:
        """Totals are restored in proportion to x, which does not disturb a rare state."""
        size = jax.lax.stop_gradient(jnp.abs(x))
        return Anchor(size / self._pattern.spread(self._pattern.totals(size)), self.rate_scale)

    def _without_totals(self, x: Variables, change: Variables) -> Variables:
        totals = self._pattern.spread(self._pattern.totals(change))
        return change - self._anchor(x).direction * totals

    @abc.abstractmethod
    def conserving(self, x: Variables, change: Variables) -> Variables:
        """A change of the state x, less the part of it that would alter what is conserved."""

    @abc.abstractmethod
    def balancer(self) -> Callable[[Variables], Variables]:
        """What restores the balance of links in a change, in a way that suits any state."""

    def misfit(self, x: Variables) -> Array:
        """How far the classes of x are from their totals."""
        return jnp.abs(self._pattern.totals(x) - self.totals).sum()

    def rescaled(self, x: Variables) -> Variables:
        """x with each class scaled to its total."""
        return x * self._pattern.spread(ratio(self.totals, self._pattern.totals(x)))

    @abc.abstractmethod
    def completed(self, x: Variables) -> Variables:
        """x with as many links as its nodes have, lest rounding outlive a state that dwindles."""

    @abc.abstractmethod
    def rebalanced(self, x: Variables) -> Variables:
        """x with as many mixed links at either end, to the precision of its rarest state."""

    @abc.abstractmethod
    def _mirrored(self, x: Variables) -> Variables:
        """A state of two, with 0 and 1 exchanged everywhere."""

    def is_symmetric(self, x: Variables) -> Bool[Array, ""]:
        """Whether there are two states, and x and the dynamics treat them alike."""
        if self.states > 2:
            return jnp.array(False)
        mirrored, probe = self._mirrored, self.uniform() * (1 + self.generic_vector() / 2)
        drifts = jax.vmap(self.drift)(jnp.stack([probe, mirrored(probe)]))
        scale = self.rate_scale * (1 + (self._cells.k * probe[:, : len(self._cells.k)]).sum())
        gaps = jnp.abs(mirrored(x) - x) + jnp.abs(mirrored(drifts[0]) - drifts[1]) / scale
        return gaps.sum() < 1e3 * jnp.finfo(x.dtype).eps

    def symmetrised(self, x: Variables, symmetric: Array) -> Variables:
        """x made `symmetric`, lest rounding choose a side where the symmetric state is unstable."""
        if self.states > 2:
            return x
        return x + jax.lax.stop_gradient(symmetric * (self._mirrored(x) - x) / 2)

    # Scales for errors

    def error_weights(self) -> Array:
        """Weights for the errors of x, which make a rare class count."""
        # Among thousands of classes every one is small, and only those far below the mean are rare.
        rare = _RARE_CLASS if self.few_averages else min(_RARE_CLASS, 0.1 / self._cells.classes)
        return 1 + rare / self._pattern.spread(self.totals)

    def occupation(self, x: Variables) -> Variables:
        """Weights that count each class and each state alike, but not the cells that are empty."""
        weights = self._anchor(x).direction
        return ratio(weights, self.shares(weights)[:, None])

    # Linear solves

    @property
    def sparse(self) -> bool:
        """Whether the variables are the compartments, and linear solves need no whole matrix."""
        return self.layout.sampled is None and not self.dense

    @property
    def banded(self) -> bool:
        """Whether a linear solve costs O(M): the cells of a class then form a line."""
        return self.sparse and len(self._cells.counts) == 2

    @property
    @abc.abstractmethod
    def few_averages(self) -> bool:
        """Whether the averages are few. Otherwise a linear solve costs many drifts."""

    @property
    @abc.abstractmethod
    def implicit_is_costly(self) -> bool:
        """Whether a fully implicit step costs far more than any other kind."""

    @property
    @abc.abstractmethod
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""

    @abc.abstractmethod
    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""

    @property
    def _cells(self) -> Cells:
        return self.layout.variables

    @property
    @abc.abstractmethod
    def _pattern(self) -> Pattern:
        """The entries of the Jacobian while the averages are held fixed."""


def outside(shares: Shares, state: Any) -> Array:
    """The share of all states but one, to the precision of the smallest."""
    return jnp.where(jnp.arange(len(shares)) == state, 0.0, shares).sum()


def minority_of(shares: Shares) -> Array:
    """The share outside the commonest state."""
    return shares.min() if len(shares) == 2 else outside(shares, shares.argmax())


@jax.jit  # so that it is traced and differentiated once, not at each use
def _drift(system: System, x: Variables) -> Variables:
    return system._drift(x)


@compiled_quickly
def _scales(system: System) -> tuple[Array, Array]:
    probes = jnp.stack([*map(system.pure, range(system.states)), system.uniform()])
    flips = jax.lax.stop_gradient(jnp.abs(jax.vmap(system.fluxes)(probes)).sum((1, 2)))
    return flips[:-1] == 0, jnp.where(flips.max() > 0, jnp.maximum(2 * flips[-1], flips.max()), 1.0)
