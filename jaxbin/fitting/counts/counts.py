"""Reported cases, and how they come about."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Self, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbin.core import checks
from jaxbin.core.flows import NamedMove, State
from jaxbin.core.notices import first_few
from jaxbin.core.result import Result, summarise
from jaxbin.core.types import Numbers
from jaxbin.fitting.counts.clock import Clock, Times, TimesOrDates, warn_of_gaps
from jaxbin.fitting.counts.series import as_series, new_cases
from jaxbin.models._duration import Duration
from jaxbin.models._parameters import Domain, check_range
from jaxbin.models._per_group import PerGroup, varies_by_group
from jaxbin.models._schedule import Schedule
from jaxbin.networks.types import Label

T = TypeVar("T")

_POSITIVE = Domain(0, math.inf, strict=True)
DOMAINS = {
    "population": _POSITIVE,
    "reported": Domain(0, 1, strict=True),
    "dispersion": _POSITIVE,
    "delay": _POSITIVE,
}


class Counts(Result):
    """Counted cases, to pass to `fit` or `log_likelihood` as their data.

    The expected count is `population` × `reported` × the share of nodes that made the move in its
    interval, or that are in the state. All but `ts` may be traced by `jit`, `vmap` and `grad`.

    Args:
        ts: The time of each count, in any order. A count of moves covers the time since the one
            before, and the first starts at 0, the time of the initial condition. Dates are counted
            in days, so that the first interval is as long as the usual one.
        counts: Whole numbers, with NaN where there was no report. For a series for each group of a
            `Groups`, give a dict or a DataFrame by label, or an array shaped (times, groups).
        of: A move such as `("E", "I")`, for new cases; or a state, for those now in it. The states
            of a two-state model are 0 and 1.
        population: The number of people. Groups share it as they share the network's nodes, unless
            it is a `PerGroup`.
        reported: The share of cases that are counted, in (0, 1]. It may be a `PerGroup`.
        dispersion: With it, a count of mean μ is negative binomial, with the variance
            μ + μ²/`dispersion`. Without it, counts are Poisson. It may be a `PerGroup`.
        delay: The `Duration` from a move to its report.
        cumulative: Whether the counts are running totals, which are then turned into new cases. By
            default they are not, and a warning says so if they look it.

    Attributes:
        ts: The times in order, as numbers.
        dates: The same as dates, if dates were given.
        counts: The counts in that order, with any groups on a last axis.

    Example:
        >>> import jaxbin as jb
        >>> cases = jb.Counts([1, 2, 3], [4, 9, 7], of=("S", "I"), population=5000, reported=0.3)
        >>> print(cases.ts, cases.counts)
        [1. 2. 3.] [4. 9. 7.]
    """

    counts: Float[np.ndarray | Array, "times *groups"]
    of: NamedMove | State = eqx.field(static=True)
    population: ArrayLike | PerGroup
    reported: ArrayLike | PerGroup
    dispersion: ArrayLike | PerGroup | None
    delay: Duration | None
    # The times lay out the solve, so they stay concrete when counts are passed to `jit`.
    _times: tuple[float, ...] = eqx.field(static=True)
    _rows: tuple[int, ...] = eqx.field(static=True)
    _clock: Clock = eqx.field(static=True)
    _labels: tuple[Hashable, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        ts: TimesOrDates,
        counts: Numbers | Mapping[Label, Numbers] | pd.DataFrame,
        *,
        of: NamedMove | State,
        population: ArrayLike | PerGroup,
        reported: ArrayLike | PerGroup = 1.0,
        dispersion: ArrayLike | PerGroup | None = None,
        delay: Duration | None = None,
        cumulative: bool | None = None,
    ) -> None:
        self.of, self._clock = _as_counted(of), Clock.of(ts)
        times = self._clock.times(ts)
        order = np.argsort(times, kind="stable")
        self._times, self._rows = tuple(times[order].tolist()), tuple(order.tolist())
        self._labels, values = as_series(counts, times.size)
        where = functools.partial(_place, self._times, self._rows, self._clock, self._labels)
        _check_intervals(times[order], where)
        self.counts = new_cases(values[order], cumulative, isinstance(self.of, tuple), where)
        self.population = _as_parameter("population", population)
        self.reported = _as_parameter("reported", reported)
        self.dispersion = _as_parameter("dispersion", dispersion)
        self.delay = _as_parameter("delay", delay)
        if isinstance(self.of, tuple) and self._clock.origin is not None:
            warn_of_gaps(times[order], self._clock)

    def __check_init__(self) -> None:
        if self.delay is not None and not self._of_moves:
            raise ValueError(
                f"delay is the time from a move to its report, but of={self.of!r} is a state. "
                "Count a move, or give the model a later state to count."
            )
        if self.counts.ndim == 1 and varies_by_group(self._parameters):
            raise ValueError("A PerGroup needs counts by group, and these are one series.")
        if checks.is_traced(self.counts):
            return
        if self._of_moves and self._times[0] == 0 and (self.counts[0] > 0).any():
            raise ValueError(
                f"{self._place(0)} counts moves up to time 0, which is when the dynamics start. "
                "Give each count the time at which its interval ends: add one interval to ts."
            )
        if not self._of_moves and isinstance(self.population, float):
            for place in np.argwhere(self.counts > self.population):
                raise ValueError(
                    f"{self._place(*place)} has {self.counts[*place]:,.0f} in the state "
                    f"{self.of!r}, which is more than population={self.population:,g}."
                )

    @property
    def ts(self) -> Times:
        return np.array(self._times)

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        return self._clock.dates(self.ts)

    def replace(self, **values: ArrayLike | PerGroup | Duration | None) -> Self:
        """Copy the counts with other values of their parameters, such as a sampler's.

        Args:
            **values: Any of `population`, `reported`, `dispersion` and `delay`.

        Returns:
            The new `Counts`.

        Example:
            >>> import jaxbin as jb
            >>> cases = jb.Counts([1, 2, 3], [4, 9, 7], of=("S", "I"), population=5000)
            >>> print(cases.replace(dispersion=10).dispersion)
            10.0
        """
        checks.refuse_unknown("Counts.replace", values, DOMAINS)
        changed = self._with({name: _as_parameter(name, value) for name, value in values.items()})
        changed.__check_init__()
        return changed

    def _with(self, values: Mapping[str, object]) -> Self:
        changed = copy.copy(self)
        for name, value in values.items():
            object.__setattr__(changed, name, value)
        return changed

    @property
    def _of_moves(self) -> bool:
        return isinstance(self.of, tuple)

    @property
    def _parameters(self) -> dict[str, ArrayLike | PerGroup | Duration]:
        return {name: value for name in DOMAINS if (value := getattr(self, name)) is not None}

    def _is_valid(self) -> Bool[Array, ""]:
        """Whether the numbers that were traced past the checks are in their ranges."""
        counts = self.counts
        valid = (
            (counts != counts) | (checks.in_range(counts, 0, math.inf) & (counts % 1 == 0))
        ).all()
        for name, value in self._parameters.items():
            if isinstance(value, Duration):
                valid &= value._is_valid()
                continue
            for leaf in jax.tree.leaves(value):
                valid &= checks.numpy_for(leaf).all(checks.in_range(leaf, *DOMAINS[name]))
        return valid

    def _place(self, time: int, series: int | None = None) -> str:
        return _place(self._times, self._rows, self._clock, self._labels, time, series)

    def _shown(self) -> dict[str, object]:
        span = " to ".join(map(self._clock.describe, (self._times[0], self._times[-1])))
        times = {"ts": self.ts} if self._clock.origin is None else {"dates": span}
        groups = {} if self._labels is None else {"groups": first_few(self._labels)}
        return times | groups | super()._shown()


def _place(
    times: tuple[float, ...],
    rows: tuple[int, ...],
    clock: Clock,
    labels: tuple[Hashable, ...] | None,
    time: int,
    series: int | None = None,
) -> str:
    """The start of a sentence about one count, by its row in what the user gave."""
    name = f"column {series}" if labels is None or series is None else f"group {labels[series]!r}"
    return f"Row {rows[time]} ({clock.describe(times[time])}{f', {name}' * (series is not None)})"


def _check_intervals(times: Times, where: Callable[[int], str]) -> None:
    for row in np.flatnonzero(np.diff(times) == 0).tolist():
        raise ValueError(
            f"{where(row + 1)} has the same time as an earlier row. Add up their counts, or give "
            "a series for each group."
        )


def _as_counted(of: object) -> NamedMove | State:
    parts = tuple(of) if isinstance(of, tuple | list) else (of,)
    is_move = isinstance(of, tuple | list)
    if len(parts) != 1 + is_move or not all(isinstance(p, str | numbers.Integral) for p in parts):
        raise TypeError(
            "of must be a move, such as ('E', 'I') for new cases, or a state, such as 'I' for "
            f"those now in it, not {of!r:.80}."
        )
    return parts if is_move else parts[0]  # type: ignore[return-value]


def _as_parameter(name: str, value: T) -> T:
    """Concrete values are checked here, and traced ones by the likelihood."""
    if value is None and name in ("dispersion", "delay"):
        return value
    if name == "delay":
        if not isinstance(value, Duration) or varies_by_group(value):
            raise TypeError(
                "delay must be one Duration for all groups, such as Duration.gamma(mean=4, sd=2) "
                f"or Duration.fixed(3), not {summarise(value):.80}."
            )
    elif isinstance(value, Schedule | Duration):
        raise TypeError(f"{name} must be a number or a PerGroup, not {value!r:.80}.")
    elif not isinstance(value, PerGroup):
        value = checks.one_number(name, value)
        value = value if checks.is_traced(value) else float(value)  # type: ignore[assignment, arg-type]
    if not checks.is_traced(value):
        check_range(name, value, *DOMAINS[name])
    return value
