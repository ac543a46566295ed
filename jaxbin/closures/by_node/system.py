"""The two systems by node. Their averages are the rates that nodes get from their neighbours."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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

    def _moved(self, rows: Array, amounts: list[Array]) -> Array:
        """The change of some rows, if these amounts make the moves."""
        # Row by row: a product with a unit vector would turn into a slow sum in the gradient.
        change = list(jnp.zeros_like(rows))
        for (source, target), amount in zip(self.moves, amounts, strict=True):
            change[source] -= amount
            change[target] += amount
        return jnp.stack(change)

    def seeding_noise(self, seeds: Seeds, counted: Counted) -> Noise:
        raise AssertionError("core.support refuses every call that asks for this.")

    def observe(self, x: Variables) -> Array:
        mixed = (self.space.split(x)[1] @ self.space.sizes) * (1 - jnp.eye(len(x)))
        return jnp.stack([self.density(x), self.space.node_columns * mixed.sum()])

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

    Only the moves `reading` depend on the sums.
    """

    weights: Float[Array, "sums arcs"]
    read: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    reading: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def _fluxes(self, x: ByNode, average: Average) -> list[Array]:
        links, chances = self.space.links, rows_of(x, self.read) * self.space.node_columns
        chances = jnp.where(chances < 0, 0.0, jnp.where(chances > 1, 1.0, chances))
        rates = self.rates(links.sum_by_tail(self.weights * links.at_heads(chances)))
        return [
            x[source] * (_held(average, rate, x[source]) if move in self.reading else rate)
            for move, ((source, _), rate) in enumerate(zip(self.moves, rates, strict=True))
        ]

    def free_field(self, x: Variables, average: Average) -> Variables:
        return self._moved(x, self._fluxes(x, average))

    def fluxes(self, x: Variables) -> Array:
        return jnp.stack(self._fluxes(x, ratio))

    def noise(self, x: Variables) -> Noise:
        flips = list(zip(self.moves, self.fluxes(x), strict=True))
        return self._as_noise(lambda v: [Mode(flux, v[new] - v[old]) for (old, new), flux in flips])


class _Process(NamedTuple):
    """A move has this `rate` at each node, and `per_link[b]` where a neighbour is in state b.

    The neighbour along an arc is in each state with these `chances`, and `added` to the rate.
    """

    rate: Float[Array, " nodes"]
    per_link: Float[Array, "states arcs"]
    chances: Float[Array, "states arcs"]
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
        for (source, _), own, by_kind in zip(
            self.moves, self.rates.own, self.rates.pair, strict=True
        ):
            margin = sum(table[source, 1:], table[source, 0])
            chances = ratio(table[source], margin)
            if by_kind is None:
                found.append(_Process(own, links.at_tails(own)[None], chances, 0.0))
                continue
            added = links.by_state(by_kind)
            mean = ratio(sum(added * table[source]), margin)
            rate = own + links.sum_by_tail(mean)
            # In the equation of a pair, the known state of the neighbour replaces its mean.
            others = _held(average, links.at_tails(rate) - mean, margin)
            found.append(
                _Process(_held(average, rate, nodes[source]), others + added, chances, added)
            )
        return found

    def free_field(self, x: Variables, average: Average) -> Variables:
        links, (nodes, pairs) = self.space.links, self.space.split(x)
        table, found = (
            links.on_arcs(pairs),
            zip(self.moves, self._processes(x, average), strict=True),
        )
        fluxes, of_links = zip(
            *((each.rate * nodes[old], each.per_link * table[old]) for (old, _), each in found),
            strict=True,
        )
        change = links.on_pairs(self._moved(table, list(of_links)))
        return links.join(self._moved(nodes, list(fluxes)), change)

    def fluxes(self, x: Variables) -> Array:
        nodes, found = (
            self.space.split(x)[0],
            zip(self.moves, self._processes(x, ratio), strict=True),
        )
        return jnp.stack([each.rate * nodes[old] for (old, _), each in found])

    def noise(self, x: Variables) -> Noise:
        return self._as_noise(functools.partial(self._modes, x, self._processes(x, ratio)))

    def _modes(self, x: Variables, found: list[_Process], v: Variables) -> Iterator[Mode]:
        """A node that moves takes its pairs along. A neighbour that adds more is likelier in them.

        The last mode, of negative intensity, completes the square of the one before.
        """
        links, (nodes, pairs), (v, of_pairs) = self.space.links, *map(self.space.split, (x, v))
        table, of_links = links.on_arcs(pairs), links.on_arcs(of_pairs)
        for (old, new), (rate, per_link, chances, added) in zip(self.moves, found, strict=True):
            drawn = of_links[new] - of_links[old]
            mean = (chances * drawn).sum(0)
            bias = ratio(links.sum_by_tail((chances * added * (drawn - mean)).sum(0)), rate)
            yield Mode(per_link * table[old], drawn - mean)
            yield Mode(rate * nodes[old], v[new] - v[old] + links.sum_by_tail(mean) + bias)
            yield Mode(-rate * nodes[old], bias)
