"""Dates and weeks as people write them. pandas parses them, once their order is settled."""

import re
import warnings
from collections.abc import Callable

import pandas as pd

# (the position of a cell, the end of a sentence about it) ↦ the error to raise
Fault = Callable[[int, str], ValueError]

_YEAR_LAST = r"^(\d{1,2}) ?([./-]) ?(\d{1,2}) ?\2 ?(\d{4}|\d{2})(?![\d./-])\.?,?(.*)"
_YEAR_FIRST = r"^(\d{4})[./-](\d{1,2})(?:[./-](\d{1,2}))?(?![\d./-])(.*)"
_PACKED = r"^((?:19|20)\d\d)(\d\d)(\d\d)()$"
_WEEK = r"(?i)^((?:19|20)\d\d)(?:[-_ /]?(?:W|KW|week) ?(\d{1,2})|[-_ /]?(\d\d))$"
_CLOCK = r"\d+:\d\d(:\d\d(\.\d+)?)?"


def as_dates(cells: pd.Series, dayfirst: bool | None, fault: Fault) -> pd.Series:
    """The dates in a column of text, or of pandas' or Python's own dates."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(cells):
        return _complete(pd.to_datetime(cells, utc=True), fault)
    text = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip()).astype(object)
    last = text.str.extract(_YEAR_LAST).dropna()
    first = text.str.extract(_YEAR_FIRST).combine_first(text.str.extract(_PACKED)).dropna(how="all")
    words = text.drop([*last.index, *first.index])
    found = [_from_parts(first[0], first[1], first[2].fillna("1"), first[3]), _from_words(words)]
    if len(last):
        # A spreadsheet that expects the other order converts just the days up to the 12th.
        if len(first) and (first[2].fillna("1").astype(int) <= 12).all():
            raise fault(
                first.index[0],
                "which is written unlike the other dates. A spreadsheet may have exchanged its "
                "day and month: check it, and write all dates alike",
            )
        found.append(_in_order(last, dayfirst, fault))
    return _complete(pd.concat([part for part in found if len(part)]).sort_index(), fault)


def as_weeks(cells: pd.Series, marked: bool) -> pd.Series | None:
    """The Monday of each week such as 2021-W05, if all cells are so. Unless `marked`, 202105 is."""
    if not re.match(_WEEK, str(cells.iloc[0]).strip()):
        return None
    parts = cells.astype(str).str.strip().str.extract(_WEEK)
    weeks = parts[1] if marked else parts[1].where(parts[1].notna(), parts[2])
    return None if weeks.isna().any() else mondays(parts[0], weeks)


def mondays(years: pd.Series, weeks: pd.Series) -> pd.Series:
    """The first day of each ISO week, or NaT if the year has no such week."""
    text = years.astype(int).astype(str) + " " + weeks.astype(int).astype(str) + " 1"
    dates = pd.to_datetime(text, format="%G %V %u", errors="coerce", utc=True)
    return dates.where(dates.dt.isocalendar().week.fillna(0) == weeks.astype(int))


def _in_order(parts: pd.DataFrame, dayfirst: bool | None, fault: Fault) -> pd.Series:
    """Dates that end in the year. All have one order, which any day after the 12th shows."""
    one, other, short = parts[0], parts[2], parts[3].str.len() == 2
    years = parts[3].where(~short, parts[3].map(lambda y: ("20" if y < "69" else "19") + y))
    readings = [
        _from_parts(years, *((other, one) if first else (one, other)), parts[4])
        for first in ([True, False] if dayfirst is None else [dayfirst])
    ]
    dashed = (short & (parts[1] == "-") & (one.str.len() == 2)).all() and dayfirst is None
    if dashed and _from_parts("20" + one, other, parts[3], parts[4]).notna().all():
        raise fault(
            parts.index[0],
            "in which the year may be first or last. Write it in four digits; or, if it is last, "
            "pass dayfirst=True or dayfirst=False",
        )
    valid = [dates for dates in readings if dates.notna().all()]
    if len(valid) == 2 and (differ := valid[0] != valid[1]).any():
        place = differ.idxmax()
        as_read = " or ".join(f"{dates[place].day} {dates[place].month_name()}" for dates in valid)
        raise fault(
            place,
            f"which may be {as_read}: its day and month could be either way round. Pass "
            "dayfirst=True or dayfirst=False",
        )
    return max(readings, key=lambda dates: dates.notna().sum())


def _from_parts(years: pd.Series, months: pd.Series, days: pd.Series, rest: pd.Series) -> pd.Series:
    if years.empty:
        return years
    day = years + "-" + months.str.zfill(2) + "-" + days.str.zfill(2)
    # On its own the lenient parser would take a month 13 for a day.
    exists = pd.to_datetime(day, format="%Y-%m-%d", errors="coerce").notna()
    return _parsed(day + rest).where(exists)


def _from_words(cells: pd.Series) -> pd.Series:
    """Dates with the name of a month. They must have a year, or a new year would be missed."""

    def has_year(cell: str) -> bool:
        numbers = re.findall(r"\d+", re.sub(_CLOCK, "", cell))
        return bool(re.search("[A-Za-z]{3}", cell)) and (len(numbers) > 1 or 4 in map(len, numbers))

    return _parsed(cells).where(cells.map(has_year).astype(bool))


def _parsed(cells: pd.Series) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(cells, format="mixed", errors="coerce", utc=True)


def _complete(dates: pd.Series, fault: Fault) -> pd.Series:
    for place in dates.index[dates.isna()]:
        raise fault(
            place,
            "which is neither a number nor a date like the others. A date needs its year, as in "
            "2021-01-28, 28.1.2021 or 28 Jan 2021",
        )
    return dates
