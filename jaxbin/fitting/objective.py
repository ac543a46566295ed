"""The misfit between a curve and its data, and how far a fit is from the least misfit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import lsq_linear

from jaxbin.core import checks
from jaxbin.core.status import Status
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.least_squares import Trial, Vector
from jaxbin.fitting.space import Space

_PLATEAU_STEPS = (1, -1, 2, -2, 3, -3)


class Objective(NamedTuple):
    """Half the sum of squared, weighted residuals. The weighted `target` has length 1."""

    curve: Curve
    space: Space
    target: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]

    def evaluate(self, coordinates: Vector) -> Trial | None:
        """The trial at these coordinates, or None where the theory has no answer."""
        values, slopes = self.space.values(coordinates), self.space.slopes(coordinates)
        if not (np.isfinite(values).all() and slopes.all()):
            return None
        prediction, jacobian, status = self.curve.linearise(values)
        if status:
            return None
        residuals = self.weights * (prediction - self.target)
        return Trial(coordinates, prediction, residuals, self.weights[:, None] * jacobian * slopes)

    def first_trial(self) -> Trial:
        """The start or, if the curve is flat there, as below a threshold, the best one nearby."""
        origin = self.space.origin
        if (trial := self.evaluate(np.zeros(origin.size))) is None:
            detail = f"This is at the start of the fit, {self.curve.at(origin)[0]!r}."
            raise Status(self.curve.linearise(origin).status).error(detail)
        if self.influential(trial).any():
            return trial
        moves = [length * axis for length in _PLATEAU_STEPS for axis in np.eye(origin.size)]
        return min([trial, *filter(None, map(self.evaluate, moves))], key=lambda t: t.loss)

    def jacobian(self, trial: Trial) -> Float[np.ndarray, "points unknowns"]:
        """Of the residuals in the unknowns themselves, with 0 for effects as small as rounding."""
        jacobian = trial.jacobian / self.space.slopes(trial.coordinates)
        sizes = np.maximum(np.abs(self.space.values(trial.coordinates)), self.space.scale)
        effects = np.linalg.norm(jacobian, axis=0) * sizes
        return jacobian * (effects > checks.by_precision(1e-9, 1e-5))

    def influential(self, trial: Trial) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns change the prediction by more than rounding."""
        return np.count_nonzero(self.jacobian(trial), axis=0) > 0

    def distance(self, trial: Trial) -> float:
        """How far a Gauss–Newton step within the bounds would move the curve.

        The unit is what does not matter: 3% of the scatter of one point, or the solver's error.
        """
        moving = self.influential(trial)
        if not moving.any():
            return 0.0
        jacobian, values = self.jacobian(trial)[:, moving], self.space.values(trial.coordinates)
        lengths = np.linalg.norm(jacobian, axis=0)
        room = [(bound - values)[moving] for bound in (self.space.low, self.space.high)]
        ridge = checks.by_precision(1e-6, 1e-3) * np.eye(lengths.size)
        unit = max(0.03 * np.sqrt(np.mean(trial.residuals**2)), checks.by_precision(1e-6, 1e-4))
        step = lsq_linear(
            np.vstack([jacobian / lengths, ridge]),
            np.append(-trial.residuals, np.zeros(lengths.size)) / unit,
            (room[0] * lengths / unit, room[1] * lengths / unit),
            method="bvls",
        )
        return float(np.linalg.norm(jacobian / lengths @ step.x))
