"""The processes on a network with groups, and the drift and the noise that derive from them.

A node that moves takes its links along. Each leads to a neighbour whose class and state are drawn
from the table of links, and whose cell is drawn from that class.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.closures.batches import Batch, Moves, batches, net_change
from jaxbin.closures.cells import Cells
from jaxbin.closures.grouped.links import OnArcs, PairTable
from jaxbin.closures.processes import Mode, Tables
from jaxbin.core.checks import by_precision
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import rows_of, size_of


class Process(NamedTuple):
    """Nodes make the moves of a `batch`, with a `flux` from each cell.

    `per_link[b]` is the rate at which that changes one of their links to state b, along each arc.
    """

    batch: Batch
    flux: Float[Array, "*moves cells"]
    per_link: Float[Array, "*moves states arcs"]


class Processes(NamedTuple):
    """All that can happen in one state.

    `seen[old, new]` is the rate at which one neighbour of the kind `old` turns `new`, by the state
    and the class of the node that sees it.
    """

    moves: list[Process]
    seen: dict[tuple[int, int], Float[Array, "states classes"]]
    phi: Float[Array, "states cells"]
    table: OnArcs


def processes(
    moves: Moves, rates: Tables, cells: Cells, links: PairTable, x: Array, average: Average
) -> Processes:
    """Everything that can happen in the state x.

    The rate for each link is a mean over the cells, and the rate that a node sees is a mean of
    those over the links. So both stay in range however few nodes are left, and any disagreement
    between the cells' and the table's count of a class's links decays by itself.
    """
    (phi, by_pair), kinds = links.split(x), links.kinds
    table, sources = links.on_arcs(by_pair), [source for source, _ in moves]
    fluxes = rates.own * rows_of(phi, sources)
    rows = jnp.concatenate([phi, fluxes])
    sums = cells.sum_by_class(jnp.stack([rows * ends for ends in cells.ends], 1))
    ends, flows = sums[: len(x)], sums[len(x) :]
    # Where a class has next to none of a kind of link, as in a component in which an epidemic has
    # died out, its means would be rounding errors. They turn into those of a lone such link.
    least = by_precision(1e-15, 1e-9) * jax.lax.stop_gradient(jnp.abs(ends).sum(-1))
    floor, ends = rows_of(least, sources)[..., None] / len(links.degrees), rows_of(ends, sources)
    lone = jnp.asarray(rates.own).at[:, links.lone].get(mode="promise_in_bounds")
    # A long step can take such a component through zero. It must decay from that side too.
    flows, ends = jnp.where(ends < 0, -flows, flows) + floor * lone, size_of(ends) + floor
    most = rates.fastest[:, None, None] * ends
    flows = jnp.where((flows > 2 * most) | (flows < -1e-3 * most), lone * ends, flows)
    per_link = links.at_tails(average(flows, ends))
    found = [
        Process(batch, fluxes[batch.moves], batch.each(links.by_state)(per_link[batch.moves]))
        for batch in batches(moves, [(kinds[source], kinds[target]) for source, target in moves])
    ]

    least = links.by_state(least.T)
    weights = size_of(table) + jnp.minimum(least, least.T)[..., None] / table.shape[-1]
    changes: dict[tuple[int, int], Array] = {}
    for batch, _, rate in found:
        if (change := _kinds_of(batch, links))[0] != change[1]:
            changes[change] = changes.get(change, 0.0) + batch.total(rate * weights[batch.sources])
    if not changes:
        return Processes(found, {}, phi, table)
    sums = links.sum_by_head(
        jnp.concatenate([links.by_kind(weights), jnp.stack([*changes.values()])])
    )
    means = average(sums[-len(changes) :], rows_of(sums, [old for old, _ in changes]))
    return Processes(found, dict(zip(changes, means, strict=True)), phi, table)


def drift(found: Processes, cells: Cells, links: PairTable) -> Array:
    """The mean change of the state in unit time: Σ flux·(mean jump)."""
    phi, table = found.phi, found.table
    change = jnp.zeros_like(phi)
    for (old, new), rate in found.seen.items():
        moved = cells.on_cells(rate) * cells.ends[old] * phi
        change += cells.moved(moved, old, new) - moved
    change += net_change(phi, [(batch, flux) for batch, flux, _ in found.moves])
    carried = [(batch, per_link * table[batch.sources]) for batch, _, per_link in found.moves]
    return links.join(change, links.on_pairs(net_change(table, carried)))


def _kinds_of(batch: Batch, links: PairTable) -> tuple[int, int]:
    """What its moves turn a neighbour from, and into."""
    _, source, target = batch.first
    return links.kinds[source], links.kinds[target]


def modes(found: Processes, cells: Cells, links: PairTable, v: Array) -> Iterator[Mode]:
    """The noise as the covector v sees it: of each move, of each link drawn, and of each cell."""
    v, of_pairs = links.split(v)
    of_links, size, table = links.on_arcs(of_pairs), size_of(found.phi), size_of(found.table)
    means = {}
    for (old, new), rate in found.seen.items():
        weights, gain = cells.ends[old] * size, cells.moved(v, new, old) - v
        means[old, new] = ratio(*cells.sum_by_class(jnp.stack([weights * gain, weights])))
        yield Mode(cells.on_cells(rate) * weights, gain - cells.on_cells(means[old, new]))

    def of_move(flux: Array, rate: Array, own: Array, jump: Array, drawn: Array) -> list[Mode]:
        sums = links.by_kind(jnp.stack([own * drawn, own], 1))
        mean = ratio(*links.sum_by_tail(sums).swapaxes(0, 1))
        return [
            Mode(rate * own, drawn - links.by_state(links.at_tails(mean))),
            Mode(flux, jump + (cells.ends * cells.on_cells(mean)).sum(0)),
        ]

    for batch, flux, per_link in found.moves:
        sources, targets = batch.sources, batch.targets
        jump, drawn = v[targets] - v[sources], of_links[targets] - of_links[sources]
        if (change := _kinds_of(batch, links)) in means:
            drawn += links.at_heads(means[change])
        yield from batch.each(of_move)(flux, per_link, table[sources], jump, drawn)
