"""`read_network`: a file's edges as a simple undirected graph."""

from __future__ import annotations

from typing import Literal

import networkx as nx
import pandas as pd

from jaxbin.core import checks
from jaxbin.core.types import FilePath
from jaxbin.io.text import Text
from jaxbin.networks.adjacency import Edges, as_simple_graph, simplify
from jaxbin.networks.reading.absent_edges import without_zeros
from jaxbin.networks.reading.file_edges import FileEdges
from jaxbin.networks.reading.formats import read_edges
from jaxbin.networks.reading.labels import is_weight
from jaxbin.networks.reading.options import Column, Options


@checks.check_keywords
def read_network(
    path: FilePath,
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    comments: str | None = None,
    header: bool | Literal["counts"] | None = None,
    columns: tuple[Column, Column] | None = None,
    labels: str | None = None,
    zero_edges: bool | None = None,
    skip_missing: bool | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    attributes: bool = False,
    progress: bool | None = None,
) -> nx.Graph:
    r"""Read a network from a file, which may be compressed.

    The format and every option are detected unless you give them. The graph is made simple and
    undirected, and one warning says what that changed. If the file could mean something else, an
    `AmbiguousFileWarning` names each reading and the option that picks it. `read_links` keeps
    weights, directions, layers and times.

    Args:
        path: The file: text in one of the formats below, an Excel workbook, or a matrix that was
            saved as .npz, .npy or .mat.
        format: "edgelist", "adjlist" (a node and its neighbours in each row), "adjacency" (a
            matrix), "two-mode" (one whose rows and columns are different nodes), "mtx", "pajek",
            "gml", "graphml", "gexf" or "json".
        encoding: Any text encoding that Python knows, such as "cp1251".
        delimiter: The character between cells; " " stands for any run of spaces and tabs. If the
            labels hold spaces too, "first space", "middle space" or "last space" says where to
            split.
        comments: The characters that start a comment; "" for none.
        header: Whether the first row names the columns; or "counts", if it gives the numbers of
            nodes and edges.
        columns: The two columns that hold the nodes, by name or by position from 0. By default
            those that the header names, or else the two whose labels overlap most.
        labels: "text" keeps the labels as written, and "integer" makes 7, 07 and 7.0 one node. By
            default they are integers if all are written as plain integers, and otherwise text.
        zero_edges: Whether a row whose weight is 0 is an edge.
        skip_missing: Whether to leave out the rows in which a node is empty, or is such as NA.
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
    options = Options(
        format=format,
        encoding=encoding,
        delimiter=delimiter,
        comments=comments,
        header=header,
        columns=columns,
        labels=labels,
        skip_missing=skip_missing,
        sheet=sheet,
        variable=variable,
    )
    zero_edges = zero_edges if zero_edges is None else checks.flag("zero_edges", zero_edges)
    text, found = read_edges(path, options, attributes, progress)
    if "source" not in found.roles:
        options.refuse(text, "a file that is no list of edges", "skip_missing")
    edges = _bare_edges(text, found, zero_edges)
    (adjacency, changes), of_nodes = simplify(edges), edges.attributes
    is_lossy = edges.directed or edges.weighted or bool(edges.other_data)
    advice = " To keep weights, directions, layers and times, use read_links." * is_lossy
    text.tell(changes and f"The network was {changes}{advice}")
    del found, edges  # The graph is about to need the memory.
    graph = as_simple_graph(adjacency, progress)
    graph.add_nodes_from(zip(adjacency.labels, of_nodes, strict=False))
    return graph


def _bare_edges(text: Text, found: FileEdges, zero_edges: bool | None) -> Edges:
    """The edges that a simple graph has, and the names of what it loses."""
    edges, data, roles = found.edges, found.data, found.roles
    kept = without_zeros(text, found, zero_edges)
    if found.current is not None:
        kept = found.current
        text.notes.append("It adds and removes edges, and the graph is the one at its end.")
    if kept is not None:
        edges = edges.rows(kept)
    weights = [roles["weight"]] if "weight" in roles else []
    lost = [
        data.names[i] or f"column {i}"
        for i in found.further_columns(weights)
        if i in roles.values()
        or ((not data.names[i] or data.is_numeric(i)) and _varies(data.columns[i]))
    ]
    weighted = any(_varies(data.columns[i]) for i in weights)
    return edges._replace(weighted=weighted, other_data=lost)


def _varies(cells: pd.Series) -> bool:
    """Whether any cell says more than that its edge exists."""
    return any(map(is_weight, cells)) if cells.dtype == object else bool((cells != 1).any())
