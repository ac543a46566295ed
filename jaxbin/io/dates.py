"""Dates as people write them. pandas parses them, once their order is settled."""

import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxbin.io.columns import Table
from jaxbin.io.rows import bare_name

# (the position of a cell, the end of a sentence about it) ↦ the error to raise
Fault = Callable[[int, str], ValueError]

_YEAR_LAST = r"^(\d{1,2}) ?([./-]) ?(\d{1,2}) ?\2 ?(\d{4}|\d{2})(?![\d./-])\.?,?(.*)"
_YEAR_FIRST = r"^(\d{4})[./-](\d{1,2})(?:[./-](\d{1,2}))?(?![\d./-])(.*)"
_PACKED = r"^((?:19|20)\d\d)(\d\d)(\d\d)()$"
_CLOCK = r"\d+:\d\d(:\d\d(\.\d+)?)?"
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_MONTH_AND_YEAR = r"^([A-Za-z]{3,9})[-' ](\d\d)$"
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?")
_OFFSET = r"(?<=\d\d:\d\d) ?(Z|[-+]\d\d(:?\d\d)?)$"


def as_moments(table: Table, columns: list[int], dayfirst: bool | None) -> pd.Series:
    """Numbers, dates or times of day in one column; or dates in one and times of day in another."""
    column, *more = columns
    cells, fault = table.columns[column], table.fault(column)
    if more:
        return as_dates(with_time_of_day(cells, table.columns[more[0]]), dayfirst, fault)
    if table.is_numeric(column):
        values = table.numbers(column, [column], finite=False)
        is_dated = "date" in bare_name(table.headings[column])
        dates = packed_dates(values, fault) if is_dated else None
        return pd.Series(values, copy=False) if dates is None else dates
    if _TIME_OF_DAY.fullmatch(str(cells.iloc[0])):
        midnight = pd.Series("2000-01-01", cells.index)
        dates = _parsed(with_time_of_day(midnight, cells)).where(cells.str.match(_TIME_OF_DAY))
        for row in np.flatnonzero(dates.isna()).tolist():
            raise fault(row, "which is no time of day like the others")
        return dates - pd.Timestamp("2000-01-01", tz="UTC")
    return as_dates(cells, dayfirst, fault)


def order_shown(columns: Iterable[pd.Series]) -> bool | None:
    """Whether the day comes first, if a day after the 12th in any of these columns shows it."""
    for cells in (c for c in columns if c.dtype == object and len(c)):
        if re.match(_YEAR_LAST, str(cells.iloc[0])):
            parts = cells.drop_duplicates().str.extract(_YEAR_LAST)[[0, 2]].astype(float).max()
            if parts.max() > 12 and not cells.str.match(r"\d\d-\d+-\d\d\b").all():
                return bool(parts[0] > 12)
    return None


def with_time_of_day(dates: pd.Series, times: pd.Series) -> pd.Series:
    """Both in one text. A workbook's dates have a time of their own, which is midnight."""
    return dates.astype(str).str.replace("T00:00:00", "") + " " + times.astype(str)


def packed_dates(values: np.ndarray, fault: Fault, months: bool = False) -> pd.Series | None:
    """The dates, if all the numbers are such as 20210128; or, with `months`, such as 202101."""
    if not values.size or not np.isfinite(values).all() or (values % 1).any():
        return None
    has_months = months and ((values - 1) % 100 < 12).all()
    if has_months and 190_000 < values.min() <= values.max() < 210_000:
        values = 100 * values + 1
    if not 19_000_000 < values.min() <= values.max() < 21_000_000:
        return None
    return as_dates(pd.Series(values.astype(int)), None, fault)


def on_the_wall(cells: pd.Series) -> pd.Series:
    """Dates without their zone, if all are at one time of day. A day then never has 23 hours."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        return cells.dt.tz_localize(None) if cells.dt.time.nunique() == 1 else cells
    if not pd.api.types.is_string_dtype(cells):
        return cells
    local = cells.astype(object).str.replace(_OFFSET, "", regex=True)
    return local if local.str.extract(f"({_CLOCK})")[0].nunique() == 1 else cells


def as_dates(cells: pd.Series, dayfirst: bool | None, fault: Fault) -> pd.Series:
    """The dates in a column of text, or of pandas' or Python's own dates."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(cells):
        return _complete(pd.to_datetime(cells, utc=True), fault)
    if len(cells) and _ISO.match(str(cells.iloc[0])):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if dates.notna().all():
            return dates
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)

    def at_first(place: int, problem: str) -> ValueError:
        return fault(int(np.argmax(codes == place)), problem)

    dates = _from_text(pd.Series(distinct), dayfirst, at_first)
    return dates.iloc[codes].set_axis(cells.index)


def _from_text(cells: pd.Series, dayfirst: bool | None, fault: Fault) -> pd.Series:
    text = cells.map(lambda cell: "" if pd.isna(cell) else str(cell).strip()).astype(object)
    if (months := _as_months(text)) is not None:
        return months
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


def _as_months(text: pd.Series) -> pd.Series | None:
    """Months as spreadsheets show them. Jan-19 could be a day, unless the months run on."""
    parts = text.str.extract(_MONTH_AND_YEAR)
    written = parts[0].astype(str).str[:3] + " " + parts[1].astype(str)
    dates = pd.to_datetime(written, format="%b %y", errors="coerce", utc=True)
    if len(dates) < 3 or dates.isna().any():
        return None
    steps = np.diff(12 * dates.dt.year + dates.dt.month)
    runs_on = ((steps > 0) & (steps < 12)).all() or ((steps < 0) & (steps > -12)).all()
    return dates if runs_on else None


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
