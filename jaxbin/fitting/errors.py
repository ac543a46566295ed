"""From the scatter of the data to the errors of the unknowns."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbin.core import checks
from jaxbin.core.limits import fits_in_memory
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.data import Data
from jaxbin.fitting.objective import Objective
from jaxbin.fitting.residuals import Correlated, Shape, correlated_noise
from jaxbin.fitting.scatter import Scatter, scatter_of, shape_of
from jaxbin.fitting.search import Jacobian, Trial

# An unknown is confounded if the others can imitate all but this share of its effect.
_IMITATED = 0.03
# The Jacobian, its scaled copy, its singular vectors with LAPACK's room for them, and the gain.
_BYTES_FOR_AN_ENTRY = 64


class Uncertainty(NamedTuple):
    """The covariance is infinite for unknowns that the data do not determine at all.

    If the errors did not fit in memory it is NaN, `undetermined` is None, and `assumption`
    says so.
    """

    covariance: np.ndarray
    undetermined: np.ndarray | None
    p_value: float | None
    assumption: str
    guessed: bool = False  # whether the correlation of the data was inferred from the residuals


class _Estimator(NamedTuple):
    """To first order the unknowns move by `gain`·noise, and the curve within `basis`."""

    gain: np.ndarray
    basis: np.ndarray
    blind: np.ndarray


def uncertainty(
    objective: Objective, best: Trial, data: Data, progress: bool | None
) -> Uncertainty:
    """The errors of the best trial or, if they cannot fit in memory, words that say so."""
    points, count = best.residuals.size, best.coordinates.size
    if not fits_in_memory(size := _BYTES_FOR_AN_ENTRY * (points + count) * count):
        words = (
            f"nothing: the errors of {count:,} unknowns from {points:,} points need about "
            f"{size / 2**30:,.1f} GB of memory, which is more than this machine has"
        )
        return Uncertainty(np.broadcast_to(math.nan, (count, count)), None, None, words)
    values, slopes = (f(best.coordinates) for f in (objective.space.values, objective.space.slopes))
    jacobian = objective.jacobian(best, progress) / slopes * objective.influential(best)
    scatter = scatter_of(data, objective.curve, values, progress)
    shape = functools.partial(shape_of, data, objective.curve, values, progress)
    return _sandwich(objective, best, jacobian, scatter, shape)


def _sandwich(
    objective: Objective, best: Trial, jacobian: Jacobian, scatter: Scatter | None, shape: Shape
) -> Uncertainty:
    """G·C·Gᵀ, which holds for any weights and any covariance C of the data."""
    values = objective.space.values(best.coordinates)
    estimator, residuals = _estimator(jacobian), best.residuals
    if scatter is None:
        covariance, assumption = _from_residuals(estimator, residuals)
    else:
        weights = objective.weights
        scatter = scatter._replace(
            variances=scatter.variances * weights**2, factor=scatter.factor * weights[:, None]
        )
        covariance, assumption = _from_scatter(estimator.gain, scatter), scatter.assumption
    if found := _hidden_correlation(objective.curve, estimator, residuals, scatter, shape):
        covariance = found.covariance
        assumption = f"the residuals, which look {found.kind}"
    covariance[estimator.blind] = covariance[:, estimator.blind] = math.inf
    imitated = np.linalg.norm(estimator.gain, axis=1) * np.linalg.norm(jacobian, axis=0) * _IMITATED
    confounded = (imitated > 1) & (2 * np.sqrt(np.diag(covariance)) > np.abs(values))
    confounded &= np.count_nonzero(confounded) > 1
    p_value = None if scatter is None else _p_value(estimator.basis, residuals, scatter)
    return Uncertainty(covariance, estimator.blind | confounded, p_value, assumption, bool(found))


def _from_scatter(gain: np.ndarray, scatter: Scatter) -> np.ndarray:
    moved = gain @ scatter.factor
    return ((gain * scatter.variances) @ gain.T + moved @ moved.T) * _student(scatter.freedom)


def _hidden_correlation(
    curve: Curve,
    estimator: _Estimator,
    residuals: np.ndarray,
    scatter: Scatter | None,
    shape: Shape,
) -> Correlated | None:
    """Check a time series whose noise was taken to be independent, unless it has no noise."""
    ts, known = curve.ts, scatter is not None and scatter.factor.size
    if ts is None or known or np.linalg.norm(residuals) < checks.by_precision(1e-6, 1e-4):
        return None
    floor = 0.0 if scatter is None else scatter.variances.mean()
    rows, series = curve.picks or (np.arange(ts.size), np.zeros(ts.size, int))
    return correlated_noise(
        ts[rows], series, residuals, estimator.basis, estimator.gain, floor, shape
    )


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


def _p_value(basis: np.ndarray, residuals: np.ndarray, scatter: Scatter) -> float | None:
    """The chance of residuals this large, from the χ² law with their first two moments.

    They have the covariance M = P·(diag(`variances`) + `factor`·`factor`ᵀ)·P, where P removes
    what lies in `basis`. Neither P nor M is formed.
    """
    variances, factor = scatter.variances, scatter.factor - basis @ (basis.T @ scatter.factor)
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
    return float(special.fdtrc(modes, modes * min(scatter.freedom, 1e6), ratio))
