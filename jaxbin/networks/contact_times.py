"""The starts and ends of contacts, from the data's own time or dates to the model's time."""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.notices import warn
from jaxbin.networks.edge_data import EdgeData

_DAY = 86_400 * 10**9  # in nanoseconds
_DATES = ("datetime", "datetime64", "date")


class TimeOptions(NamedTuple):
    """The arguments of `Links` that concern time."""

    start: Hashable | None
    end: Hashable | None
    duration: object
    period: object
    origin: object
    unit: object


class ContactTimes(NamedTuple):
    """In the model's time. There are none for links that never change."""

    starts: np.ndarray = np.empty(0)
    ends: np.ndarray = np.empty(0)
    period: float | None = None


def contact_times(edges: EdgeData, options: TimeOptions) -> ContactTimes:
    """Check the times of the rows, and convert them."""
    if options.start is None:
        for name in (name for name, value in options._asdict().items() if value is not None):
            raise ValueError(f"{name} applies to timed contacts. Say with start= when each begins.")
        return ContactTimes()
    if (options.end is None) == (options.duration is None):
        raise ValueError(
            "Timed contacts need exactly one of end=, which names each contact's end, and "
            "duration=, which is one length for all."
        )
    given = {"start": edges.column("start", options.start)}
    if options.end is not None:
        given["end"] = edges.column("end", options.end)
    for role, values in () if edges.has_open_times else given.items():
        edges.require(
            values.notna(),
            lambda _, role=role: f"has no {role}. A lasting link starts at -inf and ends at inf.",  # type: ignore[misc]
        )
    times, dated = _since_origin(edges, given, options.origin)
    if edges.has_open_times:
        times = [
            np.where(np.isnan(t), bound, t)
            for t, bound in zip(times, (-np.inf, np.inf), strict=False)
        ]
    duration, period, unit = (
        _length(name, getattr(options, name), dated) for name in ("duration", "period", "unit")
    )
    unit = unit or (_DAY if dated else 1)
    if dated and _is_bare(options.duration):
        _warn_of_days(options.duration, times[0])
    # Adding in the data's unit keeps the end of one contact equal to the start of the next.
    starts, ends = times[0], times[0] + duration if duration else times[1]

    def span(row: int) -> str:
        return " to ".join(str(values.iloc[row]) for values in given.values())

    edges.require(ends >= starts, lambda row: f"ends before it starts: it lasts from {span(row)}.")
    scaled = ContactTimes(starts / unit, ends / unit, period and period / unit)
    edges.require(
        scaled.ends > scaled.starts,
        lambda row: (
            f"is a contact of no length, at {span(row)}, so nothing could happen in it. Give "
            "contacts a duration=. One of probability p has the weight "
            "−ln(1 − p)/(infection·duration)."
        ),
    )
    if period:
        _require_one_period(edges, starts, ends, period, _DAY if dated else 1)
    elif edges.kept.any() and not (edges.kept & (ends > 0)).any():
        raise ValueError("Every contact has ended by the origin, at which the dynamics start.")
    return scaled


def _since_origin(
    edges: EdgeData, given: dict[str, pd.Series], origin: Any
) -> tuple[list[np.ndarray], bool]:
    """The times less the origin, and whether they are nanoseconds between dates."""
    kinds = {pd.api.types.infer_dtype(values) for values in given.values()}
    is_first = isinstance(origin, str) and origin == "first"
    if "string" in kinds:
        raise ValueError(
            f"The times are texts, such as {given['start'].iloc[0]!r:.60}. Convert them first, "
            "with pandas.to_datetime or pandas.to_numeric."
        )
    if dated := kinds <= {"timedelta", "timedelta64"}:
        spans = [pd.to_timedelta(values) for values in given.values()]
        zero = spans[0][edges.kept].min() if is_first else _as_span("origin", origin or 0)
    elif dated := kinds <= set(_DATES):
        spans = [pd.to_datetime(values) for values in given.values()]
        zero = spans[0][edges.kept].min() if is_first or origin is None else _date(origin, spans[0])
        zero = spans[-1].min() if pd.isna(zero) else zero  # No link has a start.
    if dated:
        nanosecond = pd.Timedelta(1, "ns")
        return [((span - zero) / nanosecond).to_numpy(float) for span in spans], True
    times = [edges.numbers(role, values) for role, values in given.items()]
    if is_first:
        counts = edges.kept & np.isfinite(times[0])
        origin = times[0].min(where=counts, initial=np.inf) if counts.any() else 0.0
    elif isinstance(origin, str):
        raise ValueError(f"origin must be 'first' or a number, as the times are, not {origin!r}.")
    for time in times:  # They are copies.
        time -= checks.number("origin", origin or 0.0)
    return times, False


def _date(origin: Any, dates: pd.Series) -> pd.Timestamp:
    if not isinstance(origin, str | datetime.date | np.datetime64):
        raise ValueError(f"origin must be 'first' or a date, as the times are, not {origin!r:.60}.")
    try:
        date = pd.Timestamp(origin)
    except ValueError:
        raise ValueError(f"origin must be 'first' or a date, not {origin!r:.60}.") from None
    return date.tz_localize(dates.dt.tz) if date.tz is None else date


def _is_bare(length: object) -> TypeGuard[float]:
    """Whether a length of time is a number with no unit."""
    return isinstance(length, numbers.Real) and not isinstance(length, np.timedelta64)


def _warn_of_days(duration: float, starts: np.ndarray) -> None:
    """Contacts that are recorded to the hour or finer seldom last for days."""
    if duration > 1 and (np.diff(np.unique(starts[np.isfinite(starts)])) < _DAY / 2).any():
        warn(
            f"The times are dates, so duration={duration:g} makes each contact last {duration:g} "
            f"days. Give its unit: '{duration:g}s' for seconds, or '{duration:g}D' for days."
        )


def _as_span(name: str, value: Any) -> pd.Timedelta:
    if _is_bare(value):
        days = float(checks.number(name, value))
        if abs(days) > pd.Timedelta.max.days:
            raise ValueError(
                f"The times are dates, so {name}={days:g} is in days, which is too long. For "
                f"seconds, pass '{days:.0f}s'."
            )
        return pd.Timedelta(round(days * _DAY), "ns")
    try:
        return pd.Timedelta(value)
    except ValueError:
        raise ValueError(
            f"{name} must be a number of days, a timedelta or a text such as '20s', not "
            f"{value!r:.60}."
        ) from None


def _length(name: str, value: object, dated: bool) -> float | None:
    """A length of time, in the unit of `_since_origin`."""
    if value is None:
        return None
    if dated:
        value = _as_span(name, value) / pd.Timedelta(1, "ns")
    elif isinstance(value, str | datetime.timedelta | np.timedelta64):
        raise ValueError(
            f"{name} must be one number, in the unit of the times, not {value!r:.60}."
            + " For a length that differs from row to row, make a column of ends, and pass end=."
            * (name == "duration")
        )
    if name == "duration" and value == 0:
        raise ValueError("duration must be above 0: nothing happens in a contact of no length.")
    return float(checks.number(name, value, 0, strict=True))


def _require_one_period(
    edges: EdgeData, starts: np.ndarray, ends: np.ndarray, period: float, scale: float
) -> None:
    lasting, longest = (starts <= 0) & (ends == np.inf), period * (1 + 1e-12)
    edges.require(
        lasting | (ends - starts <= longest),
        lambda _: "lasts longer than the period, and so would overlap with its own repetition.",
    )
    timed = starts[edges.kept & ~lasting]
    if timed.size and np.ptp(timed) > longest:
        raise ValueError(
            f"period is {period / scale:g}, but the contacts start over a time of "
            f"{np.ptp(timed) / scale:g}. Keep the rows of one period, or pass a longer one. It is "
            f"in {'days' if scale > 1 else 'the unit of the data'}, whatever unit= is."
        )
