"""The scatter of a time series, when only its residuals tell of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_MOST_BLOCKS = 200
_SHARES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.999)
_MEMORIES = 12
# The gain in log-likelihood that independent noise reaches about once in a hundred times.
_SIGNIFICANT = 3.0


class Correlated(NamedTuple):
    """The covariance of the unknowns, and the correlation time behind it."""

    covariance: np.ndarray
    memory: float


def correlated_noise(
    ts: np.ndarray, residuals: np.ndarray, basis: np.ndarray, gain: np.ndarray, floor: float
) -> Correlated | None:
    """The covariance of `gain`·noise, unless the residuals look independent.

    The noise is white plus an Ornstein–Uhlenbeck process, of total variance at least `floor`.
    Their shares and the correlation time are averaged over the restricted likelihood, which allows
    for the part of the noise that the fit has absorbed, along the columns of `basis`.
    """
    length = -(-ts.size // _MOST_BLOCKS)
    starts = np.arange(0, ts.size, length)
    counts = np.diff(starts, append=ts.size)
    ts, residuals, basis = (
        (np.add.reduceat(array, starts).T / counts).T for array in (ts, residuals, basis)
    )
    gain = np.add.reduceat(gain, starts, axis=1)
    free = np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    if free.shape[1] < 3 or ts[-1] == ts[0]:
        return None
    residuals = free.T @ residuals
    likelihoods, covariances, memories = [], [], []
    for memory, correlation in _candidates(ts, length / counts):
        likelihood, variance = _restricted(free.T @ correlation @ free, residuals)
        likelihoods.append(likelihood)
        covariances.append(max(variance, floor / length) * gain @ correlation @ gain.T)
        memories.append(memory)
    if max(likelihoods) - likelihoods[0] < _SIGNIFICANT:
        return None
    covariance = np.tensordot(softmax(likelihoods), covariances, 1)
    return Correlated(covariance, memories[np.argmax(likelihoods)])


def _candidates(ts: np.ndarray, white: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    yield 0.0, np.diag(white)
    lags, span = np.abs(ts[:, None] - ts), ts[-1] - ts[0]
    for memory in np.geomspace(span / ts.size / 2, span, _MEMORIES):
        for share in _SHARES:
            yield memory, share * np.exp(-lags / memory) + (1 - share) * np.diag(white)


def _restricted(correlation: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """The log-likelihood at the best variance, and that variance."""
    variance = residuals @ np.linalg.solve(correlation, residuals) / residuals.size
    return -(residuals.size * np.log(variance) + np.linalg.slogdet(correlation)[1]) / 2, variance
