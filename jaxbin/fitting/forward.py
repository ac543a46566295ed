"""The objective in forward mode. Each trial has the whole Jacobian, so the unknowns must be few."""

import numpy as np
from scipy.optimize import lsq_linear

from jaxbin.core.limits import require_device_memory
from jaxbin.fitting.objective import Objective, negligible, ridge
from jaxbin.fitting.search import Goal, Jacobian, Trial, Vector


class ForwardObjective(Objective):
    """For SciPy's least squares."""

    def require_memory(self) -> None:
        """Refuse a fit whose trials cannot fit."""
        count = len(self.curve.unknowns)
        require_device_memory(
            count * self.curve.bytes_for_a_direction,
            f"A fit of {count:,} unknowns by least squares on this network",
            "Pass optimizer=optax.lbfgs(), which needs no Jacobian to search.",
        )

    @property
    def goal(self) -> Goal:
        return Goal(self._distance, aim=1e-3)

    @property
    def most_singly(self) -> int:
        return len(self.curve.unknowns)

    def status(self, values: Vector) -> int:
        return self.curve.push(values, np.eye(values.size)).status

    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        prediction, jacobian, status = self.curve.push(values, np.eye(values.size))
        if status:
            return None
        residuals, jacobian = self.residuals(prediction), self.weights[:, None] * jacobian * slopes
        return Trial(coordinates, prediction, residuals, residuals @ jacobian, jacobian)

    def lengths(self, trial: Trial) -> Vector:
        return np.linalg.norm(self.jacobian(trial), axis=0)

    def jacobian(self, trial: Trial, progress: bool | None = None) -> Jacobian:
        assert trial.jacobian is not None
        return trial.jacobian

    def _distance(self, trial: Trial) -> float:
        """How far a Gauss–Newton step within the bounds would move the curve."""
        moving, unit = self.influential(trial), negligible(trial)
        if not moving.any():
            return 0.0
        jacobian, lengths = self.jacobian(trial)[:, moving], self.lengths(trial)[moving]
        step = lsq_linear(
            np.vstack([jacobian / lengths, ridge() * np.eye(lengths.size)]),
            np.append(-trial.residuals, np.zeros(lengths.size)) / unit,
            tuple(room[moving] * lengths / unit for room in self.room(trial)),
            method="bvls",
        )
        return float(np.linalg.norm(jacobian / lengths @ step.x))
