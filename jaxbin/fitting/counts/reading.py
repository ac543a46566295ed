"""Counts from a table."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxbin.core import checks
from jaxbin.core.flows import NamedMove, State
from jaxbin.core.types import FilePath
from jaxbin.fitting.counts.clock import Clock, Times, usual_interval, warn_of_gaps
from jaxbin.fitting.counts.counts import Counts
from jaxbin.fitting.counts.headings import CASES, NEW, TOTALS, says_cumulative
from jaxbin.fitting.times import CALENDAR, TIME, times_of
from jaxbin.io.columns import Table, is_empty
from jaxbin.io.dates import as_dates
from jaxbin.io.selection import rows_where
from jaxbin.io.table import open_table
from jaxbin.io.weeks import FIRST_DAY
from jaxbin.models._duration import Duration
from jaxbin.models._per_group import PerGroup

_OUR_NAMES = {"time": "ts", "value": "value", "group": "group"}
_OF_MOVES, _OF_STATES = (*NEW, *CASES, *TOTALS), ("prevalence", "infected", *CASES)
_MISSING = ("na", "n/a", "nan", "null")


@checks.check_keywords
def read_counts(
    path: FilePath | pd.DataFrame,
    *,
    of: NamedMove | State,
    population: ArrayLike | PerGroup,
    reported: ArrayLike | PerGroup = 1.0,
    dispersion: ArrayLike | PerGroup | None = None,
    delay: Duration | None = None,
    cumulative: bool | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    where: Mapping[str, object] | None = None,
    weeks: str | None = None,
) -> Counts:
    r"""Read `Counts` from a table with a row for each time, or for each time and group.

    Args:
        path: A text file, an Excel workbook or a DataFrame. Its times are read as `fit` reads them.
            Its counts are under a heading such as `cases`, `new_cases` or `count`, and a cell that
            is empty or NA is missing. A column `group` gives a series for each group.
        of: A move, for new cases, or a state, as in `Counts`.
        population: As in `Counts`.
        reported: As in `Counts`.
        dispersion: As in `Counts`.
        delay: As in `Counts`.
        cumulative: Whether the counts are running totals. By default they are if the heading says
            "cumulative".
        columns: The table's own headings for (time, value) or (time, value, group), or a dict with
            those keys.
        dayfirst: Whether 02/03/2021 is in March, if no other date in the table shows it.
        sheet: The name of the sheet, in a workbook that has several.
        where: Which rows to use, such as {"region": "north"}.
        weeks: "iso" or "cdc", if numbered weeks do not show which they are.

    Returns:
        The `Counts`. If moves are counted from a time 0 on, each time is the start of its interval.

    Example:
        >>> import jaxbin as jb
        >>> with open("cases.csv", "w") as file:
        ...     file.writelines(["date,cases\n", "30.1.2021,4\n", "31.1.2021,\n", "1.2.2021,7\n"])
        >>> cases = jb.read_counts("cases.csv", of=("S", "I"), population=5000)
        >>> print(cases.ts, cases.counts)
        [1. 2. 3.] [ 4. nan  7.]
    """
    of_moves, chosen = isinstance(of, tuple | list), _chosen(columns)
    dayfirst = None if dayfirst is None else checks.flag("dayfirst", dayfirst)
    spellings = _OF_MOVES if of_moves else _OF_STATES
    sought = {"value": spellings, "ts": (*TIME, *CALENDAR)} | {k: (v,) for k, v in chosen.items()}
    table = open_table(path, {"value": spellings}, sought, ["ts", "value"], sheet)
    table = rows_where(table, where).renamed(chosen)
    weeks = weeks and checks.choice("weeks", weeks, FIRST_DAY)
    value, found = table.find("value", spellings), times_of(table, "ts" in chosen, dayfirst, weeks)
    if value is None or found is None:
        wanted = f"counts ({', '.join(spellings[:2])}, cases, count)" if found else "times or dates"
        raise ValueError(
            f"{table.origin} has no column of {wanted}. Its columns are {table.headings!r:.300}. "
            f"To name yours, pass columns={{{'value' if found else 'time'!r}: ...}}."
        )
    if cumulative is None and says_cumulative(table.headings[value]):
        cumulative = True
    rows, series = _series(table, _counts(table, value), *found)
    data = Counts(
        _times(table, *found, dayfirst, of_moves)[rows],
        series,
        of=of,
        population=population,
        reported=reported,
        dispersion=dispersion,
        delay=delay,
        cumulative=cumulative,
    )
    if of_moves and data.dates is None:
        warn_of_gaps(data.ts, Clock())
    return data


def _chosen(columns: object) -> dict[str, str]:
    if isinstance(columns, tuple | list) and len(columns) in (2, 3):
        columns = dict(zip(_OUR_NAMES, columns, strict=False))
    if not isinstance(columns, Mapping | None):
        raise TypeError(
            "columns must name the table's columns for (time, value) or (time, value, group), or "
            f"be a dict with those keys, not {columns!r:.80}."
        )
    given = (columns or {}).items()
    return {_OUR_NAMES[checks.choice("key of columns", k, _OUR_NAMES)]: str(v) for k, v in given}


def _counts(table: Table, column: int) -> np.ndarray:
    cells = table.columns[column]
    missing = np.array([is_empty(cell) or str(cell).strip().lower() in _MISSING for cell in cells])
    columns = list(table.columns)
    columns[column] = cells.astype(object).mask(missing, "0") if missing.any() else cells
    filled = table._replace(columns=columns)
    values = filled.numbers(column, [column])
    if divisor := filled.divisor(column, values):
        raise ValueError(
            f"{table.origin}: column {table.headings[column]!r} holds parts of {divisor:,.0f}, but "
            "a likelihood needs the counts themselves."
        )
    for row in np.flatnonzero((values < 0) | (values % 1 != 0)).tolist():
        raise table.fault(column)(row, "but a count is a whole number, and not negative")
    return np.where(missing, np.nan, values)


def _series(
    table: Table, counts: np.ndarray, column: int, times: Times
) -> tuple[np.ndarray, np.ndarray | pd.DataFrame]:
    """A row for each distinct time, and the counts at those. A group without a row has NaN."""
    group = table.find("group", ())
    frame = pd.DataFrame({"time": times, "group": 0 if group is None else table.columns[group]})
    if group is not None:
        for row in np.flatnonzero(frame["group"].map(is_empty)).tolist():
            raise table.fault(group)(row, "")
    for row in np.flatnonzero(frame.duplicated()).tolist():
        advice = (
            "Add up their counts, pick one series with where=, or name a column of groups with "
            "columns={'group': ...}"
        )
        raise table.fault(column)(row, f"as an earlier row does. {advice}")
    rows = np.flatnonzero(~frame["time"].duplicated())
    if group is None:
        return rows, counts
    wide = frame.assign(count=counts).pivot(index="time", columns="group", values="count")
    return rows, wide.loc[times[rows]]


def _times(
    table: Table, column: int, times: Times, dayfirst: bool | None, of_moves: bool
) -> Times | pd.DatetimeIndex:
    """The dates, if the column has them all. Other calendars count from 0, and are moved on."""
    if table.is_numeric(column):
        if np.array_equal(table.numbers(column), times) and (times.min() != 0 or not of_moves):
            return times
    else:
        with contextlib.suppress(ValueError):  # weeks, say, or dates in several columns
            dates = pd.DatetimeIndex(as_dates(table.columns[column], dayfirst, table.fault(column)))
            if np.array_equal((dates - dates.min()) / pd.Timedelta(days=1), times):
                return dates
    return times + usual_interval(times) * (times.min() == 0)
