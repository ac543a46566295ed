"""`read_network`: tell the format of a file, and hand it to that format's reader."""

from __future__ import annotations

import re
from typing import Any, Literal

import networkx as nx

from jaxbin.core import checks
from jaxbin.core.limits import MAX_FILE_NODES
from jaxbin.core.notices import AmbiguousFileWarning, warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.types import FilePath
from jaxbin.io.packing import unpacked
from jaxbin.io.rows import ATTRIBUTES, NUMBER, ONE_SPACE, SPACES, Row, Rows
from jaxbin.io.text import Text, read_text
from jaxbin.networks.adjacency import Edges, as_simple_graph, simplify
from jaxbin.networks.reading import matrices, second_readings, tuples
from jaxbin.networks.reading.arrays import read_array
from jaxbin.networks.reading.edge_list import LABEL_TYPES, read_edge_list
from jaxbin.networks.reading.gml import read_gml
from jaxbin.networks.reading.header_counts import counts_in_row
from jaxbin.networks.reading.layout import Columns, find_layout
from jaxbin.networks.reading.matrix_market import BANNER, read_matrix_market
from jaxbin.networks.reading.names import named_ends
from jaxbin.networks.reading.neighbour_lists import read_neighbour_lists
from jaxbin.networks.reading.node_table import with_nodes
from jaxbin.networks.reading.pajek import read_pajek
from jaxbin.networks.reading.xml_graphs import read_xml

_READERS = {
    "mtx": read_matrix_market,
    "pajek": read_pajek,
    "gml": read_gml,
    "graphml": read_xml,
    "gexf": read_xml,
}
_SIGNS = {
    "graphml": re.compile(r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf|html)\b)", re.I),
    "mtx": BANNER,
    "pajek": re.compile(r"^[ \t]*\*[ \t]*vertices\b", re.I | re.M),
    "gml": re.compile(r'(^[ \t]*|" +)graph\s*\[', re.I | re.M),
}
# Not .net, which plain edge lists bear too.
_SUFFIXES = {
    ".mtx": "mtx",
    ".gml": "gml",
    ".graphml": "graphml",
    ".gexf": "gexf",
    ".adjlist": "adjlist",
}
_FOREIGN = {
    "a web page, not the file that it shows": r"\s*<(!DOCTYPE )?html\b",
    "a Git LFS pointer, not the file that it points to": r"version https://git-lfs",
    "JSON": r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])',
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n{,;]{0,200}\s?\{\s*[^'}\s]",
    "UCINET DL": r"\s*dl[\s,]+n\s*=",
    "Gephi GDF": r"\s*nodedef>",
}
_OF_ROWS = ("format", "delimiter", "comments")  # the options that apply to any rows of cells
_HEAD = 2**20


@checks.check_keywords
def read_network(
    path: FilePath,
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    comments: str | None = None,
    header: bool | Literal["counts"] | None = None,
    columns: Columns | None = None,
    labels: str | None = None,
    zero_edges: bool | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    attributes: bool = False,
    progress: bool | None = None,
) -> nx.Graph:
    r"""Read a network from a file, which may be compressed.

    The format and every option are detected unless you give them. The graph is made simple and
    undirected, and one warning says what that changed. If the file could mean something else, an
    `AmbiguousFileWarning` names both readings and the option that picks one.

    Args:
        path: The file: text in one of the formats below, an Excel workbook, or a matrix that was
            saved as .npz, .npy or .mat.
        format: "edgelist", "adjlist" (a node and its neighbours in each row), "adjacency" (a
            matrix), "mtx", "pajek", "gml", "graphml" or "gexf".
        encoding: Any text encoding that Python knows, such as "cp1251".
        delimiter: The character between cells; " " stands for any run of spaces and tabs. If the
            labels hold spaces too, "first space", "middle space" or "last space" says where to
            split.
        comments: The characters that start a comment; "" for none.
        header: Whether the first row names the columns; or "counts", if it gives the numbers of
            nodes and edges.
        columns: The two columns that hold the nodes, by name or by position from 0.
        labels: "text" keeps the labels as written, and "integer" makes 7, 07 and 7.0 one node. By
            default they are integers if all are written as plain integers, and otherwise text.
        zero_edges: Whether a row whose weight is 0 is an edge.
        sheet: The name of a sheet in a workbook.
        variable: The name of a matrix in a .mat or .npz file.
        attributes: Whether to keep the attributes that the file gives its nodes, for `Groups`.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A simple undirected `networkx.Graph`, with any isolated nodes that the file declares.

    Example:
        >>> import jaxbin as jb
        >>> with open("friends.csv", "w") as file:
        ...     file.writelines(["source,target\n", "Ada,Bo\n", "Bo,Cy\n"])
        >>> sorted(jb.read_network("friends.csv").degree)
        [('Ada', 1), ('Bo', 2), ('Cy', 1)]
    """
    options = _checked(format, delimiter, comments, header, columns, labels, zero_edges)
    checks.flag("attributes", attributes)
    file = unpacked(path)
    if file.kind in ("npy", "mat"):
        text, more = Text(file.path, "", ""), {"encoding": encoding, "sheet": sheet}
        _refuse_unused(text, options | {k: v for k, v in more.items() if v}, "a saved matrix")
        edges = read_array(file, text, variable)
    else:
        text, file = read_text(file, encoding, sheet, "edges"), file._replace(data=b"")
        if variable is not None:
            raise text.error(None, "variable= is for .mat and .npz files, and this is neither.")
        text.wants_attributes = attributes
        with progress_bar(len(text.content), f"Reading {text.path.name}", progress) as bar:
            text.on_progress = lambda position: bar.update(max(position - bar.n, 0))
            edges = _read(text, format or _detect(text, options), options)
        edges = with_nodes(edges, text, text.nodes) if text.nodes else edges
    if not 0 < len(edges.labels) <= MAX_FILE_NODES:
        raise text.error(
            None, f"has {len(edges.labels):,} nodes, and must have from 1 to {MAX_FILE_NODES:,}."
        )
    (adjacency, changes), of_nodes = simplify(edges), edges.attributes
    if attributes and not any(of_nodes):
        text.notes.append("The file gives its nodes no attributes.")
    if remarks := [f"The network was {changes}"] * bool(changes) + text.notes:
        warn(f"{text.path}: {' '.join(remarks)}")
    for ambiguity in text.ambiguities:
        warn(ambiguity, AmbiguousFileWarning)
    del file, text, edges  # The graph is about to need the memory.
    graph = as_simple_graph(adjacency, progress)
    graph.add_nodes_from(zip(adjacency.labels, of_nodes, strict=False))
    return graph


def _checked(
    format: Any, delimiter: Any, comments: Any, header: Any, columns: Any, labels: Any, zeros: Any
) -> dict[str, Any]:
    """The options that were given."""
    if format is not None:
        checks.choice("format", format, ["edgelist", "adjlist", "adjacency", *_READERS])
    if delimiter not in (None, *ONE_SPACE) and not (
        isinstance(delimiter, str) and re.fullmatch(r'[^"\r\n]', delimiter)
    ):
        raise ValueError(
            f"delimiter must be one character, such as ',' or '\\t', not {delimiter!r}."
        )
    if not isinstance(comments, str | None):
        raise TypeError(f"comments must be characters, such as '#%', not {comments!r}.")
    if columns is not None and not (isinstance(columns, tuple | list) and len(columns) == 2):
        raise TypeError(f"columns must be two names or two positions, not {columns!r}.")
    options = {
        "delimiter": delimiter,
        "comments": comments,
        "format": format,
        "zero_edges": zeros if zeros is None else checks.flag("zero_edges", zeros),
        "header": header
        if header is None or str(header) == "counts"
        else checks.flag("header", header),
        "columns": columns,
        "labels": labels if labels is None else checks.choice("labels", labels, LABEL_TYPES),
    }
    return {name: value for name, value in options.items() if value is not None}


def _detect(text: Text, options: dict[str, Any]) -> str | None:
    """The format by content, then by name. None leaves rows of cells, of either kind."""
    head = text.content[:_HEAD]
    for kind, sign in _FOREIGN.items():
        if re.match(sign, head, re.I):
            raise text.error(
                None,
                f"is {kind}. The formats are edge lists, adjacency matrices, Matrix Market, "
                "Pajek, GML, GraphML, GEXF, adjacency lists, Excel, .npz and .mat.",
            )
    found = (name for name, sign in _SIGNS.items() if sign.search(head))
    by_name = _SUFFIXES.get(text.suffix)
    return next(found, None if by_name == "adjlist" and "columns" in options else by_name)


def _read(text: Text, format: str | None, options: dict[str, Any]) -> Edges:
    if format in _READERS:
        _refuse_unused(text, options, "a file with a syntax of its own", "format")
        return _READERS[format](text)
    if "delimiter" not in options and not text.delimiter:
        text.content = tuples.as_cells(text.content)
    rows = Rows(text, options.get("delimiter"), options.get("comments"))
    sample = rows.sample()
    if not sample:
        raise text.error(
            None, "holds only comments. If labels start with # or %, pass comments=''."
        )
    if format == "adjlist":
        used = ["labels", "header"] if options.get("header") != "counts" else ["labels"]
        _refuse_unused(text, options, "adjacency lists", *_OF_ROWS, *used)
        return read_neighbour_lists(rows, options.get("header"), options.get("labels"))
    undecided = format is None and "columns" not in options
    undecided &= not any(named_ends(cells) for _, cells in sample[:3])
    if format == "adjacency" or (undecided and matrices.matrix_header(sample)):
        _refuse_unused(text, options, "an adjacency matrix", *_OF_ROWS)
        return matrices.read_matrix(rows)
    if undecided and matrices.may_be_matrix(sample):
        raise text.error(
            None,
            "may be an adjacency matrix or an edge list with further columns. Pass "
            "format='adjacency' or format='edgelist'.",
        )
    return _read_edges(rows, sample, options)


def _read_edges(rows: Rows, sample: list[Row], options: dict[str, Any]) -> Edges:
    header, counts = options.get("header"), None
    if header == "counts":
        header, counts, sample = False, counts_in_row(rows, *sample[0]), sample[1:]
        if not sample:
            raise rows.text.error(None, "has a header and no edges below it.")
    if rows.delimiter == SPACES and "columns" not in options and rows.has_attributes():
        for line, cells in sample:
            if sum(cell != ATTRIBUTES for cell in cells) > 2 and not NUMBER.fullmatch(cells[0]):
                raise rows.text.error(
                    line,
                    f"{cells!r:.100} may be {second_readings.SPACED_LABELS}, or an edge and "
                    "further cells (columns=(0, 1)). Pass the option that is right.",
                )
    layout = find_layout(rows, sample, header, options.get("columns"))
    edges = read_edge_list(rows, layout, options, counts)
    if not edges.sources.size:
        return edges
    if "comments" not in options:
        second_readings.refuse_hidden_edges(rows, layout, edges)
    if "header" not in options:
        first = next(cells for line, cells in sample if line >= layout.start)
        second_readings.note_ambiguous_first_row(rows, layout, edges, first)
    if "columns" not in options:
        second_readings.note_ambiguous_columns(rows, layout, edges, options)
    if "labels" not in options:
        second_readings.warn_of_labels(rows, edges)
    return edges


def _refuse_unused(text: Text, options: dict[str, Any], kind: str, *used: str) -> None:
    for name in (name for name in options if name not in used):
        raise text.error(None, f"{name}= does not apply to {kind}.")
