"""What compares: the misfit between a curve and its data."""

import abc
import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from jaxbin.core import checks
from jaxbin.core.status import Status
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.search import Goal, Jacobian, Points, Trial, Vector
from jaxbin.fitting.space import Space, space_of

_PLATEAU_STEPS = (1, -1, 2, -2, 3, -3)


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """Half the sum of squared, weighted residuals. The weighted `target` has length 1.

    A subclass differentiates it in one mode.
    """

    curve: Curve
    target: Points
    weights: Points

    @property
    @abc.abstractmethod
    def goal(self) -> Goal:
        """When a search may stop: once a Gauss–Newton step would hardly move the curve."""

    @property
    @abc.abstractmethod
    def most_singly(self) -> int:
        """How many unknowns may be tried one at a time."""

    @abc.abstractmethod
    def status(self, values: Vector) -> int:
        """Whether the theory has an answer for these values of the unknowns."""

    @abc.abstractmethod
    def trial(self, coordinates: Vector, values: Vector, slopes: Vector) -> Trial | None:
        """`evaluate`, given the unknowns at those coordinates and their slopes in them."""

    @abc.abstractmethod
    def lengths(self, trial: Trial) -> Vector:
        """About how fast each coordinate moves the residuals."""

    @abc.abstractmethod
    def jacobian(self, trial: Trial, progress: bool | None) -> Jacobian:
        """Of the residuals in the coordinates."""

    @functools.cached_property
    def space(self) -> Space:
        return space_of(self.curve, self.status, self.most_singly)

    def evaluate(self, coordinates: Vector) -> Trial | None:
        """The trial at these coordinates, or None where the theory has no answer."""
        values, slopes = self.space.values(coordinates), self.space.slopes(coordinates)
        usable = np.isfinite(values).all() and slopes.all()
        return self.trial(coordinates, values, slopes) if usable else None

    def residuals(self, prediction: Points) -> Points:
        return self.weights * (prediction - self.target)

    def first_trial(self) -> Trial:
        """The start or, if the curve is flat there, as below a threshold, the best one nearby."""
        origin = self.space.origin
        if (trial := self.evaluate(np.zeros(origin.size))) is None:
            detail = f"This is at the start of the fit, {self.curve.at(origin)[0]!r}."
            raise Status(self.status(origin) or Status.FAILED).error(detail)
        if self.influential(trial).any():
            return trial
        moves = [length * axis for length in _PLATEAU_STEPS for axis in self._axes()]
        return min([trial, *filter(None, map(self.evaluate, moves))], key=lambda t: t.loss)

    def influential(self, trial: Trial) -> Bool[np.ndarray, " unknowns"]:
        """Which unknowns change the prediction by more than rounding."""
        values, slopes = self.space.values(trial.coordinates), self.space.slopes(trial.coordinates)
        effects = self.lengths(trial) / slopes * np.maximum(np.abs(values), self.space.scale)
        return effects > checks.by_precision(1e-9, 1e-5)

    def room(self, trial: Trial) -> tuple[Vector, Vector]:
        """The steps down and up that reach the bounds, to first order in the coordinates."""
        values, slopes = self.space.values(trial.coordinates), self.space.slopes(trial.coordinates)
        return (self.space.low - values) / slopes, (self.space.high - values) / slopes

    def _axes(self) -> list[Vector]:
        """A direction for each unknown or, if they are many, for each parameter."""
        names = np.array([unknown.name for unknown in self.curve.unknowns])
        if names.size <= self.most_singly:
            return list(np.eye(names.size))
        return [1.0 * (names == name) for name in dict.fromkeys(names)]


def negligible(trial: Trial) -> float:
    """A move that does not matter: 3% of one point's scatter, or the solver's error."""
    return max(0.03 * np.sqrt(np.mean(trial.residuals**2)), checks.by_precision(1e-6, 1e-4))


def ridge() -> float:
    """A direction counts as having no effect below this, where each unknown alone has 1."""
    return checks.by_precision(1e-6, 1e-3)
