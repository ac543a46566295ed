"""Least squares with any optax optimiser, and one test of convergence for them all."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.optimize import lsq_linear

from jaxbin.core import checks
from jaxbin.core.progress import progress_bar
from jaxbin.core.status import Status
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.space import Space, Vector

_HALVINGS = 30
_PATIENCE = 3
_PLATEAU_STEPS = (1, -1, 2, -2, 3, -3)


class Point(NamedTuple):
    """Weighted residuals, and their Jacobian in the unknowns. The loss is ∞ where they fail."""

    coordinates: Vector
    values: Vector
    prediction: Float[Array, " points"]
    residuals: Float[Array, " points"]
    jacobian: Float[Array, "points unknowns"]
    status: Array
    loss: Float[Array, ""]
    gradient: Vector
    curvature: Float[Array, "unknowns unknowns"]


class Objective(eqx.Module):
    """Half the sum of squared, weighted residuals. The weighted `target` has length 1."""

    curve: Curve
    space: Space
    target: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]

    def at(self, coordinates: Vector) -> Point:
        values, slopes = self.space.values(coordinates)
        line = self.curve.linearise(values)
        return _point(coordinates, values, slopes, line, self.target, self.weights)

    def loss(self, coordinates: Vector) -> Array:
        """For line searches. Its derivative is the forward one, which reverse mode can use too."""
        point = self.at(jax.lax.stop_gradient(coordinates))
        return point.loss + point.gradient @ (coordinates - jax.lax.stop_gradient(coordinates))

    def influential(self, point: Point) -> np.ndarray:
        """Which unknowns change the prediction by more than rounding."""
        sizes = np.maximum(np.abs(point.values), self.space.scale)
        return np.linalg.norm(point.jacobian, axis=0) * sizes > checks.by_precision(1e-9, 1e-5)


class Descent(NamedTuple):
    best: Point
    converged: bool
    steps: int


def minimise(objective: Objective, optimizer: Any, max_steps: int, progress: Any) -> Descent:
    """Step until no more is to be gained. The loop is Python's, so that Ctrl-C can end it."""
    point = best = _first_point(objective)
    state, steps, idle = optimizer.init(point.coordinates), 0, 0
    with progress_bar(None, "fit: steps", progress) as bar:
        # Once the solver's own error keeps the loss from falling, being near must do.
        while steps < max_steps and _distance(objective, best) > (1e-3 if idle < _PATIENCE else 1):
            # As NumPy arrays the state has the same types at every step, and compiles once.
            update, state = _update(optimizer, objective, point, jax.device_get(state))
            trial = _advance(objective, point, np.asarray(update))
            if trial is None:
                break
            point, steps = trial, steps + 1
            best, idle = (point, 0) if point.loss < best.loss else (best, idle + 1)
            bar.update()
    converged = _distance(objective, best) <= 1 and objective.influential(best).any()
    return Descent(best, bool(converged), steps)


def _first_point(objective: Objective) -> Point:
    """The start or, if the curve is flat there, as below a threshold, the best point nearby."""
    origin = np.zeros(len(objective.curve.unknowns))
    point = _evaluate(objective, origin)
    if point.status:
        detail = f"This is at the start of the fit, {objective.curve.at(point.values)[0]!r}."
        raise Status(int(point.status)).error(detail)
    if objective.influential(point).any():
        return point
    moves = [length * axis for length in _PLATEAU_STEPS for axis in np.eye(origin.size)]
    return min([point, *(_evaluate(objective, move) for move in moves)], key=lambda p: p.loss)


def _advance(objective: Objective, point: Point, update: np.ndarray) -> Point | None:
    """The next point, with the step halved until the theory has an answer there."""
    if not update.any():
        # Warm-up schedules and accumulated gradients wait for some steps.
        return point
    for _ in range(_HALVINGS):
        if not checks.in_range(np.abs(update).max(), checks.by_precision(1e-12, 1e-7), np.inf):
            break
        if not (trial := _evaluate(objective, np.add(point.coordinates, update))).status:
            return trial
        update = update / 2
    return None


def _distance(objective: Objective, point: Point) -> float:
    """How far a Gauss–Newton step within the bounds would move the curve.

    The unit is what does not matter: 3% of the scatter of one point, or the solver's error.
    """
    moving = objective.influential(point)
    if not moving.any():
        return 0.0
    jacobian = np.asarray(point.jacobian, float)[:, moving]
    lengths = np.linalg.norm(jacobian, axis=0)
    room = [(bound - point.values)[moving] for bound in (objective.space.low, objective.space.high)]
    ridge = checks.by_precision(1e-6, 1e-3) * np.eye(lengths.size)
    scatter = np.sqrt(np.mean(point.residuals**2))
    unit = max(0.03 * scatter, checks.by_precision(1e-6, 1e-4))
    step = lsq_linear(
        np.vstack([jacobian / lengths, ridge]),
        np.append(-point.residuals, np.zeros(lengths.size)) / unit,
        (room[0] * lengths / unit, room[1] * lengths / unit),
        method="bvls",
    )
    return float(np.linalg.norm(jacobian / lengths @ step.x))


def _evaluate(objective: Objective, coordinates: np.ndarray) -> Point:
    return jax.device_get(objective.at(jnp.asarray(coordinates, checks.float_dtype())))


@jax.jit
def _point(
    coordinates: Vector, values: Vector, slopes: Vector, line: Any, target: Array, weights: Array
) -> Point:
    residuals, jacobian = weights * (line.prediction - target), weights[:, None] * line.jacobian
    valid, chained = line.status == 0, jacobian * slopes
    loss = jnp.where(valid, residuals @ residuals / 2, jnp.inf)
    gradient = jnp.where(valid, residuals @ chained, 0.0)
    return Point(
        *(coordinates, values, line.prediction, residuals, jacobian, line.status),
        *(loss, gradient, chained.T @ chained),
    )


@eqx.filter_jit
def _update(optimizer: Any, objective: Objective, point: Point, state: Any) -> tuple[Vector, Any]:
    return optax.with_extra_args_support(optimizer).update(
        point.gradient,
        state,
        point.coordinates,
        value=point.loss,
        grad=point.gradient,
        value_fn=lambda coordinates, curvature=None: objective.loss(coordinates),
        curvature=point.curvature,
    )
