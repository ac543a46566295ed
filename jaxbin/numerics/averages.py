"""Functions that are local but for a few global averages.

A `Field` takes every ratio of global sums through the `average` that it is handed. Holding those
ratios fixed leaves a sparse function, so its derivatives are sparse plus low rank, and autodiff
finds both parts without a formula for either.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbin.core.checks import by_precision

Average = Callable[[Any, Any], Array]
Field = Callable[[Array, Average], Array]
Equations = Callable[[Array, Array], tuple[Array, Array]]


def _scale(denominator: Array) -> tuple[Array, Array]:
    """Where a denominator is usable, and its size there. The bound keeps 1/size² finite."""
    usable = denominator > by_precision(1e-140, 1e-18)
    return usable, jax.lax.stop_gradient(jnp.where(usable, denominator, 1.0))


@jax.jit
def ratio(numerator: Any, denominator: Any) -> Array:
    """numerator/denominator, and 0 where there is nothing to average over."""
    usable, size = _scale(denominator)
    # Dividing both by the size first keeps higher derivatives from overflowing on the way.
    return jnp.where(usable, (numerator / size) / jnp.where(usable, denominator / size, 1.0), 0.0)


def averages(field: Field, x: Array) -> Float[Array, "2 rank"]:
    """Every average that the field takes at x, in order, and the size of what it averages over."""
    seen = [jnp.zeros((2, 0), x.dtype)]

    def record(numerator: Any, denominator: Any) -> Array:
        value = ratio(numerator, denominator)
        size = jnp.broadcast_to(_scale(jnp.asarray(denominator))[1], value.shape)
        seen.append(jnp.stack([value.ravel(), size.ravel()]))
        return value

    field(x, record)
    return jnp.hstack(seen)


def unfold(field: Field) -> Equations:
    """The field with its averages s as unknowns: (x, s) ↦ (value, residuals that define s)."""

    def equations(x: Array, s: Array) -> tuple[Array, Array]:
        residuals = [jnp.zeros(0, x.dtype)]

        def given(numerator: Any, denominator: Any) -> Array:
            numerator, denominator = jnp.broadcast_arrays(numerator, denominator)
            start = sum(residual.size for residual in residuals)
            value = s[start : start + numerator.size].reshape(numerator.shape)
            usable, size = _scale(denominator)
            residual = jnp.where(usable, (numerator - value * denominator) / size, -value)
            residuals.append(residual.ravel())
            return value

        return field(x, given), jnp.concatenate(residuals)

    return equations


def derivative(field: Field, x: Array, change: Array, average: Average) -> Array:
    """The field's derivative along a change. The change of its averages goes through `average`."""
    if average is ratio or not averages(field, x).size:
        return jax.jvp(lambda x: field(x, ratio), (x,), (change,))[1]
    found, (changes, _) = jax.jvp(lambda x: averages(field, x), (x,), (change,))
    s, sizes = jax.lax.stop_gradient(found)
    return jax.jvp(unfold(field), (x, s), (change, average(changes * sizes, sizes)))[1][0]


def hessian_factors(field: Field, x: Array, covectors: Array) -> tuple[Array, Array]:
    """V and M with Hessian(covectors[o]·field) = Σ_i V[i] M[o, i]ᵀ + M[o, i] V[i]ᵀ.

    It holds where the field and its sums are linear in x once the averages are given. The
    Lagrangian L(x, s) then has no x-x curvature, so with V = ds/dx, M = L_sx + ½ L_ss V.
    """
    equations = unfold(field)
    s = averages(field, x)[0]
    by_x, by_s = jax.jacrev(lambda x, s: equations(x, s)[1], argnums=(0, 1))(x, s)
    resolve = -jnp.linalg.inv(by_s)
    slopes = jnp.tensordot(resolve, by_x, 1)

    def partner(covector: Array) -> Array:
        multipliers = jax.grad(lambda s: jnp.vdot(covector, equations(x, s)[0]))(s) @ resolve

        def lagrangian(x: Array, s: Array) -> Array:
            value, residuals = equations(x, s)
            return jnp.vdot(covector, value) + multipliers @ residuals

        mixed, curvature = jax.jacrev(jax.grad(lagrangian, 1), argnums=(0, 1))(x, s)
        return mixed + jnp.tensordot(curvature, slopes, 1) / 2

    return slopes, jax.vmap(partner)(covectors)
