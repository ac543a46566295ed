"""What a search sees of a fit: a loss, in coordinates without bounds."""

import abc
import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from jaxbin.core import checks
from jaxbin.core.status import Status
from jaxbin.fitting.guess import Unknowns
from jaxbin.fitting.search import Goal, Jacobian, Trial, Vector
from jaxbin.fitting.space import Space, space_of

_PLATEAU_STEPS = (1, -1, 2, -2, 3, -3)


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """A loss that near each trial is half a sum of squared residuals, up to a constant."""

    unknowns: Unknowns

    @property
    @abc.abstractmethod
    def goal(self) -> Goal:
        """When a search may stop: once a Gauss–Newton step would hardly move the residuals."""

    @property
    @abc.abstractmethod
    def most_singly(self) -> int:
        """How many unknowns may be tried one at a time."""

    @abc.abstractmethod
    def status(self, values: Vector) -> int:
        """Whether the theory has an answer for these values of the unknowns."""

    @abc.abstractmethod
    def require_possible(self, values: Vector) -> None:
        """Raise an error if the theory has an answer there, but one that rules out the data."""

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
        return space_of(self.unknowns, self.status, self.most_singly)

    def evaluate(self, coordinates: Vector) -> Trial | None:
        """The trial at these coordinates, or None where the theory has no answer."""
        values, slopes = self.space.values(coordinates), self.space.slopes(coordinates)
        usable = np.isfinite(values).all() and slopes.all()
        return self.trial(coordinates, values, slopes) if usable else None

    def first_trial(self) -> Trial:
        """The start or, if the curve is flat there, as below a threshold, the best one nearby."""
        origin = self.space.origin
        if (trial := self.evaluate(np.zeros(origin.size))) is None:
            if not (status := self.status(origin)):
                self.require_possible(origin)
            detail = f"This is at the start of the fit, {self.unknowns.at(origin).model!r}."
            raise Status(status or Status.FAILED).error(detail)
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
        names = self.unknowns.names
        if names.size <= self.most_singly:
            return list(np.eye(names.size))
        return [1.0 * (names == name) for name in dict.fromkeys(names)]


def ridge() -> float:
    """A direction counts as having no effect below this, where each unknown alone has 1."""
    return checks.by_precision(1e-6, 1e-3)


def negligible_in_errors() -> float:
    """A move of the unknowns that does not matter to a likelihood, in their standard errors."""
    return checks.by_precision(0.03, 0.2)
