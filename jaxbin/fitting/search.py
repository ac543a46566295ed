"""The search for the least sum of squares, for every kind of fit."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import optimize

from jaxbin.core import checks

Vector = Float[np.ndarray, " unknowns"]

# In coordinates where 1 is a large change. Far-off rates can make the equations very slow to solve.
_LONGEST_STEP = 2.5
_PATIENCE = 3


class Trial(NamedTuple):
    """The prediction at these coordinates, with the weighted residuals and their Jacobian."""

    coordinates: Vector
    prediction: np.ndarray
    residuals: Float[np.ndarray, " points"]
    jacobian: Float[np.ndarray, "points unknowns"]

    @property
    def loss(self) -> float:
        return float(self.residuals @ self.residuals / 2)


class _Finished(Exception):
    """Ends an optimiser's loop from inside the function that it calls."""


class Search:
    """The `best` trial so far, and the `steps` that were taken.

    Args:
        evaluate: the trial at some coordinates, or None where the theory has no answer.
        start: the first trial.
        distance: how far a trial is from the minimum, in units of what does not matter.
        aim: the distance at which to stop. Once steps no longer help, 1 will do.
        max_steps: the most steps to take.

    It also ends where steps no longer help and `is_stalled` says that none will.
    """

    def __init__(
        self,
        evaluate: Callable[[Vector], Trial | None],
        start: Trial,
        distance: Callable[[Trial], float],
        aim: float,
        max_steps: int,
    ) -> None:
        self.evaluate, self._measure, self._aim, self._max_steps = (
            evaluate,
            distance,
            aim,
            max_steps,
        )
        self.best, self._distance, self.steps, self._idle = start, distance(start), 0, 0
        self.is_stalled: Callable[[Trial], bool] = lambda trial: False

    @property
    def converged(self) -> bool:
        return self._distance <= 1

    @property
    def finished(self) -> bool:
        near = self._distance <= (self._aim if self._idle < _PATIENCE else 1)
        return near or self.exhausted or (self._idle >= _PATIENCE and self.is_stalled(self.best))

    def resumed(self, evaluate: Callable[[Vector], Trial | None], start: Trial) -> "Search":
        """A search from another start, with the steps that this one has left."""
        search = Search(evaluate, start, self._measure, self._aim, self._max_steps)
        search.steps = self.steps
        return search

    @property
    def exhausted(self) -> bool:
        return self.steps >= self._max_steps

    def record(self, trial: Trial | None) -> None:
        """Count a step, and keep where it led if that is better."""
        self.steps, self._idle = self.steps + 1, self._idle + 1
        if trial is not None and trial.loss < self.best.loss:
            self.best, self._distance, self._idle = trial, self._measure(trial), 0


def trust_region(search: Search) -> None:
    """Run the search with SciPy's Gauss–Newton steps. It shortens those that give infinity."""
    origin, latest = search.best.coordinates, search.best
    nowhere = np.full(latest.residuals.size + origin.size, math.inf)

    def residuals(shift: Vector) -> np.ndarray:
        nonlocal latest
        if search.finished:
            raise _Finished
        if np.linalg.norm(origin + shift - search.best.coordinates) > _LONGEST_STEP:
            return nowhere
        if shift.any():
            search.record(trial := search.evaluate(origin + shift))
            if trial is None:
                return nowhere
            latest = trial
        return np.append(latest.residuals, np.zeros(origin.size))

    def jacobian(_: Any) -> np.ndarray:
        # Without full rank SciPy would stretch every step to the edge of the trust region.
        ridge = checks.by_precision(1e-7, 1e-3) * np.linalg.norm(latest.jacobian)
        return np.vstack([latest.jacobian, ridge * np.eye(origin.size)])

    stops = {"xtol": _shortest_step(), "ftol": None, "gtol": None}
    with contextlib.suppress(_Finished):
        optimize.least_squares(residuals, np.zeros(origin.size), jacobian, max_nfev=10**9, **stops)


def follow_optimizer(search: Search, optimizer: optax.GradientTransformationExtraArgs) -> None:
    """Run the search with the steps of a user's optimiser."""

    def value_and_gradient(trial: Trial | None) -> tuple[Array, Array]:
        if trial is None:
            return jnp.asarray(math.inf), jnp.zeros(search.best.coordinates.size)
        return jnp.asarray(trial.loss), jnp.asarray(trial.residuals @ trial.jacobian)

    def probe(coordinates: Array) -> tuple[Array, Array]:
        with jax.disable_jit(False):
            return value_and_gradient(search.evaluate(np.asarray(coordinates, float)))

    # Line searches differentiate the loss, whose gradient each trial already has.
    loss = jax.custom_vjp(lambda coordinates: probe(coordinates)[0])
    loss.defvjp(probe, lambda gradient, weight: (weight * gradient,))

    @jax.jit
    def update(state: Any, point: Array, value: Array, gradient: Array) -> tuple[Any, Any]:
        extra = {"value": value, "grad": gradient, "value_fn": lambda point: loss(point)}
        return optimizer.update(gradient, state, point, **extra)

    trial, moved, searches_lines = search.best, False, False
    state = optimizer.init(jnp.asarray(trial.coordinates))
    try:
        jax.eval_shape(update, state, trial.coordinates, *value_and_gradient(trial))
    except jax.errors.TracerArrayConversionError:
        # A line search must run uncompiled, so that it asks for the loss at concrete points.
        searches_lines = True
    while not search.finished:
        with jax.disable_jit(searches_lines):
            step, state = update(state, jnp.asarray(trial.coordinates), *value_and_gradient(trial))
        # Warm-up schedules and accumulated gradients wait for some steps.
        if np.abs(step).max() <= (0 if moved else _shortest_step()):
            search.record(None)
        elif reached := _advance(search, trial.coordinates, np.asarray(step, float)):
            search.record(trial := reached)
            moved = True
        else:
            return


def _advance(search: Search, coordinates: Vector, step: Vector) -> Trial | None:
    """The trial after a step, which is halved until the theory has an answer there."""
    while _shortest_step() <= np.abs(step).max() < math.inf:
        if trial := search.evaluate(coordinates + step):
            return trial
        step = step / 2
    return None


def _shortest_step() -> float:
    return checks.by_precision(1e-12, 1e-7)
