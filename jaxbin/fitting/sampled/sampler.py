"""What predicts under `Exact`: means of runs, with their noise, and slopes by differences.

For a few unknowns a central difference has less noise than a derivative of the likelihood at the
same cost, and on a large network far less. It also sees the time of a switch, a fixed duration and
pair rates. The docs on `Exact` have the figures.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from jaxbin.core.status import InvalidModelError, Status
from jaxbin.exact.closure import Exact
from jaxbin.fitting.closure_theory import deviations
from jaxbin.fitting.guess import Unknowns
from jaxbin.fitting.parts import Linearisation, Observable
from jaxbin.fitting.sampled.theory import ExactTheory
from jaxbin.fitting.search import Points, Vector

Noise = Float[np.ndarray, "points modes"]

# Streams of random numbers. The first has the user's own seed.
_VALUES, _DIFFERENCES, _BATCHES = range(3)
_LARGEST_CHANGE = 0.2


@dataclasses.dataclass(frozen=True)
class Sampler:
    """An `observable` of the exact process. `places` are those of a `Curve`."""

    observable: Observable
    unknowns: Unknowns
    places: Int[np.ndarray, " points"] | None = None

    @property
    def exact(self) -> Exact:
        assert isinstance(self.observable.theory, ExactTheory)
        return self.observable.theory.closure

    def mean(
        self, values: Vector, runs: int | None = None, stream: int = _VALUES
    ) -> tuple[Points, int]:
        """The prediction from so many runs, by default all; and a status."""
        theory = ExactTheory(self.unknowns.given.model, self.exact._with(runs, stream))
        observable = dataclasses.replace(self.observable, theory=theory)  # type: ignore[type-var]
        if not self._is_within_bounds(values):
            return np.zeros(0), Status.INVALID_MODEL
        try:
            numbers, status = observable(self.unknowns.at(values), None)
        except InvalidModelError:
            return np.zeros(0), Status.INVALID_MODEL
        points = np.asarray(numbers, float)
        return points if self.places is None else points[self.places], int(status)

    def batches(self, values: Vector, count: int, runs: int) -> Float[np.ndarray, "batches points"]:
        """Independent predictions, each from so many runs."""
        found = [self.mean(values, runs, _BATCHES + batch) for batch in range(count)]
        for status in filter(None, (status for _, status in found)):
            raise Status(status).error(f"This is at {self.unknowns.at(values).model!r}.")
        return np.array([prediction for prediction, _ in found])

    def noise(self, values: Vector, batches: int) -> Noise:
        """A factor of the covariance of the prediction from all the runs."""
        runs = max(self.exact.runs // (2 * batches), 2)
        return deviations(self.batches(values, batches, runs)) * math.sqrt(runs / self.exact.runs)

    def difference(
        self, low: Vector, middle: Vector, high: Vector, runs: int | None = None
    ) -> Points | None:
        """Half the change from `low` to `high`. If one is not valid, the change to the other."""
        (before, low_failed), (after, high_failed) = (
            self.mean(values, runs, _DIFFERENCES) for values in (low, high)
        )
        if not (low_failed or high_failed):
            return (after - before) / 2
        centre, failed = self.mean(middle, runs, _DIFFERENCES)
        if failed or (low_failed and high_failed):
            return None
        return after - centre if low_failed else centre - before

    def push(self, values: Vector, directions: Float[np.ndarray, "unknowns n"]) -> Linearisation:
        """As that of a `Predictor`. A direction is the step of a difference, if it is short."""
        prediction, status = self.mean(values)
        slopes = np.zeros((prediction.size, directions.shape[1]))
        for column, direction in enumerate(directions.T if not status else ()):
            length = np.abs(direction / np.where(values == 0, 1, values)).max() / _LARGEST_CHANGE
            step = direction / max(length, 1)
            if (change := self.difference(values - step, values, values + step)) is None:
                return Linearisation(prediction, slopes, Status.INVALID_MODEL)
            slopes[:, column] = change * max(length, 1)
        return Linearisation(prediction, slopes, status)

    def _is_within_bounds(self, values: Vector) -> bool:
        for block in self.unknowns.blocks:
            bounds = self.unknowns.declared_bounds(self.unknowns.each[block.positions[0]])
            own = values[block.positions]
            if bounds and not bounds[0] <= own.min() <= own.max() <= bounds[1]:
                return False
        return True
