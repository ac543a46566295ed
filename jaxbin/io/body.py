"""The rows below a header, as columns.

pandas parses each block of lines that has nothing odd in it, which is far faster than `Rows`.
Any other block goes through `Rows`, and both give the same cells.
"""

import contextlib
import io
import re
from collections.abc import Collection, Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbin.core.limits import require_memory
from jaxbin.io.numerals import decimal_mark
from jaxbin.io.rows import NUMBER, SPACES, Header, Row, Rows

_BLOCK = 2**22
_BYTES_PER_CELL = 40
_ZERO = np.uint8(ord("0"))
_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\n)*+")
_REALS = re.compile(r"[-+.0-9eE\n]*")
_ODD_SPACE = re.compile(r"[^\S \t\n]")
# Before 3.1, pandas misses the last bit of a float unless it is told not to.
_IS_INEXACT = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _IS_INEXACT else {}


class Body(NamedTuple):
    """Each of the `columns` holds integers, floats or text, in which a missing cell is "".

    A column is of integers only if all are written as Python would, so that 007 is never 7.
    `uneven` has the rows whose cells may not be in their columns, since they are too many or few.
    """

    columns: list[np.ndarray]
    lines: np.ndarray
    uneven: list[Row]

    def rows(self, kept: np.ndarray) -> "Body":
        """The body with only these rows."""
        lines = set(self.lines[~kept].tolist())
        uneven = [row for row in self.uneven if row[0] not in lines]
        return Body([column[kept] for column in self.columns], self.lines[kept], uneven)


def read_body(rows: Rows, header: Header, width: int, spelt: Collection[int] = ()) -> Body:
    """The first `width` columns. Those that are `spelt` hold labels, and so never floats."""
    text = rows.text
    lines = text.line_at(_BLOCK) * max(len(text.content) / _BLOCK, 1)
    size = _BYTES_PER_CELL * width * lines
    require_memory(size, f"Reading {text.path}", "Keep only the rows and columns that are used.")
    reader = _Blocks(rows, header, width, _with_decimal_point(rows, width) - set(spelt))
    parts = [reader.read(*block) for block in _blocks(rows, header.start) if block[0]]
    parts = [part for part in parts if part.lines.size] or [reader.by_row(1, "")]
    return Body(
        [_joined([part.columns[i] for part in parts]) for i in range(width)],
        np.concatenate([part.lines for part in parts]),
        [row for part in parts for row in part.uneven],
    )


def as_text(column: np.ndarray) -> np.ndarray:
    """A column of a `Body` as text."""
    if column.dtype == object:
        return column
    codes, distinct = pd.factorize(column)
    return np.array(list(map(str, distinct.tolist())), object)[codes]


def _with_decimal_point(rows: Rows, width: int) -> set[int]:
    """The columns in which 1.500 is surely not a whole number."""
    if rows.delimiter != "," and "," in rows.text.content:
        return set()
    if rows.delimiter != ";":
        return set(range(width))
    columns = zip_longest(*(cells[:width] for _, cells in rows.sample()), fillvalue="")
    return {i for i, cells in enumerate(columns) if decimal_mark(cells, ";") == "."}


def _blocks(rows: Rows, start: int) -> Iterator[tuple[range, str]]:
    """Runs of whole rows from the line `start` on, with the numbers of their lines."""
    first, held, quotes = 1, list[str](), 0
    for block in rows.text.blocks(_BLOCK):
        if first < start:
            *above, block = block.split("\n", start - first)
            first += len(above)
        held.append(block)
        quotes += block.count(rows.quote) if rows.quote in block else 0
        if quotes % 2 == 0:  # or else a quoted cell runs on
            yield (run := _numbered(first, "".join(held)))
            first, held = run[0].stop, []
    yield _numbered(first, "".join(held))


def _numbered(first: int, block: str) -> tuple[range, str]:
    return range(first, first + block.count("\n", 0, -1) + bool(block)), block


class _Blocks:
    def __init__(self, rows: Rows, header: Header, width: int, may_be_real: set[int]) -> None:
        self.rows, self.width, self.may_be_real = rows, width, may_be_real
        # Files that were joined repeat their header. But one of numbers may well be a row again.
        self.repeated = None if all(map(NUMBER.fullmatch, header.names)) else header.names
        self.text_columns: set[int] = set()

    def read(self, lines: range, block: str) -> Body:
        if self.is_plain(block) and (columns := self.by_pandas(block, len(lines))):
            return Body(columns, np.arange(lines.start, lines.stop, dtype=np.int32), [])
        return self.by_row(lines.start, block)

    def is_plain(self, block: str) -> bool:
        delimiter = self.rows.delimiter
        if not block or len(delimiter.encode()) > 1:
            return False
        if any(mark[0] in block and mark in block for mark in (*self.rows.markers, "{")):
            return False
        return not (delimiter == SPACES and _may_have_odd_space(block) and _ODD_SPACE.search(block))

    def may_need_trimming(self, block: str) -> bool:
        delimiter, is_quoted = self.rows.delimiter, self.rows.quote in block
        if delimiter == SPACES:
            return is_quoted
        return _may_have_odd_space(block) or any(c in block for c in " \t" if c != delimiter)

    def by_pandas(self, block: str, count: int) -> list[np.ndarray] | None:
        """The columns, if each of the `count` lines is a row that fills them."""
        data, delimiter = block.encode(), self.rows.delimiter
        is_padded = _has_padded_number(data, delimiter + self.rows.quote)
        try:
            frame = self.parsed(data)
            found = {i: column.dtype.kind for i, column in enumerate(frame)}
            unfit = {
                i
                for i, kind in found.items()
                if not ((kind == "i" and not is_padded) or (kind == "f" and i in self.may_be_real))
            }
            if unfit - self.text_columns:
                self.text_columns |= unfit
                frame = self.parsed(data)
        except (ValueError, OverflowError):
            return None
        if len(frame) < self.width or len(frame[0]) != count:
            return None
        if self.may_need_trimming(block):
            frame = [_trimmed(column) for column in frame]
        needed = frame[:2] + frame[self.width - 1 : self.width] * (delimiter == SPACES)
        is_even = not any(_holds(column, "") for column in needed) and all(
            column.dtype == object and (column == "").all() for column in frame[self.width :]
        )
        repeats = self.repeated and all(map(_holds, frame, self.repeated))
        return list(map(_narrowed, frame[: self.width])) if is_even and not repeats else None

    def parsed(self, data: bytes) -> list[np.ndarray]:
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if self.rows.delimiter == SPACES else self.rows.delimiter,
            quotechar=self.rows.quote,
            dtype=dict.fromkeys(self.text_columns, object),
            header=None,
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT,
        )
        return [column.to_numpy() for _, column in frame.items()]

    def by_row(self, first: int, block: str) -> Body:
        lines, table, uneven = [], [], []
        width, is_spaced = self.width, self.rows.delimiter == SPACES
        for line, cells in self.rows.among(enumerate(block.split("\n"), first)):
            if cells == self.repeated:
                continue
            if len(cells) != width:
                # Between spaces an empty cell leaves no trace, and shifts the cells after it.
                if len(cells) > width or is_spaced:
                    uneven.append((line, cells))
                cells = cells[:width] + [""] * (width - len(cells))
            lines.append(line)
            table.extend(cells)
        columns = [_typed(table[i::width], i in self.may_be_real) for i in range(width)]
        return Body(columns, np.array(lines, np.int32), uneven)


def _has_padded_number(data: bytes, marks: str) -> bool:
    """Whether a cell starts as 007, +7 or -0 do, which pandas would take for plain integers."""
    text = np.frombuffer(b"\n" + data + b"\n\n\n", np.uint8)
    is_mark = np.zeros(256, bool)
    is_mark[list(f"\n\t {marks}".encode())] = True
    # "+", "-" and "0" are among the six characters from "+" on.
    may_start, follows_digit = text[1:] - np.uint8(ord("+")) < 6, text[:-1] - _ZERO < 10
    places = np.flatnonzero(may_start > follows_digit) + 1
    places = places[is_mark[text[places - 1]]]
    one, two, three = (text[places + i] for i in range(3))
    is_date_or_time = np.isin(three, list(b":./-"))
    padded = (one == ord("0")) & (two - _ZERO < 10) & ~is_date_or_time
    signed = (one == ord("+")) | ((one == ord("-")) & (two == ord("0")) & (three != ord(".")))
    return bool((padded | signed).any())


def _may_have_odd_space(block: str) -> bool:
    return not block.isascii() or any(c in block for c in "\v\f\x1c\x1d\x1e\x1f")


def _holds(column: np.ndarray, cell: str) -> bool:
    return column.dtype == object and bool((column == cell).any())


def _trimmed(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return column
    return np.fromiter(map(str.strip, column), object, len(column))


def _typed(cells: list[str], may_be_real: bool) -> np.ndarray:
    joined = "\n".join(cells) + "\n"
    with contextlib.suppress(ValueError):
        if _INTEGERS.fullmatch(joined):
            return np.array(cells, np.int64)
        is_fraction = any(mark in joined for mark in ".eE")
        if may_be_real and is_fraction and _REALS.fullmatch(joined):
            return np.array(cells, float)
    codes, distinct = pd.factorize(np.array(cells, object))
    return distinct[codes]  # so that equal cells share their memory


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if any(part.dtype == object for part in parts):
        return np.concatenate(list(map(as_text, parts)))
    return np.concatenate(parts)


def _narrowed(column: np.ndarray) -> np.ndarray:
    """Integers in half the memory, where they fit."""
    fits = column.dtype == np.int64 and -(2**31) <= column.min() <= column.max() < 2**31
    return column.astype(np.int32) if fits else column
