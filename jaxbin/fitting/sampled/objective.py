"""A search on means of runs, whose losses are too noisy to compare near the minimum.

So it has two stages. A few runs lead near the minimum, by damped Gauss–Newton steps. Then all the
runs give one good Jacobian, and plain Newton steps with it follow until two in a row are within the
noise. The first of those is taken, so the answer is off by just the noise of one mean.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbin.core.status import Status
from jaxbin.fitting.forward import newton_step
from jaxbin.fitting.gauss_newton import gauss_newton
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.optimizers import follow_optimizer
from jaxbin.fitting.parts import Misfit
from jaxbin.fitting.sampled.sampler import Noise, Sampler
from jaxbin.fitting.search import Goal, Jacobian, Points, Search, Trial, Vector

BATCHES = 32
_FEWEST_RUNS, _ROUGH_SHARE = 32, 8
_MOST_NEWTON_STEPS = 12
# In coordinates, where 0.1 is about a tenth of a rate.
_ROUGH_STEP, _NEAR, _SHORTEST_STEP, _LONGEST_STEP = 0.15, 0.03, 0.04, 0.5
# The noise of a difference, as a share of its length: what a step aims at, and where it is lost.
_AIM, _LOST = 0.04, 0.6
# Two means differ by √2 times the noise of one, and seldom by three times that.
_WITHIN_NOISE = 3 * math.sqrt(2)


class Slopes(NamedTuple):
    """The Jacobian in the values, from differences along some `axes` of the coordinates.

    It was taken at `coordinates`, with these `steps`. Each difference has a share of `blur` that is
    noise; `noise` is that of the prediction.
    """

    jacobian: Jacobian
    coordinates: Vector
    axes: Float[np.ndarray, "axes unknowns"]
    steps: Vector
    blur: Vector
    noise: Noise

    def hold_at(self, coordinates: Vector) -> bool:
        return bool((np.abs(self.axes @ (coordinates - self.coordinates)) <= self.steps).all())


@dataclasses.dataclass(frozen=True)
class SampledObjective(Objective):
    """Its own trials are the rough ones."""

    sampler: Sampler
    misfit: Misfit

    @property
    def goal(self) -> Goal:
        return Goal(self._rough_distance, aim=1)

    @property
    def most_singly(self) -> int:
        return len(self.unknowns)

    def status(self, values: Vector) -> int:
        return self.sampler.mean(values, runs=2)[1]

    def require_possible(self, values: Vector) -> None:
        self.misfit.require_possible(self.sampler.mean(values)[0])

    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        runs = self.sampler.exact.runs
        runs = max(runs // _ROUGH_SHARE, min(runs, _FEWEST_RUNS))
        prediction, status = self.sampler.mean(values, runs)
        steps = _ROUGH_STEP * np.eye(values.size)
        changes = None if status else self._differences(coordinates, steps, runs)
        return (
            None if changes is None else self._trial(coordinates, prediction, changes / _ROUGH_STEP)
        )

    def lengths(self, trial: Trial) -> Vector:
        return np.linalg.norm(self.jacobian(trial), axis=0)

    def jacobian(self, trial: Trial, progress: bool | None = None) -> Jacobian:
        assert trial.jacobian is not None
        return trial.jacobian

    def minimise(self, search: Search) -> Slopes:
        """Run the search, and return the slopes that it ended with."""
        search.is_stalled = lambda trial: True
        follow_optimizer(search, gauss_newton())
        slopes = self._slopes(search.best)
        if (trial := self._with_all_runs(search.best.coordinates, slopes)) is None:
            raise Status.FAILED.error("Some runs near the minimum fail, though the first did not.")
        last_distance, last_step = math.inf, search.steps + _MOST_NEWTON_STEPS
        while True:
            if not slopes.hold_at(trial.coordinates):
                slopes = self._slopes(trial)
                trial = self._in_values(trial.coordinates, trial.prediction, slopes) or trial
            step = newton_step(self, trial, unit := self._noise_of_a_step(trial, slopes))
            distance = float(np.linalg.norm(self.jacobian(trial) @ step)) / unit
            if max(distance, last_distance) <= 1 or search.exhausted or search.steps >= last_step:
                search.settle(trial, distance)
                return slopes
            search.record(None)
            step, last_distance = step / max(1, *abs(step)), distance
            shorter = (trial.coordinates + share * step for share in (1, 0.5, 0.1))
            trial = next(filter(None, (self._with_all_runs(u, slopes) for u in shorter)), trial)

    def _rough_distance(self, trial: Trial) -> float:
        step = newton_step(self, trial, unit := self.misfit.negligible(trial))
        return min(np.abs(step).max() / _NEAR, np.linalg.norm(trial.jacobian @ step) / unit)

    def _noise_of_a_step(self, trial: Trial, slopes: Slopes) -> float:
        basis, strengths, _ = np.linalg.svd(self.jacobian(trial), full_matrices=False)
        noise = self.misfit.compare(trial.prediction).weights[:, None] * slopes.noise
        seen = basis[:, strengths > 1e-9 * strengths[0]].T @ noise
        return max(_WITHIN_NOISE * float(np.linalg.norm(seen)), self.misfit.negligible(trial))

    @np.errstate(divide="ignore", invalid="ignore")
    def _slopes(self, near: Trial) -> Slopes:
        """Along the axes of the Jacobian so far, with long steps where the curve moves little."""
        coordinates, weights = near.coordinates, self.misfit.compare(near.prediction).weights
        noise = self.sampler.noise(self.space.values(coordinates), BATCHES)
        scatter = np.linalg.norm(weights[:, None] * noise) / math.sqrt(2)
        _, strengths, axes = np.linalg.svd(self.jacobian(near), full_matrices=False)
        steps = np.nan_to_num(scatter / _AIM / strengths).clip(_SHORTEST_STEP, _LONGEST_STEP)
        if (changes := self._differences(coordinates, steps[:, None] * axes, None)) is None:
            raise Status.INVALID_MODEL.error("This is on both sides of the fitted values.")
        blur = np.nan_to_num(scatter / np.linalg.norm(weights[:, None] * changes, axis=0))
        jacobian = (changes / steps * (blur < _LOST)) @ axes / self.space.slopes(coordinates)
        return Slopes(jacobian, coordinates, axes, steps, blur, noise)

    def _differences(
        self, coordinates: Vector, steps: np.ndarray, runs: int | None
    ) -> Jacobian | None:
        """The change of the prediction over each of these steps."""
        changes = []
        for step in steps:
            low, middle, high = (self.space.values(coordinates + x * step) for x in (-1, 0, 1))
            if (change := self.sampler.difference(low, middle, high, runs)) is None:
                return None
            changes.append(change)
        return np.transpose(changes)

    def _with_all_runs(self, coordinates: Vector, slopes: Slopes) -> Trial | None:
        prediction, status = self.sampler.mean(self.space.values(coordinates))
        return None if status else self._in_values(coordinates, prediction, slopes)

    def _in_values(self, coordinates: Vector, prediction: Points, slopes: Slopes) -> Trial | None:
        return self._trial(
            coordinates, prediction, slopes.jacobian * self.space.slopes(coordinates)
        )

    def _trial(self, coordinates: Vector, prediction: Points, slopes: Jacobian) -> Trial | None:
        loss, residuals, weights = self.misfit.compare(prediction)
        jacobian = weights[:, None] * slopes
        trial = Trial(
            coordinates, prediction, residuals, residuals @ jacobian, jacobian, value=loss
        )
        return trial if math.isfinite(loss) else None
