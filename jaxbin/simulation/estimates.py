"""Stationary averages of independent runs, their errors, and signs that the runs are too short.

Every series is shaped (runs, samples).
"""

from typing import NamedTuple

import numpy as np

from jaxbin.models._scheme import Scheme

BATCHES = 8
_DRIFT_IN_ERRORS = 4.0


class Mixing(NamedTuple):
    """`spans` is the length of a run in integrated correlation times. `drifting` means that the
    runs began away from where they went on, and `apart` that each keeps to a range of its own."""

    spans: float
    drifting: bool
    apart: bool


def mixing(series: np.ndarray, alike: bool = False) -> Mixing:
    """Judge a series by the means of its batches. One that never changes shows nothing wrong.

    The means of runs that should be `alike` may differ no more than their batches do.
    """
    runs, samples = series.shape
    if not np.ptp(series, axis=1).any():
        return Mixing(2.0 * samples, False, bool(np.ptp(series)))
    within = series.var(axis=1).mean()
    batches = series.reshape(runs, BATCHES, -1).mean(axis=2)
    # A mean over the time T has the variance 2τ/T, in units of that of one sample.
    scatter = max(batches.var(axis=1, ddof=1).mean(), within * BATCHES / samples)
    later = batches[:, 1:]
    drift = (batches[:, 0] - later.mean(axis=1)).mean()
    drift_variance = later.var(axis=1, ddof=1).mean() / runs * BATCHES / (BATCHES - 1)
    return Mixing(
        float(2 * BATCHES * within / scatter),
        bool(drift**2 > _DRIFT_IN_ERRORS**2 * drift_variance),
        bool(series.mean(axis=1).var(ddof=1) > (min(within, scatter) if alike else within)),
    )


def order_parameter(shares: np.ndarray, scheme: Scheme) -> np.ndarray:
    """The size of the signed one; or else Potts's, which is 0 for equal shares, and at most 1."""
    if scheme.spin == (0, 1):
        return np.abs(shares @ scheme.weights)
    if (states := shares.shape[-1]) == 2:
        return np.abs(2 * shares[..., 1] - 1)
    return (states * shares.max(-1) - 1) / (states - 1)


def estimates(
    density: np.ndarray, active_links: np.ndarray, order: np.ndarray, size: int
) -> dict[str, float]:
    """Each quantity from all samples together, and its jackknife error from leaving out one run.

    Runs are independent, so the errors hold whatever the correlations within a run.
    """
    centred = [series - series.mean() for series in (density, active_links, order)]
    samples = [density, active_links, order, order**2, order**4, *centred]
    moments = np.array([series.mean(axis=1) for series in samples + [c**2 for c in centred]])
    runs = len(density)
    whole = _quantities(moments.mean(axis=1), size)
    partial = _quantities((moments.sum(axis=1, keepdims=True) - moments) / (runs - 1), size)
    errors = {f"{name}_error": np.sqrt((runs - 1) * part.var()) for name, part in partial.items()}
    return {name: float(value) for name, value in (whole | errors).items()}


def _quantities(moments: np.ndarray, size: int) -> dict[str, np.ndarray]:
    density, active_links, magnetization, second, fourth = moments[:5]
    variances = size * (moments[8:] - moments[5:8] ** 2)
    # A magnetization that is always zero is constant, like one that is always 1.
    kurtosis = np.divide(fourth, second**2, out=np.ones_like(second), where=second > 0)
    return {
        "density": density,
        "active_links": active_links,
        "magnetization": magnetization,
        "susceptibility": variances[0],
        "active_links_variance": variances[1],
        "magnetic_susceptibility": variances[2],
        "binder": 1 - kurtosis / 3,
    }
