"""The columns of a table: found by a name however it is spelt, and read as numbers."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbin.core import checks
from jaxbin.io.numerals import decimal_mark, is_number, to_number
from jaxbin.io.rows import bare_name, column_name
from jaxbin.io.scales import divisor_in, without_scale

_PLAIN = {mark: re.compile(rf"[-+{mark}0-9eE]*") for mark in ".,"}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.I)
# What R, pandas, databases and spreadsheets write where there is no value.
MISSING = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL", "null", "None"])
SKIP_ADVICE = " To leave out such rows, pass skip_missing=True."


class Table(NamedTuple):
    """The `columns` of a file as text, or those of a DataFrame as they are.

    Columns are found by their `names`, which are the `headings` unless a user chose others. Row i
    is known to the user as `noun` `places[i]`. `advice` ends the error for a missing column,
    and `if_missing` that for a missing value. The heading of a column that was `converted` no
    longer gives its unit.
    """

    origin: str
    names: list[str]
    headings: list[str]
    columns: list[pd.Series]
    noun: str
    places: Any
    delimiter: str = ","
    advice: str = ""
    if_missing: str = ""
    converted: frozenset[int] = frozenset()

    def find(self, name: str, aliases: Iterable[str]) -> int | None:
        """The column that bears this name, or else the best of its `aliases`."""
        found = candidates(self.names, name, aliases)
        if len(found) > 1:
            raise ValueError(f"{self.origin} has {len(found)} columns for {name!r}. Keep one.")
        return found[0] if found else None

    def renamed(self, chosen: Mapping[str, str | int]) -> "Table":
        """The table in which each name is borne by the `chosen` column, and by no other."""
        places = {}
        for name, heading in chosen.items():
            places[name] = heading if isinstance(heading, int) else self.find(heading, ())
            if places[name] is None:
                checks.choice(f"column of {self.origin}:", heading, self.names)
        if len(set(places.values())) < len(places):
            raise ValueError(f"columns must name a different column for each of {list(chosen)}.")
        new = {place: name for name, place in places.items()}
        names = [new.get(i, "" if old in chosen else old) for i, old in enumerate(self.names)]
        return self._replace(names=names)

    def with_column(self, column: int, values: np.ndarray) -> "Table":
        """The table with numbers in place of a column."""
        columns = list(self.columns)
        columns[column] = pd.Series(values)
        return self._replace(columns=columns, converted=self.converted | {column})

    def rows(self, kept: np.ndarray) -> "Table":
        """The table with only these rows."""
        columns = [column[kept].reset_index(drop=True) for column in self.columns]
        return self._replace(columns=columns, places=self.places[kept])

    def is_missing(self, column: int) -> np.ndarray:
        """Which cells of a column are empty, or say that they have no value."""
        cells = self.columns[column]
        if pd.api.types.is_numeric_dtype(cells):
            return cells.isna().to_numpy()
        return (cells.isna() | cells.isin([*MISSING, "-", "–", ".", " "])).to_numpy()

    def fault(self, column: int) -> Callable[[int, str], ValueError]:
        """What makes the error for a row, from the end of a sentence about its cell."""

        def error(row: int, problem: str) -> ValueError:
            cell, place = self.columns[column].iloc[row], self.places[row : row + 1].tolist()[0]
            found = "is empty or NaN" if is_empty(cell) else f"holds {str(cell)!r:.60}, {problem}"
            where = f"{self.origin}, {self.noun} {place!r}"
            advice = self.if_missing * bool(self.is_missing(column)[row])
            return ValueError(f"{where}: column {self.headings[column]!r} {found}.{advice}")

        return error

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's first cells hold a number."""
        cells = self.columns[column]
        if pd.api.types.is_numeric_dtype(cells):
            return True
        filled = [str(cell) for cell in cells.iloc[:200] if not is_empty(cell)]
        filled = [cell for cell in filled if cell not in MISSING and not _INFINITE.fullmatch(cell)]
        return 2 * sum(map(is_number, filled)) >= len(filled)

    def numbers(
        self, column: int, beside: Iterable[int] | None = None, finite: bool = True
    ) -> np.ndarray:
        """A column as floats. The text in the columns `beside` it shows the decimal mark."""
        cells, fault = self.columns[column], self.fault(column)
        if pd.api.types.is_any_real_numeric_dtype(cells):
            values = cells.to_numpy(float, na_value=np.nan)
        else:
            beside = range(len(self.columns)) if beside is None else beside
            mark = decimal_mark(chain.from_iterable(map(self._texts, beside)), self.delimiter)
            values = _parsed(cells.tolist(), mark, fault)
        for row in np.flatnonzero(~np.isfinite(values) if finite else np.isnan(values)).tolist():
            raise fault(row, "which is not a finite number")
        return values

    def divisor(self, column: int, values: np.ndarray) -> float | None:
        """What the cells or the heading say that a column's `values` are parts of."""
        cells = self.columns[column]
        if column in self.converted:
            return None
        if pd.api.types.is_numeric_dtype(cells):
            return divisor_in(self.headings[column])
        signed = np.array([str(cell).rstrip().endswith("%") for cell in cells])
        for row in np.flatnonzero(~signed & (values != 0) & signed.any()).tolist():
            raise self.fault(column)(row, "which has no % sign as other cells have")
        return 100.0 if signed.any() else divisor_in(self.headings[column])

    def _texts(self, column: int) -> Iterable[str]:
        cells = self.columns[column]
        texts = () if pd.api.types.is_numeric_dtype(cells) else cells
        return (cell.rstrip("% ") for cell in texts if isinstance(cell, str))


def _parsed(
    cells: list[Any], mark: str | None, fault: Callable[[int, str], Exception]
) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if mark and _PLAIN[mark].fullmatch("".join(cells)):
            return np.array(cells if mark == "." else [c.replace(",", ".") for c in cells], float)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            is_real = isinstance(cell, float | np.floating) or _INFINITE.fullmatch(str(cell))
            values[row] = float(cell) if is_real else to_number(str(cell).rstrip("% "), mark)
        except ValueError as error:
            raise fault(row, str(error)) from None
    return values


def is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def candidates(names: list[str], name: str, aliases: Iterable[str]) -> list[int]:
    """The columns that bear the best spelling that any column bears."""
    for spelling in (name, *aliases):
        for form in (str, column_name, bare_name, _letters, _unscaled):
            if found := [i for i, other in enumerate(names) if form(other) == form(spelling) != ""]:
                return found
    return []


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, column_name(name)))


def _unscaled(name: str) -> str:
    return bare_name(without_scale(name))
