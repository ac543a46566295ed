"""The objective in reverse mode. The solves of a search do not grow with the unknowns."""

import dataclasses
import math

import numpy as np

from jaxbin.core.progress import progress_bar
from jaxbin.core.status import SolverError, Status
from jaxbin.fitting.krylov import movements
from jaxbin.fitting.objective import Objective, ridge
from jaxbin.fitting.parts import Linearisation, Misfit, Predictor
from jaxbin.fitting.search import Goal, Jacobian, Points, Trial, Vector
from jaxbin.fitting.squares import LinearSlope

_MOST_SINGLY = 8
_PROBES = 4
# Up to this many unknowns, the test of convergence sees every direction.
_MOST_DIRECTIONS = 20
_CHUNK_BYTES = 2**26
_WIDEST_CHUNK = 32
# For fewer columns, compiling a program for wider chunks takes longer than it saves.
_WIDE_CHUNKS_FROM = 500


@dataclasses.dataclass(frozen=True)
class ReverseObjective(Objective):
    """For the optimisers of optax."""

    predictor: Predictor
    misfit: Misfit
    _last_lengths: dict[bytes, Vector] = dataclasses.field(default_factory=dict)

    @property
    def goal(self) -> Goal:
        few = len(self.unknowns) <= _MOST_DIRECTIONS
        return Goal(self._distance, aim=1e-3 if few else 1, unit=self.misfit.negligible)

    @property
    def most_singly(self) -> int:
        return _MOST_SINGLY

    def status(self, values: Vector) -> int:
        return self._predict(values).status

    def require_possible(self, values: Vector) -> None:
        self.misfit.require_possible(self._predict(values).prediction)

    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        prediction, gradient, status = self.predictor.pull(values, self.misfit.slope)
        if status:
            return None
        loss, residuals, _ = self.misfit.compare(prediction)
        if not math.isfinite(loss):
            return None
        return Trial(coordinates, prediction, residuals, gradient * slopes, value=loss)

    def lengths(self, trial: Trial) -> Vector:
        """For white noise z, the mean of (Jᵀz)² is the squared length of each column of J."""
        if (key := trial.coordinates.tobytes()) not in self._last_lengths:
            noise = np.random.default_rng(0).normal(size=(_PROBES, trial.residuals.size))
            pulled = [self._pull(trial, z) for z in noise]
            self._last_lengths.clear()
            self._last_lengths[key] = np.linalg.norm(pulled, axis=0) / math.sqrt(_PROBES)
        return self._last_lengths[key] * trial.free

    def jacobian(self, trial: Trial, progress: bool | None) -> Jacobian:
        """In forward mode, a few columns at a time."""
        count, width = trial.coordinates.size, self._chunk_width()
        jacobian = np.empty((trial.residuals.size, count), order="F")
        with progress_bar(count, "fit: errors", progress) as bar:
            for first in range(0, count, width):
                # The last chunk keeps the width, and so the compiled program.
                columns = self._push(trial, np.eye(count, width, -first))
                jacobian[:, first : first + width] = columns[:, : count - first]
                bar.update(min(width, count - first))
        return jacobian

    def _chunk_width(self) -> int:
        if len(self.unknowns) < _WIDE_CHUNKS_FROM:
            return 1
        return min(max(_CHUNK_BYTES // self.predictor.bytes_for_a_direction, 1), _WIDEST_CHUNK)

    def _distance(self, trial: Trial) -> float:
        """How far a Gauss–Newton step would move the curve. Above 1, only a lower bound."""
        moving, (down, up) = self.influential(trial), self.room(trial)
        scales = moving / np.where(moving, self.lengths(trial), 1)
        # With this curvature a step stops short of the bound ahead (Coleman and Li's scaling).
        ahead = np.maximum(np.where(trial.gradient > 0, -down, up), np.finfo(float).eps)
        damping = ridge() ** 2 + np.abs(trial.gradient) * scales / ahead * scales
        moves = movements(
            lambda step: self._push(trial, (scales * step)[:, None])[:, 0],
            lambda amounts: scales * self._pull(trial, amounts),
            trial.residuals,
            scales * trial.gradient,
            damping,
            min(int(moving.sum()), _MOST_DIRECTIONS),
        )
        distance = 0.0
        for move in moves:
            if (distance := move / self.misfit.negligible(trial)) > 1:
                break
        return distance

    def _predict(self, values: Vector) -> Linearisation:
        return self.predictor.push(values, np.zeros((values.size, 1)))

    def _push(self, trial: Trial, directions: np.ndarray) -> np.ndarray:
        values, slopes = self.space.values(trial.coordinates), self.space.slopes(trial.coordinates)
        pushed = self.predictor.push(values, slopes[:, None] * directions)
        return self.misfit.compare(trial.prediction).weights[:, None] * _slopes(pushed)

    def _pull(self, trial: Trial, amounts: Points) -> Vector:
        values, slopes = self.space.values(trial.coordinates), self.space.slopes(trial.coordinates)
        weights = self.misfit.compare(trial.prediction).weights
        fixed = LinearSlope(weights * amounts, 0 * amounts)
        return slopes * _slopes(self.predictor.pull(values, fixed))


def _slopes(found: Linearisation) -> np.ndarray:
    if found.status:
        raise SolverError(
            "The theory has an answer at a point of the fit, but no finite derivative. Try another "
            "start, or declare the parameters' ranges.",
            Status(found.status),
        )
    return found.slopes
