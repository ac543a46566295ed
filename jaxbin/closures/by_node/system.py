"""The two systems by node. Their averages are the rates that nodes get from their neighbours."""

import dataclasses
import functools
from collections.abc import Container, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.batches import Batch, batches, by_move, net_change
from jaxbin.closures.by_node.space import ByNode, NodeSpace
from jaxbin.closures.cells import STATIC
from jaxbin.closures.many_averages import ManyAverages
from jaxbin.closures.noise import Noise
from jaxbin.closures.processes import Mode
from jaxbin.closures.seeding import Counted
from jaxbin.closures.space import Seeds, Variables
from jaxbin.core.checks import by_precision
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import rows_of, size_of, weighted


@dataclasses.dataclass(frozen=True)
class NodeSystem(ManyAverages[NodeSpace]):
    """What the two share. Results are by group if it `has_groups`."""

    has_groups: bool = dataclasses.field(metadata=STATIC)

    @property
    def work(self) -> int:
        links = self.space.links
        return len(links.kinds) * len(links.degrees) + len(links.tails) * len(links.kinds) ** (
            1 + self.space.keeps_pairs
        )

    def _batches(self, reading: Container[int]) -> list[Batch]:
        """The moves that are not `reading` their neighbours may go together."""
        sorts = [move if move in reading else None for move in range(len(self.moves))]
        return batches(self.moves, sorts)

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        raise AssertionError("core.support refuses every call that asks for this.")

    def observe(self, x: Variables) -> Array:
        differ = np.not_equal.outer(self.owners, self.owners)
        mixed = (self.space.split(x)[1] @ self.space.sizes) * differ
        return jnp.stack([self.density(x), self.space.node_columns * mixed.sum()])

    def sum_by_group(self, values: Array) -> Array:
        if not self.has_groups:
            return values.sum(-1, keepdims=True)
        return self.space.links.sum_by_group(values)

    def by_group(self, x: Variables) -> Array | None:
        if not self.has_groups:
            return None
        links, nodes = self.space.links, x[:, : self.space.node_columns]
        return links.sum_by_group(weighted(self.observed, nodes)) / links.sum_by_group(nodes.sum(0))


def _held(average: Average, rate: Array, users: Array) -> Array:
    """A rate as an average over those that have it, which scales its unknown like a flux."""
    size = jax.lax.stop_gradient(jnp.abs(users)) + by_precision(1e-100, 1e-17)
    return rate if average is ratio else average(rate * size, size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NodeMeanField(NodeSystem):
    """The rates are those at the mean sums. Each reads one of the states `read`, with `weights`.

    That takes in all the state's stages. Only the moves `reading` depend on the sums.
    """

    weights: Float[Array, "sums arcs"]
    read: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    reading: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def _fluxes(self, x: ByNode, average: Average) -> list[tuple[Batch, Array]]:
        sums = [rows_of(x, np.flatnonzero(np.equal(self.owners, s))).sum(0) for s in self.read]
        links, chances = self.space.links, jnp.stack(sums) * self.space.node_columns
        chances = jnp.where(chances < 0, 0.0, jnp.where(chances > 1, 1.0, chances))
        rates, found = self.rates(links.sum_by_tail(self.weights * links.at_heads(chances))), []
        for batch in self._batches(self.reading):
            rate, nodes = rates[batch.moves], x[batch.sources]
            is_reading = batch.first.place in self.reading
            found.append((batch, nodes * (_held(average, rate, nodes) if is_reading else rate)))
        return found

    def free_field(self, x: Variables, average: Average) -> Variables:
        return net_change(x, self._fluxes(x, average))

    def fluxes(self, x: Variables) -> Array:
        return by_move(self._fluxes(x, ratio))

    def noise(self, x: Variables) -> Noise:
        flips = self._fluxes(x, ratio)
        return self._as_noise(lambda v: [Mode(w, v[b.targets] - v[b.sources]) for b, w in flips])


class _Process(NamedTuple):
    """Moves have this `rate` at each node, and `per_link[b]` where a neighbour is in state b.

    The neighbour along an arc is in each state with these `chances`, and `added` to the rate.
    """

    batch: Batch
    rate: Float[Array, "*moves nodes"]
    per_link: Float[Array, "*moves #states arcs"]
    chances: Float[Array, "*moves states arcs"]
    added: Float[Array, "states arcs"] | float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NodePairApproximation(NodeSystem):
    """Given a node's state, its neighbours are independent. Its rates are `PairRates`.

    The chances of a neighbour come from that pair alone. So each margin of a pair follows the same
    chain as its node does, and any disagreement between them decays by itself.
    """

    def _processes(self, x: Variables, average: Average) -> list[_Process]:
        links, (nodes, pairs) = self.space.links, self.space.split(x)
        table, found = size_of(links.on_arcs(pairs)), []
        reading = [move for move, pair in enumerate(self.rates.pair) if pair is not None]
        for batch in self._batches(reading):
            own, source = self.rates.own[batch.moves], batch.sources
            margin = batch.each(_over_states)(table[source])
            chances = ratio(table[source], margin[..., None, :])
            if (by_kind := self.rates.pair[batch.first.place]) is None:
                found.append(_Process(batch, own, links.at_tails(own)[..., None, :], chances, 0.0))
                continue
            added = links.by_state(by_kind)
            mean = ratio(_over_states(added * table[source]), margin)
            rate = own + links.sum_by_tail(mean)
            # In the equation of a pair, the known state of the neighbour replaces its mean.
            others = _held(average, links.at_tails(rate) - mean, margin)
            rate = _held(average, rate, nodes[source])
            found.append(_Process(batch, rate, others + added, chances, added))
        return found

    def free_field(self, x: Variables, average: Average) -> Variables:
        links, (nodes, pairs) = self.space.links, self.space.split(x)
        table, found = links.on_arcs(pairs), self._processes(x, average)
        fluxes = [(batch, rate * nodes[batch.sources]) for batch, rate, *_ in found]
        carried = [(batch, rate * table[batch.sources]) for batch, _, rate, *_ in found]
        return links.join(net_change(nodes, fluxes), links.on_pairs(net_change(table, carried)))

    def fluxes(self, x: Variables) -> Array:
        nodes, found = self.space.split(x)[0], self._processes(x, ratio)
        return by_move([(batch, rate * nodes[batch.sources]) for batch, rate, *_ in found])

    def noise(self, x: Variables) -> Noise:
        return self._as_noise(functools.partial(self._modes, x, self._processes(x, ratio)))

    def _modes(self, x: Variables, found: list[_Process], v: Variables) -> Iterator[Mode]:
        """A node that moves takes its pairs along. A neighbour that adds more is likelier in them.

        The last mode, of negative intensity, completes the square of the one before.
        """
        links, (nodes, pairs), (v, of_pairs) = self.space.links, *map(self.space.split, (x, v))
        table, of_links = links.on_arcs(pairs), links.on_arcs(of_pairs)
        for batch, rate, per_link, chances, added in found:
            old, new = batch.sources, batch.targets
            drawn = of_links[new] - of_links[old]
            mean = (chances * drawn).sum(-2)
            drawn -= mean[..., None, :]
            bias = ratio(links.sum_by_tail((chances * added * drawn).sum(-2)), rate)
            yield Mode(per_link * table[old], drawn)
            yield Mode(rate * nodes[old], v[new] - v[old] + links.sum_by_tail(mean) + bias)
            yield Mode(-rate * nodes[old], bias)


def _over_states(values: Float[Array, "states arcs"]) -> Float[Array, " arcs"]:
    return weighted(np.ones(len(values), values.dtype), values)
