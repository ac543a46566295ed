"""The objective in forward mode. Each trial has the whole Jacobian, so the unknowns must be few."""

import dataclasses
import math

import numpy as np
from scipy.optimize import lsq_linear

from jaxbin.core.limits import require_device_memory
from jaxbin.fitting.objective import Objective, ridge
from jaxbin.fitting.parts import Linearisation, Misfit, Predictor
from jaxbin.fitting.search import Goal, Jacobian, Trial, Vector


@dataclasses.dataclass(frozen=True)
class ForwardObjective(Objective):
    """For Gauss–Newton steps."""

    predictor: Predictor
    misfit: Misfit

    def __post_init__(self) -> None:
        count = len(self.unknowns)
        require_device_memory(
            count * self.predictor.bytes_for_a_direction,
            f"A fit of {count:,} unknowns by least squares on this network",
            "Pass optimizer=optax.lbfgs(), which needs no Jacobian to search.",
        )

    @property
    def goal(self) -> Goal:
        return Goal(lambda trial: newton_move(self, trial, self.misfit.negligible(trial)), aim=1e-3)

    @property
    def most_singly(self) -> int:
        return len(self.unknowns)

    def status(self, values: Vector) -> int:
        return self._linearise(values).status

    def require_possible(self, values: Vector) -> None:
        self.misfit.require_possible(self._linearise(values).prediction)

    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        prediction, jacobian, status = self._linearise(values)
        if status:
            return None
        loss, residuals, weights = self.misfit.compare(prediction)
        if not math.isfinite(loss):
            return None
        jacobian = weights[:, None] * jacobian * slopes
        return Trial(coordinates, prediction, residuals, residuals @ jacobian, jacobian, value=loss)

    def lengths(self, trial: Trial) -> Vector:
        return np.linalg.norm(self.jacobian(trial), axis=0)

    def jacobian(self, trial: Trial, progress: bool | None = None) -> Jacobian:
        assert trial.jacobian is not None
        return trial.jacobian

    def _linearise(self, values: Vector) -> Linearisation:
        return self.predictor.push(values, np.eye(values.size))


def newton_move(objective: Objective, trial: Trial, unit: float) -> float:
    """How far a Gauss–Newton step within the bounds would move the residuals, in this unit."""
    step = newton_step(objective, trial, unit)
    return float(np.linalg.norm(objective.jacobian(trial, None) @ step)) / unit


def newton_step(objective: Objective, trial: Trial, unit: float) -> Vector:
    """That step, accurate to well within this unit of the residuals."""
    moving, step = objective.influential(trial), np.zeros(trial.coordinates.size)
    if not moving.any():
        return step
    jacobian, lengths = objective.jacobian(trial, None)[:, moving], objective.lengths(trial)[moving]
    scaled = lsq_linear(
        np.vstack([jacobian / lengths, ridge() * np.eye(lengths.size)]),
        np.append(-trial.residuals, np.zeros(lengths.size)) / unit,
        tuple(room[moving] * lengths / unit for room in objective.room(trial)),
        method="bvls",
    )
    step[moving] = scaled.x * unit / lengths
    return step
