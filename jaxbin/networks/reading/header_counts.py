"""What the comments of SNAP and KONECT say about the edge list below them."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxbin.core.notices import counted
from jaxbin.io.rows import Rows
from jaxbin.networks.adjacency import Edges, require_graph_memory

_SNAP = re.compile(r"nodes:\s*(?P<nodes>[0-9]+),?\s+edges:\s*(?P<edges>[0-9]+)", re.I)
_KONECT_KIND = re.compile(r"(sym|asym|bip)\s+(\w+)")
_KONECT = re.compile(r"(?P<edges>[0-9]+)\s+(?P<nodes>[0-9]+)\s+(?P<others>[0-9]+)")


class HeaderCounts(NamedTuple):
    """`line` is where the counts stand. `others` are the second kind of a bipartite list."""

    is_konect: bool = False
    directed: bool = False
    bipartite: bool = False
    dynamic: bool = False
    line: int = 0
    edges: int = 0
    nodes: int = 0
    others: int = 0


def read_counts(rows: Rows, start: int) -> HeaderCounts:
    """The counts above line `start`. Those past a limit are refused at once."""
    text, header = rows.text, HeaderCounts()
    for line, comment in rows.comments_above(start):
        if kind := _KONECT_KIND.fullmatch(comment):
            header = HeaderCounts(True, kind[1] == "asym", kind[1] == "bip", kind[2] == "dynamic")
        elif comment.lower().startswith("directed graph"):
            header = header._replace(directed=True)
        elif counts := (_KONECT if header.is_konect else _SNAP).fullmatch(comment):
            nodes = text.node_count(line, counts["nodes"])
            others = text.node_count(line, counts["others"]) if header.bipartite else 0
            require_graph_memory(nodes + others, 0)
            edges = text.count(line, counts["edges"])
            header = header._replace(line=line, edges=edges, nodes=nodes, others=others)
    return header


def counts_in_row(rows: Rows, line: int, cells: list[str]) -> HeaderCounts:
    """The numbers of nodes and edges in a first row. The number of rows below tells their order."""
    if len(cells) < 2:
        raise rows.text.error(line, "should give the numbers of nodes and edges.")
    nodes, edges = cells[0], cells[-1]
    if nodes == str(sum(later > line for later, _ in rows)) != edges:
        nodes, edges = edges, nodes
    require_graph_memory(size := rows.text.node_count(line, nodes), 0)
    return HeaderCounts(line=line, edges=rows.text.count(line, edges), nodes=size)


def apply_counts(rows: Rows, header: HeaderCounts, edges: Edges) -> Edges:
    """Check the counts, and add the nodes without an edge, which only the counts reveal."""
    edges = edges._replace(directed=edges.directed or header.directed)
    if header.bipartite:
        edges = _two_sided(rows, header, edges)
    if not header.line:
        return edges
    found, nodes = edges.sources.size, header.nodes + header.others
    # Some lists hold both directions of the edges that they count once.
    if found < header.edges or (found > header.edges and _distinct(edges) > header.edges):
        raise rows.text.miscount(header.line, "edges", header.edges, found)
    if len(edges.labels) > nodes:
        raise rows.text.miscount(header.line, "nodes", nodes, len(edges.labels))
    return edges if len(edges.labels) == nodes else _with_isolated(rows, edges, nodes)


def _distinct(edges: Edges) -> int:
    low, high = np.sort([edges.sources, edges.targets], axis=0).astype(np.int64)
    return np.unique((low << 32 | high)[low != high]).size


def _with_isolated(rows: Rows, edges: Edges, nodes: int) -> Edges:
    present = set(edges.labels)
    first = 0 if 0 in present else 1
    ids = range(first, first + nodes)
    if all(isinstance(label, int) and label in ids for label in present):
        return edges._replace(labels=[*edges.labels, *(i for i in ids if i not in present)])
    rows.text.notes.append(
        f"Its header counts {counted(nodes - len(present), 'node')} that no edge names, which "
        "the graph lacks."
    )
    return edges


def _two_sided(rows: Rows, header: HeaderCounts, edges: Edges) -> Edges:
    """Each column of a bipartite list counts from 1, so the second is moved past the first."""
    labels: Any = edges.labels
    if not all(isinstance(label, int) and 0 < label < 2**31 for label in labels):
        raise rows.text.error(None, "is marked `bip`, so its nodes must be numbers from 1.")
    left, right = np.array(labels)[[edges.sources, edges.targets]]
    shift = max(header.nodes, int(left.max()))
    ids, ends = np.unique([left, right + shift], return_inverse=True)
    rows.text.notes.append(f"It is bipartite: node i of its second column is node {shift} + i.")
    return edges._replace(sources=ends[0], targets=ends[1], labels=ids.tolist())
