"""Gauss–Newton steps within a trust region, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Vector = Float[Array, " unknowns"]
Matrix = Float[Array, "unknowns unknowns"]

_WIDEST = 2.0


class _Base(NamedTuple):
    """The best point so far, with the quadratic model of the loss around it."""

    params: Vector
    value: Float[Array, ""]
    gradient: Vector
    curvature: Matrix


class _State(NamedTuple):
    base: _Base
    radius: Float[Array, ""]


def _init(params: Any) -> Any:
    infinite, zero = jnp.full((), jnp.inf, params.dtype), jnp.zeros_like(params)
    return _State(_Base(params, infinite, zero, jnp.outer(zero, zero)), jnp.ones_like(infinite))


def _update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Vector, _State]:
    """`extra` has the loss as `value`, and JᵀJ as `curvature`."""
    base, radius = state
    here = _Base(params, extra["value"], gradient, extra["curvature"])
    step = params - base.params
    promised = -step @ (base.gradient + base.curvature @ step / 2)
    achieved, length = base.value - here.value, jnp.linalg.norm(step)
    radius = jnp.select(
        [achieved <= promised / 4, achieved > promised * 3 / 4],
        [length / 3, jnp.clip(2 * length, radius, _WIDEST)],
        radius,
    )
    # A step that made things worse is taken back.
    base = jax.tree.map(lambda new, old: jnp.where(achieved > 0, new, old), here, base)
    return base.params + _step(base, radius) - params, _State(base, radius)


def _step(base: _Base, radius: Array) -> Vector:
    """The Levenberg step with the least damping, from a ladder of them, that stays in `radius`."""
    strengths, directions = jnp.linalg.eigh(base.curvature)
    pull = directions.T @ base.gradient
    precision = jnp.finfo(pull.dtype)
    least = 16 * precision.eps * strengths[-1] + precision.tiny
    most = jnp.maximum(1.01 * jnp.linalg.norm(pull) / radius, least)
    damping = jnp.geomspace(least, most, 128)[:, None]
    steps = -pull / (jnp.maximum(strengths, 0) + damping)
    return directions @ steps[jnp.argmax(jnp.linalg.norm(steps, axis=1) <= radius)]


GAUSS_NEWTON = optax.GradientTransformationExtraArgs(_init, _update)
