"""Coordinates without bounds, in which a step of 1 is a large change of any unknown."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbin.core.status import Status
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.least_squares import Vector
from jaxbin.models._parameters import Domain, domain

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


def space_of(curve: Curve) -> Space:
    """The space of a curve's unknowns, centred on their values in the model."""
    start = curve.start()
    low, high = np.transpose([_bounds(curve, start, i) for i in range(start.size)])
    margin = _INSIDE * np.minimum(high - low, 1.0)
    origin = np.select([start <= low, start >= high], [low + margin, high - margin], start)
    return Space(origin, low, high)


def _bounds(curve: Curve, start: np.ndarray, i: int) -> tuple[float, float]:
    """The declared range. Without one, 0 and 1 are bounds if the rates turn invalid just there.

    Any other edge of the valid region is met by shortening the steps that cross it.
    """
    name = curve.unknowns[i].name
    if curve.unknowns[i].is_time and curve.ts is not None:
        return 0.0, float(curve.ts[-1])
    declared = Domain(0, 1) if name == "initial" else domain(curve.model, name)
    if declared != Domain():
        return float(declared.low), float(declared.high)

    def invalid(value: float) -> bool:
        values = np.where(np.arange(start.size) == i, value, start)
        return curve.linearise(values).status == Status.INVALID_MODEL

    def is_edge(bound: float, outward: float) -> bool:
        return invalid(bound + outward) and not invalid(bound - outward)

    low = 0.0 if start[i] >= 0 and is_edge(0.0, -_JUST_OUTSIDE) else -math.inf
    high = 1.0 if 0 <= start[i] <= 1 and is_edge(1.0, _JUST_OUTSIDE) else math.inf
    return low, high
