"""Any optimiser on an ill-conditioned problem, in coordinates where its loss looks round."""

import numpy as np

from jaxbin.fitting.optimizers import Optimizer, follow_optimizer
from jaxbin.fitting.search import Search, Trial, Vector

# After this many steps the coordinates are chosen anew, and the optimiser starts afresh.
_STEPS_IN_A_ROUND = 50


def follow_whitened(search: Search, optimizer: Optimizer) -> None:
    """Run a search whose trials have Jacobians, with an optimiser that reads only gradients."""
    steps_for_this_round = _STEPS_IN_A_ROUND
    while not search.finished:
        before, steps = search.best, search.steps
        follow_optimizer(_Whitened(search, steps + steps_for_this_round), optimizer)
        if search.steps == steps:
            return
        if search.best is before:  # it may be waiting, as in a warm-up
            steps_for_this_round *= 2


class _Whitened:
    """A view of a search, in which the Gauss–Newton matrix is 1 and its step has length 1.

    So one learning rate suits all data. No axis is longer than 1 in the search's own coordinates.
    """

    def __init__(self, search: Search, last_step: int) -> None:
        start = search.best
        assert start.jacobian is not None
        basis, strengths, directions = np.linalg.svd(start.jacobian, full_matrices=False)
        self._length = np.linalg.norm(start.residuals @ basis)
        self._axes = directions.T * self._length / np.hypot(strengths, self._length)
        self._search, self._origin, self._last_step = search, start.coordinates, last_step
        self._latest = start
        self.best = self._seen(start, np.zeros(strengths.size))

    @property
    def finished(self) -> bool:
        return self._search.finished or self._search.steps >= self._last_step

    def evaluate(self, coordinates: Vector) -> Trial | None:
        if (trial := self._search.evaluate(self._origin + self._axes @ coordinates)) is None:
            return None
        self._latest = trial
        return self._seen(trial, coordinates)

    def record(self, trial: Trial | None) -> None:
        """A step always ends on the point that was evaluated last."""
        self._search.record(trial and self._latest)

    def _seen(self, trial: Trial, coordinates: Vector) -> Trial:
        gradient = trial.gradient @ self._axes / self._length**2
        residuals, loss = trial.residuals / self._length, trial.loss / self._length**2
        return Trial(coordinates, trial.prediction, residuals, gradient, value=loss)
