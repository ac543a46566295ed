"""From the scatter of the data to the errors of the unknowns."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbin.core import checks
from jaxbin.fitting._descent import Objective, Point
from jaxbin.fitting._residuals import correlated_noise
from jaxbin.fitting._scatter import Scatter

# An unknown is confounded if the others can imitate all but this share of its effect.
_IMITATED = 0.03


class Uncertainty(NamedTuple):
    """The covariance is infinite for unknowns that the data do not determine at all."""

    covariance: np.ndarray
    undetermined: np.ndarray
    p_value: float | None
    assumption: str


class _Estimator(NamedTuple):
    """To first order the unknowns move by `gain`·noise, and the curve within `basis`."""

    gain: np.ndarray
    basis: np.ndarray
    blind: np.ndarray


def uncertainty(objective: Objective, point: Point, scatter: Scatter | None) -> Uncertainty:
    """The sandwich G·C·Gᵀ, which holds for any weights and any covariance C of the data."""
    jacobian = np.asarray(point.jacobian, float) * objective.influential(point)
    estimator, residuals = _estimator(jacobian), np.asarray(point.residuals, float)
    if scatter is None:
        covariance, assumption = _from_residuals(estimator, residuals)
        p_value, floor = None, 0.0
    else:
        variances = scatter.variances * objective.weights**2
        factor = scatter.factor * objective.weights[:, None]
        moved = estimator.gain @ factor
        covariance = (estimator.gain * variances) @ estimator.gain.T + moved @ moved.T
        covariance, assumption = covariance * _student(scatter.freedom), scatter.assumption
        p_value = _p_value(estimator.basis, residuals, variances, factor, scatter.freedom)
        floor = variances.mean()
    ts, exact = objective.curve.ts, np.linalg.norm(residuals) < checks.by_precision(1e-6, 1e-4)
    taken_as_independent = scatter is None or not scatter.factor.size
    if ts is not None and taken_as_independent and not exact:
        if found := correlated_noise(ts, residuals, estimator.basis, estimator.gain, floor):
            covariance = found.covariance
            assumption = (
                f"the residuals, which are correlated over a time of about {found.memory:.2g}; "
                "this is rough, so give size= or several runs if you can"
            )
    covariance[estimator.blind] = covariance[:, estimator.blind] = math.inf
    imitated = np.linalg.norm(estimator.gain, axis=1) * np.linalg.norm(jacobian, axis=0) * _IMITATED
    confounded = (imitated > 1) & (2 * np.sqrt(np.diag(covariance)) > np.abs(point.values))
    confounded &= np.count_nonzero(confounded) > 1
    return Uncertainty(covariance, estimator.blind | confounded, p_value, assumption)


def _estimator(jacobian: np.ndarray) -> _Estimator:
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = 1
    basis, strengths, directions = np.linalg.svd(jacobian / lengths, full_matrices=False)
    seen = strengths > checks.by_precision(1e-6, 1e-3)
    gain = (directions[seen].T / strengths[seen]) @ basis[:, seen].T / lengths[:, None]
    return _Estimator(gain, basis[:, seen], np.linalg.norm(directions[~seen], axis=0) > 1e-2)


def _from_residuals(estimator: _Estimator, residuals: np.ndarray) -> tuple[np.ndarray, str]:
    freedom, unit = residuals.size - estimator.basis.shape[1], estimator.gain @ estimator.gain.T
    if not freedom:
        return np.full_like(unit, math.inf), "nothing: there are no errors, and no spare points"
    words = "the residuals, taken as independent and of one size"
    return unit * (residuals @ residuals) / freedom * _student(freedom), words


def _student(freedom: float) -> float:
    """The factor on an estimated variance with which two sigma still hold 95%."""
    return (special.stdtrit(freedom, special.ndtr(2)) / 2) ** 2


def _p_value(
    basis: np.ndarray,
    residuals: np.ndarray,
    variances: np.ndarray,
    factor: np.ndarray,
    freedom: float,
) -> float | None:
    """The chance of residuals this large, from the χ² law with their first two moments.

    They have the covariance M = P·(diag(`variances`) + `factor`·`factor`ᵀ)·P, where P removes
    what lies in `basis`. Neither P nor M is formed.
    """
    factor = factor - basis @ (basis.T @ factor)
    leverage, within = np.sum(basis**2, axis=1), (basis.T * variances) @ basis
    trace = variances @ (1 - leverage) + np.sum(factor**2)
    trace_of_square = (
        variances**2 @ (1 - 2 * leverage)
        + np.sum(within**2)
        + 2 * variances @ np.sum(factor**2, axis=1)
        + np.sum((factor.T @ factor) ** 2)
    )
    if residuals.size == basis.shape[1] or trace_of_square <= 0:
        return None
    modes, ratio = trace**2 / trace_of_square, residuals @ residuals / trace
    return float(special.fdtrc(modes, modes * min(freedom, 1e6), ratio))
