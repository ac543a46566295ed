"""The errors of the unknowns, and which of them the data cannot tell apart."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbin.core.limits import fits_in_memory
from jaxbin.fitting.objective import Objective, ridge
from jaxbin.fitting.search import Jacobian, Trial, Vector

Square = Float[np.ndarray, "unknowns unknowns"]

# Below this p-value a fit misses its data.
POOR_FIT = 1e-5
# An unknown is confounded if the others can imitate all but this share of its effect.
_IMITATED = 0.03
# The Jacobian, its scaled copy, its singular vectors with LAPACK's room for them, and the gain.
_BYTES_FOR_AN_ENTRY = 64


class Estimator(NamedTuple):
    """To first order the unknowns move by `gain`·noise, and the residuals within `basis`.

    Some directions do not move the residuals. They are `unseen`, and involve the `blind` unknowns.
    If the prediction has `noise` of its own, that is a factor of its covariance in the residuals.
    """

    gain: Float[np.ndarray, "unknowns points"]
    basis: Float[np.ndarray, "points seen"]
    unseen: Float[np.ndarray, "unknowns unseen"]
    blind: Bool[np.ndarray, " unknowns"]
    noise: Float[np.ndarray, "points modes"] | None = None


class Spread(NamedTuple):
    """A covariance, the `assumption` behind it in words, and the `doubts` to warn of."""

    covariance: Square
    assumption: str
    p_value: float | None = None
    doubts: tuple[str, ...] = ()


class Uncertainty(NamedTuple):
    """The covariance is infinite for unknowns that the data do not determine at all.

    If the errors did not fit in memory it is NaN, the other fields are None, and the assumption
    says so.
    """

    spread: Spread
    undetermined: Bool[np.ndarray, " unknowns"] | None = None
    estimator: Estimator | None = None


def uncertainty(
    objective: Objective,
    best: Trial,
    spread_of: Callable[[Estimator, Trial, Vector], Spread],
    progress: bool | None,
) -> Uncertainty:
    """The errors of the best trial or, if they cannot fit in memory, words that say so."""
    points, count = best.residuals.size, best.coordinates.size
    if not fits_in_memory(size := _BYTES_FOR_AN_ENTRY * (points + count) * count):
        words = (
            f"nothing: the errors of {count:,} unknowns from {points:,} points need about "
            f"{size / 2**30:,.1f} GB of memory, which is more than this machine has"
        )
        return Uncertainty(Spread(np.broadcast_to(math.nan, (count, count)), words))
    values, slopes = (f(best.coordinates) for f in (objective.space.values, objective.space.slopes))
    jacobian = objective.jacobian(best, progress) / slopes * objective.influential(best)
    estimator = _estimator(jacobian)
    spread = spread_of(estimator, best, values)
    covariance = spread.covariance
    covariance[estimator.blind] = covariance[:, estimator.blind] = math.inf
    imitated = np.linalg.norm(estimator.gain, axis=1) * np.linalg.norm(jacobian, axis=0) * _IMITATED
    confounded = (imitated > 1) & (2 * np.sqrt(np.diag(covariance)) > np.abs(values))
    confounded &= np.count_nonzero(confounded) > 1
    return Uncertainty(spread, estimator.blind | confounded, estimator)


def from_information(estimator: Estimator, assumption: str) -> Spread:
    """The inverse of the information, for a loss that is minus a log-likelihood."""
    return Spread(estimator.gain @ estimator.gain.T, f"the information matrix of {assumption}")


def _estimator(jacobian: Jacobian) -> Estimator:
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    basis, strengths, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = strengths > ridge()
    gain = (directions[seen].T / strengths[seen]) @ basis[:, seen].T / lengths[:, None]
    blind = np.linalg.norm(directions[~seen], axis=0) > 1e-2
    return Estimator(gain, basis[:, seen], directions[~seen].T / lengths[:, None], blind)
