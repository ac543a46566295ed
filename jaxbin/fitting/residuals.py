"""The scatter of a time series, when only its residuals tell of it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_MOST_BLOCKS = 200
_SHARES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.999)
_MEMORIES = 12
# The prior odds that correlated noise is the model's own.
_TRUST = 10.0
# The gain in log-likelihood that independent noise reaches about once in a hundred times.
_SIGNIFICANT = 3.0


class Correlated(NamedTuple):
    """The covariance of the unknowns, and the likeliest kind of noise behind it, in words."""

    covariance: np.ndarray
    kind: str


# The model's own covariance between these times, up to a factor, if it is known.
Shape = Callable[[np.ndarray], np.ndarray | None]


def correlated_noise(
    ts: np.ndarray,
    series: np.ndarray,
    residuals: np.ndarray,
    basis: np.ndarray,
    gain: np.ndarray,
    floor: float,
    shape: Shape,
) -> Correlated | None:
    """The covariance of `gain`·noise, unless the residuals look independent.

    The noise, of variance at least `floor`, is partly white and partly either the model's own or
    an Ornstein–Uhlenbeck process. The candidates are averaged over the restricted likelihood,
    which allows for the noise that the fit has absorbed, along the columns of `basis`. Points of
    different `series`, such as groups, are taken as independent.
    """
    length = -(-ts.size // _MOST_BLOCKS)
    starts = np.arange(0, ts.size, length)
    counts = np.diff(starts, append=ts.size)
    ts, residuals, basis = (
        (np.add.reduceat(array, starts).T / counts).T for array in (ts, residuals, basis)
    )
    gain = np.add.reduceat(gain, starts, axis=1)
    free = np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    if free.shape[1] < 3 or not np.ptp(ts):
        return None
    residuals = free.T @ residuals
    likelihoods, covariances = [], []
    kinds, priors, correlations = zip(*_candidates(ts, length / counts, shape(ts)), strict=True)
    for correlation in np.array(correlations) * (series[starts, None] == series[starts]):
        likelihood, variance = _restricted(free.T @ correlation @ free, residuals)
        likelihoods.append(likelihood)
        covariances.append(max(variance, floor / length) * gain @ correlation @ gain.T)
    if max(likelihoods) - likelihoods[0] < _SIGNIFICANT:
        return None
    chances = softmax(likelihoods + np.log(priors))
    return Correlated(np.tensordot(chances, covariances, 1), kinds[chances.argmax()])


def _candidates(
    ts: np.ndarray, white: np.ndarray, own: np.ndarray | None
) -> Iterator[tuple[str, float, np.ndarray]]:
    """Kinds of noise, each with its prior weight and its correlation matrix. White comes first."""
    yield "white", 1.0, np.diag(white)
    lags, span = np.abs(ts[:, None] - ts), np.ptp(ts)
    smooth = [
        (f"correlated over a time of about {memory:.2g}", 1 / _MEMORIES, np.exp(-lags / memory))
        for memory in np.geomspace(span / ts.size / 2, span, _MEMORIES)
    ]
    if own is not None and own.any():
        smooth.append(
            ("correlated like the model's own fluctuations", _TRUST, own / own.diagonal().mean())
        )
    for kind, prior, correlation in smooth:
        for share in _SHARES:
            yield kind, prior / len(_SHARES), share * correlation + (1 - share) * np.diag(white)


def _restricted(correlation: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """The log-likelihood at the best variance, and that variance."""
    variance = residuals @ np.linalg.solve(correlation, residuals) / residuals.size
    return -(residuals.size * np.log(variance) + np.linalg.slogdet(correlation)[1]) / 2, variance
