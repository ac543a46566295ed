"""The system of a network whose classes mix at random."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbin.closures import conservation, processes
from jaxbin.closures.cells import Cells
from jaxbin.closures.multinomial import multinomial
from jaxbin.closures.noise import Noise
from jaxbin.closures.seeding import Counted, seeding_modes
from jaxbin.closures.system import Seeds, Shares, System, Variables
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.bordered import Bordered
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Blocks, Pattern
from jaxbin.numerics.vectors import weighted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RandomMixing(System):
    """A model on `Degrees`, under any closure. Its averages are few: they span the network."""

    def _processes(self, x: Variables, average: Average = ratio) -> list[processes.Process]:
        return self.closure.processes(self.moves, self.rates, self.layout, x, average)

    def _drift(self, x: Variables, average: Average = ratio) -> Variables:
        change = processes.drift(self._processes(x, average), self.layout.compartments, average)
        return self.closure.project(change, self.layout)

    def fluxes(self, x: Variables) -> Array:
        return jnp.stack([process.flux for process in self._processes(x)])

    def noise(self, x: Variables) -> Noise:
        found = self._processes(x)
        return self._as_noise(functools.partial(processes.modes, found, self.layout.compartments))

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        phi = self._seeded(self.layout.compartments, seeds)
        return self._as_noise(seeding_modes(self.layout.compartments, phi, seeds, counted.exactly))

    def _as_noise(self, modes: Any) -> Noise:
        project = functools.partial(self.closure.project, layout=self.layout)
        cells = self.layout.compartments
        return Noise(modes, project, jnp.zeros(cells.shape), cells.real, self._cells.shape)

    @property
    def states(self) -> int:
        return len(self._cells.kinds)

    def _active_links(self, x: Variables) -> Array:
        return self.closure.active_links(x, self.layout)

    @property
    def group_count(self) -> None:
        return None

    def by_group(self, x: Variables) -> None:
        return None

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        return jnp.stack([self._cells.real] * self.states)

    def generic_vector(self) -> Variables:
        # It depends on k and q alone, not on the layout, so padding does not change an iteration.
        cells, offsets = self._cells, 1 + 7 * jnp.arange(self.states)[:, None]
        q = sum(kind**2 * cells.counts[kind] for kind in range(1, len(cells.counts)))
        phase = 0.618034 * (cells.k + q + offsets) ** 2 + 0.414214 * q**2
        return cells.real * (2 * (phase % 1) - 1)

    def seeded(self, seeds: Seeds) -> Variables:
        return self._seeded(self._cells, seeds)

    def mean_seeds(self, seeds: Seeds) -> Shares:
        return seeds

    def _seeded(self, cells: Cells, shares: Shares) -> Array:
        probabilities = jnp.broadcast_to(shares[:, None], (self.states, len(self.totals)))
        return multinomial(cells, probabilities * self.totals, probabilities)

    def uniform(self) -> Variables:
        cells = self._cells
        count = math.prod((cells.n + kind) / kind for kind in range(1, len(cells.counts)))
        x = cells.nodes(self.mask * cells.on_cells(self.totals) / (self.states * count))
        return cells.completed(x, cells.chances(jnp.ones_like(x)))

    def pure(self, state: Any) -> Variables:
        cells, chosen = self._cells, self.within(state)
        corner = jnp.asarray(cells.counts)[jnp.array(cells.kinds)[state]] == cells.n
        chances = (cells.hidden == state)[None, :, None] if cells.hidden.size else None
        return cells.completed(chosen * corner * cells.on_cells(self.totals), chances)

    def _tilts(self, x: Variables) -> conservation.Tilts:
        return conservation.tilts(self._cells, self._pattern, x, self._anchor(x).direction)

    def _mirrored(self, x: Variables) -> Variables:
        return self._cells.mirrored(x)

    def conserving(self, x: Variables, change: Variables) -> Variables:
        change = self._without_totals(x, change)
        change = self._cells.completed(change, self._cells.chances(jax.lax.stop_gradient(x)))
        return conservation.balanced(self._cells, self._tilts(x), change)

    def balancer(self) -> Callable[[Variables], Variables]:
        tilts = self._tilts(self.seeded(jnp.full(self.states, 1 / self.states)))
        chances = self._cells.chances(self.uniform())
        return lambda change: conservation.balanced(
            self._cells, tilts, self._cells.completed(change, chances)
        )

    def completed(self, x: Variables) -> Variables:
        return self._cells.completed(x, self._cells.chances(jax.lax.stop_gradient(x)))

    def rebalanced(self, x: Variables) -> Variables:
        return conservation.balanced(self._cells, self._tilts(jax.lax.stop_gradient(x)), x)

    @property
    def few_averages(self) -> bool:
        return True

    @property
    def implicit_is_costly(self) -> bool:
        return self.states > 2

    @property
    def work(self) -> int:
        return self.states * len(self.layout.compartments.k) ** (2 if self.dense else 1)

    def linearise(self, x: Variables) -> Linearised:
        anchor, cells = self._anchor(x), self._cells
        tilts = conservation.tilts(cells, self._pattern, x, anchor.direction)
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
    def _pattern(self) -> Pattern:
        cells, kind = self._cells, BlockTridiagonal if self.banded else Blocks
        group, real = cells.group[: cells.table_size], cells.real[: cells.table_size]
        inner = kind(self.states, group, cells.classes, real, 1 if self.dense else cells.width)
        return (
            Bordered(inner, cells.group, cells.real, cells.hidden.size)
            if cells.hidden.size
            else inner
        )
