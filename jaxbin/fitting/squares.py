"""Weighted least squares, as a `Misfit`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxbin.core import checks
from jaxbin.fitting.parts import Comparison
from jaxbin.fitting.search import Points, Trial


class LinearSlope(NamedTuple):
    """The `Slope` of a loss that is at most quadratic in each point."""

    offset: Points
    scale: Points

    def __call__(self, prediction: Array) -> Array:
        return self.offset + self.scale * prediction


class Squares(NamedTuple):
    """Half the sum of squared, weighted residuals. The weighted `target` has length 1."""

    target: Points
    weights: Points

    @property
    def slope(self) -> LinearSlope:
        return LinearSlope(-(self.weights**2) * self.target, self.weights**2)

    def compare(self, prediction: Points) -> Comparison:
        residuals = self.weights * (prediction - self.target)
        return Comparison(float(residuals @ residuals / 2), residuals, self.weights)

    def negligible(self, trial: Trial) -> float:
        """3% of one point's scatter, or the solver's error."""
        return max(0.03 * np.sqrt(np.mean(trial.residuals**2)), checks.by_precision(1e-6, 1e-4))

    def require_possible(self, prediction: Points) -> None:
        """Every prediction is."""
