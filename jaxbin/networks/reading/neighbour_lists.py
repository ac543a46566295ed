"""Adjacency lists: a node, and then its neighbours.

networkx's parser knows neither quotes nor headers, so the cells come from `Rows`.
"""

import re
from collections.abc import Iterator

import numpy as np

from jaxbin.io.rows import NUMBER, Rows
from jaxbin.networks.adjacency import Edges, in_order
from jaxbin.networks.column_names import is_neighbour_name
from jaxbin.networks.reading.file_edges import FileEdges, with_data
from jaxbin.networks.reading.labels import name_nodes, tidy
from jaxbin.networks.reading.options import Options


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


def read_neighbour_lists(rows: Rows, options: Options) -> FileEdges:
    """Each row's first node is linked to the others. A pair that is listed twice is one edge."""
    lists = list(_lists(rows))
    lists = lists[_is_header(lists) if options.header is None else bool(options.header) :]
    firsts = dict.fromkeys(node for node, _ in lists)
    # A cell that is a node's own label is not a list, even if it holds a comma.
    pairs = [
        (node, tidy(other))
        for node, cells in lists
        for cell in cells
        for other in ([cell] if cell in firsts else listed(cell))
    ]
    spellings = list(firsts | dict.fromkeys(other for _, other in pairs))
    named = name_nodes(rows.text, spellings, options.labels)
    positions = {label: i for i, label in enumerate(in_order(set(named)))}
    place = {spelling: positions[n] for spelling, n in zip(spellings, named, strict=True)}
    arcs = dict.fromkeys((place[one], place[other]) for one, other in pairs)
    once = [(i, j, (j, i) in arcs) for i, j in arcs if i <= j or (j, i) not in arcs]
    sources, targets, mutual = np.array(once, np.int32).reshape(-1, 3).T
    return with_data(rows.text, Edges(sources, targets, list(positions)), {}, mutual > 0, None)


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
