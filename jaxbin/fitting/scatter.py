"""How the data would scatter if they were taken again, as far as that is known."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxbin.core.notices import warn
from jaxbin.core.status import SolverError
from jaxbin.fitting.closure_theory import deviations
from jaxbin.fitting.data import Data

# With fewer runs their scatter is a poorer guide than the theory.
_ENOUGH_RUNS = 10
_TYPICAL_SIZE = 20_000

# (times, nodes) ↦ a factor of the covariance of one trajectory of the fitted model
Intrinsic = Callable[[np.ndarray, int], np.ndarray]


class Scatter(NamedTuple):
    """The covariance diag(`variances`) + `factor`·`factor`ᵀ, and the words for its origin.

    `freedom` is the number of degrees of freedom with which it was estimated.
    """

    variances: np.ndarray
    factor: np.ndarray
    assumption: str
    freedom: float = math.inf


def weights_of(data: Data) -> np.ndarray:
    """One over each point's standard error, scaled so that the weighted data have length 1."""
    weights = np.ones_like(data.mean)
    if data.error is not None and data.size is None:
        weights = 1 / data.error
    elif _runs_differ(data):
        # A variance from few runs is noisy, and one point whose runs agree must not decide the fit.
        variances = data.values.var(axis=0)
        weights = (variances + variances.mean() * (0.02 + 8 / len(data.values))) ** -0.5
    return weights / (np.linalg.norm(weights * data.mean) or np.linalg.norm(weights))


def scatter_of(data: Data, intrinsic: Intrinsic) -> Scatter | None:
    """The scatter of the mean over runs: from the ensemble, the theory, or the errors given."""
    runs, points = data.values.shape
    variances = np.zeros(points) if data.error is None else data.error**2
    if data.size is not None and (runs < _ENOUGH_RUNS or not _runs_differ(data)):
        try:
            factor = intrinsic(np.asarray(data.ts), data.size) / math.sqrt(runs)
        except (SolverError, ValueError) as error:
            warn(f"The errors of the fit cannot use the theory's covariance. {error}")
        else:
            given = "" if data.error is None else ", plus the independent errors given"
            words = f"the model's own fluctuations on {data.size:,} nodes{given}"
            return Scatter(variances, factor, words)
    if _runs_differ(data):
        factor = deviations(data.values) / math.sqrt(runs)
        return Scatter(variances, factor, f"the scatter of {runs:,} independent runs", runs - 1)
    if data.error is None:
        return None
    return Scatter(variances, np.zeros((points, 0)), "the errors given, taken as independent")


def shape_of(data: Data, intrinsic: Intrinsic, ts: np.ndarray) -> np.ndarray | None:
    """The covariance of a trajectory up to a factor, for data that say nothing of their scatter."""
    if data.error is not None or data.size is not None or data.picks is not None:
        return None
    try:
        factor = intrinsic(ts, _TYPICAL_SIZE)
    except (SolverError, ValueError):
        # Other models of the noise remain, and the fit's errors_from says which one was used.
        return None
    return factor @ factor.T


def _runs_differ(data: Data) -> bool:
    return bool(np.ptp(data.values, axis=0).any())
