"""Numbered weeks. ISO's start on Monday and the CDC's on Sunday, so their long years differ."""

import re

import numpy as np
import pandas as pd

from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.io.columns import Table

# In both calendars week 1 is the one that holds 4 January. Days count from Monday.
FIRST_DAY = {"iso": 0, "cdc": 6}

_WEEK = r"(?i)^((?:19|20)\d\d)(?:[-_ /]?(?:W|KW|week) ?(\d{1,2})|[-_ /]?(\d\d))$"
_IN_HEADING = {"iso": re.compile(r"(?i)iso"), "cdc": re.compile(r"(?i)cdc|mmwr|epi")}


def years_and_weeks(cells: pd.Series, marked: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The parts of weeks such as 2021-W05, if all cells are so. Unless `marked`, 202105 is."""
    if not re.match(_WEEK, str(cells.iloc[0]).strip()):
        return None
    parts = cells.astype(str).str.strip().str.extract(_WEEK)
    weeks = parts[1] if marked else parts[1].where(parts[1].notna(), parts[2])
    return None if weeks.isna().any() else (parts[0].to_numpy(int), weeks.to_numpy(int))


def weeks_from_first(
    table: Table, column: int, years: np.ndarray, weeks: np.ndarray, calendar: str | None
) -> np.ndarray:
    """A running count, in the `calendar` that is given, or else in that which the table shows."""
    found = {name: _counted(years, weeks, name) for name in ([calendar] if calendar else FIRST_DAY)}
    valid = {name: count for name, count in found.items() if not np.isnan(count).any()}
    if not valid:
        row = int(np.isnan(min(found.values(), key=lambda count: np.isnan(count).sum())).argmax())
        kinds = " and ".join(f"no {name.upper()} week" for name in found)
        raise table.fault(column)(row, f"which is {kinds} of its year: give a date instead")
    heading = table.headings[column]
    counts = {name: count - count.min() for name, count in valid.items()}
    counts = {n: c for n, c in counts.items() if _IN_HEADING[n].search(heading)} or counts
    if len(counts) == 1 or np.array_equal(*counts.values()):
        return next(iter(counts.values()))
    uneven = {name: _uneven_steps(count) for name, count in counts.items()}
    taken, other = sorted(counts, key=uneven.__getitem__)
    if uneven[taken] or not uneven[other]:
        warn(
            f"{table.origin}: {heading!r} was read as {taken.upper()} weeks (weeks={taken!r}), but "
            f"may be {other.upper()} weeks (weeks={other!r}). They differ on which of its years "
            "has a week 53. Pass the option that is right.",
            AmbiguousFileWarning,
        )
    return counts[taken]


def _counted(years: np.ndarray, weeks: np.ndarray, calendar: str) -> np.ndarray:
    """Weeks since about 1970, or NaN where the year has no such week."""

    def first_week(year: np.ndarray) -> np.ndarray:
        new_year = (year.astype(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[D]")
        # 1 January 1970 was a Thursday, three days after a Monday.
        return (new_year.astype(np.int64) + 3 + 3 - FIRST_DAY[calendar]) // 7

    count = first_week(years) + weeks - 1
    exists = (weeks >= 1) & (weeks % 1 == 0) & (count < first_week(years + 1))
    return np.where(exists, count, np.nan)


def _uneven_steps(count: np.ndarray) -> int:
    steps = np.diff(np.unique(count))
    return int((steps != steps.min()).sum())
