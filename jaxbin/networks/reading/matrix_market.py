"""Matrix Market, parsed by scipy once its header and its entries have been checked."""

import io
import re

from scipy import sparse
from scipy.io import mmread

from jaxbin.io.text import Text
from jaxbin.networks.adjacency import require_graph_memory
from jaxbin.networks.reading.file_edges import FileEdges, of_matrix

BANNER = re.compile(r"^[ \t]*%+[ \t]*MatrixMarket\b(.*)", re.I | re.M)

_FIRST_DATA = re.compile(r"^[ \t]*[^%#\s].*", re.M)
_COMMENT = re.compile(r"^[ \t]*[%#].*", re.M)
_INDICES = r"[0-9]+[ \t]+[0-9]+"
_REAL = r"-?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_VALUES = rf"{_REAL}(?:[ \t]+{_REAL})?"
_FORTRAN = re.compile(r"(?<=[\d.])[Dd](?=[-+]?\d)|(?<!\S)\+(?=[\d.])")  # as in +1.0D+00
_BLANK = re.compile(r"^[ \t]*\n", re.M)


def read_matrix_market(text: Text) -> FileEdges:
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
    if any(mark in body for mark in ("D", "d", " +", "\t+")) or body.startswith("+"):
        body = _FORTRAN.sub(lambda mark: "e" * (mark[0] != "+"), body)
    found = body.count("\n") - _BLANK.subn("", body)[1]
    if found != declared:
        raise text.miscount(line, "entries", declared, found)
    valued = _check_entries(text, line, body, dense)
    # scipy gets a header of our making, as the files' own often stray from the standard.
    field = "complex" if "complex" in words else "real" if valued else "pattern"
    kind = f"array {field} {symmetry}" if dense else f"coordinate {field} general"
    header = f"%%MatrixMarket matrix {kind}\n{size} {size} {'' if dense else declared}\n"
    try:
        matrix = sparse.coo_array(mmread(io.BytesIO((header + body).encode()), spmatrix=False))
        if symmetry == "skew-symmetric" and not dense:
            matrix = matrix - matrix.T
        is_triangle = not dense and (symmetry in ("symmetric", "hermitian") or not banner)
        found_edges = of_matrix(text, matrix, is_triangle)
    except (ValueError, OverflowError) as error:
        where = re.match(r"Line (\d+): (.*)", str(error))
        place, problem = (int(where[1]) - 2 + line, where[2]) if where else (None, str(error))
        raise text.error(place, problem) from None
    return found_edges.named(range(1, size + 1))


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
    entry = r"[ \t]+".join([_INDICES] * (not dense) + [_VALUES] * valued)
    if bad := re.search(rf"(?m)^(?![ \t]*+(?:{entry}[ \t]*)?$).+", body):
        place = line + 1 + body.count("\n", 0, bad.start())
        raise text.error(place, f"{bad[0]!r:.80} is not an entry like the others of the matrix.")
    return valued
