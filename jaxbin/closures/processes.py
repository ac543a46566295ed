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

from jaxbin.closures.cells import STATIC, Cells
from jaxbin.core.checks import numpy_for
from jaxbin.core.compilation import without_derivatives
from jaxbin.models._rates import Rates
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import rows_of, weighted

Moves = tuple[tuple[int, int], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """The `own` and `pair` rates of `Rates` on the cells. No node moves faster than `fastest`."""

    own: Float[Array, "moves cells"]
    pair: tuple[Any, ...]
    fastest: Float[Array, " moves"]
    averaged: bool = dataclasses.field(metadata=STATIC)


def as_tables(rates: Rates, k: np.ndarray, averaged: bool) -> Tables:
    """The rates of cells with the degrees k, as the processes read them."""
    own, pairs = without_derivatives((rates.own, rates.pair))
    bounds = [own[m] + (0 if pair is None else k * pair.max()) for m, pair in enumerate(pairs)]
    fastest = numpy_for(bounds).stack(bounds).max(1).astype(own.dtype)
    return Tables(rates.own, rates.pair, fastest, averaged)


class Neighbours(NamedTuple):
    """A move from cell c touches `counts[s, c]` neighbours in state s, drawn with `weights[s]`.

    `totals` sums the weights. With more than two states, `own_ends` counts the same links at the
    moving nodes' end. Where states are hidden, `by_class` sums the weights of each class,
    `chances` are those of the states of a moving node's neighbours, given their kind, and `carried`
    counts the links to each state that the moving nodes of each class take along.
    """

    counts: Float[Array, "states cells"]
    weights: Float[Array, "states cells"]
    totals: Float[Array, " states"]
    by_class: Any = None
    chances: Any = None
    carried: Any = None
    own_ends: Float[Array, " states"] | None = None
    fastest: Any = None  # no node moves at a higher rate
    signed: bool = False  # whether compartments may be negative by more than an error

    def touched(self, cells: Cells, flux: Array) -> tuple[Array, Any]:
        """How many in each state the flux touches; and, if hidden, by the class that moves.

        `carried` is summed from the move's own rate alone: hidden states have no pair rates.
        """
        if self.carried is None:
            return self.counts @ flux, None
        return self.carried.sum(1), rows_of(self.carried, cells.hidden)


class Cause(NamedTuple):
    """A flip between two states from cell c moves one more neighbour, the one that caused it.

    It is in the opposite state, in cell j with weight `rates[c, j]·weights[j]`. `rates` has one row
    if it is the same for all c. `contacts[c]` counts the mixed links along which this can happen.
    """

    rates: Float[Array, "#cells cells"]
    contacts: Float[Array, " cells"]


class Process(NamedTuple):
    """Nodes go from state `source` to `target` with a `flux` from each cell."""

    source: int
    target: int
    flux: Float[Array, " cells"]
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
    views, phi = _neighbours(moves, rates, cells, phi), cells.nodes(phi)
    found = []
    for move, ((source, target), pair) in enumerate(zip(moves, rates.pair, strict=True)):
        neighbours = views[move]._replace(fastest=rates.fastest[move], signed=signed)
        counts, weights, totals = neighbours[:3]
        flux, contacts = rates.own[move] * phi[source], counts[target] * phi[source]
        if pair is not None and pair.shape[1] == 1:
            flux += contacts * pair[:, 0]
        elif pair is not None:
            chosen = average if len(pair) == 1 else ratio
            mean = _bounded(chosen, pair @ weights[target], totals[target], pair.max())
            if rates.averaged:
                flux += contacts * mean
            else:
                rest = neighbours._replace(counts=counts - np.eye(2)[target, :, None])
                found.append(Process(source, target, contacts * mean, rest, Cause(pair, contacts)))
        found.append(Process(source, target, flux, neighbours))
    return found


def _neighbours(moves: Moves, rates: Tables, cells: Cells, phi: Array) -> list[Neighbours]:
    """The neighbours of a node that makes each move."""
    sources = [source for source, _ in moves]
    if (hidden := cells.chances(phi)) is None:
        views = [Neighbours(cells.ends, ends * phi, phi @ ends) for ends in cells.ends]
        carried: list[Any] = [None] * len(moves)
    else:
        unit = np.eye(len(phi))[cells.hidden, :, None]
        chances = weighted(unit, jnp.moveaxis(hidden, 1, 0)[:, :, None], 1 - unit.sum(0))
        # Stack the rows and sum once: the loop over the cells is what takes the time.
        rows = jnp.concatenate([phi, rates.own * rows_of(phi, sources)])
        by_kind, views = cells.sum_by_class(cells.ends[:, None] * rows), []
        for state, kind in enumerate(cells.kinds):
            counts = cells.on_cells(chances[state]) * rows_of(cells.ends, cells.kinds)
            weights = cells.ends[kind] * phi
            by_class = chances[:, state] * by_kind[kind, : len(phi)]
            if state in cells.hidden:
                weights *= cells.on_cells(chances[:, state])
            views.append(Neighbours(counts, weights, by_class.sum(1), by_class, chances[state]))
        flows = rows_of(by_kind[:, len(phi) :], cells.kinds)
        carried = [chances[source] * flows[:, move] for move, source in enumerate(sources)]
    links = jnp.stack([view.totals for view in views], 1)
    return [
        views[source]._replace(carried=taken, own_ends=links[source] if len(phi) > 2 else None)
        for source, taken in zip(sources, carried, strict=True)
    ]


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
    change, links, unit = jnp.zeros(cells.shape), [], np.eye(len(cells.kinds))[..., None]
    for source, target, flux, neighbours, cause in found:
        jump, old, new = unit[target] - unit[source], cells.kinds[source], cells.kinds[target]
        change += jump * flux
        if neighbours is None:
            continue
        _, weights, totals, by_class, _, _, own_ends, fastest, signed = neighbours
        seen, carried = neighbours.touched(cells, flux)
        if own_ends is not None:
            # The two counts agree but for rounding, which outlives an epidemic. This one keeps the
            # rate a true mean however few are left.
            totals = own_ends
        rate = _bounded(average, seen, totals, fastest, signed)[:, None]
        if cause is not None:
            rates, total = cause.rates, totals[target]
            if len(rates) == 1:
                caused = rates[0] * _bounded(average, cause.contacts.sum(), total, 1.0)
            else:
                # Here every cell has its own average. So many cannot be split off as a term of low
                # rank, and the Jacobian is dense.
                caused = _bounded(ratio, cause.contacts @ rates, total, rates.max())
            rate += unit[target] * caused
        if old != new:
            moved = rate * weights
            change += cells.moved(moved, old, new) - moved
        if carried is not None:
            links.append(jump[:, None] * carried + jump[cells.hidden] * (rate * by_class)[:, None])
    return change + cells.from_links(sum(links[1:], links[0])) if links else change


def modes(found: list[Process], cells: Cells, v: Float[Array, "states cells"]) -> Iterator[Mode]:
    """The noise as the covector v sees it. Amplitudes are linear in v; intensities are free of it.

    Each move brings its mean jump, and each neighbour the deviation of its draw from the mean.
    """
    for source, target, flux, neighbours, cause in found:
        jump = v[target] - v[source]
        if neighbours is not None:
            gain = _gain(cells, v, source, target)
            largest = jnp.abs(neighbours.weights).max(-1)
            totals = jnp.where(largest > 1e3 * neighbours.totals, 0.0, neighbours.totals)
            law = ratio(neighbours.weights, totals[:, None])
            mean = (law * gain).sum(-1, keepdims=True)
            jump += sum(neighbours.counts[state] * mean[state] for state in range(len(v)))
            seen, carried = neighbours.touched(cells, flux)
            yield Mode(seen[:, None] * law, gain - mean)
            if carried is not None:
                # A hidden neighbour's state is drawn too, and the node's end of the link moves.
                own, chances = cells.links(v[target] - v[source]), neighbours.chances[cells.hidden]
                jump += cells.hidden_ends * cells.on_cells((chances * own).sum(0))
                drawn = own + mean[cells.hidden]
                yield Mode(carried, drawn - (chances * drawn).sum(0))
            if cause is not None:
                weights = cause.rates * law[target]
                chosen = ratio(weights, weights.sum(-1, keepdims=True))
                mean = chosen @ gain[target]
                jump += mean
                flips = flux.sum(keepdims=True) if len(chosen) == 1 else flux
                yield Mode(flips[:, None] * chosen, gain[target] - mean[:, None])
        yield Mode(flux, jump)


def _gain(cells: Cells, v: Array, source: int, target: int) -> Array:
    """What a neighbour in each state and cell adds to v·x when it sees a move."""
    old, new = cells.kinds[source], cells.kinds[target]
    gain = jnp.zeros_like(v) if old == new else cells.moved(v, new, old) - v
    if not cells.hidden.size:
        return gain
    turn = 1.0 * (cells.hidden == target) - (cells.hidden == source)
    return gain + cells.on_cells((turn[:, None] * cells.links(v)).sum(1))
