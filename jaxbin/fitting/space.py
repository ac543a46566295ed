"""Coordinates without bounds, in which a step of 1 is a large change of any unknown."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxbin.core.status import Status
from jaxbin.fitting.guess import Unknowns
from jaxbin.fitting.search import Vector

# No coordinate reaches a bound, so a start that lies on one moves this far inside.
_INSIDE = 0.01
_JUST_OUTSIDE = 1e-6


class Space(NamedTuple):
    """The coordinate 0 stands for `origin`, and every other for a value between the bounds."""

    origin: Vector
    low: Vector
    high: Vector

    @property
    def scale(self) -> Vector:
        """A typical size of each unknown."""
        return np.where(self.origin == 0, 1.0, np.abs(self.origin))

    def values(self, coordinates: Vector) -> Vector:
        """The unknowns at these coordinates."""
        return np.clip(self._map(coordinates)[0], self.low, self.high)

    def coordinate(self, i: int, value: float) -> float:
        """The coordinate at which an unknown with two bounds has this value."""
        shares = (np.array([value, self.origin[i]]) - self.low[i]) / (self.high[i] - self.low[i])
        return float(np.subtract(*special.logit(shares)))

    def slopes(self, coordinates: Vector) -> Vector:
        """The derivative of each unknown in its own coordinate."""
        return self._map(coordinates)[1]

    @np.errstate(all="ignore")
    def _map(self, u: Vector) -> np.ndarray:
        """A logistic curve between two bounds, an exponential from one, and sinh without any."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        above, below = (self.origin - self.low) * np.exp(u), (self.high - self.origin) * np.exp(-u)
        logit = u + np.log((self.origin - self.low) / (self.high - self.origin))
        rise = (self.high - self.low) * special.expit(logit)
        return np.select(
            [has_low & has_high, has_low, has_high],
            [
                (self.low + rise, rise * special.expit(-logit)),
                (self.low + above, above),
                (self.high - below, below),
            ],
            (self.origin + self.scale * np.sinh(u), self.scale * np.cosh(u)),
        )


def space_of(unknowns: Unknowns, status: Callable[[Vector], int], most_singly: int) -> Space:
    """The space of the unknowns, centred on the values that they were given.

    `status` says whether the theory has an answer for some values. In each array of a parameter it
    is asked about at most `most_singly` unknowns.
    """
    start = unknowns.start()
    bounds = np.empty((start.size, 2))
    for block in unknowns.blocks:
        declared = unknowns.declared_bounds(unknowns.each[block.positions[0]])
        bounds[block.positions] = declared or _edges(status, start, block.positions, most_singly)
    low, high = bounds.T
    margin = _INSIDE * np.minimum(high - low, 1.0)
    origin = np.select([start <= low, start >= high], [low + margin, high - margin], start)
    return Space(origin, low, high)


def _edges(
    status: Callable[[Vector], int], start: Vector, members: np.ndarray, most_singly: int
) -> Float[np.ndarray, "members 2"]:
    """0 and 1 are bounds if the rates turn invalid just there.

    Of many members a few are tried, and a bound that all of those have holds for the rest. Any
    other edge of the valid region is met by shortening the steps that cross it.
    """
    tried = np.linspace(0, members.size - 1, min(members.size, most_singly)).round().astype(int)

    def invalid(i: int, value: float) -> bool:
        return status(np.where(np.arange(start.size) == i, value, start)) == Status.INVALID_MODEL

    def has_edge(bound: float, outward: float, inside: np.ndarray) -> np.ndarray:
        found = [
            inside[i] and invalid(i, bound + outward) and not invalid(i, bound - outward)
            for i in members[tried]
        ]
        edges = inside[members] & all(found)
        edges[tried] = found
        return edges

    low = np.where(has_edge(0.0, -_JUST_OUTSIDE, start >= 0), 0.0, -math.inf)
    high = np.where(has_edge(1.0, _JUST_OUTSIDE, (start >= 0) & (start <= 1)), 1.0, math.inf)
    return np.column_stack([low, high])
