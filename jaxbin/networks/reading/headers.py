"""Where the edges of an edge list start, and the names above them."""

import re

from jaxbin.core.notices import counted
from jaxbin.io.rows import (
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
from jaxbin.networks.column_names import is_role_name, is_usual_name, named_ends, twin_names
from jaxbin.networks.reading.options import Options

_MISSING = re.compile(r"|-|\?|na|n/a|nan|null|none|-?inf|#.*", re.I)
_MOST_TITLE_ROWS = 30


def find_header(rows: Rows, sample: list[Row], options: Options) -> Header:
    """Follow the options where they are given, and the contents otherwise."""
    if not sample:
        return Header([], 0)
    wanted = {column_name(column) for column in options.columns or () if isinstance(column, str)}
    mentioned = {column_name(column) for column in options.others if isinstance(column, str)}
    above = rows.commented_headers(sample[0][0], usual_width(sample))
    if any(mentioned <= set(map(column_name, row)) for row in [*above, *(c for _, c in sample)]):
        wanted |= mentioned
    header = _header(rows, sample, False if options.header == "counts" else options.header, wanted)
    if header.names[:1] == [""] and any(cells == header.names[1:] for _, cells in sample):
        rows.text.notes.append("Its first column has no name, and was taken as row numbers.")
    return header


def _header(rows: Rows, sample: list[Row], header: bool | None, wanted: set[str]) -> Header:
    def names_the_ends(cells: list[str]) -> bool:
        return wanted <= set(map(column_name, cells)) if wanted else bool(named_ends(cells))

    first, width = _first_after_title(sample), usual_width(sample)
    for i, (_, cells) in enumerate(sample[:_MOST_TITLE_ROWS] if header is not False else ()):
        # "Flights from Lima to Quito" is a title, and "head,tail" below other edges is an edge.
        is_sentence = rows.delimiter == SPACES and len(cells) > width
        follows_edges = _nodes(sample[i + 1 :]).intersection(row[0] for _, row in sample[first:i])
        if names_the_ends(cells) and not is_sentence and not follows_edges:
            return header_at(sample, i)
    line, cells = sample[first]
    comments = list(rows.commented_headers(line, width))
    commented = list(filter(names_the_ends, comments))
    if not (commented or wanted or _is_header(sample[first:])):
        # Prose may hold the words "a" and "b", so single letters count only as i, j or u, v.
        commented = [
            c
            for c in comments[:1]
            if (t := twin_names(c)) and (len(c[t[0]]) > 1 or c[t[0]] in "iu")
        ]
    if header is None:
        header = not commented and (bool(wanted) or _is_header(sample[first:]))
    if first:
        rows.text.notes.append(f"Skipped {counted(first, 'line')} of title above line {line}.")
    return header_at(sample, first) if header else Header(commented[0] if commented else [], line)


def _first_after_title(sample: list[Row]) -> int:
    width, last = usual_width(sample), min(_MOST_TITLE_ROWS, len(sample) - 1)
    return next((i for i in range(last) if not _is_title(sample[i:], width)), last)


def _is_title(sample: list[Row], width: int) -> bool:
    (_, cells), *below = sample
    nodes = _nodes(below)
    words = {cell for cell in (*cells[:2], cells[-1]) if not NUMBER.fullmatch(cell)}
    if len(cells) > 1 and (all(map(NUMBER.fullmatch, cells[:2])) or words & nodes):
        return False
    if len(header_at(sample, 0).names) != width:
        return True
    is_prose = cells[0].count(" ") > 2 and not any(" " in node for node in nodes)
    is_above_header = _heads_numbers(below) or _heads_with_twins(below)
    return (is_prose or is_above_header) and not _heads_with_twins(sample)


def _is_header(sample: list[Row]) -> bool:
    """Whether a first row without a usual pair of names is a header all the same."""
    (_, cells), *below = sample
    names = header_at(sample, 0).names
    # pandas and R write row numbers first, under no name.
    if below and not names[0] and len(names) > 2:
        return all(n == str(i) or not NUMBER.fullmatch(n) for i, n in enumerate(names[1:]))
    is_words = not any(NUMBER.fullmatch(cell) or cell.startswith("{") for cell in cells)
    names_a_role = len(cells) > 2 and is_words and any(map(is_role_name, cells))
    if not below:
        return names_a_role
    if _nodes(below).intersection(cells[:2]):
        return False
    if _heads_numbers(sample) or _heads_with_twins(sample) or all(map(is_usual_name, cells)):
        return True
    return names_a_role and all(set(cells).isdisjoint(row) for _, row in below)


def _heads_with_twins(sample: list[Row]) -> bool:
    """node1 and node2 are nodes if there is a node3, and B1 and B2 most likely are in any case."""
    (_, cells), *below = sample
    twins = twin_names(cells)
    stem = bare_name(cells[twins[0]])[:-1] if twins else ""
    if not below or (len(stem) < 2 and stem != "v"):
        return False
    sibling = re.compile(rf"{re.escape(stem)}(\d+|.)")
    return not any(sibling.fullmatch(bare_name(node)) for node in _nodes(below))


def _heads_numbers(sample: list[Row]) -> bool:
    """Whether the first row has words above columns of numbers."""
    (_, cells), *below = sample
    if any(map(NUMBER.fullmatch, cells)) or _nodes(below).intersection(cells[:2]):
        return False
    numeric = [i for i in range(len(cells)) if _is_numeric(below, i)]
    if any(cells[i] and _MISSING.fullmatch(cells[i]) for i in numeric):
        return False
    # A word above numbers in one column of nodes alone may well be a node.
    is_unlike = len(numeric) > 1 or len(cells) > 2
    return any(is_unlike or is_usual_name(cells[i]) for i in numeric)


def _is_numeric(rows: list[Row], column: int) -> bool:
    cells = [row[column] for _, row in rows if column < len(row)]
    cells = [cell for cell in cells if column < 2 or not _MISSING.fullmatch(cell)]
    return bool(cells) and all(map(NUMBER.fullmatch, cells))


def _nodes(rows: list[Row]) -> set[str]:
    return {cell for _, cells in rows for cell in cells[:2] if cell}
