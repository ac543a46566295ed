"""The one interface between closures and analyses.

A `System` is a model on a network under a closure, as nothing but arrays. Its variables x are
opaque to the analyses, which may only add and scale them, and ask the system about them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbin.closures import processes
from jaxbin.closures.base import Closure
from jaxbin.closures.binomial import binomial
from jaxbin.closures.cells import STATIC, Cells
from jaxbin.closures.layout import Layout
from jaxbin.closures.noise import Noise, seeding_modes
from jaxbin.core.compilation import compiled_quickly
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor, Blocks, Pattern

Variables = Float[Array, "*variables"]
Shares = Float[Array, " states"]

_RARE_CLASS = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """Drift, noise, observables, what is conserved, scales for errors, and linear solves.

    `totals` is the share of all nodes in each class. `absorbing` says for each state whether
    nothing happens once every node is in it. `rate_scale` is the typical rate of flips.
    """

    layout: Layout
    rates: Any
    totals: Float[Array, " classes"]
    valid: Bool[Array, ""]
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
        return self.closure.processes(self.rates, self.layout, x, average)

    def drift(self, x: Variables, average: Average = ratio) -> Variables:
        """dx/dt."""
        return _drift(self, x) if average is ratio else self._drift(x, average)

    def _drift(self, x: Variables, average: Average = ratio) -> Variables:
        change = processes.drift(self._processes(x, average), average)
        return self.closure.project(change, self.layout)

    def fluxes(self, x: Variables) -> Array:
        """How often each kind of flip happens, for each node of the network."""
        return jnp.stack([process.flux for process in self._processes(x)])

    def turnover(self, x: Variables) -> Array:
        """The size of the terms that cancel in the drift at a steady state."""
        return ((1 + self.layout.compartments.k) * jnp.abs(self.fluxes(x))).sum()

    def noise(self, x: Variables) -> Noise:
        """The covariance G that flips add in unit time."""
        return self._as_noise(functools.partial(processes.modes, self._processes(x)))

    def seeding_noise(self, shares: Shares, exact_count: Any) -> Noise:
        """The covariance that random seeding leaves."""
        phi = self._seeded(self.layout.compartments, shares)
        return self._as_noise(seeding_modes(self.layout.compartments, phi, shares, exact_count))

    def _as_noise(self, modes: Any) -> Noise:
        project = functools.partial(self.closure.project, layout=self.layout)
        return Noise(modes, project, self.layout.compartments.real, len(self._cells.k))

    # Observables

    def shares(self, x: Variables) -> Shares:
        """The share of all nodes in each state. It is linear in x."""
        return x.sum(1)

    def density(self, x: Variables) -> Array:
        """The share of the observed state."""
        return x[1].sum()

    def observe(self, x: Variables) -> Float[Array, " 2"]:
        """The density and the active links."""
        return jnp.stack([self.density(x), self.closure.active_links(x, self.layout)])

    def minority(self, x: Variables) -> Array:
        """The share of the rarer state. Errors are measured against it, to follow a tiny seed."""
        return self.shares(jnp.abs(x)).min()

    # States

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        """Which entries of x are variables. The others are padding, and stay 0."""
        return jnp.stack([self._cells.real] * 2)

    def generic(self) -> Variables:
        """A fixed vector with no symmetry, to start an iteration from. Layouts agree on it."""
        cells = self._cells
        phase = 0.618034 * (cells.k + cells.q + jnp.array([[1], [8]])) ** 2 + 0.414214 * cells.q**2
        return cells.real * (2 * (phase % 1) - 1)

    def seeded(self, shares: Shares) -> Variables:
        """Nodes placed independently, in state s with probability `shares[s]`."""
        return self._seeded(self._cells, shares)

    def _seeded(self, cells: Cells, shares: Shares) -> Array:
        probabilities = jnp.broadcast_to(shares[:, None], (2, len(self.totals)))
        return binomial(cells, probabilities * self.totals, probabilities)

    def uniform(self) -> Variables:
        """A state that fills all cells of a class alike."""
        return self.mask * self._pattern.spread(self.totals) / (2 * self._cells.n + 2)

    def pure(self, state: Any) -> Variables:
        """Every node in `state`."""
        corner = self._cells.q == state * self._cells.n
        return self.within(state) * corner * self._pattern.spread(self.totals)

    def within(self, state: Any) -> Variables:
        """The gradient of the share of `state`."""
        return 1.0 * self.mask * (jnp.arange(2)[:, None] == state)

    # What is conserved

    def _anchor(self, x: Variables) -> tuple[Anchor, Variables]:
        """Directions that restore the class totals and the balance of links.

        They are in proportion to x, so that they do not disturb a rare state.
        """
        pattern, balance = self._pattern, self._cells.link_balance
        size = jax.lax.stop_gradient(jnp.abs(x))
        weights = size / pattern.spread(pattern.totals(size))
        tilt = size * (balance - pattern.spread(pattern.totals(weights * balance)))
        return Anchor(weights, self.rate_scale), ratio(tilt, jnp.vdot(balance, tilt))

    def conserving(self, x: Variables, change: Variables) -> Variables:
        """A change of the state x, less the part of it that would alter what is conserved."""
        anchor, tilt = self._anchor(x)
        change -= anchor.direction * self._pattern.spread(self._pattern.totals(change))
        return change - tilt * jnp.vdot(self._cells.link_balance, change)

    def balancer(self) -> Callable[[Variables], Variables]:
        """What restores the balance of links in a change, in a way that suits any state."""
        tilt = self._anchor(self.seeded(jnp.full(2, 0.5)))[1]
        return lambda change: change - tilt * jnp.vdot(self._cells.link_balance, change)

    def misfit(self, x: Variables) -> Array:
        """How far the classes of x are from their totals."""
        return jnp.abs(self._pattern.totals(x) - self.totals).sum()

    def rescaled(self, x: Variables) -> Variables:
        """x with each class scaled to its total."""
        return x * self._pattern.spread(ratio(self.totals, self._pattern.totals(x)))

    def is_symmetric(self, x: Variables) -> Bool[Array, ""]:
        """Whether x and the dynamics treat the states alike."""
        mirrored, probe = self._cells.mirrored, self.uniform() * (1 + self.generic() / 2)
        drifts = jax.vmap(self.drift)(jnp.stack([probe, mirrored(probe)]))
        scale = self.rate_scale * (1 + (self._cells.k * probe).sum())
        gaps = jnp.abs(mirrored(x) - x) + jnp.abs(mirrored(drifts[0]) - drifts[1]) / scale
        return gaps.sum() < 1e3 * jnp.finfo(x.dtype).eps

    def symmetrised(self, x: Variables, symmetric: Array) -> Variables:
        """x made `symmetric`, lest rounding choose a side where the symmetric state is unstable."""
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
    def banded(self) -> bool:
        """Whether the drift is linear once its averages are given, so that solves cost O(M)."""
        return self.layout.sampled is None and not self.dense

    @property
    def work(self) -> int:
        """The size of the largest array in one evaluation of the drift."""
        return 2 * len(self.layout.compartments.k) ** (2 if self.dense else 1)

    def linearise(self, x: Variables) -> Linearised:
        """−∂drift/∂x at x, with its conserved directions made to decay."""
        (anchor, tilt), balance = self._anchor(x), self._cells.link_balance

        def field(y: Array, average: Average) -> Array:
            change = self.drift(y, average)
            if self.closure.sampled != 0:
                change -= self.rate_scale * tilt * average(jnp.vdot(balance, y), 1.0)
            return change

        return Linearised(field, x, self._pattern, anchor, self.totals, self.work)

    @property
    def _cells(self) -> Cells:
        return self.layout.variables

    @property
    def _pattern(self) -> Pattern:
        cells, kind = self._cells, BlockTridiagonal if self.banded else Blocks
        return kind(cells.group, cells.classes, cells.real, 1 if self.dense else cells.width)


_drift = jax.jit(System._drift)  # so that it is traced and differentiated once, not at each use


@compiled_quickly
def _scales(system: System) -> tuple[Array, Array]:
    probes = jnp.stack([system.pure(0), system.pure(1), system.uniform()])
    flips = jax.lax.stop_gradient(jnp.abs(jax.vmap(system.fluxes)(probes)).sum((1, 2)))
    return flips[:2] == 0, jnp.where(flips.max() > 0, jnp.maximum(2 * flips[2], flips.max()), 1.0)
