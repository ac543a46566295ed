"""Tables of numbers, from a file or a DataFrame."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbin.core.limits import require_memory
from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.io.columns import Table, candidates, is_empty
from jaxbin.io.packing import unpacked
from jaxbin.io.rows import (
    NUMBER,
    SPACES,
    TOTAL,
    Header,
    Row,
    Rows,
    column_name,
    header_at,
    usual_width,
)
from jaxbin.io.text import Text, read_text

Columns = Mapping[str, Sequence[str]]
Rule = tuple[Callable[[np.ndarray], np.ndarray], str]

_BYTES_PER_CELL, _MOST_TITLE_ROWS = 100, 10
_YEAR_OR_DATE = re.compile(r"(19|20)\d\d(-\d\d){0,2}|\d\d?([./])\d\d?\3\d\d(\d\d)?")
_LONE_PERCENT = re.compile(r"(?<=\w) (%$|\(%\))", re.M)


def open_table(
    source: Any, required: Columns, wanted: Columns, unnamed: Sequence[str], sheet: str | None
) -> Table:
    """The cells of a path or a DataFrame. The `wanted` names tell a header from a title."""
    if isinstance(source, pd.DataFrame):
        if sheet is not None:
            raise ValueError("sheet= is for Excel workbooks, and this is a DataFrame.")
        table = _frame_cells(source)
    elif isinstance(source, str | os.PathLike):
        table = _file_cells(read_text(unpacked(source), sheet=sheet), required, wanted, unnamed)
    else:
        raise TypeError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    if not len(table.places):
        _positions(table, required, wanted)
        raise ValueError(f"{table.origin} has no rows of data.")
    return table


def read_table(
    source: Any,
    required: Columns,
    optional: Columns | None = None,
    *,
    unnamed: Sequence[str] = (),
    rules: Mapping[str, Rule] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A table from a path, a DataFrame or a `Table`, whose wanted columns hold finite floats.

    `required` and `optional` map the name that a column gets to its other spellings, best first.
    Case, spaces, punctuation and a unit in brackets do not matter. An optional column that is
    absent or wholly empty is left out. Other columns stay as they are, under names that are trimmed
    and case-folded, with underscores for spaces. `unnamed` is the order of the columns in a file
    without a header; by default such a file is refused. `rules` gives a column a test for its
    values, and the words that follow "must be". Percentages and the like become shares, and
    `attrs["divided"]` says by what each such column was divided. `attrs["headings"]` has what the
    user calls each wanted column.
    """
    wanted = {**required, **{k: v for k, v in (optional or {}).items() if k not in required}}
    table = (
        source
        if isinstance(source, Table)
        else open_table(source, required, wanted, unnamed, sheet)
    )
    positions, columns, divided = _positions(table, required, wanted), dict[str, Any](), {}
    for name, i in positions.items():
        if name not in required and all(map(is_empty, table.columns[i])):
            continue
        columns[name] = values = table.numbers(i, positions.values())
        holds, words = (rules or {}).get(name, (np.isfinite, "finite"))
        for row in np.flatnonzero(~holds(values)).tolist():
            raise table.fault(i)(row, f"but must be {words}")
        if divisor := table.divisor(i, values):
            columns[name], divided[name] = values / divisor, divisor
    for i, name in enumerate(map(column_name, table.names)):
        if name and name not in wanted and i not in positions.values():
            columns[name] = table.columns[i]
    found = pd.DataFrame(columns)
    found.attrs["divided"] = divided
    found.attrs["headings"] = {name: table.headings[i] for name, i in positions.items()}
    return found


def _frame_cells(frame: pd.DataFrame) -> Table:
    places = frame.index
    if isinstance(places, pd.DatetimeIndex | pd.PeriodIndex) and places.name is None:
        frame = frame.rename_axis("date")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    names, columns = list(map(str, frame.columns)), [column for _, column in frame.items()]
    return Table("The table", names, names, columns, "row", places)


def _file_cells(text: Text, required: Columns, wanted: Columns, unnamed: Sequence[str]) -> Table:
    # Between spaces, a sign that stands apart would be a cell of its own or begin a comment.
    text.content = _LONE_PERCENT.sub(r"\1", text.content)
    rows = Rows(text)
    _refuse_times_across(rows)
    names, start, units = _header(rows, required, wanted, unnamed)
    size = _BYTES_PER_CELL * len(names) * rows.text.line_at(len(rows.text.content))
    require_memory(size, f"The table in {rows.text.path}", "Keep only the columns that are used.")
    places, body = [], []
    for line, cells in rows:
        if line < start or cells == names:
            continue
        # Between spaces an empty cell leaves no trace, and would shift the cells after it.
        if len(cells) > len(names) or (rows.delimiter == SPACES and len(cells) < len(names)):
            raise rows.text.error(
                line,
                f"has {len(cells)} cells for the {len(names)} columns {names!r:.200}. If commas "
                "are decimal marks, separate the cells by semicolons or tabs.",
            )
        places.append(line)
        body.append(cells + [""] * (len(names) - len(cells)))
    if body and TOTAL.fullmatch(body[-1][0]):
        del body[-1], places[-1]
    headings = [" ".join([name, *units[i : i + 1]]).rstrip(" -") for i, name in enumerate(names)]
    columns = [pd.Series(cells, dtype=object) for cells in zip(*body, strict=True)]
    for ambiguity in text.ambiguities:
        warn(ambiguity, AmbiguousFileWarning)
    return Table(str(text.path), names, headings, columns, "line", np.array(places), rows.delimiter)


def _refuse_times_across(rows: Rows) -> None:
    """Statistical offices give a row to each place, and a column to each year or day."""
    for line, (first, *cells) in rows.sample()[:_MOST_TITLE_ROWS]:
        times = [cell for cell in cells if _YEAR_OR_DATE.fullmatch(cell)]
        is_run = len(set(times)) == len(times) > max(3, len(cells) / 2)
        if (
            is_run
            and not NUMBER.fullmatch(first)
            and not _YEAR_OR_DATE.fullmatch(first)
            and _runs_on(times)
        ):
            raise rows.text.error(
                line,
                f"has a column for each time, from {times[0]!r} to {times[-1]!r}, and needs a row "
                "for each. Transpose it, as with pandas.read_csv(path, index_col=0).T.",
            )


def _runs_on(times: list[str]) -> bool:
    """Whether they are dates, or years at even steps. Other numbers may be data."""
    return not all(map(str.isdigit, times)) or len(set(np.diff(list(map(int, times))))) == 1


def _header(rows: Rows, required: Columns, wanted: Columns, unnamed: Sequence[str]) -> Header:
    sample = rows.sample()
    if not sample:
        raise rows.text.error(None, "holds only comments.")
    width = usual_width(sample)
    first = next((i for i, row in enumerate(sample) if _is_data(row, width)), len(sample))

    def matches(cells: list[str]) -> int:
        return sum(bool(candidates(cells, name, wanted[name])) for name in wanted)

    best = max(reversed(range(first)), key=lambda i: matches(sample[i][1]), default=None)
    if best is not None and matches(sample[best][1]) >= min(len(required), 2):
        return header_at(sample, best)
    # With no header above them, rows that hold a number are damaged data rather than a title.
    while first and _may_be_data(sample[first - 1][1], width):
        first -= 1
    if first < len(sample):
        for names in rows.commented_headers(sample[first][0], width, keep_units=True):
            if matches(names) >= len(required):
                return Header(names, sample[first][0])
    if first and (first == len(sample) or len(sample[first - 1][1]) == width):
        return header_at(sample, first - 1)
    if not len(required) <= width <= len(unnamed):
        raise rows.text.error(
            sample[first][0], f"needs a header above it that names the columns {list(required)}."
        )
    return Header(list(unnamed[:width]), sample[first][0])


def _is_data(row: Row, width: int) -> bool:
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row[1])
    return numbers == len(row[1]) > 1 or (len(row[1]) == width and numbers >= min(2, width))


def _may_be_data(cells: list[str], width: int) -> bool:
    return len(cells) <= width and any(map(NUMBER.fullmatch, cells))


def _positions(table: Table, required: Columns, wanted: Columns) -> dict[str, int]:
    positions: dict[str, int] = {}
    free = list(table.names)
    # A column that bears one wanted name is not up for another's alias.
    for name in sorted(wanted, key=lambda name: not candidates(table.names, name, ())):
        if (found := table._replace(names=free).find(name, wanted[name])) is not None:
            positions[name], free[found] = found, ""
    for name in sorted(wanted.keys() - positions, key=list(wanted).index):
        near = difflib.get_close_matches(column_name(name), map(column_name, free), 1, 0.85)
        hint = f" Is {near[0]!r} meant to be it?" if near else ""
        if name in required:
            others = f" (or {', '.join(wanted[name])})" if wanted[name] else ""
            raise ValueError(
                f"{table.origin} has no column {name!r}{others}.{hint} "
                f"Its columns are {table.headings!r:.300}.{table.advice}"
            )
        if near:
            warn(f"{table.origin} has no column {name!r}.{hint} If so, rename it.")
    return {name: positions[name] for name in wanted if name in positions}
