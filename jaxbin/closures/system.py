"""The one interface between closures and analyses.

A `System` is a model on a network under a closure, as nothing but arrays. Its variables x are
opaque to the analyses, which may only add and scale them, and ask the system about them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxbin.closures import conservation, processes
from jaxbin.closures.base import Closure
from jaxbin.closures.cells import STATIC, Cells
from jaxbin.closures.layout import Layout
from jaxbin.closures.multinomial import multinomial
from jaxbin.closures.noise import Noise
from jaxbin.closures.seeding import seeding_modes
from jaxbin.core.compilation import compiled_quickly
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.bordered import Bordered
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor, Blocks, Pattern
from jaxbin.numerics.vectors import weighted

Variables = Float[Array, "*variables"]
Shares = Float[Array, " states"]

_RARE_CLASS = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """Drift, noise, observables, what is conserved, scales for errors, and linear solves.

    `totals` is the share of all nodes in each class, and `observed` the state whose share is the
    density. `absorbing` says for each state whether nothing happens once every node is in it.
    `rate_scale` is the typical rate at which a node changes state.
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
        absorbing, rate_scale = _scales(self)
        return dataclasses.replace(self, absorbing=absorbing, rate_scale=rate_scale)

    # The dynamics

    def _processes(self, x: Variables, average: Average = ratio) -> list[processes.Process]:
        return self.closure.processes(self.moves, self.rates, self.layout, x, average)

    def drift(self, x: Variables, average: Average = ratio) -> Variables:
        """dx/dt."""
        return _drift(self, x) if average is ratio else self._drift(x, average)

    def _drift(self, x: Variables, average: Average = ratio) -> Variables:
        change = processes.drift(self._processes(x, average), self.layout.compartments, average)
        return self.closure.project(change, self.layout)

    def fluxes(self, x: Variables) -> Array:
        """How often each kind of flip happens, for each node of the network."""
        return jnp.stack([process.flux for process in self._processes(x)])

    def turnover(self, x: Variables) -> Array:
        """The size of the terms that cancel in the drift at a steady state."""
        return ((1 + self.layout.compartments.k) * jnp.abs(self.fluxes(x))).sum()

    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""
        found = self._processes(x)
        return self._as_noise(functools.partial(processes.modes, found, self.layout.compartments))

    def seeding_noise(self, shares: Shares, exact_count: Any) -> Noise:
        """The covariance that random seeding leaves."""
        phi = self._seeded(self.layout.compartments, shares)
        return self._as_noise(seeding_modes(self.layout.compartments, phi, shares, exact_count))

    def _as_noise(self, modes: Any) -> Noise:
        project = functools.partial(self.closure.project, layout=self.layout)
        return Noise(modes, project, self.layout.compartments, self._cells)

    # Observables

    @property
    def states(self) -> int:
        """How many states there are."""
        return len(self._cells.kinds)

    def shares(self, x: Variables) -> Shares:
        """The share of all nodes in each state. It is linear in x."""
        return x[:, : self._cells.table_size].sum(1)

    def density(self, x: Variables) -> Array:
        """The share of the observed state."""
        return jnp.where(jnp.arange(self.states) == self.observed, self.shares(x), 0.0).sum()

    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density and the active links."""
        return jnp.stack([self.density(x), self.closure.active_links(x, self.layout)])

    def minority(self, x: Variables) -> Array:
        """The share outside the commonest state. Errors are relative to it, to follow a seed."""
        return minority_of(self.shares(jnp.abs(x)))

    # States

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        """Which entries of x are variables. The others are padding, and stay 0."""
        return jnp.stack([self._cells.real] * self.states)

    def generic(self) -> Variables:
        """A fixed vector with no symmetry, to start an iteration from. Layouts agree on it."""
        cells, offsets = self._cells, 1 + 7 * jnp.arange(self.states)[:, None]
        q = sum(kind**2 * cells.counts[kind] for kind in range(1, len(cells.counts)))
        phase = 0.618034 * (cells.k + q + offsets) ** 2 + 0.414214 * q**2
        return cells.real * (2 * (phase % 1) - 1)

    def seeded(self, shares: Shares) -> Variables:
        """Nodes placed independently, in state s with probability `shares[s]`."""
        return self._seeded(self._cells, shares)

    def _seeded(self, cells: Cells, shares: Shares) -> Array:
        probabilities = jnp.broadcast_to(shares[:, None], (self.states, len(self.totals)))
        return multinomial(cells, probabilities * self.totals, probabilities)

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

    def uniform(self) -> Variables:
        """A state that fills all cells of a class alike."""
        cells = self._cells
        count = math.prod((cells.n + kind) / kind for kind in range(1, len(cells.counts)))
        x = cells.nodes(self.mask * cells.on_cells(self.totals) / (self.states * count))
        return cells.completed(x, cells.chances(jnp.ones_like(x)))

    def pure(self, state: Any) -> Variables:
        """Every node in `state`."""
        cells, chosen = self._cells, self.within(state)
        corner = jnp.asarray(cells.counts)[jnp.array(cells.kinds)[state]] == cells.n
        chances = (cells.hidden == state)[None, :, None] if cells.hidden.size else None
        return cells.completed(chosen * corner * cells.on_cells(self.totals), chances)

    def within(self, state: Any) -> Variables:
        """The gradient of the share of `state`."""
        return self._cells.nodes(1.0 * self.mask * (jnp.arange(self.states)[:, None] == state))

    # What is conserved

    def _anchor(self, x: Variables) -> tuple[Anchor, Array]:
        weights, tilts = conservation.directions(self._cells, self._pattern, x)
        return Anchor(weights, self.rate_scale), tilts

    def conserving(self, x: Variables, change: Variables) -> Variables:
        """A change of the state x, less the part of it that would alter what is conserved."""
        anchor, tilts = self._anchor(x)
        change -= anchor.direction * self._pattern.spread(self._pattern.totals(change))
        change = self._cells.completed(change, self._cells.chances(jax.lax.stop_gradient(x)))
        return conservation.balanced(self._cells, tilts, change)

    def balancer(self) -> Callable[[Variables], Variables]:
        """What restores the balance of links in a change, in a way that suits any state."""
        tilts = self._anchor(self.seeded(jnp.full(self.states, 1 / self.states)))[1]
        chances = self._cells.chances(self.uniform())
        return lambda change: conservation.balanced(
            self._cells, tilts, self._cells.completed(change, chances)
        )

    def misfit(self, x: Variables) -> Array:
        """How far the classes of x are from their totals."""
        return jnp.abs(self._pattern.totals(x) - self.totals).sum()

    def rescaled(self, x: Variables) -> Variables:
        """x with each class scaled to its total."""
        return x * self._pattern.spread(ratio(self.totals, self._pattern.totals(x)))

    def completed(self, x: Variables) -> Variables:
        """x with as many links as its nodes have, lest rounding outlive a state that dwindles."""
        return self._cells.completed(x, self._cells.chances(jax.lax.stop_gradient(x)))

    def is_symmetric(self, x: Variables) -> Bool[Array, ""]:
        """Whether there are two states, and x and the dynamics treat them alike."""
        if self.states > 2:
            return jnp.array(False)
        mirrored, probe = self._cells.mirrored, self.uniform() * (1 + self.generic() / 2)
        drifts = jax.vmap(self.drift)(jnp.stack([probe, mirrored(probe)]))
        scale = self.rate_scale * (1 + (self._cells.k * probe).sum())
        gaps = jnp.abs(mirrored(x) - x) + jnp.abs(mirrored(drifts[0]) - drifts[1]) / scale
        return gaps.sum() < 1e3 * jnp.finfo(x.dtype).eps

    def symmetrised(self, x: Variables, symmetric: Array) -> Variables:
        """x made `symmetric`, lest rounding choose a side where the symmetric state is unstable."""
        if self.states > 2:
            return x
        return x + jax.lax.stop_gradient(symmetric * (self._cells.mirrored(x) - x) / 2)

    # Scales for errors

    def error_weights(self) -> Array:
        """Weights for the errors of x, which make a rare class count."""
        return 1 + _RARE_CLASS / self._pattern.spread(self.totals)

    def occupation(self, x: Variables) -> Variables:
        """Weights that count each class and each state alike, but not the cells that are empty."""
        weights = self._anchor(x)[0].direction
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
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return self.states * len(self.layout.compartments.k) ** (2 if self.dense else 1)

    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""
        (anchor, tilts), cells = self._anchor(x), self._cells
        balances = cells.link_balances

        def field(y: Array, average: Average) -> Array:
            change = self.drift(y, average)
            if cells.hidden.size:  # in this form the links of isolated nodes decay too
                change += self.rate_scale * (cells.completed(cells.nodes(y), cells.chances(y)) - y)
            if self.closure.sampled != 0:
                excess = average(jnp.tensordot(balances, y, 2), 1.0)
                change = weighted(-self.rate_scale * excess, tilts, change)
            return change

        return Linearised(field, x, self._pattern, anchor, self.totals, self.work)

    @property
    def _cells(self) -> Cells:
        return self.layout.variables

    @property
    def _pattern(self) -> Pattern:
        cells, kind = self._cells, BlockTridiagonal if self.banded else Blocks
        group, real = cells.group[: cells.table_size], cells.real[: cells.table_size]
        inner = kind(self.states, group, cells.classes, real, 1 if self.dense else cells.width)
        return (
            Bordered(inner, cells.group, cells.real, cells.hidden.size)
            if cells.hidden.size
            else inner
        )


def outside(shares: Shares, state: Any) -> Array:
    """The share of all states but one, to the precision of the smallest."""
    return jnp.where(jnp.arange(len(shares)) == state, 0.0, shares).sum()


def minority_of(shares: Shares) -> Array:
    """The share outside the commonest state."""
    return shares.min() if len(shares) == 2 else outside(shares, shares.argmax())


_drift = jax.jit(System._drift)  # so that it is traced and differentiated once, not at each use


@compiled_quickly
def _scales(system: System) -> tuple[Array, Array]:
    probes = jnp.stack([*map(system.pure, range(system.states)), system.uniform()])
    flips = jax.lax.stop_gradient(jnp.abs(jax.vmap(system.fluxes)(probes)).sum((1, 2)))
    return flips[:-1] == 0, jnp.where(flips.max() > 0, jnp.maximum(2 * flips[-1], flips.max()), 1.0)
