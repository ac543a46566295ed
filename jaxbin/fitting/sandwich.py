"""The errors of least squares, from the scatter of the data."""

import math

import numpy as np
from scipy import special

from jaxbin.core import checks
from jaxbin.fitting.data import Data
from jaxbin.fitting.errors import POOR_FIT, Estimator, Spread
from jaxbin.fitting.residuals import Correlated, Shape, correlated_noise
from jaxbin.fitting.scatter import Scatter, weights_of


def sandwich(
    data: Data, estimator: Estimator, residuals: np.ndarray, scatter: Scatter | None, shape: Shape
) -> Spread:
    """G·C·Gᵀ, which holds for any weights and any covariance C of the data."""
    doubts = []
    if scatter is None:
        covariance, assumption = _from_residuals(estimator, residuals)
    else:
        weights = weights_of(data)
        scatter = scatter._replace(
            variances=scatter.variances * weights**2, factor=scatter.factor * weights[:, None]
        )
        covariance, assumption = _from_scatter(estimator.gain, scatter), scatter.assumption
    if found := _hidden_correlation(data, estimator, residuals, scatter, shape):
        covariance = found.covariance
        assumption = f"the residuals, which look {found.kind}"
        doubts.append(
            "The residuals are correlated, and one curve cannot show by how much, so the errors "
            "may be too small. Pass size=, or all the runs in place of their mean."
        )
    if scatter is not None and estimator.noise is not None:
        scatter = scatter._replace(factor=np.hstack([scatter.factor, estimator.noise]))
    p_value = None if scatter is None else _p_value(estimator.basis, residuals, scatter)
    if p_value is not None and p_value < POOR_FIT:
        doubts.append(
            f"The fit misses the data by more than their scatter (p = {p_value:.1g}), so "
            "its errors are too small. The model, closure or initial may not suit the data."
        )
    return Spread(covariance, assumption, p_value, tuple(doubts))


def _from_scatter(gain: np.ndarray, scatter: Scatter) -> np.ndarray:
    moved = gain @ scatter.factor
    return ((gain * scatter.variances) @ gain.T + moved @ moved.T) * student(scatter.freedom)


def _hidden_correlation(
    data: Data,
    estimator: Estimator,
    residuals: np.ndarray,
    scatter: Scatter | None,
    shape: Shape,
) -> Correlated | None:
    """Check a time series whose noise was taken to be independent, unless it has no noise."""
    ts, known = data.ts, scatter is not None and scatter.factor.size
    if ts is None or known or np.linalg.norm(residuals) < checks.by_precision(1e-6, 1e-4):
        return None
    floor = 0.0 if scatter is None else scatter.variances.mean()
    rows, series = data.picks or (np.arange(ts.size), np.zeros(ts.size, int))
    return correlated_noise(
        ts[rows], series, residuals, estimator.basis, estimator.gain, floor, shape
    )


def _from_residuals(estimator: Estimator, residuals: np.ndarray) -> tuple[np.ndarray, str]:
    freedom, unit = residuals.size - estimator.basis.shape[1], estimator.gain @ estimator.gain.T
    if not freedom:
        return np.full_like(unit, math.inf), "nothing: there are no errors, and no spare points"
    words = "the residuals, taken as independent and of one size"
    return unit * (residuals @ residuals) / freedom * student(freedom), words


def student(freedom: float) -> float:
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
