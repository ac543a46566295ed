"""The space and the system of a network with groups."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxbin.closures import surface
from jaxbin.closures.grouped import processes, seeding
from jaxbin.closures.grouped.links import PairTable
from jaxbin.closures.many_averages import ManyAverages
from jaxbin.closures.noise import Noise
from jaxbin.closures.seeding import Counted
from jaxbin.closures.space import RARE_CLASS, CellSpace, Seeds, Shares, Variables
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.block_tridiagonal import BlockTridiagonal
from jaxbin.numerics.patterns import Blocks, Pattern
from jaxbin.numerics.stacked import Stacked
from jaxbin.numerics.vectors import rows_of, scrambled, weighted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupSpace(CellSpace):
    """The variables on `Groups`. The `totals` are the nodes of each class, then each pair's links.

    With the averages held fixed, each class and each pair is a Markov chain of its own.
    """

    links: PairTable

    @property
    def nodes(self) -> Array:
        """The share of all nodes in each class."""
        return self.totals[: self.cells.classes]

    @property
    def pattern(self) -> Pattern:
        cells, states, pairs = self.cells, len(self.links.kinds), len(self.links.counts)
        chains = Blocks if self.has_parts else BlockTridiagonal
        kind = chains if len(cells.counts) == 2 else Blocks
        return Stacked(
            kind(states, cells.group, cells.classes, cells.real, cells.width),
            chains(states**2, jnp.arange(pairs), pairs, jnp.ones(pairs, bool), pairs),
        )

    @property
    def mask(self) -> Bool[Array, "*variables"]:
        real = jnp.pad(self.cells.real, (0, self.links.places), constant_values=True)
        return jnp.broadcast_to(real, (len(self.links.kinds), len(real)))

    def touching(self, states: Bool[Array, " states"]) -> Bool[Array, "*variables"]:
        by_pair = jnp.repeat((states[:, None] | states)[..., None], len(self.links.counts), -1)
        return self.links.join(
            surface.cells_touching(self.cells, self.links.kinds, states), by_pair
        )

    def conserved_by(self, parts: np.ndarray) -> surface.Sums:
        cells, pairs = jax.tree.map(np.asarray, self.cells), np.arange(len(self.links.counts))
        nodes = surface.keys_of_cells(cells, self.links.kinds, parts)
        links = surface.keys_of_links(nodes, pairs, parts[:, None, None], parts[:, None])
        keys = np.hstack([nodes, links.reshape(len(parts), self.links.places, -1)])
        return surface.as_sums([keys], [np.ones(())])

    def generic_vector(self) -> Variables:
        return self.mask * scrambled(self.mask.shape)

    def chances(self, seeds: Seeds) -> seeding.ByClass:
        """The seeds of each class."""
        by_group = jnp.broadcast_to(seeds.reshape(len(seeds), -1), (len(seeds), self.links.groups))
        return by_group[:, self.links.group_of]

    def seeded(self, seeds: Seeds) -> Variables:
        return seeding.seeded(self.cells, self.links, self.nodes, self.chances(seeds))

    def mean_seeds(self, seeds: Seeds) -> Shares:
        return seeds if seeds.ndim == 1 else self.chances(seeds) @ self.nodes

    def mirrored(self, x: Variables) -> Variables:
        phi, by_pair = self.links.split(x)
        return self.links.join(self.cells.mirrored(phi), by_pair[::-1, ::-1])

    def error_weights(self) -> Array:
        # Among thousands of classes every one is small, and only those far below the mean are rare.
        return 1 + min(RARE_CLASS, 0.1 / self.cells.classes) / self.pattern.spread(self.totals)

    def balancer(self, x: Variables) -> Callable[[Variables], Variables]:
        return self.completed  # both ends read one table of links

    def completed(self, x: Variables) -> Variables:
        return x  # the drift itself makes the cells and the links agree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grouped(ManyAverages[GroupSpace]):
    """A model on `Groups`. Each class has averages of its own."""

    @property
    def work(self) -> int:
        return len(self.space.links.kinds) * (len(self.space.cells.k) + self.space.links.places)

    def _processes(self, x: Variables, average: Average = ratio) -> processes.Processes:
        cells, links = self.space.cells, self.space.links
        return processes.processes(self.moves, self.rates, cells, links, x, average)

    def free_field(self, x: Variables, average: Average) -> Variables:
        return processes.drift(self._processes(x, average), self.space.cells, self.space.links)

    def fluxes(self, x: Variables) -> Array:
        sources = [source for source, _ in self.moves]
        return self.rates.own * rows_of(self.space.links.split(x)[0], sources)

    def sum_by_group(self, values: Array) -> Array:
        return self.space.links.sum_by_group(self.space.cells.sum_by_class(values))

    def noise(self, x: Variables) -> Noise:
        cells, links = self.space.cells, self.space.links
        return self._as_noise(functools.partial(processes.modes, self._processes(x), cells, links))

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        space = self.space
        arguments = (space.cells, space.links, space.nodes, space.chances(seeds), counted)
        return self._as_noise(seeding.seeding_modes(*arguments))

    def observe(self, x: Variables) -> Array:
        links = self.space.links
        mixed = links.split(x)[1].sum(-1) * np.not_equal.outer(self.owners, self.owners)
        return jnp.stack([self.density(x), ratio(mixed.sum(), links.counts.sum())])

    def by_group(self, x: Variables) -> Array:
        links = self.space.links
        observed = self.sum_by_group(weighted(self.observed, links.split(x)[0]))
        return observed / links.sum_by_group(self.space.nodes)
