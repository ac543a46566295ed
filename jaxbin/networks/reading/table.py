"""Tables of numbers, from a file or a DataFrame."""

import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbin.core.limits import MAX_DEGREE, require_memory
from jaxbin.core.notices import warn
from jaxbin.networks.degrees import Degrees
from jaxbin.networks.reading.numerals import decimal_mark, to_number
from jaxbin.networks.reading.rows import (
    NUMBER,
    SPACES,
    Header,
    Row,
    Rows,
    bare_name,
    column_name,
    header_at,
    usual_width,
)
from jaxbin.networks.reading.text import read_text

Columns = Mapping[str, Sequence[str]]
Rule = tuple[Callable[[float], bool], str]

_BYTES_PER_CELL = 100
_DEGREE_COLUMNS = {
    "degree": ("k", "degrees", "deg"),
    "count": (
        *("counts", "n", "n_k", "nodes", "number", "number_of_nodes", "frequency", "freq"),
        *("probability", "probabilities", "prob", "p", "p_k", "fraction", "share", "weight"),
    ),
}
_DEGREE_RULES: dict[str, Rule] = {
    "degree": (
        lambda k: k.is_integer() and 0 <= k <= MAX_DEGREE,
        f"a whole number from 0 to {MAX_DEGREE:,}",
    ),
    "count": (lambda count: count >= 0, "at least 0"),
}


class _Cells(NamedTuple):
    """A table as text, with the words that tell a user where each row is."""

    origin: str
    names: list[str]
    places: list[str]
    rows: list[list[str]]
    delimiter: str = ","


def read_table(
    source: Any,
    required: Columns,
    optional: Columns | None = None,
    *,
    unnamed: Sequence[str] = (),
    rules: Mapping[str, Rule] | None = None,
) -> pd.DataFrame:
    """A table from a path or a DataFrame, whose wanted columns hold finite floats.

    `required` and `optional` map the name that a column gets to its other spellings, best first.
    Case, spaces, punctuation and a unit in brackets do not matter. An optional column that is
    absent or wholly empty is left out. Other columns stay as text, under names that are trimmed
    and case-folded, with underscores for spaces. `unnamed` is the order of the columns in a file
    without a header; by default such a file is refused. `rules` gives a column a test for each
    value, and the words that follow "must be".
    """
    wanted = {**required, **{k: v for k, v in (optional or {}).items() if k not in required}}
    if isinstance(source, pd.DataFrame):
        table = _frame_cells(source)
    elif isinstance(source, str | os.PathLike):
        table = _file_cells(Rows(read_text(source)), required, wanted, unnamed)
    else:
        raise TypeError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    positions = _positions(table, required, wanted)
    if not table.rows:
        raise ValueError(f"{table.origin} has no rows of data.")
    mark = decimal_mark((row[i] for row in table.rows for i in positions.values()), table.delimiter)
    columns: dict[str, Any] = {
        name: _numbers(table, i, mark, (rules or {}).get(name))
        for name, i in positions.items()
        if name in required or any(row[i] for row in table.rows)
    }
    for i, name in enumerate(map(column_name, table.names)):
        if name and name not in wanted and i not in positions.values():
            columns[name] = [row[i] for row in table.rows]
    return pd.DataFrame(columns)


def read_degrees(path: Any) -> Degrees:
    """The degree distribution in a table with a row for each degree.

    The columns are `degree` (or `k`) and `count` (or `probability`, `frequency`, `p_k`), in that
    order if there is no header. `path` may also be a pandas DataFrame.
    """
    table = read_table(path, _DEGREE_COLUMNS, unnamed=list(_DEGREE_COLUMNS), rules=_DEGREE_RULES)
    try:
        return Degrees(table["degree"].to_numpy(), table["count"].to_numpy())
    except ValueError as error:
        origin = "The table" if isinstance(path, pd.DataFrame) else path
        raise ValueError(f"{origin}: {error}") from None


def _frame_cells(frame: pd.DataFrame) -> _Cells:
    places = [f"row {label!r}" for label in frame.index]
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    rows = [[_as_text(value) for value in row] for row in frame.itertuples(index=False, name=None)]
    return _Cells("The table", [str(name) for name in frame.columns], places, rows)


def _as_text(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    # Seventeen digits are exact, and cannot be taken for a number with a mark between thousands.
    return f"{value:.16e}" if isinstance(value, float | np.floating) else str(value).strip()


def _file_cells(rows: Rows, required: Columns, wanted: Columns, unnamed: Sequence[str]) -> _Cells:
    names, start = _header(rows, required, wanted, unnamed)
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
        places.append(f"line {line}")
        body.append(cells + [""] * (len(names) - len(cells)))
    return _Cells(str(rows.text.path), names, places, body, rows.delimiter)


def _header(rows: Rows, required: Columns, wanted: Columns, unnamed: Sequence[str]) -> Header:
    sample = rows.sample()
    if not sample:
        raise rows.text.error(None, "holds only comments.")
    width = usual_width(sample)
    first = next((i for i, row in enumerate(sample) if _is_data(row, width)), len(sample))

    def matches(cells: list[str]) -> int:
        return sum(bool(_candidates(cells, name, wanted[name])) for name in wanted)

    best = max(reversed(range(first)), key=lambda i: matches(sample[i][1]), default=None)
    if best is not None and matches(sample[best][1]) >= min(len(required), 2):
        return header_at(sample, best)
    # With no header above them, rows that hold a number are damaged data rather than a title.
    while first and _may_be_data(sample[first - 1][1], width):
        first -= 1
    if first < len(sample):
        for names in rows.commented_headers(sample[first][0], width):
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


def _candidates(names: list[str], name: str, aliases: Iterable[str]) -> list[int]:
    """The columns that bear the best spelling that any column bears."""
    for spelling in (name, *aliases):
        for form in (str, column_name, bare_name, _letters):
            if found := [i for i, other in enumerate(names) if form(other) == form(spelling) != ""]:
                return found
    return []


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, column_name(name)))


def _positions(table: _Cells, required: Columns, wanted: Columns) -> dict[str, int]:
    positions: dict[str, int] = {}
    free = list(table.names)
    # A column that bears one wanted name is not up for another's alias.
    for name in sorted(wanted, key=lambda name: not _candidates(table.names, name, ())):
        found = _candidates(free, name, wanted[name])
        if len(found) > 1:
            raise ValueError(f"{table.origin} has {len(found)} columns for {name!r}. Keep one.")
        if found:
            positions[name], free[found[0]] = found[0], ""
    for name in sorted(wanted.keys() - positions, key=list(wanted).index):
        near = difflib.get_close_matches(column_name(name), map(column_name, free), 1, 0.85)
        hint = f" Is {near[0]!r} meant to be it?" if near else ""
        if name in required:
            others = f" (or {', '.join(wanted[name])})" if wanted[name] else ""
            raise ValueError(
                f"{table.origin} has no column {name!r}{others}.{hint} "
                f"Its columns are {table.names!r:.300}."
            )
        if near:
            warn(f"{table.origin} has no column {name!r}.{hint} If so, rename it.")
    return {name: positions[name] for name in wanted if name in positions}


def _numbers(table: _Cells, column: int, mark: str | None, rule: Rule | None) -> np.ndarray:
    values = np.empty(len(table.rows))
    for i, row in enumerate(table.rows):
        try:
            values[i] = value = to_number(row[column], mark)
            if rule and not rule[0](value):
                raise ValueError(f"but must be {rule[1]}")
        except ValueError as error:
            found = f"holds {row[column]!r:.60}, {error}" if row[column] else "is empty or NaN"
            raise ValueError(
                f"{table.origin}, {table.places[i]}: column {table.names[column]!r} {found}."
            ) from None
    return values
