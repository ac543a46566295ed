"""A search by SciPy's least squares, for trials that have a Jacobian."""

import contextlib
import math

import numpy as np
from scipy import optimize

from jaxbin.core import checks
from jaxbin.fitting.search import LONGEST_STEP, Search, Vector, shortest_step


class _Finished(Exception):
    """Ends SciPy's loop from inside the function that it calls."""


def trust_region(search: Search) -> None:
    """Run the search with SciPy's Gauss–Newton steps. It shortens those that give infinity."""
    origin, latest = search.best.coordinates, search.best
    nowhere = np.full(latest.residuals.size + origin.size, math.inf)

    def residuals(shift: Vector) -> np.ndarray:
        nonlocal latest
        if search.finished:
            raise _Finished
        if np.linalg.norm(origin + shift - search.best.coordinates) > LONGEST_STEP:
            return nowhere
        if shift.any():
            search.record(trial := search.evaluate(origin + shift))
            if trial is None:
                return nowhere
            latest = trial
        return np.append(latest.residuals, np.zeros(origin.size))

    def jacobian(_: Vector) -> np.ndarray:
        assert latest.jacobian is not None
        # Without full rank SciPy would stretch every step to the edge of the trust region.
        ridge = checks.by_precision(1e-7, 1e-3) * np.linalg.norm(latest.jacobian)
        return np.vstack([latest.jacobian, ridge * np.eye(origin.size)])

    stops = {"xtol": shortest_step(), "ftol": None, "gtol": None}
    with contextlib.suppress(_Finished):
        optimize.least_squares(residuals, np.zeros(origin.size), jacobian, max_nfev=10**9, **stops)
