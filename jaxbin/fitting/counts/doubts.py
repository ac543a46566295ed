"""What the errors of a fit to counts assume, and the checks of it."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.expected import Expected
from jaxbin.fitting.counts.noise import variances
from jaxbin.fitting.errors import POOR_FIT
from jaxbin.fitting.guess import Guess, Unknowns

# Counts with a smaller mean are far from normal, so they are tested as one sum.
_SMALL_MEAN = 1.0
# In standard deviations. Independent counts reach it once in some thousands of fits.
_CORRELATED = 3.5


def doubts_about(
    data: Counts, law: np.ndarray, guess: Guess, expected: Expected, unknowns: Unknowns
) -> tuple[float | None, tuple[str, ...]]:
    """The chance of so large a misfit, and the warnings for a fit that has converged."""
    counts = np.asarray(data.counts)
    scatter = np.sqrt(np.maximum(variances(law), np.finfo(float).tiny))
    residuals = (counts - law[0]) / scatter
    p_value = _p_value(counts, law, int(np.sum(unknowns.names != "dispersion")))

    def doubts() -> Iterator[str]:
        if p_value is not None and p_value < POOR_FIT:
            worst = tuple(np.argwhere(np.abs(residuals) == np.nanmax(np.abs(residuals)))[0])
            advice = "Give the counts a dispersion and free it; or the"
            yield (
                f"The fit misses the counts by more than their noise (p = {p_value:.1g}), so its "
                f"errors are too small. {data._place(*worst)} is the farthest, with "
                f"{counts[worst]:,.0f} where {law[0][worst]:,.3g} are expected. "
                f"{'The' if 'dispersion' in unknowns.names else advice} model, closure or initial "
                "may not suit the data."
            )
        elif (correlation := _correlation(np.where(law[0] >= _SMALL_MEAN, residuals, np.nan))) > 0:
            yield (
                f"The residuals of successive counts are correlated ({correlation:.2f}), but the "
                "errors take them as independent, and may be too small. The model may not suit "
                "the data, or the counts may be running totals or smoothed."
            )
        if "dispersion" in unknowns.names and (variances(law) <= 1.01 * law[0]).all():
            yield (
                "The counts are no noisier than Poisson counts, so dispersion has no finite best "
                "value. Leave it out."
            )

    return p_value, tuple(doubts())


def _p_value(counts: np.ndarray, law: np.ndarray, fitted: int) -> float | None:
    """Of Pearson's statistic, from the χ² law with its mean and variance."""
    known, variance = ~np.isnan(counts), variances(law)
    single, pooled = known & (law[0] >= _SMALL_MEAN), known & (law[0] < _SMALL_MEAN)
    misses = np.append((counts - law[0])[single], (counts - law[0])[pooled].sum())
    sizes = np.append(variance[single], max(variance[pooled].sum(), _SMALL_MEAN))
    excess_kurtosis = 1 / sizes + np.append(
        6 / law[1][single] if len(law) > 1 else 0 * sizes[1:], 0
    )
    if (freedom := np.count_nonzero(single) + pooled.any() - fitted) < 1:
        return None
    scale = 1 + excess_kurtosis.mean() / 2
    return float(special.chdtrc(freedom / scale, np.sum(misses**2 / sizes) / scale))


def _correlation(residuals: np.ndarray) -> float:
    """That of successive residuals, if it is clearly above 0, and otherwise 0."""
    products = residuals[1:] * residuals[:-1]
    if not (pairs := np.count_nonzero(~np.isnan(products))) or not np.nansum(residuals**2):
        return 0.0
    correlation = np.nansum(products) / np.nansum(residuals**2)
    return float(correlation) if correlation * math.sqrt(pairs) > _CORRELATED else 0.0
