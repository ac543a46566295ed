"""The times of a table: numbers in the table's own unit, or dates as days from the first."""

import calendar
from typing import Any

import numpy as np
import pandas as pd

from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.io.columns import Table
from jaxbin.io.dates import as_dates, on_the_wall, packed_dates, with_time_of_day
from jaxbin.io.rows import bare_name
from jaxbin.io.weeks import weeks_from_first, years_and_weeks

TIME = ("t", "time", "times", "day", "days")
DATE = ("date", "dates", "datetime", "timestamp", "datum")
WEEK = ("week", "weeks", "epiweek", "yearweek", "week_number", "mmwr_week", "iso_week")
YEAR = ("year", "epiyear", "mmwr_year", "iso_year")
# Beside the column of a parameter, these only say when it was measured.
CALENDAR = (*DATE, *WEEK, "hour", "hours", "step", "month", "months", "year", "years")

_MONTHS = {name[:3].lower(): number for number, name in enumerate(calendar.month_name) if name}
_LAST = {"day": (28, 31), "week": (52, 53), "month": (12, 12)}  # where a calendar starts again
_DAY = pd.Timedelta(days=1)
_TICKS_PER_DAY = {1e17: 86_400e9, 1e14: 86_400e6, 1e11: 86_400e3, 1e8: 86_400}  # by their size


def times_of(
    table: Table, chosen: bool, dayfirst: bool | None, weeks: str | None = None
) -> tuple[int, np.ndarray] | None:
    """The column that holds the times, and those. `weeks` is the calendar of numbered weeks.

    A column that was `chosen` stands by itself, unless it counts the weeks or months of years.
    """
    plain = table.find("ts", () if chosen else TIME)
    if chosen and plain is not None and (part := _part_of_year(table, plain)):
        year = table.find(YEAR[0], YEAR)
        names = [part if i == plain else "year" * (i == year) for i in range(len(table.names))]
        table, plain, chosen = table._replace(names=names), None, False
    if not chosen and (found := _from_calendar(table, plain, dayfirst, weeks)):
        return found
    column = plain if plain is not None else table.find(CALENDAR[0], CALENDAR)
    return None if column is None else (column, _of_column(table, column, dayfirst, weeks))


def _part_of_year(table: Table, column: int) -> str | None:
    """Whether a column is of weeks or of months that start again with each of several years."""
    year, name = table.find(YEAR[0], YEAR), bare_name(table.headings[column])
    part = next((part for part in ("week", "month") if part in name), None)
    if part is None or year is None or not (table.is_numeric(year) and table.is_numeric(column)):
        return None
    by_year = pd.Series(table.numbers(column)).groupby(table.numbers(year))
    return part if (by_year.min().iloc[1:].values <= by_year.max().iloc[:-1].values).any() else None


def _from_calendar(
    table: Table, plain: int | None, dayfirst: bool | None, weeks: str | None
) -> tuple[int, np.ndarray] | None:
    """Times that take more than one column, or that a `plain` one only seems to hold."""
    year, month, week, date = (table.find(n[0], n) for n in (YEAR, ["month"], WEEK, DATE))
    is_day = plain is not None and bare_name(table.names[plain]) == "day"
    if date is not None and plain is not None:
        cells = table.columns[plain]
        if cells.astype(str).str.fullmatch(r"\d+:\d\d.*").all():  # the time of day
            joined = with_time_of_day(table.columns[date], cells)
            return plain, _days(as_dates(joined, dayfirst, table.fault(date)))
        if not table.is_numeric(plain) or (is_day and _is_day_of(table, plain, date, dayfirst)):
            return plain, _of_column(table, date, dayfirst, weeks)
    elif plain is not None and is_day and month is not None and table.is_numeric(plain):
        days = table.numbers(plain)
        turns_over = ((days[:-1] >= 28) & (days[:-1] <= 31) & (days[1:] == 1)).any()
        if turns_over or ((days >= 1) & (days <= 31) & (days % 1 == 0)).all():
            return plain, _days(_assembled(table, year, month, days))
    elif plain is None and date is None and year is not None and table.is_numeric(year):
        if week is not None and table.is_numeric(week) and table.numbers(week).max() <= 53:
            parts = table.numbers(year), table.numbers(week)
            return week, weeks_from_first(table, week, *parts, weeks)
        if month is not None:
            return month, _days(_assembled(table, year, month, 1))
    return None


def _is_day_of(table: Table, day: int, date: int, dayfirst: bool | None) -> bool:
    """Whether a column of numbers is the day of the month of the dates beside it."""
    for order in [True, False] if dayfirst is None else [dayfirst]:
        try:
            dates = as_dates(table.columns[date], order, table.fault(date))
        except ValueError:
            continue
        if (dates.dt.day == table.numbers(day)).all():
            return True
    return False


def _assembled(table: Table, year: int | None, month: int, days: Any) -> pd.Series:
    if table.is_numeric(month):
        months: Any = table.numbers(month)
    else:
        months = table.columns[month].astype(str).str[:3].str.lower().map(_MONTHS).to_numpy(float)
    if year is None and len(np.unique(months)) > 1:
        raise ValueError(
            f"{table.origin} has months and days, but no year to tell their order and the length "
            "of February. Add a column year; or, if day is a running count, pass "
            "columns={'time': 'day'}."
        )
    years = np.full(len(months), 2000.0) if year is None else table.numbers(year)
    parts = pd.DataFrame({"year": years + 2000 * (years < 100), "month": months, "day": days})
    dates = pd.to_datetime(parts, errors="coerce")
    for place in np.flatnonzero(dates.isna()).tolist():
        raise table.fault(month)(place, "which makes no date with the year and day beside it")
    return dates


def _of_column(table: Table, column: int, dayfirst: bool | None, weeks: str | None) -> np.ndarray:
    cells, name = table.columns[column], bare_name(table.headings[column])
    is_week, is_numeric = "week" in name, table.is_numeric(column)
    if pd.api.types.is_timedelta64_dtype(cells):
        return (cells / _DAY).to_numpy(float)
    if (parts := years_and_weeks(cells, marked=not is_week)) is not None:
        return weeks_from_first(table, column, *parts, weeks)
    if not is_numeric:
        return _days(as_dates(on_the_wall(cells), dayfirst, table.fault(column)))
    values = table.numbers(column)
    is_dated = any(word in name for word in DATE) or name.startswith("year")
    months = is_dated or "month" in name
    if (dates := packed_dates(values, table.fault(column), months)) is not None:
        return _days(dates)
    if is_dated:
        # Years, and a spreadsheet's days, count from far back. Unix time is in seconds or less.
        per_day = next((n for least, n in _TICKS_PER_DAY.items() if values.min() > least), 1)
        return (values - values.min()) / per_day if values.min() > 1000 else values
    _warn_of_restart(table, column, values, *_LAST.get(name.removesuffix("s"), (np.inf, 0)))
    return values


def _warn_of_restart(
    table: Table, column: int, values: np.ndarray, late: float, last: float
) -> None:
    """Rows may come in any order, but 30, 31, 1, 2 is more likely a calendar."""
    drops = np.flatnonzero(np.diff(values) < 0)
    restarts = len(drops) and ((values[drops] >= late) & (values[drops + 1] <= 7)).all()
    if restarts and values.min() >= 1 and values.max() <= last and values[0] > values[drops[0] + 1]:
        warn(
            f"{table.origin}: {table.headings[column]!r} was read as a running count, in rows that "
            f"are out of order, but it may be a calendar that starts again after "
            f"{values[drops[0]]:g}. If so, add the year or the date. If not, sort the rows.",
            AmbiguousFileWarning,
        )


def _days(dates: pd.Series) -> np.ndarray:
    return ((dates - dates.min()) / _DAY).to_numpy(float)
