"""The times of counts, which may be dates, and the intervals between them."""

import datetime
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbin.core import checks
from jaxbin.core.notices import AmbiguousFileWarning, counted, warn
from jaxbin.core.types import Numbers

Times = Float[np.ndarray, " times"]
TimesOrDates = Numbers | Iterable[datetime.date]

_DAY = pd.Timedelta(days=1)
# An interval is a gap if it is this many times the usual one. Months differ by less.
_GAP = 1.5


class Clock(NamedTuple):
    """Time counts in days from the date `origin` or, without one, in the user's own unit."""

    origin: pd.Timestamp | None = None

    @staticmethod
    def of(ts: TimesOrDates) -> "Clock":
        """The clock on which the first interval of any dates is as long as the usual one."""
        if (dates := _dates(ts)) is None:
            return Clock()
        days = np.unique((dates - dates.min()) / _DAY)
        return Clock(dates.min() - usual_interval(days) * _DAY)

    def times(self, ts: TimesOrDates) -> Times:
        """A user's times or dates as checked numbers, in their own order."""
        if checks.is_traced(ts):
            raise TypeError("The times of counts are fixed: jit, vmap and grad cannot vary them.")
        if (dates := _dates(ts)) is None:
            times = checks.floats("ts", ts)
        elif self.origin is None:
            raise TypeError("ts holds dates, but the times of the counts are numbers. Use numbers.")
        else:
            times = np.asarray((dates - self.origin) / _DAY, float)
        if times.ndim == 1:
            for row in np.flatnonzero(~checks.in_range(times, 0, np.inf)):
                found = self.describe(times[row]) if np.isfinite(times[row]) else "no finite time"
                raise ValueError(f"Row {row} of ts has {found}. They start at {self.describe(0)}.")
        checks.times(np.sort(times) if times.ndim else times)
        return times

    def dates(self, times: Times) -> pd.DatetimeIndex | None:
        """The times as dates, if it has any."""
        if self.origin is None:
            return None
        return (self.origin + pd.to_timedelta(times, unit="D")).round("ms")

    def describe(self, time: float) -> str:
        """Such as "time 4" or "2021-03-04"."""
        dates = self.dates(np.array([time]))
        return f"time {time:g}" if dates is None else str(dates[0]).removesuffix(" 00:00:00")


def usual_interval(times: Times) -> float:
    """The middle one among the intervals between sorted times, or 1 if there is none."""
    lengths = np.sort(np.diff(np.unique(times)))
    return float(lengths[(lengths.size - 1) // 2]) if lengths.size else 1.0


def warn_of_gaps(times: Times, clock: Clock) -> None:
    """A day without a row may have had no cases, or no report, or its cases may come later."""
    lengths, usual = np.diff(times, prepend=0), usual_interval(times)
    if times.size > 1 and (rows := np.flatnonzero(lengths > _GAP * usual)).size:
        warn(
            f"The times have {counted(rows.size, 'gap')}, and a count after a gap is taken to "
            f"cover all of it: that at {clock.describe(times[rows[0]])} covers "
            f"{lengths[rows[0]] / usual:.3g} usual intervals. If it does not, add the missing "
            "rows: with 0 where there were no cases, and with NaN or an empty cell where there was "
            "no report.",
            AmbiguousFileWarning,
        )


def _dates(ts: TimesOrDates) -> pd.DatetimeIndex | None:
    first = next(iter(ts), None) if np.ndim(ts) == 1 else None  # type: ignore[arg-type]
    if isinstance(first, str):
        raise TypeError(
            f"ts holds text, such as {first!r:.40}. Make dates of it with pandas.to_datetime, or "
            "read the table with jaxbin.read_counts."
        )
    if not isinstance(first, datetime.date | np.datetime64 | pd.Period):
        return None
    cells = [cell.start_time if isinstance(cell, pd.Period) else cell for cell in ts]  # type: ignore[union-attr]
    # By the clock on the wall, a day on which summer time starts is as long as any other.
    return pd.DatetimeIndex([pd.Timestamp(cell).tz_localize(None) for cell in cells])
