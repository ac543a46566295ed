"""The search for the least sum of squares, for every kind of fit."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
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

    @property
    def converged(self) -> bool:
        return self._distance <= 1

    @property
    def finished(self) -> bool:
        near = self._distance <= (self._aim if self._idle < _PATIENCE else 1)
        return near or self.steps >= self._max_steps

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

    stops = {"xtol": checks.by_precision(1e-12, 1e-7), "ftol": None, "gtol": None}
    with contextlib.suppress(_Finished):
        optimize.least_squares(residuals, np.zeros(origin.size), jacobian, max_nfev=10**9, **stops)
