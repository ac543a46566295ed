"""What the errors of a fit to counts assume, and the checks of it."""

import math
from collections.abc import Iterator, Mapping

import equinox as eqx
import numpy as np
from jaxtyping import PyTree
from scipy import special

from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.expected import Expected
from jaxbin.fitting.counts.noise import variances
from jaxbin.fitting.errors import POOR_FIT, Square
from jaxbin.fitting.guess import Guess, Unknowns
from jaxbin.fitting.search import Vector
from jaxbin.models._per_group import is_per_group
from jaxbin.networks.groups import Groups, groups_of

# Counts with a smaller mean are far from normal, so they are tested as one sum.
_SMALL_MEAN = 1.0
# In standard deviations. Independent counts reach it once in some thousands of fits.
_CORRELATED = 3.5
# With this relative error, two errors span a factor of 2 either way.
_LOOSE = 1 / 3
# Beyond these, two errors held the true rate in fewer than 88% of simulated outbreaks.
_MOST_CHANCE_ON_THE_WAY, _MOST_CHANCE_AT_THE_START = 0.2, 1.0


def doubts_about(
    data: Counts, law: np.ndarray, guess: Guess, expected: Expected, unknowns: Unknowns
) -> tuple[float | None, tuple[str, ...]]:
    """The chance of so large a misfit, and the warnings for a fit that has converged."""
    counts = np.asarray(data.counts)
    scatter = np.sqrt(np.maximum(variances(law), np.finfo(float).tiny))
    residuals = (counts - law[0]) / scatter
    dispersions = int(np.sum(unknowns.names == "dispersion")) * expected.has_dispersion
    p_value = _p_value(counts, law, len(unknowns) - dispersions)

    def doubts() -> Iterator[str]:
        if p_value is not None and p_value < POOR_FIT:
            worst = tuple(np.argwhere(np.abs(residuals) == np.nanmax(np.abs(residuals)))[0])
            advice = "Give the counts a dispersion and free it; or the"
            yield (
                f"The fit misses the counts by more than their noise (p = {p_value:.1g}), so its "
                f"errors are too small. {data._place(*worst)} is the farthest, with "
                f"{counts[worst]:,.0f} where {law[0][worst]:,.3g} are expected. "
                f"{'The' if dispersions else advice} model, closure or initial "
                "may not suit the data."
            )
        elif (correlation := _correlation(np.where(law[0] >= _SMALL_MEAN, residuals, np.nan))) > 0:
            yield (
                f"The residuals of successive counts are correlated ({correlation:.2f}), but the "
                "errors take them as independent, and may be too small. The model may not suit "
                "the data, or the counts may be running totals or smoothed."
            )
        yield from _chance_of_the_outbreak(data, law, guess, expected, "initial" in unknowns.names)
        if dispersions and (variances(law) <= 1.01 * law[0]).all():
            yield (
                "The counts are no noisier than Poisson counts, so dispersion has no finite best "
                "value. Leave it out."
            )

    return p_value, tuple(doubts())


def trade_offs(unknowns: Unknowns, values: Vector, covariance: Square) -> Iterator[str]:
    """While an outbreak grows freely, its counts show only the product of three parameters."""
    names = [name for name in ("reported", "population", "initial") if name in unknowns.names]
    is_loose = np.sqrt(covariance.diagonal()) > _LOOSE * values
    for label in unknowns.labels[is_loose & np.isin(unknowns.names, names[:-1])][:1]:
        yield (
            f"The counts hardly determine {label}, as {' and '.join(names)} trade against each "
            "other, above all before the peak. The errors and any forecast are only a rough guide. "
            "Fix one of them, or sample from log_likelihood with a prior on it."
        )


def _chance_of_the_outbreak(
    data: Counts, law: np.ndarray, guess: Guess, expected: Expected, frees_initial: bool
) -> Iterator[str]:
    """The likelihood takes the outbreak as certain, and only its counts as random.

    After n cases, chance has yet to scale the rest by a factor whose variance is about 1/n. That is
    set against the precision with which the counts until then fix the scale. A fixed initial
    condition fixes it outright, so then all the counts are misread.
    """
    means, known = law[0].reshape(len(law[0]), -1), ~np.isnan(data.counts)
    precision = known * law[0] ** 2 / np.maximum(variances(law), np.finfo(float).tiny)
    precision = precision.reshape(means.shape).sum(1).cumsum()
    cases = (means / expected.for_each_series("reported", guess.of_data)).sum(1)
    cases = cases.cumsum() if data._of_moves else np.maximum.accumulate(cases)
    people = np.sum(expected.populations(guess.of_data["population"]))
    seeds = people * _seed_share(guess.initial, groups_of(expected.network))
    if seeds and not frees_initial and precision[-1] > _MOST_CHANCE_AT_THE_START * seeds:
        yield (
            f"The chance of the outbreak itself, from a start of {max(seeds, 1):,.0f}, shifts it "
            "in time by more than the counts' noise does. The likelihood leaves that out, so the "
            "errors are too small. Free initial, which takes up most of the shift."
        )
    elif (precision > _MOST_CHANCE_ON_THE_WAY * (seeds + cases)).any():
        yield (
            "The chance of the outbreak itself, while it has few cases, is not small beside the "
            "counts' noise. The likelihood leaves it out, so the errors may be too small. To see "
            "by how much, fit some runs of simulate(fit.model, ..., flows=True)."
        )


def _seed_share(initial: PyTree, groups: Groups | None) -> float:
    """The rarest of the shares that were given, or 0 if there is none, as in a `State`."""
    shares = [
        np.average(share.values, weights=groups.sizes) if groups and is_per_group(share) else share
        for share in (initial.values() if isinstance(initial, Mapping) else [initial])
        if is_per_group(share) or eqx.is_array_like(share)
    ]
    return float(min((min(share, 1 - share) for share in shares if 0 < share < 1), default=0))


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
