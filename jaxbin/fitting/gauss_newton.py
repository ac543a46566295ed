"""Damped Gauss–Newton steps, as a transformation of optax."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxbin.fitting.search import LONGEST_STEP

# In units of a damping that is sure to keep the step within the radius.
_DAMPINGS = np.geomspace(1, 1e-16, 400)


class Quadratic(NamedTuple):
    """The loss near a point, from the singular vectors of the Jacobian of the residuals there.

    A step s changes the residuals, in the left vectors, from `along` by `strengths`·`directions`·s.
    """

    point: Float[Array, " unknowns"]
    loss: Float[Array, ""]
    along: Float[Array, " unknowns"]
    strengths: Float[Array, " unknowns"]
    directions: Float[Array, "unknowns unknowns"]


class GaussNewtonState(NamedTuple):
    """The `best` point so far, and the `radius` within which its quadratic is trusted."""

    best: Quadratic
    radius: Float[Array, ""]


@functools.cache  # an optimiser's update is compiled once for each object
def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Levenberg and Marquardt's method. `update` needs `value`, `residuals` and `jacobian`.

    Every step starts from the best point so far, so the one after a failed step undoes it. Where
    the `value` of the loss is minus a log-likelihood, this is Fisher's scoring.
    """
    return optax.GradientTransformationExtraArgs(_init, _update)  # type: ignore[arg-type]


def _init(params: Array) -> GaussNewtonState:
    zeros, one = np.zeros(params.size, params.dtype), np.ones((), params.dtype)
    nowhere = (zeros, np.inf * one, zeros, zeros, np.diag(zeros))
    return jax.device_put(GaussNewtonState(Quadratic(*nowhere), one))  # type: ignore[arg-type]


def _update(
    updates: Array,
    state: GaussNewtonState,
    params: Array,
    *,
    value: Array,
    residuals: Array,
    jacobian: Array,
    **_: object,
) -> tuple[Array, GaussNewtonState]:
    basis, strengths, directions = jnp.linalg.svd(jacobian, full_matrices=False)
    here = Quadratic(params, value, residuals @ basis, strengths, directions)
    is_first, is_better = jnp.isinf(state.best.loss), here.loss < state.best.loss
    radius = jnp.where(is_first, state.radius, _new_radius(here, *state))
    best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), here, state.best)
    return best.point - params + _step(best, radius), GaussNewtonState(best, radius)


def _new_radius(here: Quadratic, start: Quadratic, radius: Array) -> Array:
    """It grows if the step gained what was foreseen, and shrinks if it gained far less."""
    step = here.point - start.point
    change, length = start.strengths * (start.directions @ step), jnp.linalg.norm(step)
    foreseen, gained = -change @ (start.along + change / 2), start.loss - here.loss
    radius = jnp.where(gained > 0.75 * foreseen, jnp.clip(2 * length, radius, LONGEST_STEP), radius)
    return jnp.where(gained > 0.25 * jnp.abs(foreseen), radius, length / 4)


def _step(start: Quadratic, radius: Array) -> Array:
    """The least damped step that stays within the radius."""
    # Scaled, so that squares do not overflow in 32 bits.
    along, strengths = start.along / start.strengths[0], start.strengths / start.strengths[0]
    gradient = strengths * along
    dampings = jnp.linalg.norm(gradient) / radius * _DAMPINGS[:, None]
    steps = jnp.nan_to_num(-gradient / (strengths**2 + dampings))
    within = jnp.linalg.norm(steps, axis=1) <= radius
    return steps[jnp.maximum(within.sum() - 1, 0)] @ start.directions
