"""The dynamics, written once as a list of processes. Drift and noise both derive from it.

When a node flips, each of its neighbours moves by one in q. The one approximation is that the
neighbours' cells are independent draws.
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
from jaxbin.core.compilation import frozen
from jaxbin.models._rates import Rates
from jaxbin.numerics.averages import Average, ratio
from jaxbin.numerics.vectors import move


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    """The `own` and `pair` rates of `Rates` on the cells. No node flips faster than `fastest`."""

    own: Float[Array, "2 cells"]
    pair: tuple[Any, Any]
    fastest: Float[Array, " 2"]
    averaged: bool = dataclasses.field(metadata=STATIC)


def as_tables(rates: Rates, k: np.ndarray, averaged: bool) -> Tables:
    """The rates of cells with the degrees k, as the processes read them."""
    own, pairs = frozen((rates.own, rates.pair))
    bounds = [own[s] + (0 if pair is None else k * pair.max()) for s, pair in enumerate(pairs)]
    fastest = numpy_for(bounds).stack(bounds).max(1).astype(own.dtype)
    return Tables(rates.own, rates.pair, fastest, averaged)


class Neighbours(NamedTuple):
    """A flip from cell c moves `counts[s, c]` neighbours in state s, drawn with `weights[s]`."""

    counts: Float[Array, "2 cells"]
    weights: Float[Array, "2 cells"]
    totals: Float[Array, " 2"]
    fastest: Array  # no node flips at a higher rate
    signed: bool  # whether compartments may be negative by more than an error
    step: int  # how far along the cells a neighbour moves


class Cause(NamedTuple):
    """A flip from cell c moves one more neighbour, the one that caused it.

    It is in the opposite state, in cell j with weight `rates[c, j]·weights[j]`. `rates` has one row
    if it is the same for all c. `contacts[c]` counts the mixed links along which this can happen.
    """

    rates: Float[Array, "#cells cells"]
    contacts: Float[Array, " cells"]


class Process(NamedTuple):
    """Nodes leave state `source` with a `flux` from each cell, and take neighbours along."""

    source: int
    flux: Float[Array, " cells"]
    neighbours: Neighbours | None = None
    cause: Cause | None = None


class Mode(NamedTuple):
    """Independent noises: the variance of a covector is Σ intensity·amplitude² over all modes."""

    intensity: Array
    amplitude: Array


def processes(
    rates: Tables,
    signed: bool,
    cells: Cells,
    phi: Float[Array, "2 cells"],
    average: Average,
) -> list[Process]:
    """Everything that can happen in the state phi."""
    ends = cells.ends
    links = [phi @ end for end in ends]
    found = []
    for source, pair in enumerate(rates.pair):
        other = 1 - source
        fastest, step = rates.fastest[source], (other - source) * cells.width
        neighbours = Neighbours(ends, ends[source] * phi, links[source], fastest, signed, step)
        flux, contacts = rates.own[source] * phi[source], ends[other] * phi[source]
        if pair is not None and pair.shape[1] == 1:
            flux += contacts * pair[:, 0]
        elif pair is not None:
            mean = _bounded(
                average if len(pair) == 1 else ratio,
                pair @ neighbours.weights[other],
                links[source][other],
                pair.max(),
            )
            if rates.averaged:
                flux += contacts * mean
            else:
                rest = neighbours._replace(counts=ends - np.eye(2)[other, :, None])
                found.append(Process(source, contacts * mean, rest, Cause(pair, contacts)))
        found.append(Process(source, flux, neighbours))
    return found


def _bounded(
    average: Average, numerator: Array, denominator: Array, bound: Any, signed: bool = True
) -> Array:
    """An average of rates that are at most `bound`, and 0 where it would be far outside that range.

    That happens only once a kind of link has all but gone, and both sums are rounding and solver
    error. Their ratio would then explode and make the solver crawl, or turn negative and undo
    the diffusion in q, which is unstable.
    """
    absurd = jnp.abs(numerator) > 4 * bound * denominator
    if signed:  # such a lift can average to anything, and a bound would hide its divergence
        absurd &= jnp.abs(denominator) < 1e-6
    else:
        # Not at 0 itself: where a cascade stops the average tends there, and must stay smooth.
        absurd |= numerator < -1e-3 * bound * denominator
    return average(numerator, jnp.where(absurd, 0.0, denominator))


def drift(found: list[Process], average: Average) -> Float[Array, "2 cells"]:
    """The mean change of the state in unit time: Σ flux·(mean jump)."""
    change = jnp.zeros((2, len(found[0].flux)))
    for source, flux, neighbours, cause in found:
        change += _flip(source) * flux
        if neighbours is None:
            continue
        counts, weights, totals, fastest, signed, step = neighbours
        rate = _bounded(average, counts @ flux, totals, fastest, signed)[:, None]
        if cause is not None:
            rates, total = cause.rates, totals[1 - source]
            if len(rates) == 1:
                caused = rates[0] * _bounded(average, cause.contacts.sum(), total, 1.0)
            else:
                # An average for each cell is too many to hold fixed, so the Jacobian is dense.
                caused = _bounded(ratio, cause.contacts @ rates, total, rates.max())
            rate += np.eye(2)[1 - source, :, None] * caused
        moved = rate * weights
        change += move(moved, step) - moved
    return change


def modes(found: list[Process], v: Float[Array, "2 cells"]) -> Iterator[Mode]:
    """The noise as the covector v sees it. Amplitudes are linear in v; intensities are free of it.

    Each flip brings its mean jump, and each neighbour the deviation of its draw from the mean.
    """
    for source, flux, neighbours, cause in found:
        other = 1 - source
        jump = v[other] - v[source]
        if neighbours is not None:
            gain = move(v, -neighbours.step) - v
            largest = jnp.abs(neighbours.weights).max(-1)
            totals = jnp.where(largest > 1e3 * neighbours.totals, 0.0, neighbours.totals)
            law = ratio(neighbours.weights, totals[:, None])
            mean = (law * gain).sum(-1, keepdims=True)
            jump += neighbours.counts[0] * mean[0] + neighbours.counts[1] * mean[1]
            yield Mode((neighbours.counts @ flux)[:, None] * law, gain - mean)
            if cause is not None:
                weights = cause.rates * law[other]
                chosen = ratio(weights, weights.sum(-1, keepdims=True))
                mean = chosen @ gain[other]
                jump += mean
                flips = flux.sum(keepdims=True) if len(chosen) == 1 else flux
                yield Mode(flips[:, None] * chosen, gain[other] - mean[:, None])
        yield Mode(flux, jump)


def _flip(source: int) -> np.ndarray:
    return (1 - 2 * source) * np.array([[-1.0], [1.0]])
