"""Adjacency matrices: Matrix Market, and rows of numbers."""

import io
import re
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.io import mmread

from jaxbin.networks.adjacency import Edges, matrix_edges, require_graph_memory
from jaxbin.networks.reading._labels import tidy, typed
from jaxbin.networks.reading._numbers import to_number
from jaxbin.networks.reading._rows import NUMBER, Row, Rows, usual_width
from jaxbin.networks.reading._text import Text

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket\b(.*)", re.I | re.M)

_FIRST_DATA = re.compile(r"^[ \t]*[^%#\s].*", re.M)
_COMMENT = re.compile(r"^[ \t]*[%#].*", re.M)
_BLANK = re.compile(r"^[ \t]*\n", re.M)
_WIDE = 20


def read_matrix_market(text: Text) -> Edges:
    """The graph of a Matrix Market file, whose nodes are 1 to N as in the file."""
    banner = BANNER.search(text.content)
    words = banner[1].lower().split() if banner else []
    sizes = _FIRST_DATA.search(text.content, banner.end() if banner else 0)
    if sizes is None:
        raise text.error(None, "has no line with the size of the matrix.")
    line, dense = text.line_at(sizes.start()), "array" in words
    symmetry = next((w for w in words if w.endswith(("symmetric", "hermitian"))), "general")
    size, declared = _declared_sizes(text, line, sizes[0].split(), dense, symmetry)
    body = _COMMENT.sub("", text.content[sizes.end() + 1 :]).rstrip() + "\n"
    found = body.count("\n") - _BLANK.subn("", body)[1]
    if found != declared:
        raise text.miscount(line, "entries", declared, found)
    valued = _check_entries(text, line, body, dense)
    # scipy gets a header of our making, as the files' own often stray from the standard.
    kind = f"array real {symmetry}" if dense else f"coordinate {'real' if valued else 'pattern'}"
    kind += "" if dense else " general"
    header = f"%%MatrixMarket matrix {kind}\n{size} {size} {'' if dense else declared}\n"
    try:
        matrix = sparse.coo_array(mmread(io.BytesIO((header + body).encode())))
        edges = matrix_edges(matrix)
    except (ValueError, OverflowError) as error:
        where = re.match(r"Line (\d+): (.*)", str(error))
        place, problem = (int(where[1]) - 2 + line, where[2]) if where else (None, str(error))
        raise text.error(place, problem) from None
    directed = edges.directed and symmetry == "general" and bool(banner)
    return edges._replace(labels=range(1, size + 1), directed=directed)


def _declared_sizes(
    text: Text, line: int, words: list[str], dense: bool, symmetry: str
) -> tuple[int, int]:
    if len(words) != (2 if dense else 3):
        raise text.error(
            line,
            "should give the numbers of rows, columns and entries. If the file is a plain list "
            "of edges, pass format='edgelist'.",
        )
    size, columns = (text.node_count(line, word) for word in words[:2])
    if size != columns:
        raise text.error(line, f"the matrix is {size:,} by {columns:,}, and must be square.")
    require_graph_memory(size, 0)
    if not dense:
        return size, text.count(line, words[2])
    diagonal = 0 if symmetry == "skew-symmetric" else size
    return size, size**2 if symmetry == "general" else size * (size - 1) // 2 + diagonal


def _check_entries(text: Text, line: int, body: str, dense: bool) -> bool:
    """Refuse the malformed lines that scipy would read in part. True if entries have values."""
    valued = dense or len(body.lstrip().partition("\n")[0].split()) > 2
    indices = "" if dense else r"[0-9]+[ \t]+[0-9]+"
    value = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    entry = r"[ \t]+".join(filter(None, [indices, valued and rf"{value}(?:[ \t]+{value})?"]))
    if bad := re.search(rf"(?m)^(?![ \t]*+(?:{entry}[ \t]*)?$).+", body):
        place = line + 1 + body.count("\n", 0, bad.start())
        raise text.error(place, f"{bad[0]!r:.80} is not an entry like the others of the matrix.")
    return valued


def is_labelled_matrix(sample: list[Row]) -> bool:
    """Whether the names above the columns come again, in order, at the start of the rows."""
    (_, names), *body = _without_title(sample)
    if not body or len(body) < 2 or len(body[0][1]) < 3:
        return False
    names = names[-(len(body[0][1]) - 1) :]
    return (
        [cells[0] for _, cells in body] == names[: len(body)]
        and len(set(names)) == len(names)
        and (len(body) == len(names) or len(names) > _WIDE)
        and all(_are_numbers(cells[1:]) for _, cells in body)
        and not (len(sample[0][1]) > len(names) and NUMBER.fullmatch(sample[0][1][0]))
    )


def may_be_matrix(sample: list[Row]) -> bool:
    """Whether rows of numbers make as much sense as a matrix as they do as a list of edges."""
    rows = [cells for _, cells in _without_title(sample)]
    return any(
        _is_like_matrix([cells[left:] for cells in rows[top:]])
        for top in (0, 1)
        for left in (0, 1)
        if not left or not any(NUMBER.fullmatch(cells[0]) for cells in rows[top:])
    )


def _is_like_matrix(rows: list[list[str]]) -> bool:
    size = len(rows[0]) if rows else 0
    if size < 3 or len(rows) < 3 or not all(len(row) == size and _are_numbers(row) for row in rows):
        return False
    zero = [[not cell.lower().partition("e")[0].strip("+-0.,") for cell in row] for row in rows]
    if size > _WIDE or all(cell in ("0", "1") for row in rows for cell in row):
        return True
    return len(rows) == size and (
        size > 4
        or all(zero[i][i] for i in range(size))
        or rows == [list(column) for column in zip(*rows, strict=True)]
    )


def read_matrix(rows: Rows) -> Edges:
    """The graph of a square table of numbers, with or without names above and beside it."""
    text, start = rows.text, _without_title(rows.sample())[0][0]
    (_, first), *_ = (row for row in rows.sample() if row[0] == start)
    height = sum(1 for line, _ in rows if line >= start)
    width = max(usual_width(rows.sample()), 1)
    named_columns = height > width or not _are_numbers(first[1:]) or not first[0]
    named_columns |= is_labelled_matrix(rows.sample())
    size = height - named_columns
    named_rows = width > size
    labels, parts = [], []
    for line, cells in rows:
        if line >= start + named_columns:
            if len(cells) != size + named_rows:
                raise text.error(
                    line, f"has {len(cells):,} cells, but a matrix of {size:,} rows must be square."
                )
            labels.append(tidy(cells[0]))
            parts.append(_entries(text, line, cells[named_rows:]))
    names = [tidy(name) for name in first[-size:]] if named_columns else labels
    if named_rows and names != labels:
        raise text.error(start, "the columns must bear the names of the rows, in the same order.")
    if (named_rows or named_columns) and len(set(names)) < size:
        raise text.error(start, "the matrix needs a different name for each of its nodes.")
    indptr = np.cumsum([0, *map(len, parts)])
    values = list(chain.from_iterable(part.values() for part in parts))
    matrix = sparse.csr_array((values, list(chain.from_iterable(parts)), indptr), (size, size))
    edges = matrix_edges(matrix)
    return edges._replace(labels=typed(names)) if named_rows or named_columns else edges


def _entries(text: Text, line: int, cells: list[str]) -> dict[int, float]:
    values = {}
    for cell in set(cells):
        try:
            values[cell] = to_number(cell, ".")
        except ValueError as error:
            raise text.error(line, f"holds {cell!r:.60}, {error}.") from None
    return {i: values[cell] for i, cell in enumerate(cells) if values[cell]}


def _without_title(sample: list[Row]) -> list[Row]:
    """From the first row that is as wide as the data, or as a header without a corner cell."""
    width = usual_width(sample)
    start = next(i for i, (_, cells) in enumerate(sample) if len(cells) in (width - 1, width))
    return sample[start:]


def _are_numbers(cells: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, set(cells)))
