"""The system of a network with groups."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbin.closures.grouped import processes, seeding
from jaxbin.closures.grouped.links import Links
from jaxbin.closures.noise import Modes, Noise
from jaxbin.closures.seeding import Counted
from jaxbin.closures.system import Seeds, Shares, System, Variables
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.linearised import Linearised
from jaxbin.numerics.patterns import Blocks, Pattern
from jaxbin.numerics.stacked import Stacked
from jaxbin.numerics.vectors import rows_of, scrambled

_LARGE = 3000  # variables; about here linear solves begin to iterate


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouped(System):
    """A model on `Groups`. Its `totals` are the nodes of each class, then the links of each pair.

    With its averages held fixed, each class and each pair is a Markov chain of its own.
    """

    links: Links = dataclasses.field(kw_only=True)

    def _processes(self, x: Variables, average: Average = ratio) -> processes.Processes:
        return processes.processes(self.moves, self.rates, self._cells, self.links, x, average)

    def _drift(self, x: Variables, average: Average = ratio) -> Variables:
        return processes.drift(self._processes(x, average), self._cells, self.links)

    def fluxes(self, x: Variables) -> Array:
        return self.rates.own * rows_of(self.links.split(x)[0], [old for old, _ in self.moves])

    def noise(self, x: Variables) -> Noise:
        found = self._processes(x)
        return self._as_noise(functools.partial(processes.modes, found, self._cells, self.links))

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        arguments = (self._cells, self.links, self._nodes, self._chances(seeds))
        return self._as_noise(seeding.seeding_modes(*arguments, counted))

    def _as_noise(self, modes: Modes) -> Noise:
        return Noise(modes, lambda x: x, jnp.zeros(self.mask.shape), None, self.mask.shape)

    @property
    def states(self) -> int:
        return len(self.links.kinds)

    @property
    def _nodes(self) -> Array:
        """The share of all nodes in each class."""
        return self.totals[: self._cells.classes]

    def _active_links(self, x: Variables) -> Array:
        by_states = self.links.split(x)[1].sum(-1)
        return ratio((by_states * (1 - jnp.eye(self.states))).sum(), self.links.counts.sum())

    @property
    def group_count(self) -> int:
        return self.links.groups

    def by_group(self, x: Variables) -> Array:
        by_class = self._cells.sum_by_class(self.links.split(x)[0][self.observed])
        return self.links.sum_by_group(by_class) / self.links.sum_by_group(self._nodes)

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        real = jnp.pad(self._cells.real, (0, self.links.places), constant_values=True)
        return jnp.stack([real] * self.states)

    def generic_vector(self) -> Variables:
        return self.mask * scrambled(self.mask.shape)

    def _chances(self, seeds: Seeds) -> seeding.ByClass:
        by_group = jnp.broadcast_to(
            seeds.reshape(self.states, -1), (self.states, self.links.groups)
        )
        return by_group[:, self.links.group_of]

    def seeded(self, seeds: Seeds) -> Variables:
        return seeding.seeded(self._cells, self.links, self._nodes, self._chances(seeds))

    def mean_seeds(self, seeds: Seeds) -> Shares:
        return seeds if seeds.ndim == 1 else self._chances(seeds) @ self._nodes

    def uniform(self) -> Variables:
        cells, states = self._cells, self.states
        count = math.prod((cells.n + kind) / kind for kind in range(1, len(cells.counts)))
        even = jnp.hstack([states * count, jnp.full(self.links.places, states**2)])
        return self.mask * self._pattern.spread(self.totals) / even

    def pure(self, state: Any) -> Variables:
        cells, chosen = self._cells, jnp.arange(self.states) == state
        corner = jnp.asarray(cells.counts)[jnp.array(self.links.kinds)[state]] == cells.n
        places = jnp.hstack([corner, jnp.repeat(chosen, len(self.links.counts))])
        return self.mask * chosen[:, None] * places * self._pattern.spread(self.totals)

    def _mirrored(self, x: Variables) -> Variables:
        phi, by_pair = self.links.split(x)
        return self.links.join(self._cells.mirrored(phi), by_pair[::-1, ::-1])

    def conserving(self, x: Variables, change: Variables) -> Variables:
        return self._without_totals(x, change)

    def balancer(self) -> Callable[[Variables], Variables]:
        return self.completed

    def completed(self, x: Variables) -> Variables:
        return x  # the drift itself makes the cells and the links agree

    def rebalanced(self, x: Variables) -> Variables:
        return x  # both ends read one table of links

    @property
    def few_averages(self) -> bool:
        return False

    @property
    def implicit_is_costly(self) -> bool:
        return self.states > 2 or self.work > _LARGE

    @property
    def work(self) -> int:
        return self.states * (len(self._cells.k) + self.links.places)

    def linearise(self, x: Variables) -> Linearised:
        anchor = self._anchor(x)
        return Linearised(self.drift, x, self._pattern, anchor, self.totals, self.work, False)

    @property
    def _pattern(self) -> Pattern:
        cells, kind = self._cells, BlockTridiagonal if self.banded else Blocks
        pairs = len(self.links.counts)
        return Stacked(
            kind(self.states, cells.group, cells.classes, cells.real, cells.width),
            BlockTridiagonal(
                self.states**2, jnp.arange(pairs), pairs, jnp.ones(pairs, bool), pairs
            ),
        )
