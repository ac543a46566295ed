"""The space and the system of a network whose classes mix at random."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.closures import conservation, processes, surface
from jaxbin.closures.base import Closure
from jaxbin.closures.batches import Batch, by_move
from jaxbin.closures.cells import STATIC, Cells
from jaxbin.closures.multinomial import multinomial
from jaxbin.closures.noise import Modes, Noise
from jaxbin.closures.seeding import Counted, seeding_modes
from jaxbin.closures.space import RARE_CLASS, CellSpace, Seeds, Shares, Variables
from jaxbin.closures.system import System
from jaxbin.numerics.averages import Average, Field, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.bordered import Bordered
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Anchor, Blocks, Pattern
from jaxbin.numerics.vectors import weighted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DegreeSpace(CellSpace):
    """The variables of any closure on `Degrees`. If `dense`, pair rates couple all cells."""

    dense: bool = dataclasses.field(metadata=STATIC)

    @property
    def pattern(self) -> Pattern:
        cells = self.cells
        in_line = self.layout.sampled is None and not self.dense and len(cells.counts) == 2
        group, real = cells.group[: cells.table_size], cells.real[: cells.table_size]
        inner = (BlockTridiagonal if in_line and not self.has_parts else Blocks)(
            len(cells.kinds), group, cells.classes, real, 1 if self.dense else cells.width
        )
        if cells.hidden.size:
            return Bordered(inner, cells.group, cells.real, cells.hidden.size)
        return inner

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        return jnp.broadcast_to(self.cells.real, self.cells.shape)

    def touching(self, states: Bool[Array, " states"]) -> Bool[Array, "*variables"]:
        cells = self.cells
        found = surface.cells_touching(cells, cells.kinds, states)
        if not cells.hidden.size:
            return found
        shape = (len(cells.kinds), cells.hidden.size, cells.classes)
        return found | cells.from_links(jnp.broadcast_to(states[cells.hidden, None], shape))

    def conserved_by(self, parts: np.ndarray) -> surface.Sums:
        cells = jax.tree.map(np.asarray, self.cells)
        keys, hidden = surface.keys_of_cells(cells, cells.kinds, parts), cells.hidden
        if not hidden.size:
            return surface.as_sums([keys], [np.ones(())])
        # The links from a class and a part to another part are in the table of links as far as they
        # lead to hidden states, and in the cells for the rest.
        first, own = len(cells.k) - hidden.size * cells.classes, parts[:, None]
        ends, group = parts[hidden].repeat(cells.classes), np.where(cells.real, cells.group, -1)
        keys[:, first:] = surface.keys_of_links(keys, group[first:], own, ends)
        layers, weights = [keys], [np.ones(())]
        for part in np.unique(parts[hidden]):
            counted = np.setdiff1d(np.flatnonzero(parts == part), hidden)
            layers.append(surface.keys_of_links(keys, group, own, part))
            weights.append(cells.ends[np.array(cells.kinds)[counted]].sum(0))
        return surface.as_sums(layers, weights)

    def generic_vector(self) -> Variables:
        # It depends on k and q alone, not on the layout, so padding does not change an iteration.
        cells, offsets = self.cells, 1 + 7 * jnp.arange(len(self.cells.kinds))[:, None]
        q = sum(kind**2 * cells.counts[kind] for kind in range(1, len(cells.counts)))
        phase = 0.618034 * (cells.k + q + offsets) ** 2 + 0.414214 * q**2
        return cells.real * (2 * (phase % 1) - 1)

    def seeded(self, seeds: Seeds) -> Variables:
        return _seeded(self.cells, self.totals, seeds)

    def mean_seeds(self, seeds: Seeds) -> Shares:
        return seeds

    def mirrored(self, x: Variables) -> Variables:
        return self.cells.mirrored(x)

    def error_weights(self) -> Array:
        return 1 + RARE_CLASS / self.pattern.spread(self.totals)

    def balancer(self, x: Variables) -> Callable[[Variables], Variables]:
        cells, x = self.cells, jax.lax.stop_gradient(x)
        if self.layout.sampled and cells.height == 1 and len(cells.kinds) > 2:
            return lambda change: change  # these cells count no links
        balanced = conservation.balancer(cells, self.pattern, x, self.proportions(x))
        chances = cells.chances(x)
        return lambda change: balanced(cells.completed(change, chances))

    def completed(self, x: Variables) -> Variables:
        return self.cells.completed(x, self.cells.chances(jax.lax.stop_gradient(x)))


@jax.jit  # it is used in many places, and traced once
def _seeded(cells: Cells, totals: Array, shares: Shares) -> Array:
    probabilities = jnp.broadcast_to(shares[:, None], (len(shares), len(totals)))
    return multinomial(cells, probabilities * totals, probabilities)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RandomMixing(System[DegreeSpace]):
    """A model on `Degrees`, under any closure. Its averages are few: they span the network."""

    closure: Closure = dataclasses.field(metadata=STATIC)

    @property
    def work(self) -> int:
        cells = len(self.space.layout.compartments.k)
        return len(self.space.cells.kinds) * cells ** (2 if self.space.dense else 1)

    def _processes(self, x: Variables, average: Average = ratio) -> list[processes.Process]:
        return self.closure.processes(self.moves, self.rates, self.space.layout, x, average)

    def free_field(self, x: Variables, average: Average) -> Variables:
        layout = self.space.layout
        change = processes.drift(self._processes(x, average), layout.compartments, average)
        return self.closure.project(change, layout)

    def fluxes(self, x: Variables) -> Array:
        fluxes: dict[Batch, Array] = {}
        for batch, flux, *_ in self._processes(x):  # with pair rates, a move is two processes
            fluxes[batch] = fluxes[batch] + flux if batch in fluxes else flux
        return by_move(list(fluxes.items()))

    def sum_by_group(self, values: Array) -> Array:
        return values.sum(-1, keepdims=True)

    def noise(self, x: Variables) -> Noise:
        cells = self.space.layout.compartments
        return self._as_noise(functools.partial(processes.modes, self._processes(x), cells))

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        cells = self.space.layout.compartments
        phi = _seeded(cells, self.space.totals, seeds)
        return self._as_noise(seeding_modes(cells, phi, seeds, counted.exactly))

    def _as_noise(self, modes: Modes) -> Noise:
        project = functools.partial(self.closure.project, layout=self.space.layout)
        cells = self.space.layout.compartments
        return Noise(modes, project, jnp.zeros(cells.shape), cells.real, self.space.cells.shape)

    def balanced_field(self, x: Variables, rate: Array) -> Field:
        return self._restoring(x, rate, lambda y: y)

    def _restoring(self, x: Variables, rate: Array, kept: Callable[[Array], Array]) -> Field:
        """The table of links is made to match the cells, starting from what is `kept` of it."""
        space, cells = self.space, self.space.cells
        tilts = conservation.tilts(cells, space.pattern, x, space.proportions(x))
        balances = conservation.balances(cells)

        def field(y: Array, average: Average) -> Array:
            change = self.drift(y) if average is ratio else self.field(y, average)
            if cells.hidden.size:
                change += rate * (cells.completed(kept(y), cells.chances(y)) - y)
            if self.closure.sampled != 0:
                excess = average(jnp.tensordot(balances, y, 2), 1.0)
                change = weighted(-rate * excess, tilts, change)
            return change

        return field

    def linearise(self, x: Variables) -> Linearised:
        space, rate = self.space, self.traits.rate_scale
        field = self._restoring(x, rate, space.cells.nodes)  # so isolated nodes' links decay too
        anchor = Anchor(space.proportions(x), rate)
        return Linearised(field, x, space.pattern, anchor, space.totals, self.work)

    def observe(self, x: Variables) -> Array:
        active = self.closure.active_links(x, self.space.layout, self.owners)
        return jnp.stack([self.density(x), active])

    def by_group(self, x: Variables) -> None:
        return None
