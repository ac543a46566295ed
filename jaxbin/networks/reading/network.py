"""`read_network`: tell the format of a file, and hand it to that format's reader."""

import os
import re
from typing import Any

import networkx as nx

from jaxbin.core import checks
from jaxbin.core.limits import MAX_FILE_NODES
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.networks.adjacency import Edges, as_simple_graph, simplify
from jaxbin.networks.reading import matrices, warnings
from jaxbin.networks.reading.edge_list import LABEL_TYPES, read_edge_list
from jaxbin.networks.reading.gml import read_gml
from jaxbin.networks.reading.layout import Columns, find_layout
from jaxbin.networks.reading.matrix_market import BANNER, read_matrix_market
from jaxbin.networks.reading.names import named_ends
from jaxbin.networks.reading.pajek import read_pajek
from jaxbin.networks.reading.rows import Rows
from jaxbin.networks.reading.text import Text, read_text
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
_SUFFIXES = {".mtx": "mtx", ".gml": "gml", ".graphml": "graphml", ".gexf": "gexf"}
_FOREIGN = {
    "a web page, not the file that it shows": r"\s*<(!DOCTYPE )?html\b",
    "a Git LFS pointer, not the file that it points to": r"version https://git-lfs",
    "JSON": r'\s*(\{\s*"[^"\n]*"\s*:|\[\s*[\[{])',
    "Graphviz DOT": r"\s*(strict\s+)?(di)?graph\b[^\n{,;]{0,200}\s?\{\s*[^'}\s]",
    "UCINET DL": r"\s*dl[\s,]+n\s*=",
    "Gephi GDF": r"\s*nodedef>",
}
_HEAD = 2**20


@checks.check_keywords
def read_network(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    comments: str | None = None,
    header: bool | None = None,
    columns: Columns | None = None,
    labels: str | None = None,
    attributes: bool = False,
    progress: bool | None = None,
) -> nx.Graph:
    """The simple undirected graph in a file, plain or compressed, with its isolated nodes.

    One warning says what was simplified or guessed. Labels are integers if all are written as
    integers, and text otherwise. Each option is detected unless it is given:

    - `format`: "edgelist", "adjacency", "mtx", "pajek", "gml", "graphml" or "gexf".
    - `encoding`: any that Python knows, such as "cp1251".
    - `delimiter`: the character between cells; " " stands for any run of spaces and tabs.
    - `comments`: the characters that start a comment; "" for none.
    - `header`: whether the first row of an edge list names the columns.
    - `columns`: the two columns that hold the nodes, by name or by position from 0.
    - `labels`: "text" keeps an edge list's labels as written; "integer" makes 7, 07 and 7.0 one.

    With `attributes=True` the nodes keep the attributes that a GML, GraphML or GEXF file gives
    them, or a Pajek file's partitions and vectors, so that `Groups` can use them.
    """
    options = _checked(delimiter, comments, header, columns, labels)
    if format is not None:
        checks.choice("format", format, ["edgelist", "adjacency", *_READERS])
    checks.flag("attributes", attributes)
    text = read_text(path, encoding)
    text.wants_attributes = attributes
    with progress_bar(len(text.content), f"Reading {text.path.name}", progress) as bar:
        text.on_progress = lambda position: bar.update(max(position - bar.n, 0))
        edges = _read(text, format or _detect(text), options)
    if not 0 < len(edges.labels) <= MAX_FILE_NODES:
        raise text.error(
            None, f"has {len(edges.labels):,} nodes, and must have from 1 to {MAX_FILE_NODES:,}."
        )
    (adjacency, changes), of_nodes = simplify(edges), edges.attributes
    if attributes and not any(of_nodes):
        text.notes.append("The file gives its nodes no attributes.")
    if remarks := [f"The network was {changes}"] * bool(changes) + text.notes:
        warn(f"{text.path}: {' '.join(remarks)}")
    del text, edges  # The graph is about to need the memory.
    graph = as_simple_graph(adjacency, progress)
    graph.add_nodes_from(zip(adjacency.labels, of_nodes, strict=False))
    return graph


def _checked(
    delimiter: Any, comments: Any, header: Any, columns: Any, labels: Any
) -> dict[str, Any]:
    """The options that were given."""
    if delimiter is not None and not (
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
        "header": header if header is None else checks.flag("header", header),
        "columns": columns,
        "labels": labels if labels is None else checks.choice("labels", labels, LABEL_TYPES),
    }
    return {name: value for name, value in options.items() if value is not None}


def _detect(text: Text) -> str | None:
    """The format by content, then by name. None leaves rows of cells, of either kind."""
    head = text.content[:_HEAD]
    for kind, sign in _FOREIGN.items():
        if re.match(sign, head, re.I):
            raise text.error(
                None,
                f"is {kind}. The formats are edge lists, adjacency matrices, Matrix Market, "
                "Pajek, GML, GraphML and GEXF.",
            )
    found = (name for name, sign in _SIGNS.items() if sign.search(head))
    return next(found, _SUFFIXES.get(text.suffix))


def _read(text: Text, format: str | None, options: dict[str, Any]) -> Edges:
    if format in _READERS:
        _refuse_unused(text, options, "a file with a syntax of its own")
        return _READERS[format](text)
    comments = options.pop("comments", None)
    rows = Rows(text, options.pop("delimiter", None), comments)
    sample = rows.sample()
    if not sample:
        raise text.error(
            None, "holds only comments. If labels start with # or %, pass comments=''."
        )
    undecided = format is None and "columns" not in options
    undecided &= not any(named_ends(cells) for _, cells in sample[:3])
    if format == "adjacency" or (undecided and matrices.matrix_header(sample)):
        _refuse_unused(text, options, "an adjacency matrix")
        return matrices.read_matrix(rows)
    if undecided and matrices.may_be_matrix(sample):
        raise text.error(
            None,
            "may be an adjacency matrix or an edge list with further columns. Pass "
            "format='adjacency' or format='edgelist'.",
        )
    layout = find_layout(rows, sample, options.get("header"), options.get("columns"))
    edges = read_edge_list(rows, layout, options.get("labels"))
    if comments is None:
        warnings.refuse_hidden_edges(rows, layout, edges)
    if "header" not in options:
        warnings.warn_of_first_row(rows, layout, edges)
    if "labels" not in options:
        warnings.warn_of_labels(rows, edges)
    return edges


def _refuse_unused(text: Text, options: dict[str, Any], kind: str) -> None:
    for name in options:
        raise text.error(None, f"{name}= is for edge lists, and does not apply to {kind}.")
