"""The dynamics, written once as a list of processes. Drift and noise both derive from it.

When a node changes state, each of its neighbours counts one fewer of the old kind and one more of
the new. The one approximation is that the neighbours' states and cells are independent draws.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.closures.batches import Batch, Moves, OneMove, batches
from jaxbin.closures.cells import STATIC, Cells
from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import without_derivatives
from jaxbin.models._rates import Rates
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import rows_of, weighted


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """The `own` and `pair` rates of `Rates` on the cells. No node moves faster than `fastest`.

    The `timed` moves are steps of a `Duration`, so on `Degrees` each has one rate in all cells.
    """

    own: Float[Array, "moves cells"]
    pair: tuple[Any, ...]
    fastest: Float[Array, " moves"]
    averaged: bool = dataclasses.field(metadata=STATIC)
    timed: tuple[int, ...] = dataclasses.field(metadata=STATIC)


def as_tables(rates: Rates, k: np.ndarray, averaged: bool, timed: tuple[int, ...]) -> Tables:
    """The rates of cells with the degrees k, as the processes read them."""
    own, pairs = without_derivatives((rates.own, rates.pair))
    bounds = own
    if any(pair is not None for pair in pairs):
        rows = [own[m] + (0 if pair is None else k * pair.max()) for m, pair in enumerate(pairs)]
        bounds = numpy_for(rows).stack(rows)
    return Tables(rates.own, rates.pair, bounds.max(1).astype(own.dtype), averaged, timed)


ByClass = Float[Array, "*moves states classes"]


class Hidden(NamedTuple):
    """What the table of links says of a moving node's neighbours, if some states are hidden.

    `chances` are those of their states, given their kind, and `carried` counts the links to each
    state that the moving nodes of each class take along. Seen from the neighbours' class, `facing`
    is the chance that a link to the mover's kind leads to its state, and `by_class` counts those.
    """

    chances: ByClass
    carried: ByClass
    facing: ByClass | None
    by_class: ByClass


class Neighbours(NamedTuple):
    """A move from cell c touches `counts[g, c]` neighbours of kind g.

    One in state s is drawn with `weights[s]`, times `hidden.facing[s]` if there is any, and
    `totals` sums that. With more than two states, `own_ends` counts the same links at the moving
    nodes' end.
    """

    counts: Float[Array, "kinds cells"]
    weights: Float[Array, "states cells"]
    totals: Float[Array, "*moves states"]
    hidden: Hidden | None = None
    own_ends: Float[Array, "*moves states"] | None = None
    fastest: Float[Array, "*moves 1"] | None = None  # no node moves at a higher rate
    uniform: Float[Array, "*moves 1"] | None = None  # the rate, if it is the same for all nodes
    signed: bool = False  # whether compartments may be negative by more than an error

    def touched(self, flux: Array) -> Float[Array, "*moves states"]:
        """How many in each state the flux touches.

        `carried` is summed from the move's own rate alone: hidden states have no pair rates.
        """
        return self.counts @ flux if self.hidden is None else self.hidden.carried.sum(-1)

    def at_rates(self, rate: Float[Array, "*moves states"], batch: Batch, cells: Cells) -> Array:
        """How often a node in each state and cell sees a move, if each link does at this rate."""
        if self.hidden is None or self.hidden.facing is None:
            return batch.total(rate)[:, None] * self.weights
        return cells.on_cells(batch.total(rate[..., None] * self.hidden.facing)) * self.weights


class Cause(NamedTuple):
    """A flip between two states from cell c moves one more neighbour, the one that caused it.

    It is in the opposite state, in cell j with weight `rates[c, j]·weights[j]`. `rates` has one row
    if it is the same for all c. `contacts[c]` counts the mixed links along which this can happen.
    """

    rates: Float[Array, "#cells cells"]
    contacts: Float[Array, " cells"]


class Process(NamedTuple):
    """Nodes make the moves of a `batch`, with a `flux` from each cell."""

    batch: Batch
    flux: Float[Array, "*moves cells"]
    neighbours: Neighbours | None = None
    cause: Cause | None = None


class Mode(NamedTuple):
    """Independent noises: the variance of a covector is Σ intensity·amplitude² over all modes."""

    intensity: Array
    amplitude: Array


def processes(
    moves: Moves,
    rates: Tables,
    signed: bool,
    cells: Cells,
    phi: Float[Array, "states cells"],
    average: Average,
) -> list[Process]:
    """Everything that can happen in the state phi."""
    kinds = cells.kinds
    sorts = [(kinds[old], kinds[new], move in rates.timed) for move, (old, new) in enumerate(moves)]
    every = batches(moves, sorts)
    views, phi = _neighbours(moves, every, rates, cells, phi), cells.nodes(phi)
    found = []
    for batch, view in zip(every, views, strict=True):
        own, (move, source, target) = rates.own[batch.moves], batch.first
        neighbours = view._replace(
            fastest=rates.fastest[batch.moves, None],
            uniform=own[..., :1] if move in rates.timed else None,
            signed=signed,
        )
        flux = own * phi[batch.sources]
        if (pair := rates.pair[move]) is not None:  # there are two states, and each is a kind
            counts, weights, totals = neighbours[:3]
            contacts = counts[target] * phi[source]
            if pair.shape[1] == 1:
                flux += contacts * pair[:, 0]
            else:
                chosen = average if len(pair) == 1 else ratio
                mean = _bounded(chosen, pair @ weights[target], totals[target], pair.max())
                if rates.averaged:
                    flux += contacts * mean
                else:
                    rest = neighbours._replace(counts=counts - np.eye(2)[target, :, None])
                    found.append(Process(batch, contacts * mean, rest, Cause(pair, contacts)))
        found.append(Process(batch, flux, neighbours))
    return found


def _neighbours(
    moves: Moves, every: list[Batch], rates: Tables, cells: Cells, phi: Array
) -> list[Neighbours]:
    """The neighbours of a node that makes the moves of each batch."""
    if (chances := cells.chances(phi)) is None:
        views = [Neighbours(cells.ends, ends * phi, phi @ ends) for ends in cells.ends]
        if len(phi) > 2:
            links = jnp.stack([view.totals for view in views], 1)
            views = [view._replace(own_ends=own) for view, own in zip(views, links, strict=True)]
        return [views[batch.first.source] for batch in every]
    # Stack the rows and sum once: the loop over the cells is what takes the time.
    rows = jnp.concatenate([phi, rates.own * rows_of(phi, [source for source, _ in moves])])
    ends = rows_of(cells.ends_by_class(rows), cells.kinds).swapaxes(0, 1)
    chances = cells.on_states(chances, 1.0)
    links, flows = chances * ends[: len(phi)], ends[len(phi) :]
    totals, found = links.sum(-1), []
    for batch in every:
        sources, kind = batch.sources, cells.kinds[batch.first.source]
        hidden = Hidden(
            chances=chances[sources],
            carried=chances[sources] * flows[batch.moves],
            facing=chances.swapaxes(0, 1)[sources] if cells.kinds.count(kind) > 1 else None,
            by_class=links.swapaxes(0, 1)[sources],
        )
        weights = cells.ends[kind] * phi
        found.append(Neighbours(cells.ends, weights, totals.T[sources], hidden, totals[sources]))
    return found


def _bounded(
    average: Average, numerator: Array, denominator: Array, bound: Any, signed: bool = True
) -> Array:
    """An average of rates that are at most `bound`, and 0 where it would be far outside that range.

    That happens only once a kind of link has all but gone, and both sums are rounding and solver
    error. Their ratio would then explode and make the solver crawl, or turn negative and undo
    the diffusion in q, which is unstable.
    """
    # An error can make all that is left negative. Without its rates, that would grow and not decay.
    side = jnp.where((denominator < 0) & (denominator > (-1e-6 if signed else -np.inf)), -1.0, 1.0)
    numerator, denominator = side * numerator, side * denominator
    absurd = jnp.abs(numerator) > 4 * bound * denominator
    if signed:  # such a lift can average to anything, and a bound would hide its divergence
        absurd &= jnp.abs(denominator) < 1e-6
    else:
        # Not at 0 itself: where a cascade stops the average tends there, and must stay smooth.
        absurd |= numerator < -1e-3 * bound * denominator
    return average(numerator, jnp.where(absurd, 0.0, denominator))


def drift(found: list[Process], cells: Cells, average: Average) -> Float[Array, "states cells"]:
    """The mean change of the state in unit time: Σ flux·(mean jump)."""
    table, states = np.s_[..., : cells.table_size], np.arange(len(cells.kinds))
    change, links = jnp.zeros(cells.shape)[table], []
    for batch, flux, neighbours, cause in found:
        change += batch.change(flux[table], states)
        if neighbours is None:
            continue
        rate, (_, source, target) = _rate_for_a_link(flux, neighbours, average), batch.first
        if cause is None:
            moved = neighbours.at_rates(rate, batch, cells)
        else:
            caused = _rate_of_causes(cause, neighbours.totals[target], average)
            moved = (rate[:, None] + (states == target)[:, None] * caused) * neighbours.weights
        if (old := cells.kinds[source]) != (new := cells.kinds[target]):
            change += (cells.moved(moved, old, new) - moved)[table]
        if (hidden := neighbours.hidden) is not None:
            near = batch.change(_of_hidden(hidden.carried, cells), states)
            far = batch.change(rate[..., None] * hidden.by_class, cells.hidden)
            links.append(near + far.swapaxes(0, 1))
    if not cells.hidden.size:
        return change
    if not links:
        return jnp.pad(change, [(0, 0), (0, cells.shape[1] - change.shape[1])])
    return jnp.hstack([change, cells.from_links(sum(links[1:], links[0]))[:, cells.table_size :]])


def _rate_for_a_link(flux: Array, neighbours: Neighbours, average: Average) -> Array:
    """How often a node in each state sees one neighbour make each move."""
    if neighbours.uniform is not None:  # an average would add to the rank of every linear solve
        return jnp.broadcast_to(neighbours.uniform, neighbours.totals.shape)
    # The two counts agree but for rounding, which outlives an epidemic. That at the moving nodes'
    # end keeps the rate a true mean however few are left.
    totals = neighbours.totals if neighbours.own_ends is None else neighbours.own_ends
    seen = neighbours.touched(flux)
    return _bounded(average, seen, totals, neighbours.fastest, neighbours.signed)


def _rate_of_causes(cause: Cause, total: Array, average: Average) -> Float[Array, " cells"]:
    """How often a node in each cell flips one opposite neighbour, of which there are `total`."""
    if len(cause.rates) == 1:
        return cause.rates[0] * _bounded(average, cause.contacts.sum(), total, 1.0)
    # Here every cell has its own average. So many cannot be split off as a term of low rank, and
    # the Jacobian is dense.
    return _bounded(ratio, cause.contacts @ cause.rates, total, cause.rates.max())


def _of_hidden(values: ByClass, cells: Cells) -> Float[Array, "*moves hidden classes"]:
    return jnp.moveaxis(rows_of(jnp.moveaxis(values, -2, 0), cells.hidden), 0, -2)


def modes(found: list[Process], cells: Cells, v: Float[Array, "states cells"]) -> Iterator[Mode]:
    """The noise as the covector v sees it. Amplitudes are linear in v; intensities are free of it.

    Each move brings its mean jump, and each neighbour the deviation of its draw from the mean.
    """
    for batch, flux, neighbours, cause in found:
        jump = v[batch.targets] - v[batch.sources]
        if neighbours is None:
            yield Mode(flux, jump)
            continue
        (_, source, target), hidden = batch.first, neighbours.hidden
        old, new = cells.kinds[source], cells.kinds[target]
        gain = jnp.zeros_like(v) if old == new else cells.moved(v, new, old) - v
        weights = neighbours.weights
        if hidden is not None:
            # The neighbour's end of the link moves too, by an amount that depends on its class.
            ends = cells.on_states(cells.links(v), 0.0).swapaxes(0, 1)
            turn = ends[batch.targets] - ends[batch.sources]
            if isinstance(batch, OneMove):
                gain += cells.on_cells(turn)
                weights *= 1.0 if hidden.facing is None else cells.on_cells(hidden.facing)
            else:
                # The draw of a cell within its class is the same for all these moves.
                typical = ratio(*cells.sum_by_class(jnp.stack([weights * gain, weights])))
                if old != new:
                    rate = ratio(neighbours.touched(flux), neighbours.totals)
                    seen = neighbours.at_rates(rate, batch, cells)
                    yield Mode(seen, gain - cells.on_cells(typical))
                weights, gain = hidden.by_class, typical + turn
        largest = jnp.abs(weights).max(-1)
        totals = jnp.where(largest > 1e3 * neighbours.totals, 0.0, neighbours.totals)
        law = ratio(weights, totals[..., None])
        mean = (law * gain).sum(-1, keepdims=True)
        yield Mode(neighbours.touched(flux)[..., None] * law, gain - mean)
        if hidden is None:
            jump += weighted(mean, neighbours.counts)
        else:
            # A hidden neighbour's state is drawn too, and the node's end of the link moves.
            drawn, chances = (
                cells.links(jump) + _of_hidden(mean, cells),
                _of_hidden(hidden.chances, cells),
            )
            jump += cells.over_counted(mean[..., 0]) + cells.over_hidden(drawn, chances)
            yield Mode(_of_hidden(hidden.carried, cells), cells.deviations(drawn, chances))
        if cause is not None:
            weights = cause.rates * law[target]
            chosen = ratio(weights, weights.sum(-1, keepdims=True))
            mean = chosen @ gain[target]
            jump += mean
            flips = flux.sum(keepdims=True) if len(chosen) == 1 else flux
            yield Mode(flips[:, None] * chosen, gain[target] - mean[:, None])
        yield Mode(flux, jump)
