"""Adjacency lists: a node, and then its neighbours.

networkx's parser knows neither quotes nor headers, so the cells come from `Rows`.
"""

import re
from collections.abc import Iterator

import networkx as nx

from jaxbin.io.rows import NUMBER, Rows
from jaxbin.networks.adjacency import Edges, graph_edges
from jaxbin.networks.reading.edge_list import name_nodes
from jaxbin.networks.reading.labels import tidy
from jaxbin.networks.reading.names import is_neighbour_name


def listed(cell: str, spaces: bool = False) -> list[str]:
    """The labels in a cell such as "2,3" or "['Ann', 'Bo']".

    Mere spaces set numbers apart and, with `spaces`, any labels.
    """
    if cell.startswith("(") and cell.endswith(")"):  # a tuple is one label
        return [cell]
    inner = cell.strip("[]{} ")
    is_spaced = not re.search(r"[,;|]", inner) and (
        spaces or all(map(NUMBER.fullmatch, inner.split()))
    )
    parts = inner.split() if is_spaced else re.split(r"[,;|]", inner)
    return [label for part in parts if (label := part.strip(" '\""))]


def read_neighbour_lists(rows: Rows, header: bool | None, labels: str | None) -> Edges:
    """The graph in which each row's first node is linked to the others."""
    lists = list(_lists(rows))
    if header is None:
        header = _is_header(lists)
    lists = lists[header:]
    firsts = {node for node, _ in lists}
    arcs = nx.DiGraph()
    for node, cells in lists:
        arcs.add_node(node)
        # A cell that is a node's own label is not a list, even if it holds a comma.
        others = [other for c in cells for other in ([c] if c in firsts else listed(c))]
        arcs.add_edges_from((node, tidy(other)) for other in others)
    named = dict(zip(arcs, name_nodes(rows.text, list(arcs), labels), strict=True))
    return graph_edges(nx.relabel_nodes(nx.Graph(arcs), named))


def _lists(rows: Rows) -> Iterator[tuple[str, list[str]]]:
    for line, (first, *cells) in rows:
        node, *more = re.split(r":(?:\s+|$)", first, maxsplit=1)  # as in "1: 2, 3"
        if not node:
            raise rows.text.error(line, "lists neighbours, but not whose they are.")
        yield tidy(node), [tidy(cell) for cell in (*more, *cells) if cell not in ("", ":", "->")]


def _is_header(lists: list[tuple[str, list[str]]]) -> bool:
    """Whether the first row names no node of the others, and is unlike them in another way too."""
    (node, cells), *below = lists
    firsts = {first for first, _ in below}
    others = {label for _, row in below for cell in row for label in listed(cell)}
    if not (below and cells) or (firsts | others).intersection([node, *cells]):
        return False
    if all(map(NUMBER.fullmatch, firsts)):
        return not NUMBER.fullmatch(node)
    return firsts >= others != set() or any(map(is_neighbour_name, cells))
