"""What searches: the way to the least loss, and its end, whatever takes the steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbin.core import checks

Vector = Float[np.ndarray, " unknowns"]
Points = Float[np.ndarray, " points"]
Jacobian = Float[np.ndarray, "points unknowns"]

# In coordinates where 1 is a large change. Far-off rates can make the equations very slow to solve.
LONGEST_STEP = 2.5
_PATIENCE = 3


class Trial(NamedTuple):
    """The prediction at these coordinates, the weighted residuals, and the gradient of the loss.

    In reverse mode it has no `jacobian`. Its slopes are 0 in the unknowns that are not `free`.
    The loss is half the sum of the squared residuals, unless it has another `value`.
    """

    coordinates: Vector
    prediction: np.ndarray
    residuals: Points
    gradient: Vector
    jacobian: Jacobian | None = None
    free: Bool[np.ndarray, " unknowns"] | bool = True
    value: float | None = None

    @property
    def loss(self) -> float:
        return float(self.residuals @ self.residuals / 2) if self.value is None else self.value


# The trial at some coordinates, or None where the theory has no answer.
Evaluate = Callable[[Vector], Trial | None]


class Goal(NamedTuple):
    """When a search may stop.

    Attributes:
        distance: How far a trial is from the minimum, in units of what does not matter.
        aim: The distance at which to stop. Once steps no longer help, 1 will do.
        unit: That unit as a length of residuals, if `distance` is costly. It is then measured only
            after steps that gain little, and ever more seldom.
    """

    distance: Callable[[Trial], float]
    aim: float
    unit: Callable[[Trial], float] | None = None


class Search:
    """The `best` trial so far, and the `steps` that were taken.

    It ends at its goal, after `max_steps`, or where steps no longer help and `is_stalled` says that
    none will.
    """

    def __init__(self, evaluate: Evaluate, start: Trial, goal: Goal, max_steps: int) -> None:
        self.evaluate, self.best, self._goal, self._max_steps = evaluate, start, goal, max_steps
        self.is_stalled: Callable[[Trial], bool] = lambda trial: False
        self.steps = self._idle_steps = self._next_measurement = 0
        self._last_gain = 0.0
        self._known_distance: float | None = None

    @property
    def converged(self) -> bool:
        return self._distance() <= 1

    @property
    def exhausted(self) -> bool:
        return self.steps >= self._max_steps

    @property
    def finished(self) -> bool:
        idle = self._idle_steps >= _PATIENCE
        if self.exhausted or (idle and self.is_stalled(self.best)):
            return True
        near = 1 if idle else self._goal.aim
        return self._is_worth_measuring(near) and self._distance() <= near

    def resumed(self, evaluate: Evaluate, start: Trial) -> "Search":
        """A search from another start, with the steps that this one has left."""
        search = Search(evaluate, start, self._goal, self._max_steps)
        search.steps = self.steps
        return search

    def record(self, trial: Trial | None) -> None:
        """Count a step, and keep where it led if that is better."""
        self.steps, self._idle_steps, self._last_gain = self.steps + 1, self._idle_steps + 1, 0.0
        if trial is not None and (gain := self.best.loss - trial.loss) > 0:
            self.best, self._known_distance = trial, None
            self._idle_steps, self._last_gain = 0, gain

    def restate(self, trial: Trial) -> None:
        """Replace the best trial by one at the same point, and keep the verdict on it."""
        self._distance()
        self.best = trial

    def settle(self, trial: Trial, distance: float) -> None:
        """End at this trial, whatever its loss, which is so far from the goal."""
        self.best, self._known_distance = trial, distance

    def _distance(self) -> float:
        if self._known_distance is None:
            self._known_distance = self._goal.distance(self.best)
            self._next_measurement = self.steps + max(2, self.steps // 8)
        return self._known_distance

    def _is_worth_measuring(self, near: float) -> bool:
        if self._goal.unit is None or self._known_distance is not None:
            return True
        # From a distance d, no step lowers the loss by more than d²/2.
        gained_little = math.sqrt(2 * self._last_gain) <= near * self._goal.unit(self.best)
        return gained_little and self.steps >= self._next_measurement


# It takes the steps of a search, until that has finished or no step is left to take.
Method = Callable[[Search], None]


def shortest_step() -> float:
    """Below this, a change of the coordinates is rounding."""
    return checks.by_precision(1e-12, 1e-7)
