"""Coordinates without bounds, in which a step of 1 is a large change of any unknown."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbin.core.status import Status
from jaxbin.fitting.curve import Curve
from jaxbin.models._parameters import Domain, domain

Vector = Float[Array, " unknowns"]

# No coordinate reaches a bound, so a start that lies on one moves this far inside.
_INSIDE = 0.01
_JUST_OUTSIDE = 1e-6


class Space(eqx.Module):
    """The coordinate 0 stands for `origin`, and every other for a value between the bounds."""

    origin: Float[np.ndarray, " unknowns"]
    low: Float[np.ndarray, " unknowns"]
    high: Float[np.ndarray, " unknowns"]

    @property
    def scale(self) -> Vector:
        """A typical size of each unknown."""
        return jnp.where(self.origin == 0, 1.0, jnp.abs(self.origin))

    @jax.jit
    def values(self, coordinates: Vector) -> tuple[Vector, Vector]:
        """The unknowns at these coordinates, and the derivative of each in its own."""
        return jax.jvp(self._values, (coordinates,), (jnp.ones_like(coordinates),))

    def _values(self, u: Vector) -> Vector:
        """A logistic curve between two bounds, an exponential from one, and sinh without any."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        above = jnp.where(has_low, self.origin - self.low, 1.0)
        below = jnp.where(has_high, self.high - self.origin, 1.0)
        between = self.low + (above + below) * jax.nn.sigmoid(u + jnp.log(above / below))
        return jnp.select(
            [has_low & has_high, has_low, has_high],
            [
                jnp.minimum(between, self.high),
                self.low + above * jnp.exp(u),
                self.high - below * jnp.exp(-u),
            ],
            self.origin + self.scale * jnp.sinh(u),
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
    declared = Domain(0, 1) if name == "initial" else domain(curve.model, name)
    if declared != Domain():
        return float(declared.low), float(declared.high)

    def invalid(value: float) -> bool:
        values = np.where(np.arange(start.size) == i, value, start)
        return int(curve.linearise(jnp.asarray(values)).status) == Status.INVALID_MODEL

    def is_edge(bound: float, outward: float) -> bool:
        return invalid(bound + outward) and not invalid(bound - outward)

    low = 0.0 if start[i] >= 0 and is_edge(0.0, -_JUST_OUTSIDE) else -math.inf
    high = 1.0 if 0 <= start[i] <= 1 and is_edge(1.0, _JUST_OUTSIDE) else math.inf
    return low, high
