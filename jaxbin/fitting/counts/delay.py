"""Reports that come late: the moves on a fine grid, convolved with the law of the delay.

Moves are taken as evenly spread within a cell of the grid. Given that, the chance of a report in
each later cell is exact, however narrow the law is, and differentiable in its mean and sd.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxbin.core import checks
from jaxbin.fitting.counts.clock import Times, usual_interval
from jaxbin.models._duration import Duration, EmpiricalDuration

_CELLS_IN_AN_INTERVAL = 8
_FEWEST_CELLS, _MOST_CELLS = 256, 8192
_NEWTON_STEPS = 6


class Grid(NamedTuple):
    """So many `cells` of this `width`, from time 0."""

    width: float
    cells: int

    @staticmethod
    def under(edges: Times) -> "Grid":
        """A grid up to the last edge, whose cells divide the usual interval."""
        usual, end = usual_interval(edges), max(edges[-1], np.finfo(float).eps)
        parts = max(_CELLS_IN_AN_INTERVAL, math.ceil(_FEWEST_CELLS * usual / end))
        width = max(usual / parts, end / _MOST_CELLS)
        return Grid(width, math.ceil(end / width - 1e-9))

    @property
    def ends(self) -> Times:
        return self.width * np.arange(1, self.cells + 1)


def reports(
    moves: Float[Array, "cells series"], grid: Grid, delay: Duration, edges: Times
) -> Float[Array, "intervals series"]:
    """The reports between each two `edges`, of the `moves` in each cell."""
    chances = chances_of_lags(delay, grid)
    late = jax.vmap(lambda series: jnp.convolve(series, chances)[: grid.cells], 1, 1)(moves)
    # Sums of pieces, since a difference of running totals would lose the digits of a long tail.
    cuts = np.union1d(edges, grid.ends[(grid.ends > edges[0]) & (grid.ends < edges[-1])])
    middles, parts = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts) / grid.width
    cells = np.minimum(middles // grid.width, grid.cells - 1).astype(int)
    intervals = np.clip(np.searchsorted(edges, middles) - 1, 0, edges.size - 2)
    return jax.ops.segment_sum(late[cells] * parts[:, None], intervals, edges.size - 1, True)


def chances_of_lags(delay: Duration, grid: Grid) -> Float[Array, " cells"]:
    """The chance that a move is reported 0, 1, 2, … cells later."""
    xp, lags = checks.numpy_for(delay), np.arange(grid.cells)
    if delay.law in ("fixed", "empirical"):
        is_listed = isinstance(delay, EmpiricalDuration)
        times, weights = (delay.times, delay.probabilities) if is_listed else (delay.mean, 1.0)
        places = xp.reshape(times, (-1, 1)) / grid.width
        beyond, offsets = places - xp.floor(places), lags - xp.floor(places)
        return xp.reshape(weights, -1) @ ((offsets == 0) * (1 - beyond) + (offsets == 1) * beyond)
    # Either of these has the chances as its second differences, and keeps their digits on its side.
    early, late = _partial_means(delay, grid.ends)
    early = xp.concatenate([xp.zeros(2), early])
    late = xp.concatenate([xp.stack([delay.mean + grid.width, delay.mean]), late])
    chances = xp.where(lags * grid.width < delay.mean, xp.diff(early, 2), xp.diff(late, 2))
    return xp.maximum(chances, 0) / grid.width


def _partial_means(delay: Duration, x: Times) -> tuple[Array, Array]:
    """The means of max(x − S, 0) and of max(S − x, 0), for the delay S and each x above 0."""
    xp, mean, spread = checks.numpy_for(delay), delay.mean, (delay.sd / delay.mean) ** 2
    special = scipy.special if xp is np else jax.scipy.special
    if delay.law == "gamma":
        shape, z = 1 / spread, x / (mean * spread)
        bend = mean * xp.exp(shape * xp.log(z) - z - special.gammaln(shape + 1))
        below, above = special.gammainc(shape, z), special.gammaincc(shape, z)
        return (x - mean) * below + bend, (mean - x) * above + bend
    if delay.law == "lognormal":
        width = xp.sqrt(xp.log1p(spread))
        z = xp.log(x / mean) / width + width / 2
        early = x * special.ndtr(z) - mean * special.ndtr(z - width)
        return early, mean * special.ndtr(width - z) - x * special.ndtr(-z)
    power = _weibull_power(spread, xp, special)
    z = xp.exp(xp.clip((xp.log(x / mean) + special.gammaln(1 + power)) / power, -80, 6))
    early = -x * xp.expm1(-z) - mean * special.gammainc(1 + power, z)
    return early, mean * special.gammaincc(1 + power, z) - x * xp.exp(-z)


def _weibull_power(spread: Array, xp: ModuleType, special: ModuleType) -> Array:
    """The power of an exponential variable that has this (sd/mean)², by Newton's method."""
    target = xp.log1p(spread)
    power = xp.sqrt(target)
    for _ in range(_NEWTON_STEPS):
        found = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        slope = 2 * power * (special.digamma(1 + 2 * power) - special.digamma(1 + power)) / found
        power *= (target / found) ** (1 / slope)
    return power
