"""The one kind of equation that SIR theory has to solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

_RANGE = 1e-30
_BISECTIONS = 64


def positive_root(function: Callable[[Scalar], Scalar], upper: Scalar) -> Scalar:
    """Where in (0, `upper`] a function turns from positive to negative; 0 if it is never positive.

    Zero itself may be a root, and is passed over. Bisection of the logarithm cannot fail, and is
    as exact near an epidemic threshold as far from it. Derivatives are implicit.
    """

    def solve(function: Callable[[Scalar], Scalar], upper: Scalar) -> Scalar:
        def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            below = function(middle) > 0
            return jnp.where(below, middle, low), jnp.where(below, high, middle)

        low, _ = jax.lax.fori_loop(0, _BISECTIONS, halve, (_RANGE * upper, upper))
        # At the root the sign is rounding, which a second evaluation need not repeat.
        return jnp.where(low > _RANGE * upper, low, 0.0)

    def divide(linear: Callable[[Scalar], Scalar], value: Scalar) -> Scalar:
        slope = linear(jnp.ones_like(value))
        return value / jnp.where(slope == 0, jnp.inf, slope)

    return jax.lax.custom_root(function, jax.lax.stop_gradient(upper), solve, divide)
