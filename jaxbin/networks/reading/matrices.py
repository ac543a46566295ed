"""Adjacency matrices written out as rows of numbers, and how to tell them from edge lists."""

import re
from collections.abc import Iterable
from itertools import chain

import numpy as np
from scipy import sparse

from jaxbin.io.numerals import to_number
from jaxbin.io.rows import NUMBER, SPACES, Header, Row, Rows, usual_width
from jaxbin.io.text import Text
from jaxbin.networks.column_names import declared_ends, is_role_name
from jaxbin.networks.reading.file_edges import FileEdges, of_matrix
from jaxbin.networks.reading.labels import is_weight, is_zero, tidy, typed

# No edge list has this many columns that all hold numbers.
_WIDE = 20
_MOST_TITLE_ROWS = 10
_SWITCHES = {"true": "1", "false": "0"}
_ENTRY = re.compile(rf"{NUMBER.pattern}|(?i:true|false)")


def kind_of_matrix(text: Text, sample: list[Row]) -> str | None:
    """The format of rows that are surely a matrix. Those that may be one are asked about."""
    if _matrix_header(sample):
        return "adjacency"
    if _is_two_mode(sample):
        return "two-mode"
    if _may_be_matrix(sample):
        raise text.error(
            None,
            "may be an adjacency matrix or an edge list with further columns. Pass "
            "format='adjacency' or format='edgelist'; or format='two-mode', if its rows and its "
            "columns are different nodes.",
        )
    return None


def _is_two_mode(sample: list[Row]) -> bool:
    """Whether an empty corner has other names beside it than below it, with numbers between."""
    (_, (corner, *names)), *body = _without_title(sample)
    starts = [cells[0] for _, cells in body]
    if corner or len(names) < 2 or len(starts) in (0, len(names)) or _are_numbers(names):
        return False
    if declared_ends(names) or any(map(is_role_name, names)) or any(map(NUMBER.fullmatch, starts)):
        return False
    is_filled = all(_ENTRY.fullmatch(cell) for _, cells in body for cell in cells[1:] if cell)
    return is_filled and len({*starts, *names}) == len(starts) + len(names)


def _matrix_header(sample: list[Row]) -> Header | None:
    """The names above the columns, if they come again at the start of the rows."""
    for i, (line, cells) in enumerate(sample[:_MOST_TITLE_ROWS]):
        body = [row for _, row in sample[i + 1 :]]
        starts = {tidy(row[0]) for row in body}
        lacks_corner = bool(cells[0]) and any(len(row) > len(cells) for row in body)
        names = [tidy(name) for name in (cells if lacks_corner else cells[1:])]
        if len(body) < 2 or len(names) < (3 if cells[0] else 2):
            continue
        if _are_numbers(names):
            # These may be a first edge, or pandas' names for the columns of an edge list.
            agree = starts == set(names) or (len(names) > _WIDE and starts < set(names))
            agree &= len(starts) == len(body) and (lacks_corner or not NUMBER.fullmatch(cells[0]))
        else:
            agree = 2 * len(starts.intersection(names)) > len(body)
        entries = [cell for row in body for cell in row[1:_WIDE] if cell]
        if agree and sum(bool(_ENTRY.fullmatch(cell)) for cell in entries) >= 0.7 * len(entries):
            return Header(names, line + 1)
    return None


def _may_be_matrix(sample: list[Row]) -> bool:
    """Whether rows of numbers make as much sense as a matrix as they do as a list of edges."""
    rows = [[_SWITCHES.get(c.lower(), c) for c in cells] for _, cells in _without_title(sample)]
    for body in (rows, rows[1:]):
        # The names of the rows may stand on either side.
        left = not _are_numbers(cells[0] for cells in body)
        right = not left and not _are_numbers(cells[-1] for cells in body)
        if _is_like_matrix([cells[left : len(cells) - right] for cells in body]):
            return True
    return False


def read_matrix(rows: Rows, format: str) -> FileEdges:
    """The graph of a table of numbers, with or without names above and beside it."""
    text, sample = rows.text, rows.sample()
    if format == "two-mode" or _is_two_mode(sample):
        return _read_two_mode(rows, sample)
    if header := _matrix_header(sample):
        return _read_named(rows, header)
    start, first = _without_title(sample)[0]
    width, height = usual_width(sample), sum(line >= start for line, _ in rows)
    has_header = height > width or not _are_numbers(first[1:]) or not first[0]
    size = height - has_header
    has_names = width == size + 1 and not _are_numbers(cells[0] for _, cells in sample[1:])
    names, entries = [], []
    for line, cells in rows:
        if line >= start + has_header:
            if len(cells) != size + has_names:
                raise text.error(
                    line,
                    f"has {len(cells):,} cells, but a matrix of {size:,} rows must be square. If "
                    "its rows and its columns are different nodes, pass format='two-mode'.",
                )
            names.append(cells[0])
            entries.append(_entries(text, line, cells[has_names:]))
    if not (has_header or has_names):
        return _edges(text, entries)
    names = [tidy(name) for name in (names if has_names else first[-size:])]
    if len(set(names)) != size or not size:
        raise text.error(start, "the matrix needs a different name for each of its nodes.")
    return _edges(text, entries).named(typed(names))


def _read_two_mode(rows: Rows, sample: list[Row]) -> FileEdges:
    """The rows are one kind of node and the columns another. Without names, they are numbered."""
    text, (start, first) = rows.text, _without_title(sample)[0]
    above = [row for row in sample if row[0] < start][-1:]
    if above and len(above[0][1]) == len(first) - 1:  # R writes no corner.
        start, first = above[0][0], ["", *above[0][1]]
    has_header = not (first[0] and _are_numbers(first[1:]))
    body = [(line, cells) for line, cells in rows if line >= start + has_header]
    starts = [tidy(cells[0]) for _, cells in body]
    are_ids = has_header and len(set(starts)) == len(starts) > 2
    has_names = not first[0] or are_ids or not _are_numbers(filter(None, starts))
    for line, cells in body:
        if len(cells) > len(first) or (len(cells) < len(first) and rows.delimiter == SPACES):
            raise text.error(line, f"has {len(cells):,} cells, and the first row {len(first):,}.")
    height, width = len(body), len(first) - has_names
    numbers = list(map(str, range(height + width)))
    labels = starts if has_names else numbers[:height]
    labels = labels + (list(map(tidy, first[has_names:])) if has_header else numbers[height:])
    if len(set(labels)) < len(labels):
        text.notes.append("Its names repeat, so its rows and then its columns are numbered from 0.")
        labels = numbers
    entries = [
        {height + i: value for i, value in _entries(text, line, cells[has_names:]).items()}
        for line, cells in body
    ]
    return _edges(text, entries + [{}] * width, is_triangle=True).named(typed(labels))


def _read_named(rows: Rows, header: Header) -> FileEdges:
    text, (names, start, _) = rows.text, header
    entries: dict[str, dict[int, float]] = {}
    unread = set(names)
    for line, (name, *cells) in rows:
        if line >= start:
            if tidy(name) not in unread or len(cells) > len(names):
                raise text.error(
                    line,
                    f"row {name!r:.60} does not fit the columns of the adjacency matrix. If the "
                    "file is a list of edges, pass format='edgelist'.",
                )
            unread.remove(tidy(name))
            entries[tidy(name)] = _entries(text, line, cells)
    if len(entries) != len(names):
        raise text.miscount(start - 1, "nodes", len(names), len(entries))
    return _edges(text, [entries[name] for name in names]).named(typed(names))


def _entries(text: Text, line: int, cells: list[str]) -> dict[int, float]:
    """The non-zero entries of a row, by column. An empty cell is a zero."""
    values = {"": 0.0}
    for cell in set(cells) - {""}:
        try:
            values[cell] = to_number(_SWITCHES.get(cell.lower(), cell), ".")
        except ValueError as error:
            raise text.error(line, f"holds {cell!r:.60}, {error}.") from None
    return {i: values[cell] for i, cell in enumerate(cells) if values[cell]}


def _edges(text: Text, entries: list[dict[int, float]], is_triangle: bool = False) -> FileEdges:
    values = np.fromiter(chain.from_iterable(row.values() for row in entries), float)
    columns = np.fromiter(chain.from_iterable(entries), np.int64)
    starts = np.cumsum([0, *map(len, entries)])
    matrix = sparse.csr_array((values, columns, starts), (len(entries),) * 2)
    return of_matrix(text, matrix, is_triangle)


def _is_like_matrix(rows: list[list[str]]) -> bool:
    size = len(rows[0]) if rows else 0
    if size < 3 or len(rows) < 3:
        return False
    # Nothing but zeros and ones, allowing for one damaged cell.
    cells = [cell for row in rows for cell in row[:_WIDE]]
    if sum(is_zero(cell) or not is_weight(cell) for cell in cells) >= len(cells) - (size > 3):
        return True
    if not all(len(row) == size and _are_numbers(row) for row in rows):
        return False
    return size > _WIDE or (
        len(rows) == size
        and (
            size > 4
            or all(is_zero(row[i]) for i, row in enumerate(rows))
            or rows == [list(column) for column in zip(*rows, strict=True)]
        )
    )


def _without_title(sample: list[Row]) -> list[Row]:
    width = usual_width(sample)
    return sample[next(i for i, (_, cells) in enumerate(sample) if len(cells) == width) :]


def _are_numbers(cells: Iterable[str]) -> bool:
    return all(map(_ENTRY.fullmatch, set(cells)))
