"""Counts that are yet to come, with the uncertainty of the fit and their own noise."""

from __future__ import annotations

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxbin.core import checks
from jaxbin.core.notices import warn
from jaxbin.core.result import Result
from jaxbin.core.status import Status
from jaxbin.fitting.counts.clock import Clock, Times, TimesOrDates, usual_interval
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.expected import Expected
from jaxbin.fitting.curve import Curve
from jaxbin.fitting.errors import Uncertainty
from jaxbin.fitting.guess import Unknowns
from jaxbin.fitting.objective import ridge
from jaxbin.fitting.sampled.sampler import Sampler
from jaxbin.fitting.sampled.theory import ExactTheory
from jaxbin.fitting.search import Vector

_DIRECTIONS_AT_ONCE = 32
# Evenly spaced quantiles of two normal variables, paired as in Fibonacci's lattice.
_NODES, _STRIDE = 610, 377
# Of the standard error of a mean's logarithm: where first order is doubtful, and says nothing.
_DOUBTFUL, _WIDEST = 1.0, 10.0
_MOST_CASES = 2.0**52


class Forecast(Result):
    """What `Fit.predict` returns. With counts by group, the groups are on a last axis.

    Attributes:
        ts: The times, as numbers.
        dates: The same as dates, if the counts had dates.
        mean: The expected count, at the fitted values.
        low: The lower end of the band. A count is below it with a chance of at most (1 − level)/2.
        high: The upper end, likewise.
        level: The least chance that the band holds a count.
    """

    ts: Float[np.ndarray, " times"]
    mean: Float[np.ndarray, "times *groups"]
    low: Float[np.ndarray, "times *groups"]
    high: Float[np.ndarray, "times *groups"]
    level: float
    _clock: Clock = eqx.field(static=True)

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        return self._clock.dates(self.ts)


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """A fit's `values`, and a factor `root` of their covariance unless that is unknown."""

    expected: Expected
    unknowns: Unknowns
    values: Vector
    root: Float[np.ndarray, "unknowns directions"] | None
    data: Counts

    @staticmethod
    def of(
        expected: Expected, unknowns: Unknowns, values: Vector, errors: Uncertainty, data: Counts
    ) -> Forecaster:
        """What the data leave wholly open gets a vast error. A forecast need not depend on it."""
        root = None
        if (estimator := errors.estimator) is not None:
            seen = estimator.gain @ estimator.basis
            root = np.hstack([seen, estimator.unseen / ridge() ** 0.5])
        return Forecaster(expected, unknowns, values, root, data)

    def __call__(self, ts: TimesOrDates | None, level: float) -> Forecast:
        level = float(checks.number("level", level, 0, 1, strict=True))
        if level > 0.999:
            raise ValueError(f"level must be at most 0.999, not {level:g}. For 95%, pass 0.95.")
        edges = self.expected.edges if ts is None else self._edges(ts)
        law, errors = self._law(dataclasses.replace(self.expected, edges=edges))
        widths = np.minimum(errors[0] / np.where(law[0] > 0, law[0], 1), _WIDEST)
        means, excess = _mixture(law, widths, errors)
        low, high = (_quantile(means, excess, (1 + side * level) / 2) for side in (-1, 1))
        doubtful = (widths > _DOUBTFUL) & (high > 10 * (law[0] + 1))
        for time, *_ in np.argwhere(doubtful)[:1]:
            warn(
                f"From {self.data._clock.describe(edges[time + 1])} the fit leaves the expected "
                "count open by more than a factor of e. The band is to first order, and there only "
                "a rough guide. Fix some parameters, or sample from log_likelihood with priors."
            )
        return Forecast(edges[1:], law[0], low, high, level, self.data._clock)

    def _edges(self, ts: TimesOrDates) -> Times:
        """The first interval is as long as the second, or else as the data's usual one."""
        times = self.data._clock.times(ts)
        if (np.diff(times) <= 0).any():
            raise ValueError("ts must be sorted from early to late, and no time may repeat.")
        first = times[1] - times[0] if times.size > 1 else usual_interval(self.expected.edges)
        return np.append(max(times[0] - first, 0), times)

    def _law(self, expected: Expected) -> tuple[np.ndarray, np.ndarray]:
        """The `Law` at the fitted values, and its standard errors to first order."""
        if self.root is None:
            raise ValueError("A band needs the errors of the fit, which did not fit in memory.")
        predictor = Sampler if isinstance(expected.theory, ExactTheory) else Curve
        curve, count = predictor(expected, self.unknowns), self.root.shape[1]
        width, variances = min(count, _DIRECTIONS_AT_ONCE), np.zeros(expected.size)
        for first in range(0, count, width):
            law, slopes, status = curve.push(self.values, self.root @ np.eye(count, width, -first))
            if status:
                raise Status(status).error("This is in the forecast, at the fitted values.")
            variances += np.sum(slopes**2, axis=1)
        return law.reshape(expected.shape), np.sqrt(variances).reshape(expected.shape)


def _mixture(
    law: np.ndarray, widths: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Equally likely means and 1/dispersion, on a last axis.

    The first is lognormal. The second is normal and cut at 0, so that it may be Poisson's.
    """
    nodes = np.arange(_NODES)
    one, other = special.ndtri((np.array([nodes, nodes * _STRIDE % _NODES]) + 0.5) / _NODES)
    means = law[0][..., None] * np.exp(widths[..., None] * one)
    if len(law) == 1:
        return means, np.zeros_like(means)
    return means, np.maximum(
        1 / law[1][..., None] + (errors[1] / law[1] ** 2)[..., None] * other, 0
    )


def _quantile(means: np.ndarray, excess: np.ndarray, chance: float) -> np.ndarray:
    """The least count that the mixture does not exceed with this chance, by bisection."""
    # No count can tell a dispersion of 10⁶ times its mean from Poisson's.
    dispersion = 1 / np.maximum(excess, 1e-6 / (means + 1))
    success = dispersion / (dispersion + means)
    mean, second = means.mean(-1), (means / success + means**2).mean(-1)
    # Cantelli's inequality bounds the quantile.
    sd = np.sqrt(np.maximum(second - mean**2, 0))
    low = np.zeros_like(mean)
    high = np.minimum(np.ceil(mean + sd * np.sqrt(chance / (1 - chance))), _MOST_CASES)
    while (unsettled := low < high).any():
        middle = ((low + high) // 2)[unsettled]
        below = special.betainc(dispersion[unsettled], middle[:, None] + 1, success[unsettled])
        is_enough = below.mean(-1) >= chance
        high[unsettled] = np.where(is_enough, middle, high[unsettled])
        low[unsettled] = np.where(is_enough, low[unsettled], middle + 1)
    return low
