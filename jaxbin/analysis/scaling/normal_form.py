"""The universal equation that the normal form of docs/scaling.md rescales to.

In suitable units of density and time, one number x is left of all its coefficients:

    dy/dτ = x·y^j − y^n + √(2·y^d)·ξ

Here n is the order, j is 0 at a saddle-node and 1 elsewhere, and d is 1 at an absorbing point and 0
elsewhere.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.core import checks

KINDS = ("saddle-node", "transcritical", "pitchfork", "absorbing")

# Grids end where the probability has fallen to exp(−_DEPTH) of its peak.
_DEPTH = 32.0

Scalar = Float[Array, ""]


class NormalForm(Protocol):
    """What the scaling laws need to know of a critical point."""

    @property
    def kind(self) -> str: ...
    @property
    def order(self) -> Any: ...
    @property
    def value(self) -> Any: ...
    @property
    def density(self) -> Any: ...
    @property
    def linear(self) -> Any: ...
    @property
    def nonlinear(self) -> Any: ...
    @property
    def noise_strength(self) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Universal:
    """The equation dy/dτ = x·y^j − y^n + √(2·y^d)·ξ of one kind and order."""

    kind: str
    order: int

    @classmethod
    def checked(cls, kind: Any, order: Any) -> "Universal":
        kind, order = checks.choice("kind", kind, KINDS), checks.integer("order", order, 2)
        if kind == ("transcritical" if order % 2 else "pitchfork"):
            parity = "even" if order % 2 else "odd"
            raise ValueError(f"The order of a {kind} point must be {parity}, not {order}.")
        return cls(kind, order)

    @property
    def control_power(self) -> int:
        return int(self.kind != "saddle-node")

    @property
    def noise_power(self) -> int:
        return int(self.kind == "absorbing")

    @property
    def has_barrier(self) -> bool:
        """Whether y runs away to −∞ from below an unstable state."""
        return self.order % 2 == 0 and self.kind != "absorbing"

    def drift(self, x: Scalar, y: Array) -> Array:
        return x * y**self.control_power - y**self.order

    def peak(self, x: Scalar) -> Scalar:
        """The highest stable state."""
        root = self._root(x)
        return jnp.sign(x) * root if self.kind == "saddle-node" else jnp.where(x > 0, root, 0.0)

    def floor(self, x: Scalar) -> Scalar:
        """The lower end of the basin of `peak`."""
        if self.has_barrier:
            return jnp.where((x > 0) & (self.kind == "transcritical"), 0.0, -self._root(x))
        return jnp.full_like(x, -jnp.inf if self.kind == "saddle-node" else 0.0)

    def _root(self, x: Scalar) -> Scalar:
        # The inner `where` keeps the gradient finite at x = 0.
        power = 1 / (self.order - self.control_power)
        return jnp.where(x == 0, 0.0, jnp.abs(jnp.where(x == 0, 1.0, x)) ** power)

    def potential(self, x: Scalar, origin: Scalar, offset: Array) -> Array:
        """The integral of drift/y^d from `origin` to `origin + offset`.

        It is expanded about `origin`, since a difference of two large values would lose its digits.
        """

        def integral(power: int) -> Array:
            terms = (
                math.comb(power, k) / (k + 1) * origin ** (power - k) * offset ** (k + 1)
                for k in range(power + 1)
            )
            return sum(terms, jnp.zeros_like(offset))

        d = self.noise_power
        return x * integral(self.control_power - d) - integral(self.order - d)

    def reach(self, x: Scalar, origin: Scalar, limit: Any) -> Scalar:
        """The offset from `origin`, towards `limit` and no further, at which probability ends."""
        room = limit - origin

        def bisect(_: int, bounds: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            near, far = bounds
            middle = jnp.sqrt(near) * jnp.sqrt(far)
            height = self.potential(x, origin, jnp.sign(room) * middle)
            inside = (height > -_DEPTH) & (middle < jnp.abs(room))
            return jnp.where(inside, middle, near), jnp.where(inside, far, middle)

        bounds = jnp.full_like(x, 1e-30), jnp.full_like(x, 1e3)
        # No moment depends on where a negligible tail is cut, but they do on a barrier's position.
        far = jax.lax.stop_gradient(jax.lax.fori_loop(0, 40, bisect, bounds)[1])
        return jnp.where(far < jnp.abs(room), jnp.sign(room) * far, room)


class Units(NamedTuple):
    """The change of variables m = point.density + density·y and τ = rate·t, and the resulting x."""

    x: Array
    density: Array
    rate: Array


def units(form: Universal, point: NormalForm, value: Any, size: Any, side: Any) -> Units:
    """The units in which the normal form of `point` is the universal equation.

    The density leaves an absorbing point upward if `side` is 1, and downward if it is −1.
    """
    strength = jnp.abs(point.nonlinear)
    power = 1 / (form.order + 1 - form.noise_power)
    width = (point.noise_strength / (2 * size * strength)) ** power
    rate = strength * width ** (form.order - 1)
    x = point.linear * (value - point.value) / rate
    if form.kind == "absorbing":
        return Units(x, side * width, rate)
    # At even order y points away from the barrier.
    width = -jnp.sign(point.nonlinear) * width
    return Units(x / width if form.kind == "saddle-node" else x, width, rate)


def exponents(kind: str, order: int) -> dict[str, float]:
    """The critical exponents of a normal form.

    With δ the distance from the critical point and u the change in density: u ∼ δ^`beta` and the
    susceptibility ∼ δ^−`gamma` in an infinite system. With N nodes the transition is rounded over
    δ ∼ N^−`window`, where u ∼ N^(`upsilon` − 1). `nu` is ν̄ = 1/`window`.
    """
    form = Universal.checked(kind, order)
    gap = form.order - form.control_power
    steepness = form.order + 1 - form.noise_power
    return {
        "beta": 1 / gap,
        "nu": steepness / gap,
        "gamma": (steepness - 2) / gap,
        "window": gap / steepness,
        "upsilon": (steepness - 1) / steepness,
    }
